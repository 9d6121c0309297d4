"""The whole search for a design."""

from collections.abc import Callable

from ..reliability.model import Array
from .design import DesignModel
from .outcome import Monitor, Options, Outcome


def optimize(model: DesignModel, options: Options, monitor: Monitor, start: Array | None = None) -> Outcome:
    """The best design found, checked by simulation."""
    from .strategies import solve

    return solve(model, options, monitor, start)
