"""What a job needs around it: its folder, its cluster and its parts."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from ..fem.continuum import SolverError, StructureError
from ..reliability.estimate import Settings, silent
from ..reliability.model import ModelError
from .cluster import cluster
from .folder import prepare
from .mistakes import InputError
from .problem import Problem


@contextmanager
def working(
    problem: Problem,
    seed: int,
    out: str | Path | None,
    workers: int | None,
    scheduler: str | None,
    progress: Callable[[str], None],
) -> Iterator[Settings]:
    """Readies the folder, the cluster and the parts for one job."""
    if seed < 0:
        raise InputError(f"--seed must not be negative, but is {seed}")
    folder = None if out is None else Path(out)
    if folder:
        prepare(folder)
    problem.tally.calls = 0
    with cluster(workers, scheduler) as mapper:
        settings = Settings(seed=(seed,), map=mapper, progress=_Local(progress))
        for part in problem.parts:
            part.begin(settings, folder)
        try:
            yield settings
        except StructureError as error:
            raise InputError([problem.source.mistake((), str(error))]) from error
        except SolverError as error:
            raise ModelError(str(error)) from error
        finally:
            for part in problem.parts:
                part.begin(Settings(), None)


class _Local:
    """A progress function that stays behind when its settings go to a worker."""

    def __init__(self, progress: Callable[[str], None] = silent) -> None:
        self._progress = progress

    def __call__(self, message: str) -> None:
        self._progress(message)

    def __reduce__(self) -> tuple[Any, ...]:
        return _Local, ()
