"""The `[disciplines]` of a problem file: formulas whose outputs depend on one another."""

from collections.abc import Iterable, Mapping
from functools import cached_property
from typing import Any

import numpy as np

from ...reliability.model import Array
from ..expression import FormulaError, Node, leaves, output
from ..rewiring import as_model, claim_names, reached
from ..schema.disciplines import DisciplineSection, OutputSection
from ..schema.document import Document
from ..scope import Scope
from .coupled import CoupledModel
from .part import Delivery, Part

MAX_OUTPUTS = 500


def parts(document: Document, scope: Scope) -> list[Part]:
    return [Disciplines(document.disciplines, scope)]


class Disciplines(Part):
    """All disciplines, solved together. A truss, a surface or a solver may stand inside the loop."""

    def __init__(self, sections: Mapping[str, DisciplineSection], scope: Scope) -> None:
        self.sections = sections
        self.entries: dict[str, tuple[OutputSection, tuple[str, ...]]] = {}
        self.formulas: dict[str, Node] = {}
        self._start: list[float] = []
        for discipline, section in sections.items():
            key = ("disciplines", discipline)
            for name, text in section.define.items():
                scope.declare_formula(name, text, (*key, "define", name))
            for name, text in section.limit_states.items():
                scope.declare_limit_state(name, text, (*key, "limit_states", name))
            for name, entry in section.outputs.items():
                if name in self.entries:
                    scope.mistake(
                        (*key, "outputs", name),
                        f"'{name}' is already an output of '{self.entries[name][1][1]}'",
                    )
                self.entries.setdefault(name, (entry, (*key, "outputs", name)))
        for name, (entry, place) in self.entries.items():
            for side, relation, bound in (("low", ">=", entry.low), ("high", "<=", entry.high)):
                if bound is not None and name.isidentifier():
                    scope.declare_constraint(f"{name}.{side}", f"{name} {relation} ({bound})", (*place, side))
        self.outputs = {name: output(self, index) for index, name in enumerate(self.entries)}
        if not self.entries:
            scope.mistake(
                ("disciplines",),
                "no discipline has `outputs`. Without coupling, use [define] and [limit_states].",
            )
        if len(self.entries) > MAX_OUTPUTS:
            scope.mistake(
                ("disciplines",), f"there are {len(self.entries):,} outputs; the limit is {MAX_OUTPUTS}"
            )

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name != "_model"}

    def offers(self) -> Iterable[str]:
        return self.entries

    def response(self, name: str, arguments: tuple[str, ...]) -> Node:
        if arguments:
            raise FormulaError(f"the output '{name}' takes no arguments. A product needs its '*'.")
        return self.outputs[name]

    def bind(self, scope: Scope) -> None:
        claim_names(scope, {name: (self.outputs[name], key) for name, (_, key) in self.entries.items()})
        for name, (entry, key) in self.entries.items():
            self.formulas[name] = scope.formula(entry.formula, key)
            self._start.append(np.nan if entry.start is None else scope.number(entry.start, (*key, "start")))
            if entry.low is not None and entry.high is not None:
                low, high = (scope.formula(text, key).constant for text in (entry.low, entry.high))
                if low is not None and high is not None and low > high:
                    scope.mistake(key, f"the bounds are crossed: low = {low:g} is above high = {high:g}")

    def finish(self, scope: Scope) -> None:
        """Its inputs are what the formulas read from outside the loop."""
        own = set(self.outputs.values())
        inside = {part for part in scope.parts if part is not self and own & set(reached(part.inputs))}
        found = reached(self.formulas.values(), lambda part: part in inside)
        looped = {node.value[0] for node in found if node.op == "output"} & inside
        if any(part.cells for part in looped):
            scope.mistake(
                ("disciplines",), "a continuum with [topology] cannot both feed an output and depend on one"
            )
        self.inputs = tuple(
            node for node in found if node.op != "output" or node.value[0] not in {self, *inside}
        )
        self.budget = min((part.budget for part in looped if part.budget is not None), default=None)

    @cached_property
    def _model(self) -> CoupledModel:
        return CoupledModel(
            as_model(self.formulas, [*self.inputs, *self.outputs.values()]), np.array(self._start)
        )

    def model(self, density: Array | None) -> CoupledModel:
        return self._model

    def describe(self) -> list[str]:
        lines = []
        for discipline, section in self.sections.items():
            used = set(leaves(*(self.formulas[name] for name in section.outputs)))
            reads = [
                name for name, node in self.outputs.items() if node in used and name not in section.outputs
            ]
            lines.append(
                f"Discipline {discipline}: gives {', '.join(section.outputs) or 'no output'}"
                + (f"; reads {', '.join(reads)}" if reads else "")
                + (f"; limit states {', '.join(section.limit_states)}" if section.limit_states else "")
            )
        return lines

    def review(self, delivery: Delivery) -> tuple[Mapping[str, Any], list[str]]:
        values = self._model.solve(np.reshape(delivery.nominal, (1, -1)))[0]
        unsolved = "No coupled solution was found at the means. If there is one, give the outputs a `start`."
        return {"outputs": dict(zip(self.entries, values.tolist(), strict=True))}, [unsolved] * bool(
            np.isnan(values).any()
        )
