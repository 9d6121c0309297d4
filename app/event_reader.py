"""Gives the names in events their meaning, and enters the events in the scope."""

from ..reliability.events import Event, children
from .event_syntax import COMBINATIONS, parse_event
from .expression import FormulaError
from .mistakes import Key, suggest
from .scope import Scope
from .tokens import MAX_NESTING

MAX_EVENT_SIZE = 1_000_000


class _Follows(Exception):
    """An event uses one whose mistake is already noted."""


class EventReader:
    def __init__(self, scope: Scope) -> None:
        self._scope = scope
        self._open: list[str] = []
        self._bad: set[str] = set()
        self._extents: dict[int, tuple[Event, int, int]] = {}

    def read_all(self) -> None:
        scope = self._scope
        for name in [name for part in scope.parts for name in part.events()] + list(scope.event_texts):
            self._read(name, ("events", name), named=True)

    def require(self, text: str, key: Key) -> None:
        """Makes sure that the scope holds the event `text`, which is a name or an expression."""
        scope = self._scope
        if text not in scope.events and (event := self._read(text, key, named=text in scope.event_texts)):
            scope.events[text] = event

    def _read(self, text: str, key: Key, named: bool) -> Event | None:
        try:
            return self._named(text, ()) if named else self._parse(text)
        except FormulaError as error:
            self._scope.mistake(key, str(error))
        except _Follows:
            pass
        return None

    def _named(self, name: str, arguments: tuple[str, ...]) -> Event:
        scope = self._scope
        label = f"{name}({', '.join(arguments)})" if arguments else name
        if label in self._bad:
            raise _Follows
        if label in self._open:
            circle = " -> ".join([*self._open[self._open.index(label) :], label])
            raise FormulaError(f"the event is circular: {circle}")
        if label not in scope.events:
            own = label in scope.event_texts
            scope.events[label] = self._own(label) if own else self._built_in(name, arguments)
        return scope.events[label]

    def _own(self, name: str) -> Event:
        if len(self._open) >= MAX_NESTING:
            raise FormulaError(f"it is nested more than {MAX_NESTING} deep, which is the limit")
        self._open.append(name)
        try:
            event = self._read(*self._scope.event_texts[name], named=False)
        finally:
            self._open.pop()
        if event is None:
            self._bad.add(name)
            raise _Follows
        return event

    def _built_in(self, name: str, arguments: tuple[str, ...]) -> Event:
        scope = self._scope
        for part in scope.parts:
            if event := part.event(name, arguments, scope):
                return event
        if name in scope.names:
            raise FormulaError(f"'{name}' is a value, not an event. Give it a limit state.")
        if name == "collapse":
            raise FormulaError("unknown event 'collapse'. It exists only in a file with a [truss].")
        known = COMBINATIONS if arguments else [*scope.events, *scope.event_texts, "collapse"]
        raise FormulaError(f"unknown event '{name}'.{suggest(name, known)}")

    def _parse(self, text: str) -> Event:
        try:
            event = parse_event(text, self._named)
            size, depth = self._extent(event)
        except RecursionError:
            size, depth = 0, MAX_NESTING + 2
        if depth > MAX_NESTING + 1:
            raise FormulaError(f"it is nested more than {MAX_NESTING} deep, which is the limit")
        if size > MAX_EVENT_SIZE:
            raise FormulaError(f"written out it has {size:,} terms; the limit is {MAX_EVENT_SIZE:,}")
        return event

    def _extent(self, event: Event) -> tuple[int, int]:
        """The number of terms and the depth of an event with its names written out."""
        if id(event) not in self._extents:
            sizes, depths = zip((0, 0), *map(self._extent, children(event)), strict=True)
            self._extents[id(event)] = (event, 1 + sum(sizes), 1 + max(depths))
        return self._extents[id(event)][1:]
