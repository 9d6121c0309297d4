"""Checks the shape of a problem file, and sets aside what is wrong so that the rest can be checked too."""

import re
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, get_args

from pydantic import ValidationError

from .mistakes import Key, closest, suggest
from .schema.base import Section
from .schema.document import FORMAT, Document
from .source import plain

# Words from other tools and from textbooks, which no measure of spelling would find.
_SYNONYMS = {
    **dict.fromkeys(("sigma", "sd", "stdev", "stddev", "deviation"), "std"),
    **dict.fromkeys(("min", "lower", "lb"), "low"),
    **dict.fromkeys(("max", "upper", "ub"), "high"),
    **dict.fromkeys(("distribution", "type", "law"), "dist"),
    **dict.fromkeys(("initial", "init", "x0"), "start"),
    "mu": "mean",
    "cv": "cov",
    "gaussian": "normal",
    "objective": "minimize",
}
_KINDS = {
    "dict_type": "a table",
    "model_type": "a table, such as { key = value }",
    "list_type": "a list in [brackets]",
    "string_type": "text in quotes",
}


@dataclass(frozen=True)
class Validation:
    document: Document
    mistakes: list[tuple[Key, str]]
    dropped: list[Key]  # entries that had to be left out; what follows from their absence is no mistake


def validate(data: Mapping[str, Any]) -> Validation:
    version = data.get("format")
    if isinstance(version, int) and version > FORMAT:
        message = f"this file is of format {version}, but this betaform reads up to {FORMAT}. Upgrade it."
        return Validation(Document(), [(("format",), message)], [])
    work = plain(data)
    mistakes: list[tuple[Key, str]] = []
    dropped: list[Key] = []
    while True:
        try:
            return Validation(Document.model_validate(work), mistakes, dropped)
        except ValidationError as failure:
            errors = _deepest([(_key(work, error["loc"]), error) for error in failure.errors()])
        renamed = [key[:-1] for key, error in errors if error["type"] == "extra_forbidden"]
        removals = []
        for key, error in errors:
            if error["type"] == "extra_forbidden":
                mistakes.append((key, _set_aside_unknown(work, key, dropped)))
            elif not (error["type"] == "missing" and key in renamed):  # else seen again once it is renamed
                if not any(gone[: len(key)] == key for gone in dropped):
                    mistakes.append((key, _message(error)))
                removals.append(key)
        for key in sorted(
            set(removals), key=lambda key: [(isinstance(p, int), p) for p in key], reverse=True
        ):
            dropped.append(_remove(work, key))


def _key(data: Any, location: tuple[str | int, ...]) -> Key:
    """The part of pydantic's location that exists in the file: it also names the branches of unions."""
    key = []
    for part in location:
        if (isinstance(data, dict) and part in data) or (isinstance(data, list) and isinstance(part, int)):
            key.append(part)
            data = data[part]  # type: ignore[index]
    return tuple(key)


def _deepest(errors: list[tuple[Key, Any]]) -> list[tuple[Key, Any]]:
    """Drops the complaints of a union's other branches: that the value is not of their type."""
    keys = [key for key, error in errors if not error["type"].endswith("_type")]
    keys += [key[:-1] for key, _ in errors]
    above = {key[:length] for key in keys for length in range(len(key) + 1)}
    return [(key, error) for key, error in errors if not (error["type"].endswith("_type") and key in above)]


def _holder(data: Any, key: Key) -> Any:
    for part in key[:-1]:
        data = data[part]
    return data


def _remove(data: dict[str, Any], key: Key) -> Key:
    """Removes an entry; one of a list takes the list with it, as its neighbours would change their place."""
    try:
        holder, last = _holder(data, key), key[-1]
        if isinstance(holder, list):
            return _remove(data, key[:-1])
        del holder[last]
    except (KeyError, TypeError):
        pass  # it went with its parent
    return key


def _fields(key: Key) -> list[str]:
    """The keys that the table at `key` may hold."""
    section: type[Section] = Document
    for part in key:
        if part in section.model_fields and (
            inner := _section_in(section.model_fields[str(part)].annotation)
        ):
            section = inner
    return [field.alias or name for name, field in section.model_fields.items()]


def _section_in(annotation: Any) -> type[Section] | None:
    if isinstance(annotation, type) and not get_args(annotation) and issubclass(annotation, Section):
        return annotation
    return next(filter(None, map(_section_in, get_args(annotation))), None)


def _offer(word: str, known: list[str]) -> str | None:
    synonym = _SYNONYMS.get(word.lower())
    return synonym if synonym in known else closest(word, known)


def _set_aside_unknown(data: dict[str, Any], key: Key, dropped: list[Key]) -> str:
    holder, word, known = _holder(data, key), str(key[-1]), _fields(key[:-1])
    value = holder.pop(word)
    meant = _offer(word, known)
    if meant and meant not in holder and not isinstance(value, dict | list):
        holder[meant] = value
    else:
        dropped.append((*key[:-1], meant or word))
    return "unknown key." + (f" Did you mean '{meant}'?" if meant else suggest(word, known))


def _message(error: Any) -> str:
    kind, given = error["type"], error["input"]
    shown = "" if isinstance(given, dict | list) else f", not {given!r:.60}"
    if kind == "missing":
        return f"needs `{error['loc'][-1]}`"
    if kind == "literal_error":
        known = re.findall(r"'([^']*)'", error["ctx"]["expected"])
        meant = _offer(str(given), known)
        return f"must be one of {', '.join(known)}{shown}." + (f" Did you mean '{meant}'?" if meant else "")
    if kind in _KINDS:
        return f"must be {_KINDS[kind]}{shown}"
    text = str(error["msg"]).removeprefix("Value error, ").replace(" after validation", "")
    return re.sub(r"^\w+ should", "must", text) + shown
