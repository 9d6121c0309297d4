"""Sequential compounding (Kang and Song 2010), with the sensitivities of Chun, Song and Paulino (2015).

Two components are replaced by one of the same probability, whose correlation with each other component
keeps their joint probability. A union is the complement of the intersection of the complements.
"""

from dataclasses import dataclass

import numpy as np
from scipy.special import ndtr, ndtri

from .events import Component, Event, Not, fold
from .linear import density
from .model import Array
from .orthant import bivariate, given, matching_correlation, trivariate

_DROP_ABOVE = 0.9  # the modified method keeps only the rarer of two events that are this correlated
_FAR = 37.0


@dataclass(frozen=True)
class Gate:
    """The intersection of `parts`, or with `sign` -1 its complement.

    A part is a gate, or the slot of a component with a sign, which is -1 for its complement.
    """

    sign: int
    parts: tuple["Gate | tuple[int, int]", ...]


Part = Gate | tuple[int, int]


def _negated(part: Part) -> Part:
    return Gate(-part.sign, part.parts) if isinstance(part, Gate) else (part[0], -part[1])


class _Components:
    """Indices and correlations by slot. Compounding writes into one slot and retires another."""

    def __init__(self, beta: Array, rho: Array, alive: Array, modified: bool) -> None:
        self.beta, self.rho, self.alive, self.modified = beta.copy(), rho.copy(), alive.copy(), modified

    def copy(self) -> "_Components":
        return _Components(self.beta, self.rho, self.alive, self.modified)

    def _pair(self, first: tuple[int, int], second: tuple[int, int]) -> tuple[int, int]:
        (i, si), (j, sj) = first, second
        a, b, rho = si * self.beta[i], sj * self.beta[j], si * sj * self.rho[i, j]
        if rho > (_DROP_ABOVE if self.modified else 1 - 1e-12):
            self.alive[j if a >= b else i] = False
            return first if a >= b else second
        self.alive[[i, j]] = False
        others = np.flatnonzero(self.alive)
        self.alive[i] = True
        # Everything is matched on the rarer side of each event, where the digits are.
        sides = np.where(self.beta[others] < 0, -1.0, 1.0)
        c, ri, rj = (
            np.abs(self.beta[others]),
            si * sides * self.rho[i, others],
            sj * sides * self.rho[j, others],
        )
        ones = np.ones(len(others))
        rare = float(bivariate(a, b, rho))
        sign = 1 if rare <= 0.5 else -1
        joint = trivariate(
            np.array([sign * a * ones, sign * b * ones, c]), np.array([sign * rj, sign * ri, rho * ones])
        )
        if sign < 0:
            rare = float(ndtr(a) + ndtr(b) - bivariate(-a, -b, rho))
            joint = bivariate(-a, c, -ri) + bivariate(-b, c, -rj) - joint
        self.beta[i] = min(-ndtri(rare), _FAR)
        matched = sides * matching_correlation(self.beta[i] * ones, c, joint)
        self.rho[i, others] = self.rho[others, i] = matched
        return i, sign

    def intersect(self, events: list[tuple[int, int]]) -> tuple[int, int]:
        """One event for the intersection: in the order given, or the most correlated pair first."""
        while len(events) > 1:
            first, second = 0, 1
            if self.modified:
                slots, signs = np.array(events).T
                rho = np.outer(signs, signs) * self.rho[np.ix_(slots, slots)] - 3 * np.tri(len(slots))
                first, second = divmod(int(rho.round(9).argmax()), len(slots))
            rest = [event for row, event in enumerate(events) if row not in (first, second)]
            events = [self._pair(events[first], events[second]), *rest]
        return events[0]

    def compound(self, part: Part, spared: frozenset[int] = frozenset()) -> Part:
        """`part` with everything compounded that holds no slot of `spared`."""
        if not isinstance(part, Gate):
            return part
        parts = [self.compound(inner, spared) for inner in part.parts]
        free = [inner for inner in parts if not isinstance(inner, Gate) and inner[0] not in spared]
        parts = [inner for inner in parts if inner not in free] + ([self.intersect(free)] if free else [])
        if len(parts) == 1:
            return parts[0] if part.sign > 0 else _negated(parts[0])
        return Gate(part.sign, tuple(parts))


def _slopes(state: _Components, part: Part, slots: list[int]) -> list[float]:
    """d P / d beta = -phi(beta) P(the component is decisive | Z = beta), for each of `slots`.

    All the others are compounded into one event. Halving `slots` shares that work: m log m steps, not m^2.
    """
    part = state.compound(part, frozenset(slots))
    if len(slots) > 1:
        halves = slots[: len(slots) // 2], slots[len(slots) // 2 :]
        return [slope for half in halves for slope in _slopes(state.copy(), part, half)]
    (slot,), sign, needed = slots, 1, []
    while isinstance(part, Gate):
        sign *= part.sign
        needed += [inner for inner in part.parts[1:] if not isinstance(inner, Gate)]
        part = part.parts[0]
    beta, decisive = state.beta[slot], 1.0
    if len(needed) > 1:  # events of different gates, whose intersection is nothing like a half-space
        others, sides = np.array([state.intersect(needed[:-1]), needed[-1]]).T
        r = sides * state.rho[slot, others]
        spread = np.sqrt(np.maximum(1 - r**2, 1e-16))
        first, second = (sides * state.beta[others] - r * beta) / spread
        partial = (sides.prod() * state.rho[others[0], others[1]] - r.prod()) / spread.prod()
        decisive = float(bivariate(first, second, partial))
    elif needed:
        other, side = needed[0]
        decisive = float(given(beta, side * state.beta[other], side * state.rho[slot, other]))
    return [-sign * part[1] * float(density(beta)) * decisive]


def compound_event(event: Event, beta: Array, rho: Array, modified: bool) -> tuple[float, Array]:
    """The index of an event made of series and parallel systems of distinct components, and d P / d beta."""
    rows: list[int] = []

    def gates(part: Event) -> Part:
        if isinstance(part, Component):
            rows.append(part.index)
            return len(rows) - 1, 1
        if isinstance(part, Not):
            return _negated(gates(part.event))
        parts = tuple(gates(inner) for inner in part.events)
        return Gate(1, parts) if part.k == len(parts) else Gate(-1, tuple(_negated(inner) for inner in parts))

    root = gates(event)
    start = _Components(
        np.clip(beta[rows], -_FAR, _FAR), rho[np.ix_(rows, rows)], np.ones(len(rows), bool), modified
    )
    state = start.copy()
    whole = state.intersect([part for part in [state.compound(root)] if not isinstance(part, Gate)])
    slopes = _slopes(start, root, list(range(len(rows))))
    return float(whole[1] * state.beta[whole[0]]), np.bincount(rows, slopes, len(beta))


def appearances(event: Event) -> int:
    """The number of components in `event`, counting repeats."""
    return fold(event, lambda part, inner: sum(inner) or 1)
