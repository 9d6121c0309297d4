"""Mistakes in a problem file, and how they are told."""

import difflib
from collections.abc import Iterable, Sequence
from dataclasses import dataclass

Key = tuple[str | int, ...]


def dotted(key: Key) -> str:
    """A key as users read it. Entries of a list count from 1."""
    return "".join(f"[{part + 1}]" if isinstance(part, int) else f".{part}" for part in key).lstrip(".")


@dataclass(frozen=True)
class Mistake:
    """One thing that is wrong with the input."""

    message: str
    key: Key = ()
    file: str = ""
    line: int | None = None

    def __str__(self) -> str:
        place = self.file if self.line is None else f"{self.file}:{self.line}"
        return ": ".join(filter(None, (place, dotted(self.key), self.message)))


class InputError(ValueError):
    """The input is wrong. `mistakes` holds all that were found."""

    def __init__(self, mistakes: Sequence[Mistake] | str) -> None:
        self.mistakes = (Mistake(mistakes),) if isinstance(mistakes, str) else tuple(mistakes)
        super().__init__("\n".join(map(str, self.mistakes)))

    def __reduce__(self) -> tuple[type["InputError"], tuple[tuple[Mistake, ...]]]:
        return InputError, (self.mistakes,)


def closest(word: str, known: Iterable[str]) -> str | None:
    """The name that `word` is likeliest a slip for."""
    folded = {name.casefold(): name for name in known}
    matches = difflib.get_close_matches(word.casefold()[:100], folded, n=1, cutoff=0.6)
    return folded[matches[0]] if matches else None


def suggest(word: str, known: Iterable[str]) -> str:
    """A sentence, with its leading space, that offers the nearest name or lists the few there are."""
    names = list(dict.fromkeys(known))
    if match := closest(word, names):
        return f" Did you mean '{match}'?"
    return f" Known: {', '.join(names)}." if 0 < len(names) <= 20 else ""
