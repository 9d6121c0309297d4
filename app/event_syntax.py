"""Parses events: a name, or any(...), all(...), atleast(k, ...) and not(e), nested at will."""

from collections.abc import Callable

from ..reliability.events import AtLeast, Event, Not, all_of, any_of
from .expression import FormulaError
from .tokens import Tokens

COMBINATIONS = ("any", "all", "atleast", "not")

Lookup = Callable[[str, tuple[str, ...]], Event]


def parse_event(text: str, lookup: Lookup) -> Event:
    """`lookup(name, arguments)` gives the event that a name stands for."""
    tokens = Tokens(text)
    event = _event(tokens, lookup)
    if tokens.next.kind != "end":
        raise tokens.unexpected("the end", " Events are combined with any(...), all(...) and not(...).")
    return event


def _event(tokens: Tokens, lookup: Lookup) -> Event:
    if tokens.next.kind not in ("name", "number", "quoted"):
        raise tokens.unexpected("the name of an event")
    name = tokens.take().text.strip("'\"")
    if not tokens.accept("("):
        return lookup(name, ())
    kind = name.lower()
    if kind not in COMBINATIONS:
        return lookup(name, tokens.labels())
    k = _count(tokens) if kind == "atleast" else 0
    with tokens.nested():
        events = [_event(tokens, lookup)]
        while tokens.accept(",") and tokens.next.text != ")":
            events.append(_event(tokens, lookup))
    tokens.expect(")")
    if kind == "not":
        if len(events) != 1:
            raise FormulaError(f"not takes one event, not {len(events)}")
        return Not(events[0])
    if kind != "atleast":
        return any_of(*events) if kind == "any" else all_of(*events)
    if not 1 <= k <= len(events):
        raise FormulaError(
            f"atleast({k}, ...) has {len(events)} events, so k must be from 1 to {len(events)}"
        )
    return AtLeast(k, tuple(events))


def _count(tokens: Tokens) -> int:
    text = tokens.next.text
    if tokens.next.kind != "number" or not text.isdigit() or len(text) > 9:
        raise tokens.unexpected("a whole number")
    tokens.take()
    tokens.expect(",")
    return int(text)
