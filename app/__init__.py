"""Problem files and results: the Python interface to all that the command line does.

>>> from betaform.app import run
>>> run("six_bar.toml").status  # doctest: +SKIP
'verified'
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from ..optimize.outcome import Iteration
    from ..reliability.model import ModelError
    from .jobs import analyze, run
    from .loading import load
    from .mistakes import InputError
    from .problem import Problem
    from .result import EventResult, Result, read_result

__all__ = [
    "EventResult",
    "InputError",
    "Iteration",
    "ModelError",
    "Problem",
    "Result",
    "analyze",
    "load",
    "read_result",
    "run",
]

# Imported at first use, so that `betaform --help` need not wait for numpy.
_HOMES = {
    "EventResult": ".result",
    "InputError": ".mistakes",
    "Iteration": "..optimize.outcome",
    "ModelError": "..reliability.model",
    "Problem": ".problem",
    "Result": ".result",
    "analyze": ".jobs",
    "load": ".loading",
    "read_result": ".result",
    "run": ".jobs",
}


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(import_module(_HOMES[name], __name__), name)
