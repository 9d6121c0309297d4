"""The `[surfaces]` of a problem file: polynomials that stand in for a table of runs, or for a dear model."""

from abc import abstractmethod
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np

from ...optimize.surface import Surface
from ...reliability.model import Array
from ..expression import FormulaError, Node, output
from ..rewiring import claim_names, reached
from ..schema.document import Document
from ..schema.surface import SurfaceSection
from ..scope import Scope
from .disciplines import Disciplines
from .part import Delivery, Part

EXACT = 1e-6  # a cross-validated error below this share of an output's spread is rounding
SPARSE = 10.0  # a point has no run near it if the fit's variance there is this many times a run's


def parts(document: Document, scope: Scope) -> list[Part]:
    from .surface_runs import SampledSurface, TableSurface

    return [
        (SampledSurface if section.table is None else TableSurface)(name, section)
        for name, section in document.surfaces.items()
    ]


class SurfacePart(Part):
    """What both kinds share: the names of the outputs, and the account of how far the fit can be trusted."""

    def __init__(self, name: str, section: SurfaceSection) -> None:
        self.name, self.section, self.key = name, section, ("surfaces", name)
        self.sources = (
            section.outputs if isinstance(section.outputs, dict) else {name: name for name in section.outputs}
        )
        self.outputs = {name: output(self, index) for index, name in enumerate(self.sources)}
        self.labels: list[str] = []  # of the inputs
        self._users: list[str] = []

    @abstractmethod
    def model(self, density: Array | None) -> Surface:
        """The fit."""

    def truth(self, x: Array) -> Array | None:
        """The outputs that the surface stands for, where they can be had."""
        return None

    def offers(self) -> Iterable[str]:
        return self.outputs

    def response(self, name: str, arguments: tuple[str, ...]) -> Node:
        if arguments:
            raise FormulaError(
                f"the output '{name}' takes no arguments; it is read at the surface's `inputs`"
            )
        return self.outputs[name]

    def bind(self, scope: Scope) -> None:
        if not self.outputs:
            scope.mistake((*self.key, "outputs"), "name at least one output")
        claim_names(scope, {name: (node, (*self.key, "outputs")) for name, node in self.outputs.items()})

    def finish(self, scope: Scope) -> None:
        own = set(self.outputs.values())
        loops = (part.formulas for part in scope.parts if isinstance(part, Disciplines))
        if any(own & set(reached(formulas.values())) for formulas in loops):
            self._users = list(scope.limit_states)  # inside coupled disciplines, it reaches all
        else:
            self._users = [name for name, node in scope.limit_states.items() if own & set(reached([node]))]

    def describe(self) -> list[str]:
        surface = self.model(None)
        ranges = ", ".join(
            f"{label} {low:.4g} to {high:.4g}"
            for label, low, high in zip(self.labels, surface.low, surface.high, strict=True)
        )
        return [
            f"Surface {self.name}: {len(surface.pairs)} terms fitted to {surface.runs} runs, over {ranges}",
            *(f"Surface {self.name}: {_accuracy(surface, index)}" for index in range(len(surface.names))),
        ]

    def review(self, delivery: Delivery) -> tuple[Mapping[str, Any], list[str]]:
        surface, places = self.model(None), self._places(delivery)
        x, warnings = np.array(list(places.values())), []
        shares = _shares(surface)
        if len(rough := np.flatnonzero(shares > EXACT).tolist()):
            errors = "; ".join(_accuracy(surface, index) for index in rough)
            warnings.append(
                f"Results and their checks rest on the surface '{self.name}', "
                f"not on the model behind it: {errors}."
            )
        margin = 1e-6 * (surface.high - surface.low)
        outside = (x < surface.low - margin) | (x > surface.high + margin)
        for place, row, out, leverage in zip(places, x, outside, surface.leverage(x), strict=True):
            if out.any():
                listed = ", ".join(
                    f"{self.labels[i]} = {row[i]:.4g} (fitted {surface.low[i]:.4g} to {surface.high[i]:.4g})"
                    for i in np.flatnonzero(out)
                )
                warnings.append(f"{place} leaves the fitted range of the surface '{self.name}': {listed}.")
            elif leverage > SPARSE:
                warnings.append(
                    f"{place} is far from every run of the surface '{self.name}', which extrapolates there."
                )
        outputs = {
            name: {"cross_validated_error": error, "relative_error": share}
            for name, error, share in zip(surface.names, surface.errors, shares, strict=True)
        }
        if (true := self.truth(x)) is not None:
            fitted = surface.values(x, range(len(outputs)))
            misses = np.nan_to_num(np.abs(fitted - true), nan=np.inf)
            for index, (name, entry) in enumerate(outputs.items()):
                row = int(misses[:, index].argmax())
                entry["error_at_design_points"] = misses[row, index]
                if misses[row, index] > EXACT * max(surface.spreads[index], 1e-6 * abs(fitted[row, index])):
                    warnings.append(
                        f"{list(places)[row]} has {name} = {true[row, index]:.5g} by the model, "
                        f"and {fitted[row, index]:.5g} by the surface '{self.name}'."
                    )
        ranges = {
            label: [low, high]
            for label, low, high in zip(self.labels, surface.low, surface.high, strict=True)
        }
        entry = {
            "runs": surface.runs,
            "coefficients": len(surface.pairs),
            "ranges": ranges,
            "outputs": outputs,
        }
        return {"surfaces": {self.name: entry}}, warnings

    def _places(self, delivery: Delivery) -> dict[str, Array]:
        """The inputs at the means, and at the design point of each limit state that uses the surface."""
        places, inputs = {"The design at the means": delivery.nominal}, delivery.inputs
        for name in self._users:
            if (estimate := delivery.estimates.get(name)) and estimate.design_point:
                means = zip(inputs.variables.names, inputs.variables.means, strict=True)
                x = np.array([[estimate.design_point.get(variable, mean) for variable, mean in means]])
                places[f"The design point of {name}"] = inputs.model.values(x, range(len(self.inputs)))[0]
        return places


def _shares(surface: Surface) -> Array:
    varies = surface.spreads > 1e-12 * np.abs(surface.forms[:, 0, 0])
    return np.asarray(np.divide(surface.errors, surface.spreads, out=np.zeros(len(varies)), where=varies))


def _accuracy(surface: Surface, index: int) -> str:
    return (
        f"the cross-validated error of {surface.names[index]} is {surface.errors[index]:.3g}, "
        f"or {100 * _shares(surface)[index]:.2g} % of its deviation over the runs"
    )
