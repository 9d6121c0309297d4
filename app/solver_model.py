"""A user's solver as a model: calls in parallel, retried, remembered, and differenced."""

import math
from collections import Counter
from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, field
from functools import partial

import numpy as np

from ..reliability.differences import jacobian
from ..reliability.estimate import Settings
from ..reliability.model import Array, Gradients, Indices, ModelError, serial
from .solver_cache import Cache
from .solver_command import CallFailed, Command
from .solver_function import Function

_CALLS_PER_SAVE = 8  # per thread: what a crash can lose


@dataclass(frozen=True)
class Steps:
    """What sets the finite differences, by input."""

    spreads: Array  # the deviation of a random input; 0 for others
    floors: Array  # the least scale of an input that the design can take through 0
    varying: Array  # the indices of the inputs that are not constant
    low: Array
    high: Array
    precision: float


@dataclass
class SolverModel:
    """An output is NaN where a call failed at every try."""

    label: str
    inputs: Sequence[str]
    names: Sequence[str]
    solver: Command | Function
    steps: Steps
    retries: int
    parallel: int
    settings: Settings = field(default_factory=Settings)
    cache: Cache | None = None
    answers: dict[bytes, Array] = field(default_factory=dict)
    calls: int = 0
    failures: Counter[str] = field(default_factory=Counter)  # by cause, after the retries

    def values(self, x: Array, which: Indices) -> Array:
        keys = [row.tobytes() for row in np.ascontiguousarray(x, float)]
        new = [key for key in dict.fromkeys(keys) if key not in self.answers]
        step = _CALLS_PER_SAVE * (self.parallel if self.settings.map is serial else 32)
        for first in range(0, len(new), step):
            self._ask(new[first : first + step])
            self.settings.progress(f"solver {self.label}: {self.calls} calls")
        return np.array([self.answers[key] for key in keys]).reshape(len(x), len(self.names))[:, which]

    def gradients(self, x: Array, which: Indices, design: bool = False) -> Gradients:
        steps, slopes = self.steps, np.zeros(x.shape)
        every = range(len(self.names))
        if not len(steps.varying):
            return Gradients(self.values(x, every)[np.arange(len(x)), which], slopes)

        def evaluate(varied: Array) -> Array:
            rows = np.tile(x[0], (len(varied), 1))
            rows[:, steps.varying] = varied
            return self.values(rows, every)

        scales = np.where(steps.spreads > 0, steps.spreads, np.maximum(0.1 * abs(x), steps.floors))
        found, derivatives = jacobian(
            evaluate,
            x[:, steps.varying],
            scales[:, steps.varying],
            precision=steps.precision,
            low=steps.low[steps.varying],
            high=steps.high[steps.varying],
        )
        values = found[np.arange(len(x)), which]
        slopes[:, steps.varying] = derivatives[np.arange(len(x)), which]
        return Gradients(values, slopes)

    def _ask(self, keys: list[bytes]) -> None:
        points = [dict(zip(self.inputs, np.frombuffer(key).tolist(), strict=True)) for key in keys]
        call = partial(_call, self.solver, self.retries)
        if self.settings.map is serial:
            pool = ThreadPoolExecutor(self.parallel)
            try:
                replies = list(pool.map(call, points))
            finally:
                pool.shutdown(wait=False, cancel_futures=True)  # Ctrl-C must not wait for the queue
        else:
            replies = self.settings.map(call, points)
        self.calls += len(keys)
        good = [(key, np.array(r)) for key, r in zip(keys, replies, strict=True) if not isinstance(r, str)]
        self.failures.update(reply for reply in replies if isinstance(reply, str))
        if not good and not self.answers:
            where = ", ".join(f"{name} = {value:g}" for name, value in points[0].items())
            raise ModelError(f"the solver '{self.label}' has given no answer. At {where}: {replies[0]}")
        self.answers.update(dict.fromkeys(keys, np.full(len(self.names), np.nan)) | dict(good))
        if self.cache and self.cache.file.parent.is_dir():  # a remote worker may not see the folder
            self.cache.add(good)


def _call(solver: Command | Function, retries: int, point: dict[str, float]) -> Sequence[float] | str:
    """The outputs, or why the last try failed."""
    if not all(map(math.isfinite, point.values())):
        return "an input had no finite value"
    with solver.session() as call:
        for _ in range(1 + retries):
            try:
                return call(point)
            except CallFailed as failure:
                cause = str(failure)
    return cause
