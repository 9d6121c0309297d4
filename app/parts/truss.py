"""The `[truss]` of a problem file: its responses, and the events of its members and of its collapse."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable, Mapping, Sequence
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from ...fem.truss import Truss
from ...reliability.events import Event, any_of
from ...sizing.fields import Field, Loading, Structure
from ...sizing.responses import Output, Response, TrussModel
from ..expression import FormulaError, Node, constant, output
from ..mistakes import suggest
from ..schema.document import Document
from ..scope import Scope
from .part import Delivery, Part
from .truss_layout import check_geometry, check_values, nominal_values, read_loads, read_supports
from .truss_members import Members, total
from .truss_tables import read_tables

if TYPE_CHECKING:
    from ...optimize.design import DesignModel
    from ...optimize.outcome import Monitor, Options, Outcome
    from ...reliability.margins import Margins, Specialist
    from ...reliability.model import Array, Model
    from .truss_collapse import Collapses

_STRENGTHS = ("strength", "compression", "inertia", "inertia_ratio")
_COLLAPSES = ("collapse", "overload", "fatigue", "collapse_without")


def parts(document: Document, scope: Scope) -> list[Part]:
    return [TrussPart(document, scope)]


class TrussPart(Part):
    """A truss. The inputs of its model are the distinct formulas that describe it."""

    structure: Structure

    def __init__(self, document: Document, scope: Scope) -> None:
        assert document.truss is not None
        self.document, self.section, self.fatigue = document, document.truss, document.fatigue
        self.tables = read_tables(self.section, scope)
        self.members = Members(self.section, self.fatigue, self.tables, scope)
        self.nodes = {name: i for i, name in enumerate(self.tables.nodes)}
        self.bars = {name: i for i, name in enumerate(self.tables.members)}
        self.cases = list(dict.fromkeys(load.case for load in document.loads if load.case)) or [""]
        ranges = self.fatigue.case if self.fatigue else None
        self.static = [i for i, case in enumerate(self.cases) if case != ranges or len(self.cases) == 1]
        self.strong = [member for member in self.bars if self.members.has(member, *_STRENGTHS)]
        self.outputs: dict[Output, int] = {}
        self.collapses: Collapses | None = None
        self._columns: dict[Node, int] = {}
        self._member_events: dict[str, Event] = {}
        self.losses = self._read_losses(scope)

    def __getstate__(self) -> dict[str, Any]:
        # Workers need the model alone; the scope that the members read from stays behind.
        return {name: value for name, value in self.__dict__.items() if name not in ("members", "document")}

    def _read_losses(self, scope: Scope) -> list[str]:
        loss, names = self.section.loss, []
        if loss is None:
            return []
        target = loss.model_dump(include={"pf", "beta"}, exclude_none=True)
        if len(target) > 1:
            scope.mistake(("truss", "loss"), "takes `pf` or `beta`, not both")
        for member in dict.fromkeys(loss.members or self.bars):
            if member not in self.bars:
                scope.mistake(
                    ("truss", "loss", "members"), f"unknown member '{member}'.{suggest(member, self.bars)}"
                )
                continue
            names.append(f"collapse_without({member})")
            if len(target) == 1 and names[-1] not in self.document.targets:
                scope.declare_target(names[-1], target, ("truss", "loss"))
        return names

    @property
    def solves(self) -> int:
        return self.structure.solves

    def offers(self) -> Iterable[str]:
        return "ux", "uy", "uz", "compliance", "volume", "mass", "force", "stress", "length"

    def output(self, wanted: Output) -> Node:
        return output(self, self.outputs.setdefault(wanted, len(self.outputs)))

    def response(self, name: str, arguments: tuple[str, ...]) -> Node:
        if name in ("volume", "mass"):
            if arguments:
                raise FormulaError(f"'{name}' is that of the whole truss, and takes no arguments")
            return total([getattr(self.members, name)(member) for member in self.bars])
        if name == "compliance":
            return self.output(Response(name, self._case(name, (), arguments)))
        kind, known = ("node", self.nodes) if name in ("ux", "uy", "uz") else ("member", self.bars)
        if not arguments:
            raise FormulaError(f"'{name}' needs a {kind}: write {name}({next(iter(known), kind)})")
        if arguments[0] not in known:
            raise FormulaError(f"unknown {kind} '{arguments[0]}'.{suggest(arguments[0], known)}")
        if name == "length":
            if arguments[1:]:
                raise FormulaError("'length' takes one member, and no load case")
            return self.members.length(arguments[0])
        case, index = self._case(name, arguments[:1], arguments[1:]), known[arguments[0]]
        if kind == "member":
            return self.output(Response(name, case, index))
        axis = "xyz".index(name[1])
        if axis >= self.members.dimension:
            raise FormulaError("the truss is plane, so it has no 'uz'")
        return self.output(Response("displacement", case, index * self.members.dimension + axis))

    def _case(self, name: str, before: tuple[str, ...], given: tuple[str, ...]) -> int:
        if len(given) > 1:
            raise FormulaError(f"'{name}' has too many arguments; the last one is the load case")
        if given and self.cases == [""]:
            raise FormulaError(f"unknown load case '{given[0]}': no load has a `case`")
        if given and given[0] not in self.cases:
            raise FormulaError(f"unknown load case '{given[0]}'.{suggest(given[0], self.cases)}")
        if not given and len(self.cases) > 1:
            example = f"{name}({', '.join([*before, self.cases[0]])})"
            raise FormulaError(
                f"'{name}' needs its load case, one of {', '.join(self.cases)}: write {example}"
            )
        return self.cases.index(given[0]) if given else 0

    def field(self, nodes: Sequence[Node]) -> Field:
        """Makes inputs of the formulas that are not constant."""
        columns = [
            -1 if n.constant is not None else self._columns.setdefault(n, len(self._columns)) for n in nodes
        ]
        self.inputs = tuple(self._columns)
        return Field(np.array([node.constant or 0.0 for node in nodes], float), np.array(columns, int))

    def loading(self, cases: Sequence[str | None]) -> Loading:
        """The loads that name one of `cases` together."""
        loads = zip(self.document.loads, self._forces, strict=True)
        entries = [
            entry for load, forces in loads if (load.case or None) in cases for entry in forces.items()
        ]
        return Loading(
            np.array([axis for axis, _ in entries], int), self.field([node for _, node in entries])
        )

    def bind(self, scope: Scope) -> None:
        members = self.members
        held = read_supports(self.document.supports, members, scope)
        self._forces = read_loads(self.document.loads, members, scope)
        if not self.document.loads:
            scope.warn("The truss has no [[loads]].")
        ends = [[self.nodes.get(end, 0) for end in member.nodes] for member in self.tables.members.values()]
        self.structure = Structure(
            Truss(np.array(ends, int).reshape(-1, 2), held),
            self.field([node for name in self.nodes for node in members.point(name)]),
            {name: self.field([members.get(name, bar, 1) for bar in self.bars]) for name in ("area", "E")},
            tuple(self.loading([None, case]) for case in self.cases),
        )
        nominal = nominal_values(scope)
        check_values(members, nominal, scope)
        check_geometry(members, held, nominal, scope)
        if self.fatigue or self.section.displacement_limit is not None:
            self._collapses(scope)

    def finish(self, scope: Scope) -> None:
        self.samples()  # so that every model has these outputs
        if self.collapses:
            self.collapses.finish(scope)
        self.tables.locate(scope)

    def events(self) -> Iterable[str]:
        limited = self.fatigue or self.section.displacement_limit is not None
        return [*self.strong, *self.losses, *["collapse"] * bool(limited)]

    def event(self, name: str, arguments: tuple[str, ...], scope: Scope) -> Event | None:
        if name in self.losses:
            name, arguments = "collapse_without", (name.removeprefix("collapse_without(")[:-1],)
        if name in self.bars and not arguments:
            return self.member_event(name, scope)
        if name == "first_failure" and not arguments:
            if not self.strong:
                raise FormulaError("no member has a `strength`, so none can fail")
            return any_of(*(self.member_event(member, scope) for member in self.strong))
        return self._collapses(scope).event(name, arguments, scope) if name in _COLLAPSES else None

    def member_event(self, member: str, scope: Scope) -> Event:
        """The member reaches a strength in the intact truss: one smooth limit state per way and load case."""
        if not self.members.has(member, *_STRENGTHS):
            raise FormulaError(f"the member '{member}' has no `strength`, so it is no event")
        if member not in self._member_events:
            ways = {
                "tension": (self.members.get("strength", member), -1),
                "compression": (self.members.compression(member), 1),
                "buckling": (self.members.buckling(member), 1),
            }
            found = []
            for case in self.static:
                stress = self.output(Response("stress", case, self.bars[member]))
                where = f" ({self.cases[case]})" * bool(self.cases[case])
                for way, (limit, sign) in ways.items():
                    if limit is not constant(math.inf):
                        margin = limit + stress if sign > 0 else limit - stress
                        found.append(scope.component(f"{member} in {way}{where}", margin))
            self._member_events[member] = any_of(*found, name=member)
        return self._member_events[member]

    def _collapses(self, scope: Scope) -> Collapses:
        from .truss_collapse import Collapses  # its kernels are compiled, and slow to import

        self.collapses = self.collapses or Collapses(self, scope)
        self.compiled = True
        return self.collapses

    def model(self, density: Array | None) -> Model:
        return TrussModel(self.structure, list(self.outputs), [str(wanted) for wanted in self.outputs])

    def rough(self) -> frozenset[int]:
        return frozenset(index for wanted, index in self.outputs.items() if not isinstance(wanted, Response))

    def specialist(self, inputs: Margins) -> Specialist | None:
        return partial(self.collapses.modes.estimate, inputs) if self.collapses else None

    def driver(self) -> Callable[[DesignModel, Options, Monitor], Outcome] | None:
        return self.collapses.driver() if self.collapses else None

    def describe(self) -> list[str]:
        truss = self.structure.truss
        spare = len(self.bars) - len(truss.free)
        degree = f"statically indeterminate to degree {spare}" if spare else "statically determinate"
        lines = [
            f"A {truss.dimension}D truss of {len(self.nodes)} nodes and {len(self.bars)} members, {degree}."
        ]
        if self.cases != [""]:
            lines.append(f"Load cases: {', '.join(self.cases)}.")
        if self.strong:
            ductile = sum(self.members.ductile[self.bars[member]] for member in self.strong)
            slender = sum(self.members.has(member, "inertia", "inertia_ratio") for member in self.strong)
            buckling = f"{slender} can buckle" if slender else "buckling is not checked"
            lines.append(
                f"Members that can fail: {len(self.strong) - ductile} brittle, {ductile} ductile; {buckling}."
            )
        return lines + (self.collapses.describe() if self.collapses else [])

    def review(self, delivery: Delivery) -> tuple[Mapping[str, Any], list[str]]:
        from .truss_results import solved

        entries, warnings = self.collapses.review(delivery) if self.collapses else ({}, [])
        return {"members": solved(self, delivery).table(), **entries}, warnings

    def write(self, delivery: Delivery, folder: Path) -> None:
        from .truss_drawing import draw
        from .truss_results import solved, write_files

        truss = solved(self, delivery)
        write_files(truss, folder)
        draw(truss, self.collapses, folder)
