"""Checkpoints of loops that run many times in one optimization."""

import hashlib
from collections.abc import Callable, Mapping

import numpy as np

from ..reliability.model import Array
from .outcome import Monitor
from .program import Program

State = Mapping[str, Array]


def nested(prefix: str, state: State) -> dict[str, Array]:
    """`state` with its keys set apart, to be merged into another."""
    return {f"{prefix}.{key}": value for key, value in state.items()}


def part(prefix: str, state: State) -> dict[str, Array]:
    """The inverse of `nested`."""
    return {
        key.removeprefix(f"{prefix}."): value for key, value in state.items() if key.startswith(f"{prefix}.")
    }


class Checkpoint:
    """Its key is stamped with the loop's inputs, so that no other run of the loop takes its state up."""

    def __init__(self, monitor: Monitor, loop: str, program: Program, start: Array) -> None:
        goals = [(goal.name, goal.beta, program.correction(goal, start)[0]) for goal in program.goals]
        digest = hashlib.sha256(repr((goals, sorted(program.unmodelled))).encode())
        for array in (start, program.low, program.high):
            digest.update(np.ascontiguousarray(array, float).tobytes())
        self._monitor, self._key = monitor, f"{loop}.{digest.hexdigest()[:16]}"

    def store(self, state: Callable[[], State]) -> None:
        self._monitor.store(self._key, state)

    def recall(self) -> State | None:
        return self._monitor.recall(self._key)
