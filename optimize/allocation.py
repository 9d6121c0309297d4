"""Component targets, and the probability that they add up to in each system.

Every signed limit state has a slot with a component target b, which its reliability index must reach.
A target on one limit state fixes b. Where it is part of a system, b is a variable that all systems share,
and the system's index follows from b and the directions alpha by MSR (Nguyen, Song and Paulino 2010).
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from ..reliability.events import Component, Event
from ..reliability.linear import LinearSystem, SystemProbability
from ..reliability.model import Array
from ..reliability.system import hold_directions
from .advice import listing
from .literals import Literal, literals, monotone

FAR = 37.0  # the index of the least probability that a double holds
LARGE = 16  # a system of more slots is integrated to 3 % of pf, which is about 0.01 of beta


def density(beta: float) -> float:
    """The standard normal density: -d pf / d beta."""
    return math.exp(-beta * beta / 2) / math.sqrt(2 * math.pi)


@dataclass(frozen=True)
class Goal:
    """An event whose index is constrained to reach `beta`; or, without one, enters the cost."""

    name: str
    event: Event
    beta: float | None


@dataclass(frozen=True)
class System:
    """A goal's event on the slots."""

    event: Event
    slots: Array


@dataclass(frozen=True)
class Allocation:
    """The slots of some goals. The first `free` ones have a component target that is a variable."""

    which: Array  # each slot's limit state
    sign: Array
    names: tuple[str, ...]
    free: int
    systems: dict[str, System]  # by goal: those on free slots
    singles: dict[str, int]  # by goal: the slot of a target on one limit state

    def named(self, chosen: Array) -> str:
        """The limit states of the slots in a mask, for a message."""
        return listing(self.names[slot] for slot in np.flatnonzero(chosen))

    def system(self, name: str) -> System:
        """Any goal as a system."""
        if name in self.systems:
            return self.systems[name]
        return System(Component(self.singles[name], name), np.array([self.singles[name]]))


def allocate(goals: Sequence[Goal]) -> Allocation:
    """Gives the goals their slots."""
    shared: dict[Literal, int] = {}
    systems, alone = {}, {}
    for goal in goals:
        parts = literals(goal.event)
        if goal.beta is not None and isinstance(monotone(goal.event, parts.index), Component):
            alone[goal.name] = parts[0]
            continue
        event = monotone(goal.event, lambda literal: shared.setdefault(literal, len(shared)))
        systems[goal.name] = System(event, np.array([shared[literal] for literal in parts]))
    slots = [*shared, *alone.values()]
    return Allocation(
        which=np.array([slot.state for slot in slots], int),
        sign=np.array([slot.sign for slot in slots], float),
        names=tuple(slot.name for slot in slots),
        free=len(shared),
        systems=systems,
        singles={name: len(shared) + number for number, name in enumerate(alone)},
    )


class Systems:
    """The goals' indices as functions of the component targets, with the directions `alpha` held."""

    def __init__(self, slots: Allocation, alpha: Array) -> None:
        self._alpha, self._slots = alpha, slots
        self._probabilities: dict[str, Callable[[Array], SystemProbability]] = {}

    def index(self, name: str, levels: Array) -> tuple[float, Array]:
        """A goal's reliability index, and the derivatives in the levels of its own slots."""
        system = self._slots.system(name)
        if isinstance(system.event, Component):
            return float(levels[system.slots[0]]), np.ones(1)
        own = np.clip(levels[system.slots], -FAR, FAR)
        if name not in self._probabilities:
            linear = LinearSystem(tuple(system.slots.tolist()), own, self._alpha[system.slots])
            tolerance = 3e-3 if len(own) <= LARGE else 3e-2
            self._probabilities[name] = hold_directions(system.event, linear, tolerance=tolerance)
        found = self._probabilities[name](own)
        if found.beta > FAR:
            return FAR, np.zeros(len(own))
        if found.beta < -FAR:  # certain to occur, but the weakest slots lead back
            weakest = own <= own.min() + 1
            return -FAR, weakest / weakest.sum()
        return found.beta, found.beta_gradient
