"""A problem file as plain data, with the line of each key."""

import re
import tomllib
import unicodedata
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path
from typing import Any

from .mistakes import InputError, Key, Mistake
from .text import read_text

_PART = r"""(?:[\w-]+|"[^"\n]*"|'[^'\n]*')"""
_KEY = rf"{_PART}(?:[ \t]*\.[ \t]*{_PART})*"
_WORD = re.compile(
    r'''(?s:""".*?"""|\'\'\'.*?\'\'\')|"(?:\\.|[^"\\\n])*"|'[^'\n]*'|#[^\n]*|(?P<bare>[\w-]+)'''
)
_HINTS = (
    (r"[“”‘’„]", 'Use plain quotes (") in place of typographic ones.'),
    (r"=\s*[-+]?\d+,\d", "The decimal mark is a point."),
    (r'"[^"]*\\[^"]*"', "Write a path with / or in single quotes."),
    (r"=\s*[-+]?\.\d|\d\.(?!\d)", "A decimal point needs a digit on each side."),
    (r"\{[^}]*$", "An inline table { ... } must stand on one line."),
    (r"=\s*(?!true|false)[^\W\d]|=\s*[\d.]+\s*[*/^]", "A name or a formula goes in quotes."),
)


@dataclass(frozen=True)
class Source:
    """What the user wrote."""

    data: Mapping[str, Any]
    folder: Path
    name: str = ""
    text: str = ""
    overrides: tuple[str, ...] = ()
    warnings: tuple[str, ...] = ()
    overridden: tuple[Key, ...] = field(default=(), repr=False)

    def mistake(self, key: Key, message: str) -> Mistake:
        if any(key[: len(changed)] == changed for changed in self.overridden):
            return Mistake(message, key, f"{self.name} (--set)")
        lines = (self._lines.get(key[:length]) for length in range(len(key), 0, -1))
        return Mistake(message, key, self.name, next(filter(None, lines), None))

    @cached_property
    def _lines(self) -> dict[Key, int]:
        """tomllib keeps no positions, so headers and keys are found again by their look."""
        lines: dict[Key, int] = {}
        table: Key = ()
        counts: dict[Key, int] = {}
        for number, line in enumerate(self.text.split("\n"), 1):
            if header := re.match(rf"\s*(\[\[?)\s*({_KEY})\s*\]\]?\s*(#.*)?$", line):
                key = table = _split(header[2])
                if header[1] == "[[":
                    counts[table] = counts.get(table, -1) + 1
                    key = table = (*table, counts[table])
            elif entry := re.match(rf"\s*({_KEY})\s*=", line):
                key = (*table, *_split(entry[1]))
            else:
                continue
            for length in range(1, len(key) + 1):
                lines.setdefault(key[:length], number)
        return lines


def read_source(problem: str | Path | Mapping[str, Any], overrides: Iterable[str] = ()) -> Source:
    """Reads a file, or takes its content as a mapping, and applies `KEY=VALUE` overrides."""
    settings = tuple(overrides)
    if isinstance(problem, Mapping):
        data, folder, name, text, warnings = plain(problem), Path.cwd(), "", "", list[str]()
    else:
        text, warnings = read_text(Path(problem))
        folder, name = Path(problem).absolute().parent, str(problem)
        data = _parse_file(text, name)
    changed = tuple(_override(data, setting) for setting in settings)
    return Source(data, folder, name, text, settings, tuple(warnings), changed)


def plain(value: Any) -> Any:
    """A copy made of dicts and lists, whatever containers and numpy values the caller used."""
    if isinstance(value, Mapping):
        return {key: plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [plain(item) for item in value]
    if hasattr(value, "tolist"):
        return value.tolist()
    return str(value) if isinstance(value, Path) else value


def _split(key: str) -> Key:
    return tuple(part.strip("'\"") for part in re.findall(_PART, key))


def _parse(text: str) -> dict[str, Any]:
    """TOML 1.0 wants quotes round a key such as σ or Länge; users do not."""

    def quote(word: re.Match[str]) -> str:
        return f'"{word[0]}"' if word["bare"] and not word[0].isascii() else word[0]

    return tomllib.loads(text if text.isascii() else _WORD.sub(quote, text))


def _parse_file(text: str, name: str) -> dict[str, Any]:
    try:
        return _parse(text)
    except RecursionError:
        raise InputError([Mistake("its brackets are nested too deeply", file=name)]) from None
    except ValueError as error:
        place = re.search(r" \(at line (\d+), column \d+\)", str(error))
        if not place:
            last = text.rstrip().count("\n") + 1
            raise InputError([Mistake(f"not valid TOML: {error}", file=name, line=last)]) from None
        line = text.split("\n")[int(place[1]) - 1].strip()
        cause = str(error)[: place.start()]
        hints = (hint for pattern, hint in _HINTS if re.search(pattern, line[:2000]))
        hint = "The key is given twice." if "overwrite" in cause else next(hints, "")
        message = f"not valid TOML ({cause}) in `{line[:120]}`. {hint}".strip()
        raise InputError([Mistake(message, file=name, line=int(place[1]))]) from None


def _override(data: dict[str, Any], setting: str) -> Key:
    match = re.fullmatch(rf"\s*({_KEY})\s*=(.*)", unicodedata.normalize("NFC", setting), re.DOTALL)
    if not match:
        raise InputError(f"--set {setting}: write KEY=VALUE, such as constants.L=1200")
    text = match[2].strip()
    try:
        value = _parse(f"value = {text}")["value"]
    except (ValueError, RecursionError):
        if not text or text[0] in "{[\"'":
            raise InputError(f"--set {setting}: '{text}' is not a TOML value") from None
        value = text  # a shell has taken the quotes off a formula or a word
    key: list[str | int] = []
    holder: Any = data
    parts = _split(match[1])
    for depth, part in enumerate(parts, 1):
        if isinstance(holder, list):
            if not str(part).isdecimal() or not 1 <= int(part) <= len(holder):
                raise InputError(f"--set {setting}: '{key[-1]}' is a list; name an entry, 1 to {len(holder)}")
            part = int(part) - 1
        elif not isinstance(holder, dict):
            raise InputError(f"--set {setting}: '{key[-1]}' is not a table")
        key.append(part)
        if depth == len(parts):
            holder[part] = value
        else:
            holder = holder[int(part)] if isinstance(holder, list) else holder.setdefault(part, {})
    return tuple(key)
