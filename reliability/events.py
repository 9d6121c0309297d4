"""Boolean events of limit states."""

from dataclasses import dataclass

import numpy as np

from .model import Array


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


def components(event: Event) -> list[int]:
    """The indices of the limit states in `event`, in order of first appearance."""
    if isinstance(event, Component):
        return [event.index]
    return list(dict.fromkeys(index for child in children(event) for index in components(child)))


def units(event: Event) -> dict[str, Event]:
    """What the user calls the components of `event`: those that get an importance measure."""
    if not isinstance(event, Not) and event.name is not None:
        return {event.name: event}
    return {name: unit for child in children(event) for name, unit in units(child).items()}


def margin(event: Event, g: Array, columns: dict[int, int]) -> Array:
    """A real number per row of `g` that is <= 0 exactly where `event` occurs.

    `columns` gives each limit state's column in `g`, which must hold no NaN.
    """
    if isinstance(event, Component):
        return g[:, columns[event.index]]
    if isinstance(event, Not):
        inner = margin(event.event, g, columns)
        return np.where(inner == 0, np.finfo(float).tiny, -inner)
    stacked = np.stack([margin(child, g, columns) for child in event.events])
    result: Array
    if event.k == 1:
        result = stacked.min(axis=0)
    elif event.k == len(event.events):
        result = stacked.max(axis=0)
    else:
        result = np.partition(stacked, event.k - 1, axis=0)[event.k - 1]
    return result
