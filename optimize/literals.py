"""Events rewritten so that their probability grows with that of each of their parts.

A component target only bounds a component's probability from above. That bounds the system's
probability too if the event holds no `not`. So De Morgan's laws push every `not` down to a limit state,
where it is a change of sign: "g does not fail" is "-g fails".
"""

from collections.abc import Callable
from typing import NamedTuple

from ..reliability.events import AtLeast, Component, Event, Not


class Literal(NamedTuple):
    """The event that `sign` times limit state `state` is <= 0."""

    state: int
    sign: int
    name: str


def monotone(event: Event, number: Callable[[Literal], int], sign: int = 1) -> Event:
    """`event` without `not`, on the components that `number` assigns to its literals."""
    if isinstance(event, Component):
        return Component(number(Literal(event.index, sign, event.name)), event.name)
    if isinstance(event, Not):
        return monotone(event.event, number, -sign)
    parts = tuple(monotone(child, number, sign) for child in event.events)
    k = event.k if sign > 0 else len(parts) - event.k + 1
    return parts[0] if len(parts) == k == 1 else AtLeast(k, parts)


def literals(event: Event) -> list[Literal]:
    """The signed limit states of `event`, in order of first appearance."""
    found: dict[Literal, int] = {}
    monotone(event, lambda literal: found.setdefault(literal, len(found)))
    return list(found)


def occurs(event: Event, failed: frozenset[int]) -> bool:
    """Whether `event` occurs when exactly the limit states `failed` fail."""
    if isinstance(event, Component):
        return event.index in failed
    if isinstance(event, Not):
        return not occurs(event.event, failed)
    return sum(occurs(child, failed) for child in event.events) >= event.k


def sufficient(event: Event) -> set[int]:
    """Limit states whose failure causes `event`, whatever the others do."""
    if isinstance(event, Component):
        return {event.index}
    if isinstance(event, Not):
        inner = event.event
        return sufficient(inner.event) if isinstance(inner, Not) else set()
    votes: dict[int, int] = {}
    for child in event.events:
        for index in sufficient(child):
            votes[index] = votes.get(index, 0) + 1
    return {index for index, count in votes.items() if count >= event.k}
