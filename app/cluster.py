"""Spreads independent work over a Dask cluster. A plain run never imports Dask."""

import os
import pickle
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from typing import Any

import cloudpickle

from ..reliability.model import Mapper, ModelError, serial
from .mistakes import InputError

_PATIENCE = 600  # seconds without any worker, after which a run gives up


class _ClusterMapper:
    def __init__(self, client: Any) -> None:
        self._client = client

    def __reduce__(self) -> tuple[Any, ...]:
        return _serial, ()  # work that is already on a worker stays there

    def __call__(self, function: Callable[[Any], Any], items: Sequence[Any]) -> list[Any]:
        from distributed import KilledWorker

        if len(items) < 2:
            return serial(function, items)
        try:
            self._client.wait_for_workers(1, timeout=_PATIENCE)
            # A task, not scattered data, so that the scheduler can make it again if its worker dies.
            shared = self._client.submit(bytes, cloudpickle.dumps(function), pure=False)
            tasks = [
                self._client.submit(_call, shared, cloudpickle.dumps(item), pure=False) for item in items
            ]
            return list(self._client.gather(tasks))
        except KilledWorker as error:
            raise ModelError(f"one task killed several workers in turn: {error}") from error
        except TimeoutError as error:
            raise ModelError(f"the cluster had no worker for {_PATIENCE} s") from error


def _serial() -> Mapper:
    return serial


def _call(function: bytes, item: bytes) -> Any:
    """Each task gets a copy of its own, so that no answer depends on what a worker did before."""
    return pickle.loads(function)(pickle.loads(item))


@contextmanager
def cluster(workers: int | None, scheduler: str | None) -> Iterator[Mapper]:
    """A mapper on `workers` new local processes, on the cluster of `scheduler`, or else in this process."""
    if workers is None and scheduler is None:
        yield serial
        return
    if workers is not None and scheduler is not None:
        raise InputError("give --workers or --scheduler, not both")
    if workers is not None and not 1 <= workers <= 1024:
        raise InputError(f"--workers must be from 1 to 1024, not {workers}")
    try:
        from distributed import Client, LocalCluster
    except ImportError:
        raise InputError('--workers and --scheduler need Dask: pip install "dask[distributed]"') from None
    with ExitStack() as stack:
        address: Any = scheduler
        if workers is not None:
            threads = str(max(1, (os.cpu_count() or 1) // workers))
            local = LocalCluster(
                n_workers=workers,
                threads_per_worker=1,
                host="127.0.0.1",
                dashboard_address="127.0.0.1:0",  # with None, its status pages would still claim port 8787
                scheduler_kwargs={"dashboard": False},
                memory_limit=None,
                env={"NUMBA_NUM_THREADS": threads},
                silence_logs=50,
            )
            address = stack.enter_context(local)
        try:
            client = stack.enter_context(Client(address, timeout=10, set_as_default=False))
        except (OSError, ValueError) as error:
            raise InputError(f"--scheduler {scheduler}: no Dask scheduler answers there ({error})") from None
        yield _ClusterMapper(client)
