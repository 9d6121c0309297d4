"""Boolean events of limit states."""

from collections import Counter
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import TypeVar

import numpy as np

from .model import Array

T = TypeVar("T")


@dataclass(frozen=True)
class Component:
    """Output `index` of the model is <= 0."""

    index: int
    name: str


@dataclass(frozen=True)
class AtLeast:
    """At least `k` of `events` occur.

    With a `name`, the event counts as one component in importance measures: a truss member is one,
    although it can fail in tension or compression and in each load case.
    """

    k: int
    events: tuple["Event", ...]
    name: str | None = None


@dataclass(frozen=True)
class Not:
    """`event` does not occur."""

    event: "Event"


Event = Component | AtLeast | Not


def any_of(*events: Event, name: str | None = None) -> Event:
    """A series system."""
    return AtLeast(1, events, name)


def all_of(*events: Event) -> Event:
    """A parallel system."""
    return AtLeast(len(events), events)


def children(event: Event) -> tuple[Event, ...]:
    """The events that `event` is made of."""
    if isinstance(event, Component):
        return ()
    return (event.event,) if isinstance(event, Not) else event.events


def walk(event: Event, stop: Callable[[Event], bool] | None = None) -> Iterator[Event]:
    """Each part of `event` once, after its own parts, and not below those at which `stop` holds.

    Events may be nested thousands deep and share their parts, so this neither recurses nor hashes them.
    """
    seen = set()
    stack = [(event, False)]
    while stack:
        part, opened = stack.pop()
        if opened:
            yield part
        elif id(part) not in seen:
            seen.add(id(part))
            if isinstance(part, Component) or (stop is not None and stop(part)):
                yield part
            else:
                stack += [(part, True), *[(child, False) for child in reversed(children(part))]]


def fold(event: Event, combine: Callable[[Event, list[T]], T]) -> T:
    """The value of `event`, where `combine` makes each part's value from those of its children."""
    parts = list(walk(event))
    uses = Counter(id(child) for part in parts for child in children(part))
    values: dict[int, T] = {}
    for part in parts:
        keys = [id(child) for child in children(part)]
        values[id(part)] = combine(part, [values[key] for key in keys])
        for key in keys:
            uses[key] -= 1
            if not uses[key]:  # values can be large arrays
                del values[key]
    return values[id(event)]


def components(event: Event) -> list[int]:
    """The indices of the limit states in `event`, in order of first appearance."""
    return list(dict.fromkeys(part.index for part in walk(event) if isinstance(part, Component)))


def units(event: Event) -> dict[str, Event]:
    """What the user calls the components of `event`: those that get an importance measure."""

    def name(part: Event) -> str | None:
        return None if isinstance(part, Not) else part.name

    parts = walk(event, stop=lambda part: name(part) is not None)
    return {label: part for part in parts if (label := name(part)) is not None}


def margin(event: Event, g: Array, columns: dict[int, int]) -> Array:
    """A real number per row of `g` that is <= 0 exactly where `event` occurs.

    `columns` gives each limit state's column in `g`, which must hold no NaN.
    """

    def combine(part: Event, inner: list[Array]) -> Array:
        if isinstance(part, Component):
            return g[:, columns[part.index]]
        if isinstance(part, Not):
            return np.where(inner[0] == 0, np.finfo(float).tiny, -inner[0])
        if not 1 <= part.k <= len(inner):
            return np.full(len(g), np.inf if part.k > 0 else -np.inf)
        stacked = np.stack(inner)
        if part.k in (1, len(inner)):
            return np.asarray(stacked.min(axis=0) if part.k == 1 else stacked.max(axis=0))
        return np.asarray(np.partition(stacked, part.k - 1, axis=0)[part.k - 1])

    return fold(event, combine)


def negation(event: Event) -> Event:
    """The complement, with every `not` moved down to a component if those of `event` are."""

    def combine(part: Event, inner: list[Event]) -> Event:
        if isinstance(part, AtLeast):
            return AtLeast(len(inner) - part.k + 1, tuple(inner))
        return part.event if isinstance(part, Not) else Not(part)

    return fold(event, combine)


def substitute(event: Event, replace: Callable[[Component], Event | bool]) -> Event | bool:
    """`event` with its components replaced and the outcome simplified; a bool if it is then certain.

    Series within series and parallel within parallel systems are merged, and names are dropped.
    """

    def combine(part: Event, inner: list[Event | bool]) -> Event | bool:
        if isinstance(part, Component):
            return replace(part)
        if isinstance(part, Not):
            return not inner[0] if isinstance(inner[0], bool) else negation(inner[0])
        k = part.k - sum(child is True for child in inner)
        rest = [child for child in inner if not isinstance(child, bool)]
        if not 1 <= k <= len(rest):
            return k <= 0
        if 1 < k < len(rest):
            return AtLeast(k, tuple(rest))
        merged: dict[int, Event] = {}
        for child in rest:
            alike = isinstance(child, AtLeast) and child.k == (1 if k == 1 else len(child.events))
            merged.update((id(one), one) for one in (children(child) if alike else (child,)))
        parts = tuple(merged.values())
        return parts[0] if len(parts) == 1 else AtLeast(1 if k == 1 else len(parts), parts)

    return fold(event, combine)
