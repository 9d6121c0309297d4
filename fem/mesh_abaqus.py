"""The mesh and the sets of an Abaqus or CalculiX input file.

meshio 5.3 cannot be used here: besides refusing common element types, it silently keeps only the last
*NODE block and the last card of a set, and gives the ELSET of an *ELEMENT card to the wrong block.
"""

import re
from collections.abc import Iterator
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np
from scipy.spatial.transform import Rotation

from .continuum import Array, StructureError
from .mesh_build import Elements
from .mesh_cells import KINDS
from .mesh_text import decode, without_mark

_FAMILIES = {
    r"D?C3D(\d+)": {
        4: "tetra",
        10: "tetra10",
        6: "wedge",
        8: "hexahedron",
        20: "hexahedron20",
    },
    r"(?:CPS|CPE|DC2D|STRI|S|M3D|R3D)(\d)": {
        3: "triangle",
        6: "triangle6",
        4: "quad",
        8: "quad8",
        9: "quad9",
    },
    r"[TR][23]D(\d)": {2: "line", 3: "line3"},
    r"B[23](\d)": {1: "line", 2: "line3", 3: "line"},
}
_JOINTS = {"TIE", "EQUATION", "MPC", "COUPLING", "RIGID BODY", "CONTACT PAIR", "TRANSFORM"}
_UNREAD = {"NGEN", "NFILL", "NCOPY", "NMAP", "ELGEN", "ELCOPY"}


@dataclass
class _Card:
    keyword: str
    options: dict[str, str]
    where: str
    lines: list[str] = field(default_factory=list)

    def rows(self) -> list[list[str]]:
        return [[word.strip().strip('"') for word in line.rstrip(", \t").split(",")] for line in self.lines]


def read_abaqus(path: Path) -> Elements:
    """Node sets, element sets and surfaces become groups. Supports, loads and materials are not read."""
    deck = _Deck()
    for card in _placed(list(_cards(path, ()))):
        try:
            deck.read(card)
        except (ValueError, KeyError, IndexError, OverflowError) as error:
            raise StructureError(f"cannot read *{card.keyword} at {card.where}: {error}") from None
    return deck.elements()


def _cards(path: Path, parents: tuple[Path, ...]) -> Iterator[_Card]:
    card = _Card("", {}, "")
    for where, line in _lines(path, parents):
        if not line.startswith("*"):
            card.lines.append(line)
            continue
        yield card
        keyword, *options = (word.partition("=") for word in line[1:].split(","))
        pairs = {name.strip().upper(): value.strip().strip('"') for name, _, value in options}
        card = _Card(" ".join(keyword[0].upper().split()), pairs, where)
    yield card


def _lines(path: Path, parents: tuple[Path, ...]) -> Iterator[tuple[str, str]]:
    """The lines that are no comments, with those of included files; a keyword's with its place."""
    if path.resolve() in parents:
        raise StructureError(f"{path.name} includes itself")
    for number, line in enumerate(map(str.strip, decode(without_mark(path.read_bytes())).split("\n")), 1):
        if line and not line.startswith("*"):
            yield "", line
        elif line and not line.startswith("**"):
            if not line.upper().startswith("*INCLUDE"):
                yield f"line {number}" + (f" of {path.name}" if parents else ""), line
            if other := re.search(r',\s*INPUT\s*=\s*"?([^",]+)', line, re.IGNORECASE):
                yield from _lines(
                    path.parent / other[1].strip().replace("\\", "/"), (*parents, path.resolve())
                )


def _placed(cards: list[_Card]) -> Iterator[_Card]:
    """The cards of the one part that is used, without the assembly's own reference points."""
    instances = [card for card in cards if card.keyword == "INSTANCE"]
    if len(instances) > 1 or (not instances and sum(card.keyword == "PART" for card in cards) > 1):
        raise StructureError("it is an assembly of several parts. Merge them into one, with common nodes")
    used = instances[0].options.get("PART", "").upper() if instances else None
    scope = ""
    for card in cards:
        if card.keyword == "PART":
            scope = "" if used in (None, card.options.get("NAME", "").upper()) else "unused"
        elif card.keyword in ("ASSEMBLY", "END INSTANCE"):
            scope = "assembly"
        elif card.keyword in ("END PART", "INSTANCE"):
            scope = ""
        own = card.keyword in ("NODE", "ELEMENT", "NSET", "ELSET") and "INSTANCE" not in card.options
        named = card.keyword in ("NSET", "ELSET") and not all(line[0].isdigit() for line in card.lines)
        if scope != "unused" and not (scope == "assembly" and own and not named):
            yield card


class _Deck:
    """Gathers cards. Names are the same in any case; sets hold the file's own numbers."""

    def __init__(self) -> None:
        self.points: dict[int, list[float]] = {}
        self.blocks: list[tuple[str, Array]] = []  # a row is an element's number, then its nodes
        self.sets: dict[str, dict[str, list[int]]] = {"NSET": {}, "ELSET": {}}
        self.sides: dict[str, list[tuple[list[int], str]]] = {}
        self.spelling: dict[str, str] = {}
        self.placing: list[list[float]] = []
        self.warnings: dict[str, None] = {}

    def read(self, card: _Card) -> None:
        keyword, options = card.keyword, card.options
        if (
            keyword in _UNREAD
            or (keyword == "SYSTEM" and card.lines)
            or options.get("SYSTEM", "R") not in "Rr"
        ):
            raise ValueError("write the mesh out as plain nodes, in x, y and z, and plain elements")
        if keyword == "NODE":
            rows = {int(row[0]): [*map(_real, row[1:]), 0.0, 0.0, 0.0][:3] for row in card.rows()}
            self.points |= rows
            self._add("NSET", options.get("NSET"), list(rows))
        elif keyword == "ELEMENT":
            name = self._kind(options["TYPE"].upper())
            numbers = np.array(" ".join(card.lines).replace(",", " ").split(), np.int64)
            if len(numbers) % (width := len(KINDS[name].nodes) + 1):
                raise ValueError(f"each element needs a number and {width - 1} nodes")
            table = numbers.reshape(-1, width)
            self.blocks.append((name, table[:, [0, 1, 3, 2]] if name == "line3" else table))
            self._add("ELSET", options.get("ELSET"), table[:, 0].tolist())
        elif keyword in self.sets and "GENERATE" in options:
            for first, last, step, *_ in ([*map(int, row), 1] for row in card.rows()):
                if last - first > 10**8:
                    raise ValueError("the range is too long")
                self._add(keyword, options[keyword], list(range(first, last + 1, step)))
        elif keyword == "NSET" and "ELSET" in options:
            chosen = self._members("ELSET", options["ELSET"])
            for _, table in self.blocks:
                self._add(keyword, options[keyword], table[np.isin(table[:, 0], chosen), 1:].ravel().tolist())
        elif keyword in self.sets:
            members = [n for row in card.rows() for word in row if word for n in self._members(keyword, word)]
            self._add(keyword, options[keyword], members)
        elif keyword == "SURFACE" and options.get("TYPE", "").upper() == "NODE":
            self._add(
                "NSET", options["NAME"], [n for row in card.rows() for n in self._members("NSET", row[0])]
            )
        elif keyword == "SURFACE" and options.get("TYPE", "ELEMENT").upper() == "ELEMENT":
            sides = [(self._members("ELSET", row[0]), "".join(row[1:2]).upper()) for row in card.rows()]
            self.sides.setdefault(self._key(options["NAME"]), []).extend(sides)
        elif keyword == "INSTANCE":
            self.placing = [list(map(_real, row)) for row in card.rows()]
        elif keyword in _JOINTS:
            self.warnings[f"*{keyword} is not read: only the nodes, elements and sets are"] = None

    def elements(self) -> Elements:
        if not self.points:
            raise StructureError("it has no *NODE card, so it is not a mesh in the Abaqus format")
        labels = np.array(sorted(self.points))
        points = np.array([self.points[label] for label in labels.tolist()])
        if self.placing:
            points += [*self.placing[0], 0.0, 0.0][:3]
        for turn in map(np.array, self.placing[1:2]):  # two points of the axis, and degrees
            axis = (turn[3:6] - turn[:3]) / np.linalg.norm(turn[3:6] - turn[:3])
            points = turn[:3] + Rotation.from_rotvec(axis * turn[6], degrees=True).apply(points - turn[:3])

        def index(numbers: Array) -> Array:
            found = np.searchsorted(labels, numbers).clip(max=len(labels) - 1)
            if (missing := numbers[labels[found] != numbers]).size:
                raise StructureError(f"it uses node {missing[0]}, but does not define it")
            return found

        blocks = [(name, table[:, 0], index(table[:, 1:])) for name, table in self.blocks]
        groups: dict[str, list[tuple[str, Array]]] = {key: [] for key in self.spelling}
        for key, numbers in self.sets["NSET"].items():
            groups[key].append(("vertex", index(np.array(numbers, int))[:, None]))
        for key, numbers in self.sets["ELSET"].items():
            if key not in self.sides:
                groups[key] += [(name, nodes[np.isin(own, numbers)]) for name, own, nodes in blocks]
        for key, sides in self.sides.items():
            groups[key] += [
                _side(name, nodes[np.isin(own, numbers)], label)
                for numbers, label in sides
                for name, own, nodes in blocks
                if np.isin(own, numbers).any()
            ]
        named = {self.spelling[key]: members for key, members in groups.items() if not key.startswith("_")}
        return Elements(points, [(name, nodes) for name, _, nodes in blocks], named, tuple(self.warnings))

    def _kind(self, element: str) -> str:
        if element.startswith("CPE"):
            self.warnings["its elements are for plane strain, but the problem file alone decides that"] = None
        for pattern, kinds in _FAMILIES.items():
            if (match := re.match(pattern, element)) and int(match[1]) in kinds:
                return kinds[int(match[1])]
        raise ValueError(f"the element type {element} is not supported")

    def _key(self, name: str) -> str:
        self.spelling.setdefault(name.upper(), name)
        return name.upper()

    def _add(self, kind: str, name: str | None, numbers: list[int]) -> None:
        if name:
            self.sets[kind].setdefault(self._key(name), []).extend(numbers)

    def _members(self, kind: str, word: str) -> list[int]:
        """A number or a set's name, either perhaps after the name of the instance."""
        for name in (word.upper(), word.upper().partition(".")[2]):
            if name.isdigit():
                return [int(name)]
            if name in self.sets[kind]:
                return self.sets[kind][name]
        raise ValueError(f"there is no set {word!r}")


def _side(name: str, nodes: Array, label: str) -> tuple[str, Array]:
    """The faces S1, S2, ... of some cells; for another label, such as a shell's SPOS, the cells."""
    labels = {f"S{number}": corners for number, corners in enumerate(KINDS[name].sides, 1)}
    if label not in labels:
        return name, nodes
    kind, columns = KINDS[name].part(labels[label])
    return kind, nodes[:, columns]


def _real(word: str) -> float:
    return float(word.upper().replace("D", "E") or 0)
