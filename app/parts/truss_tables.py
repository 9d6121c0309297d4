"""A truss's nodes and members, from the problem file or from a spreadsheet's CSV."""

import re
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, field, replace
from typing import Any

from ..mistakes import InputError, Key, Mistake, suggest
from ..schema.truss import MemberSection, TrussSection
from ..scope import Scope
from ..tables import read_table
from ..validation import validate

_NAME = dict.fromkeys(("name", "id", "label", "no", "nr", "number"), "name")
_NODE_COLUMNS = {**_NAME, "node": "name", "x": "x", "y": "y", "z": "z"}
_MEMBER_COLUMNS = {
    **_NAME,
    **dict.fromkeys(("member", "bar", "element"), "name"),
    **dict.fromkeys(("from", "start", "node1", "n1", "i", "nodei", "nodea", "startnode", "fromnode"), "from"),
    **dict.fromkeys(("to", "end", "node2", "n2", "j", "nodej", "nodeb", "endnode", "tonode"), "to"),
    **{key.lower().replace("_", ""): key for key in MemberSection.model_fields},
    "behaviour": "behavior",
}
_REMARKS = ("note", "notes", "comment", "comments", "remark", "remarks", "description")
_TEXTS = ("name", "from", "to", "nodes", "group")


@dataclass
class Tables:
    """The nodes and members by name."""

    nodes: dict[str, list[float | str]] = field(default_factory=dict)
    members: dict[str, MemberSection] = field(default_factory=dict)
    complete: bool = True  # whether every row could be read
    places: dict[Key, tuple[str, int]] = field(default_factory=dict)  # the file and line of each CSV row

    def locate(self, scope: Scope) -> None:
        """Points the mistakes in rows of a CSV file at those rows."""
        for i, mistake in enumerate(scope.mistakes):
            if place := self.places.get(mistake.key[:3]):
                scope.mistakes[i] = replace(mistake, file=place[0], line=place[1])


def read_tables(section: TrussSection, scope: Scope) -> Tables:
    """Raises `InputError` if a file cannot be read at all."""
    tables = Tables()
    nodes: Any = section.nodes
    members: Any = section.members
    errors: list[Mistake] = []
    found: Any
    for given, read, found in ((nodes, _nodes, tables.nodes), (members, _members, tables.members)):
        try:
            found.update(read(given, tables, scope) if isinstance(given, str) else given)
        except InputError as error:
            errors += error.mistakes
    tables.locate(scope)
    if errors:
        raise InputError(errors)
    return tables


def _nodes(file: str, tables: Tables, scope: Scope) -> Iterator[tuple[str, list[float | str]]]:
    for name, row in _rows(file, "nodes", _NODE_COLUMNS, lambda found: {"x", "y"} - found, tables, scope):
        if missing := [axis for axis in "xy" if axis not in row]:
            scope.mistake(("truss", "nodes", name), f"has no {' and no '.join(missing)}")
            tables.complete = False
        yield name, [row.get(axis, 0.0) for axis in ("xyz" if "z" in row else "xy")]


def _members(file: str, tables: Tables, scope: Scope) -> Iterator[tuple[str, MemberSection]]:
    def missing(found: set[str]) -> set[str]:
        return set() if "nodes" in found else {"from", "to"} - found

    rows = dict(_rows(file, "members", _MEMBER_COLUMNS, missing, tables, scope))
    for row in rows.values():
        ends = [row.pop(end) for end in ("from", "to") if end in row]
        row["nodes"] = ends or re.split(r"[\s,;]+", row.get("nodes", ""))
    checked = validate({"truss": {"nodes": {}, "members": rows}})
    for key, message in checked.mistakes:
        scope.mistake(key, message)
        tables.complete = False
    if checked.document.truss:
        yield from checked.document.truss.members.items()


def _rows(
    file: str,
    kind: str,
    known: Mapping[str, str],
    missing: Callable[[set[str]], set[str]],
    tables: Tables,
    scope: Scope,
) -> Iterator[tuple[str, dict[str, Any]]]:
    """Each row's name and its filled cells. A column's case, and a unit in brackets, do not matter."""
    path = scope.path(file)
    table = read_table(path)
    scope.warnings += table.warnings
    words = [re.sub(r"\(.*\)|\[.*\]|[\s_.-]", "", column).lower() for column in table.columns]
    columns = [known.get(word, word if word in _REMARKS else "") for word in words]
    if "name" not in columns and not columns[0]:
        columns[0] = "name"
    faults = [
        f"unknown column '{column}'.{suggest(column, dict.fromkeys(known.values()))}"
        for column, meant in zip(table.columns, columns, strict=True)
        if not meant
    ]
    faults += [f"two columns give '{meant}'" for meant in set(columns) if meant and columns.count(meant) > 1]
    faults += [f"needs a column '{meant}'" for meant in sorted(missing(set(columns)))]
    if faults:
        found = (scope.source.mistake(("truss", kind), fault) for fault in faults)
        raise InputError([replace(mistake, file=str(path), line=table.lines[0] - 1) for mistake in found])
    for number, (cells, line) in enumerate(zip(table.rows, table.lines, strict=True), 1):
        row: dict[str, Any] = {
            column: cell if column in _TEXTS else table.value(cell)
            for column, cell in zip(columns, cells, strict=True)
            if cell and column not in _REMARKS
        }
        name = row.pop("name", "") if "name" in columns else f"{'m' * (kind == 'members')}{number}"
        key = ("truss", kind, name)
        if not name or key in tables.places:
            fault = (
                f"the name is already used in line {tables.places[key][1]}" if name else "a row has no name"
            )
            scope.mistakes.append(replace(scope.source.mistake(key[:2], fault), file=str(path), line=line))
            tables.complete = False
        else:
            tables.places[key] = (str(path), line)
            yield name, row
