"""The words of formulas and events."""

import re
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass

from .expression import FormulaError

MAX_NESTING = 100
MAX_LENGTH = 1_000_000

NAME = r"[^\W\d]\w*"
_TOKEN = re.compile(
    rf"""\s*(?:(?P<number>(?:[0-9]+(?:_[0-9]+)*\.?[0-9]*|\.[0-9]+)(?:[eE][-+]?[0-9]+)?)
    |(?P<name>{NAME})|(?P<quoted>'[^']*'|"[^"]*")|(?P<sign>\*\*|<=|>=|==|!=|\S))""",
    re.VERBOSE,
)
# What word processors and PDF files put in place of the plain signs.
_TYPESET = str.maketrans({"−": "-", "–": "-", "×": "*", "·": "*", "⋅": "*", "÷": "/", "≤": "<=", "≥": ">="})


@dataclass(frozen=True)
class Token:
    kind: str
    text: str
    start: int


class Tokens:
    """A cursor over the words of `text`."""

    def __init__(self, text: str) -> None:
        if len(text) > MAX_LENGTH:
            raise FormulaError(f"it has {len(text):,} characters; the limit is {MAX_LENGTH:,}")
        self.text = text.translate(_TYPESET).rstrip()
        if not self.text:
            raise FormulaError("it is empty")
        self._tokens = [
            Token(kind, match[kind], match.start(kind))
            for match in _TOKEN.finditer(self.text)
            if (kind := match.lastgroup)
        ]
        self._tokens.append(Token("end", "", len(self.text)))
        self._place = 0
        self._depth = 0

    @property
    def next(self) -> Token:
        return self._tokens[self._place]

    def take(self) -> Token:
        token = self.next
        self._place += token.kind != "end"
        return token

    def accept(self, *signs: str) -> str | None:
        """Takes the next word if it is one of `signs`."""
        return self.take().text if self.next.kind == "sign" and self.next.text in signs else None

    def expect(self, sign: str) -> None:
        if not self.accept(sign):
            raise self.unexpected(f"'{sign}'")

    def unexpected(self, wanted: str, hint: str = "") -> FormulaError:
        token = self.next
        before = self.text[max(0, token.start - 30) : token.start].strip()
        place = f"after '{before}'" if before else "at the start"
        found = "it ends there" if token.kind == "end" else f"found '{token.text[:30]}'"
        return FormulaError(f"expected {wanted} {place}, but {found}.{hint}")

    @contextmanager
    def nested(self) -> Iterator[None]:
        self._depth += 1
        if self._depth > MAX_NESTING:
            raise FormulaError(f"it is nested more than {MAX_NESTING} deep, which is the limit")
        yield
        self._depth -= 1

    def labels(self) -> tuple[str, ...]:
        """The arguments of a response, up to its closing bracket. They are names, of any spelling."""
        found: list[str] = []
        depth, start = 0, self.next.start
        while True:
            if self.next.kind == "end":
                raise self.unexpected("')'")
            token = self.take()
            if depth == 0 and token.text in (",", ")"):
                found.append(self.text[start : token.start].strip().strip("'\""))
                if token.text == ")":
                    return () if found == [""] else tuple(found)
                start = self.next.start
            depth += (token.text == "(") - (token.text == ")")
