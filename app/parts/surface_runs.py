"""Where a surface's runs come from: the user's table, or a Latin hypercube of formulas."""

from collections.abc import Set
from contextlib import suppress
from functools import cached_property
from typing import Any

import numpy as np

from ...optimize.surface import Surface, fit_surface, latin_hypercube, term_pairs
from ...reliability.model import Array, ModelError
from ..expression import Node
from ..mistakes import suggest
from ..rewiring import as_model, reached
from ..scope import UNKNOWN, Scope
from ..tables import read_table
from ..variables import read_design_space, read_random_model
from .part import Part
from .surface import SurfacePart

TAIL = 4.0  # a random variable is sampled between its quantiles at this many standard normal deviations


class TableSurface(SurfacePart):
    """A surface fitted to the rows of a CSV file."""

    _surface: Surface

    def model(self, density: Array | None) -> Surface:
        return self._surface

    def bind(self, scope: Scope) -> None:
        super().bind(scope)
        section, key = self.section, self.key
        assert section.table is not None
        for word in sorted(section.model_fields_set & {"samples", "ranges"}):
            scope.mistake((*key, word), "has no meaning with a `table`, whose rows are the runs")
        table = read_table(scope.path(section.table))
        for warning in table.warnings:
            scope.warn(warning)
        wanted = [str(column) for column in self.sources.values()]
        given = (
            [name for name in table.columns if name not in wanted]
            if section.inputs is None
            else section.inputs
        )
        formulas = given if isinstance(given, dict) else {name: name for name in given}
        self.labels = list(formulas)
        missing = [
            (word, name)
            for word, names in (("inputs", self.labels), ("outputs", wanted))
            for name in names
            if name not in table.columns
        ]
        for word, name in missing:
            scope.mistake(
                (*key, word), f"{section.table} has no column '{name}'.{suggest(name, table.columns)}"
            )
        if both := set(self.labels) & set(wanted):
            return scope.mistake((*key, "inputs"), f"the column '{min(both)}' is also an output")
        if not self.labels:
            return scope.mistake((*key, "inputs"), "name at least one input")
        if missing:
            return None
        self.inputs = tuple(scope.formula(text, (*key, "inputs")) for text in formulas.values())
        rows, skipped, columns = [], [], self.labels + wanted
        for line, row in zip(table.lines, table.rows, strict=True):
            cells = [table.value(row[table.columns.index(name)]) for name in columns]
            bad = [
                (name, cell)
                for name, cell in zip(columns, cells, strict=True)
                if isinstance(cell, str) or not np.isfinite(cell)
            ]
            if not bad:
                rows.append(cells)
            elif all(name in wanted and str(cell).lower() in ("", "nan") for name, cell in bad):
                skipped.append(str(line))
            else:
                name, cell = bad[0]
                return scope.mistake(
                    (*key, "table"),
                    f"{section.table}, line {line}: '{cell}' in the column '{name}' is not a number",
                )
        if skipped:
            scope.warn(
                f"{section.table}: {len(skipped)} runs have no result and are left out "
                f"(line {', '.join(skipped[:10])})."
            )
        x, y = np.split(np.array(rows, float).reshape(-1, len(columns)), [len(self.labels)], axis=1)
        try:
            self._surface = fit_surface(x, y, self.labels, list(self.outputs), section.terms)
        except ValueError as error:
            scope.mistake((*key, "table"), str(error))
        return None


class SampledSurface(SurfacePart):
    """A surface in the design and random variables that its formulas depend on. It is fitted at first use."""

    _finished = False
    _behind: Set[Part] = frozenset()  # the parts that its formulas use

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_surface": self._surface}  # else every worker would make the runs again

    def model(self, density: Array | None) -> Surface:
        return self._surface

    def truth(self, x: Array) -> Array:
        return as_model(self._formulas, self.inputs).values(x, range(len(self._formulas)))

    def bind(self, scope: Scope) -> None:
        super().bind(scope)
        self._formulas: dict[str, Node] = {}
        if self.section.inputs is not None:
            scope.mistake(
                (*self.key, "inputs"),
                "needs a `table`. Without one, the inputs are the variables that the formulas use.",
            )
        elif isinstance(self.section.outputs, list):
            scope.mistake(
                (*self.key, "outputs"),
                'give a `table` with these columns, or formulas to sample: { name = "formula" }',
            )
        else:
            self._formulas = {
                name: scope.formula(text, (*self.key, "outputs", name)) for name, text in self.sources.items()
            }

    def finish(self, scope: Scope) -> None:
        if self._finished or not self._formulas:
            return
        self._finished = True

        def enter(part: Part) -> bool:
            if isinstance(part, SampledSurface):
                part.finish(scope)  # only then are its inputs known
            return True

        found = reached(self._formulas.values(), enter)
        behind = {node.value[0] for node in found if node.op == "output"}
        self._behind = behind.union(*(part._behind for part in behind if isinstance(part, SampledSurface)))
        self.inputs = tuple(
            sorted(
                (node for node in found if node.op in ("design", "random")),
                key=lambda node: (node.op, node.value),
            )
        )
        self.labels = [
            list(scope.design if node.op == "design" else scope.random)[node.value] for node in self.inputs
        ]
        if self in self._behind:
            scope.mistake((*self.key, "outputs"), "the formulas use the surface itself, which is circular")
        elif any(part.cells for part in behind):
            scope.mistake(
                (*self.key, "outputs"), "a surface cannot follow the cell densities of a [topology]"
            )
        elif not self.inputs and UNKNOWN not in found:
            scope.mistake(
                (*self.key, "outputs"), "the formulas depend on no variable. Put them under [define]."
            )
        elif not scope.failed:
            self._plan(scope)
            super().finish(scope)

    def _plan(self, scope: Scope) -> None:
        """Sets the box and the number of runs."""
        space = read_design_space(scope)
        random = read_random_model(scope, space.start)
        if random is None or scope.failed:
            return
        # The design's corners bound a mean that follows it, unless the law does not exist there.
        vectors = [random.initial]
        for design in (
            space.low,
            space.high,
            *(
                np.where(axis, edge, space.start)
                for edge in (space.low, space.high)
                for axis in np.eye(len(edge), dtype=bool)
            ),
        ):
            with suppress(ModelError):
                vectors.append(random.at(design))
        box = {}
        for label, node in zip(self.labels, self.inputs, strict=True):
            if node.op == "design":
                box[label] = (space.low[node.value], space.high[node.value])
            else:
                tails = np.array(
                    [vector.marginals[node.value].to_x(np.array([-TAIL, TAIL])) for vector in vectors]
                )
                box[label] = (tails.min(), tails.max())
        for label, (low, high) in self.section.ranges.items():
            key = (*self.key, "ranges", label)
            if label not in box:
                scope.mistake(
                    key, f"the formulas depend on no variable '{label}'.{suggest(label, self.labels)}"
                )
            box[label] = (scope.number(low, key), scope.number(high, key))
        for label, (low, high) in box.items():
            if low >= high:
                scope.mistake(
                    (*self.key, "ranges"),
                    f"the range of '{label}' is empty: {low:g} to {high:g}. Give one from low to high.",
                )
        try:
            count = len(term_pairs(len(self.inputs), self.section.terms))
        except ValueError as error:
            return scope.mistake(self.key, str(error))
        self._runs = self.section.samples or 3 * count
        if self._runs <= count:
            scope.mistake((*self.key, "samples"), f"{count} coefficients need at least {count + 1} samples")
        self._box = np.array(list(box.values())).T

    @cached_property
    def _surface(self) -> Surface:
        """The sample is part of the problem, so it does not follow the run's seed."""
        (low, high), generator = self._box, np.random.default_rng(0)
        x = low + (high - low) * latin_hypercube(self._runs, len(low), generator)
        y = self.truth(x)
        defined = np.isfinite(y).all(axis=1)
        if not defined.all():
            # A fit to the rest would pass off as safe the very region where the model gives no answer.
            first = ", ".join(
                f"{label} = {value:.4g}" for label, value in zip(self.labels, x[~defined][0], strict=True)
            )
            raise ModelError(
                f"the formulas of the surface '{self.name}' are undefined at {(~defined).sum()} of its "
                f"{len(x)} runs, such as {first}. Narrow its `ranges`."
            )
        return fit_surface(x, y, self.labels, list(self.outputs), self.section.terms, (low, high))
