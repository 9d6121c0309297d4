"""An event as one real function of u, which is what the simulations work on."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from .events import AtLeast, Component, Event, Not, components, fold, margin, units, walk
from .margins import Margins
from .model import Array

TINY = float(np.finfo(float).tiny)


def is_series(event: Event) -> bool:
    """Whether the event is a limit state, or unions of them nested in any way."""
    return all(
        isinstance(part, Component) or (isinstance(part, AtLeast) and part.k == 1) for part in walk(event)
    )


@dataclass(frozen=True)
class Failure:
    """The margin of `event`: <= 0 where it occurs, or where a NaN leaves open whether it does.

    Each limit state is divided by its entry in `scales`, so that no choice of units makes one of them lead
    a search. With `flipped`, this is the margin of everything else.
    """

    margins: Margins
    event: Event
    scales: Array | float = 1.0  # one for each of `which`
    flipped: bool = False

    @cached_property
    def which(self) -> Array:
        return np.array(components(self.event), int)

    @property
    def size(self) -> int:
        return self.margins.size

    @property
    def rows(self) -> int:
        """How many points to handle at once: few enough to stay in the processor's cache."""
        return int(np.clip(2**17 // (self.size + len(self.which)), 512, 16384))

    @cached_property
    def _columns(self) -> dict[int, int]:
        return {int(index): column for column, index in enumerate(self.which)}

    @cached_property
    def _monotone(self) -> tuple[Event, Array, Array]:
        """The event with each `not` moved onto a limit state: it, and its leaves' columns and signs."""

        def both(part: Event, inner: list[tuple[Event, Event]]) -> tuple[Event, Event]:
            """The part and its complement; leaf 2c is the limit state of column c, and 2c + 1 its own."""
            if isinstance(part, Component):
                leaf = 2 * self._columns[part.index]
                return Component(leaf, part.name), Component(leaf + 1, part.name)
            if isinstance(part, Not):
                return inner[0][1], inner[0][0]
            held, denied = tuple(pair[0] for pair in inner), tuple(pair[1] for pair in inner)
            return AtLeast(part.k, held), AtLeast(len(inner) - part.k + 1, denied)

        event = fold(self.event, both)[0]
        leaves = np.sort(components(event))
        return event, leaves // 2, 1 - 2 * (leaves % 2)

    @cached_property
    def _leaves(self) -> dict[int, int]:
        return {leaf: position for position, leaf in enumerate(sorted(components(self._monotone[0])))}

    @cached_property
    def series(self) -> bool:
        """Whether any one of the limit states makes the event occur."""
        return not self.flipped and is_series(self.event)

    def values(self, u: Array) -> Array:
        """The limit states of the event at each row."""
        blocks = range(0, max(len(u), 1), 4 * self.rows)
        return np.concatenate([self.margins.values(u[i : i + 4 * self.rows], self.which) for i in blocks])

    def __call__(self, u: Array) -> Array:
        return self.margin(self.values(u))

    def margin(self, g: Array, undefined: float = -np.inf, slack: Array | None = None) -> Array:
        """The margin from the limit states' values.

        `undefined` stands in for NaN, and `slack` moves each value by that much towards the event.
        """
        event, columns, signs = self._monotone
        with np.errstate(over="ignore"):  # infinity keeps its sign
            leaves = np.asfortranarray(g / self.scales)
        if (signs < 0).any():
            leaves = leaves[:, columns] * signs
            leaves[(leaves == 0) & (signs < 0)] = TINY
        if slack is not None:
            leaves -= (slack / self.scales)[:, columns]
        leaves[np.isnan(leaves)] = undefined
        found = leaves.min(axis=1) if self.series else margin(event, leaves, self._leaves)
        return np.where(found == 0, TINY, -found) if self.flipped else found

    def undefined(self, g: Array) -> Array:
        """The rows where it hangs on a NaN whether the event occurs."""
        if not np.isnan(g).any():
            return np.zeros(len(g), bool)
        hangs: Array = (self.margin(g) <= 0) != (self.margin(g, np.inf) <= 0)
        return hangs

    def deciding(self, g: Array) -> tuple[Array, Array]:
        """For each row, the column of the limit state that sets the margin, and d margin / d g."""
        _, columns, signs = self._monotone
        factors = (-signs if self.flipped else signs) / np.broadcast_to(self.scales, self.which.shape)[
            columns
        ]
        with np.errstate(invalid="ignore", over="ignore"):  # an infinite margin is set by no finite value
            distance = np.abs(g[:, columns] * factors - self.margin(g)[:, None])
        leaf = np.where(np.isnan(distance), np.inf, distance).argmin(axis=1)
        return columns[leaf], factors[leaf]

    @cached_property
    def units(self) -> dict[str, Event]:
        """The components that get an importance measure: none if the event is a single one."""
        event = self.event
        if isinstance(event, AtLeast) and event.name is not None:
            return {}
        return {} if isinstance(event, Component) else units(event)

    @cached_property
    def _unions(self) -> tuple[Array, Array] | None:
        """If all units are series systems: their columns in a row, and where each unit's begin."""
        if not all(map(is_series, self.units.values())):
            return None
        columns = [[self._columns[index] for index in components(unit)] for unit in self.units.values()]
        return np.concatenate(columns), np.cumsum([0, *map(len, columns[:-1])])

    def shares(self, g: Array, weights: Array) -> Array:
        """For each of `units`, the sum of the weights of the rows where it has failed."""
        if not self.units or not len(g):
            return np.zeros(len(self.units))
        if self._unions is not None:
            columns, starts = self._unions
            return np.asarray(np.logical_or.reduceat(~(g > 0).T[columns], starts) @ weights)
        filled = np.where(np.isnan(g), -np.inf, g)
        return np.array(
            [weights @ (margin(unit, filled, self._columns) <= 0) for unit in self.units.values()]
        )

    def scaled_by(self, g: Array) -> "Failure":
        """With each limit state measured by its spread in the sample `g`."""
        finite = np.where(np.isfinite(g), g, 0.0)
        low, high = np.quantile(finite, [0.16, 0.84], axis=0)
        spread = np.where(high > low, (high - low) / 2, np.abs(finite).max(axis=0))
        return replace(self, scales=np.where(spread > 0, spread, 1.0))
