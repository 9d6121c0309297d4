"""Checkpoints of loops that run many times in one optimization."""

import hashlib
from collections.abc import Callable, Mapping
from functools import cached_property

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
    """Each state is stamped with the loop's inputs, so that no other run of the loop takes it up."""

    def __init__(self, monitor: Monitor, key: str, program: Program, start: Array) -> None:
        self._monitor, self._key, self._program, self._start = monitor, key, program, start

    @cached_property
    def _stamp(self) -> Array:
        program = self._program
        goals = [(goal.name, goal.beta, program.correction(goal, self._start)[0]) for goal in program.goals]
        digest = hashlib.sha256(repr(goals).encode())
        for array in (self._start, program.low, program.high):
            digest.update(np.ascontiguousarray(array, float).tobytes())
        return np.frombuffer(digest.digest(), np.uint8)

    def store(self, state: Callable[[], State]) -> None:
        self._monitor.store(self._key, lambda: {**state(), "stamp": self._stamp})

    def recall(self) -> State | None:
        state = self._monitor.recall(self._key)
        return state if state is not None and np.array_equal(state["stamp"], self._stamp) else None
