"""The names of a problem, and what the formulas that use them mean."""

from __future__ import annotations

import math
import re
import unicodedata
from collections.abc import Callable, Iterable, Mapping, Sequence
from pathlib import Path
from typing import Any, TypeVar

from ..reliability.events import Component, Event
from .expression import FormulaError, Node, constant, leaf, leaves, substitute, walk
from .formula import parse_formula
from .mistakes import InputError, Key, Mistake, dotted, suggest
from .operations import FUNCTIONS
from .parts.part import Part
from .schema.document import CorrelationSection, DesignSection, Document, RandomSection, TargetSection
from .source import Source
from .tokens import NAME

# What a formula with a mistake stands for. It spreads to those that use it, which then add no mistake.
UNKNOWN = leaf("unknown", None)

_T = TypeVar("_T")


class _Pending(Exception):
    """A definition uses others that are not read yet."""

    def __init__(self, *names: str) -> None:
        self.names = names


class Scope:
    """Gathers declarations and mistakes while a problem file is read."""

    def __init__(self, source: Source, document: Document, dropped: Sequence[Key], allow_code: bool) -> None:
        self.source, self.allow_code = source, allow_code
        self.mistakes: list[Mistake] = []
        self.warnings = list(source.warnings)
        self.files: list[Path] = []
        self.parts: list[Part] = []
        self.design: dict[str, tuple[DesignSection, Key]] = {}
        self.random: dict[str, tuple[RandomSection, Key]] = {}
        self.correlations: list[tuple[CorrelationSection, Key]] = []
        self.limit_states: dict[str, Node] = {}  # in the order of their indices
        self.events: dict[str, Event] = {}  # those that results report
        self.targets: dict[str, tuple[TargetSection, Key]] = {}
        self.constraints: dict[str, tuple[str, Key]] = {}
        self._dropped = tuple(dropped)
        self._indices: dict[str, int] = {}
        self.names: dict[str, Key] = {}  # of values, with where each is declared
        self._values: dict[str, Node] = {}
        self._texts: dict[str, tuple[float | str, Key]] = {}
        self._limit_texts: dict[str, tuple[float | str, Key]] = {}
        self.event_texts = {name: (text, ("events", name)) for name, text in document.events.items()}
        for name, value in document.constants.items():
            self.declare_formula(name, value, ("constants", name))
        for name, design in document.design.items():
            self.declare_design(name, design, ("design", name))
        for name, random in document.random.items():
            self.declare_random(name, random, ("random", name))
        for place, entry in enumerate(document.correlation):
            self.declare_correlation(entry.between, entry.rho, ("correlation", place))
        for name, value in document.define.items():
            self.declare_formula(name, value, ("define", name))
        for name, value in document.limit_states.items():
            self.declare_limit_state(name, value, ("limit_states", name))
        for name, target in document.targets.items():
            self.declare_target(name, target, ("targets", name))
        for name, text in document.optimize.constraints.items():
            self.declare_constraint(name, text, ("optimize", "constraints", name))

    @property
    def failed(self) -> bool:
        return bool(self.mistakes)

    def mistake(self, key: Key, message: str) -> None:
        found = self.source.mistake(key, message)
        if found not in self.mistakes and not self._follows(key, message):
            self.mistakes.append(found)

    def warn(self, message: str) -> None:
        self.warnings.append(message)

    def raise_mistakes(self) -> None:
        if self.mistakes:
            raise InputError(sorted(self.mistakes, key=lambda m: (m.file != self.source.name, m.line or 0)))

    def path(self, text: str) -> Path:
        """A file that the problem names, however its system spells separators and accents."""
        slashed = text.replace("\\", "/").replace("\0", "")
        paths = [self.source.folder / name for name in (slashed, unicodedata.normalize("NFD", slashed))]
        self.files.append(paths[1] if paths[1] != paths[0] and paths[1].exists() else paths[0])
        return self.files[-1]

    def declare_design(self, name: str, entry: Mapping[str, Any] | DesignSection, key: Key) -> None:
        if self.claim(name, key):
            self._values[name] = leaf("design", len(self.design))
            self.design[name] = (DesignSection.model_validate(entry), key)

    def declare_random(self, name: str, entry: Mapping[str, Any] | RandomSection, key: Key) -> None:
        if self.claim(name, key):
            self._values[name] = leaf("random", len(self.random))
            self.random[name] = (RandomSection.model_validate(entry), key)

    def declare_correlation(self, names: Iterable[str], rho: float | str, key: Key) -> None:
        if len(between := list(names)) > 1:
            self.correlations.append((CorrelationSection(between=between, rho=rho), key))

    def declare_formula(self, name: str, text: float | str, key: Key) -> None:
        if self.claim(name, key):
            self._texts[name] = (text, key)

    def declare_limit_state(self, name: str, text: float | str, key: Key) -> None:
        other = self._limit_texts.get(name) or self.event_texts.get(name)
        if other:
            self.mistake(key, f"the name '{name}' is already used by {dotted(other[1])}")
        self._limit_texts[name] = (text, key)

    def declare_target(self, name: str, entry: Mapping[str, Any] | TargetSection, key: Key) -> None:
        """A target on the event `name`, unless it has one."""
        self.targets.setdefault(name, (TargetSection.model_validate(entry), key))

    def declare_constraint(self, name: str, text: str, key: Key) -> None:
        if self.constraints.setdefault(name, (text, key))[1] != key:
            self.mistake(key, f"the name '{name}' is already used by {dotted(self.constraints[name][1])}")

    def component(self, name: str, node: Node) -> Component:
        """A limit state that results do not report by itself."""
        while self.limit_states.setdefault(name, node) is not node:
            name += "'"
        return Component(self._indices.setdefault(name, len(self.limit_states) - 1), name)

    def read_formulas(self) -> None:
        """Reads every definition and limit state, used or not."""
        for name, (_, key) in self._texts.items():
            self._define(name)
            if key[0] == "constants":
                self.number(name, key)
        for name, (text, key) in self._limit_texts.items():
            index = self.component(name, self.formula(text, key)).index
            self.events[name] = Component(index, name)

    def formula(self, value: float | str, key: Key, risks: bool = False) -> Node:
        """The meaning of a number or a formula. `risks` allows pf(event) in it."""
        node = constant(value) if not isinstance(value, str) else self._guarded(key, parse_formula, value)
        return UNKNOWN if node is None else self.resolve(node, key, risks)

    def resolve(self, parsed: Node, key: Key, risks: bool = False) -> Node:
        """A parsed formula with its names replaced by what they stand for."""
        while True:
            try:
                node = self._resolve(parsed, key)
                break
            except _Pending as pending:
                for name in pending.names:
                    self._define(name)
        if not risks and any(found.op == "risk" for found in leaves(node)):
            self.mistake(
                key, "pf(...) can stand only in the objective. To limit a probability, use [targets]."
            )
            return UNKNOWN
        return node

    def number(self, value: float | str, key: Key) -> float:
        """The value of a formula of constants; NaN after a mistake."""
        node = self.formula(value, key)
        if node.constant is None and node is not UNKNOWN:
            self.mistake(key, f"must be a constant, but it depends on {self.label(leaves(node)[0])}")
        return math.nan if node.constant is None else node.constant

    def label(self, variable: Node) -> str:
        """A leaf in the user's words."""
        if variable.op in ("design", "random"):
            names = list(self.design if variable.op == "design" else self.random)
            return f"the {variable.op} variable '{names[variable.value]}'"
        return "a response of the model"

    def _follows(self, key: Key, message: str) -> bool:
        """Whether a mistake may be only the echo of an entry that was set aside."""
        for gone in self._dropped:
            if key[: len(gone)] == gone or (len(key) > 1 and gone[: len(key)] == key):
                return True
            if f"'{gone[-1]}'" in message or (
                len(gone) == 1 and key[:1] != ("random",) and "nknown" in message
            ):
                return True
        return False

    def claim(self, name: str, key: Key) -> bool:
        """Reserves a name for one value; false if it is taken."""
        if not re.fullmatch(NAME, name):
            self.mistake(key, "a name starts with a letter, and holds only letters, digits and '_'")
        elif name in self.names:
            self.mistake(key, f"the name '{name}' is already used by {dotted(self.names[name])}")
            return False
        self.names[name] = key
        return True

    def _guarded(self, key: Key, read: Callable[..., _T], *arguments: Any) -> _T | None:
        try:
            return read(*arguments)
        except FormulaError as error:
            self.mistake(key, str(error))
        return None

    def _definition(self, name: str) -> tuple[float | str, Key] | None:
        return self._texts.get(name) or self._limit_texts.get(name)

    def _define(self, first: str) -> None:
        """Reads a definition after those that it uses; with a stack, since a chain of them may be long."""
        path = [first]
        while path:
            name = path[-1]
            definition = self._definition(name)
            if name in self._values or definition is None:
                path.pop()
                continue
            text, key = definition
            parsed = self._guarded(key, parse_formula, text) if isinstance(text, str) else constant(text)
            try:
                self._values[name] = UNKNOWN if parsed is None else self._resolve(parsed, key)
            except _Pending as pending:
                needed = pending.names[0]
                if needed in path:
                    circle = " -> ".join([*path[path.index(needed) :], needed])
                    self.mistake(key, f"the definition is circular: {circle}")
                    self._values[name] = UNKNOWN
                else:
                    path.append(needed)

    def _resolve(self, parsed: Node, key: Key) -> Node:
        names = [node for node in leaves(parsed) if node.op == "name"]
        plain = [node.value[0] for node in names if node.value[1] is None]
        if pending := [name for name in plain if name not in self._values and self._definition(name)]:
            raise _Pending(*pending)
        meanings = {node: self._guarded(key, self._meaning, *node.value) or UNKNOWN for node in names}
        if UNKNOWN in meanings.values():
            return UNKNOWN
        (node,) = substitute([parsed], meanings)
        if any(part.op == "constant" and not math.isfinite(part.value) for part in walk([node])):
            self.mistake(
                key,
                "it has no finite value: it divides by 0, or takes a root or log of a negative number",
            )
            return UNKNOWN
        return node

    def _meaning(self, name: str, arguments: tuple[str, ...] | None) -> Node:
        if arguments is None and name in self._values:
            return self._values[name]
        if arguments is None and name in ("pi", "π"):
            return constant(math.pi)
        if name == "pf" and arguments:
            return leaf("risk", ", ".join(arguments))
        offered = {offer: part for part in self.parts for offer in part.offers()}
        if name in offered:
            return offered[name].response(name, arguments or ())
        if arguments is None:
            if name in FUNCTIONS:
                raise FormulaError(f"'{name}' is a function: write {name}(...)")
            known = [*self.names, *self._limit_texts, *offered]
            raise FormulaError(f"unknown name '{name}'.{suggest(name, known)}")
        if name in self.names:
            raise FormulaError(f"'{name}' is not a function. A product needs its '*'.")
        hint = " The natural logarithm is 'log'." if name == "ln" else suggest(name, [*FUNCTIONS, *offered])
        if not offered and name in ("ux", "uy", "uz", "stress", "force", "length", "von_mises", "compliance"):
            hint = " It exists only in a file with a [truss] or a [continuum]."
        raise FormulaError(f"unknown function '{name}'.{hint}")
