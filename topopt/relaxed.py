"""The design model that the optimizer sees: grey densities, at one step of the continuation."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from ..fem.grid import Grid
from ..optimize.design import Cost, Design, DesignModel
from ..reliability.model import Array, Gradients, Indices, Model
from .analysis import Analysis
from .body import stranded
from .densities import Densities

START = 0.5
WORTH_SKIPPING = 0.2  # the share of void from which it is left out of the solves

Chain = Callable[[Array], Array]


@dataclass(frozen=True)
class _Chained:
    """A model whose design gradients pass through `chain`."""

    model: Model
    chain: Chain

    @property
    def names(self) -> Sequence[str]:
        return self.model.names

    def values(self, x: Array, which: Indices) -> Array:
        return self.model.values(x, which)

    def gradients(self, x: Array, which: Indices, design: bool = False) -> Gradients:
        found = self.model.gradients(x, which, design)
        return found if found.design is None else replace(found, design=self.chain(found.design))


class Relaxation:
    """Puts the filter and the projection in front of a model of physical densities."""

    def __init__(self, physical: DesignModel, densities: Densities, analysis: Analysis) -> None:
        self.physical, self.densities, self.analysis = physical, densities, analysis
        self.named = len(physical.space.names)
        self.sharpness = 1.0

    def model(self, fixed: dict[int, float] | None = None) -> DesignModel:
        """The named variables, of which some may be `fixed`, and then those of the densities."""
        space, count = self.physical.space, self.densities.size
        low, high, start = (
            np.concatenate([named[: self.named], np.full(count, value)])
            for named, value in ((space.low, 0.0), (space.high, 1.0), (space.start, START))
        )
        for index, value in (fixed or {}).items():
            low[index] = high[index] = start[index] = value
        return replace(self.physical, space=replace(space, low=low, high=high, start=start), at=self.at)

    def at(self, variables: Array) -> Design:
        named = self.named
        density, pullback = self.densities.physical(variables[named:], self.sharpness)
        inner = self.physical.at(np.concatenate([variables[:named], self._without_void(density)]))

        def chain(rows: Array) -> Array:
            chained = np.zeros((len(rows), len(variables)))
            chained[:, : min(named, rows.shape[1])] = rows[:, :named]
            for row, out in zip(rows[:, named:], chained[:, named:], strict=True):
                if row.any():
                    out[:] = pullback(row)
            return chained

        def cost(risks: Array) -> Cost:
            found = inner.cost(risks)
            return replace(found, gradient=chain(found.gradient[None])[0])

        def constraints() -> tuple[Array, Array]:
            values, gradients = inner.constraints()
            return values, chain(gradients)

        return Design(replace(inner.margins, model=_Chained(inner.margins.model, chain)), cost, constraints)

    def _without_void(self, density: Array) -> Array:
        """Exact zeros, which the grid's solver skips, for cells that are softer than the void's own modulus.

        Only while the rest carries every load.
        """
        analysis = self.analysis
        if isinstance(analysis.domain, Grid):
            kept = density > analysis.stage.floor ** (1 / analysis.stage.penalty)
            if kept.mean() < 1 - WORTH_SKIPPING:
                kept = analysis.anchored(kept)
                if not stranded(analysis.body, kept):
                    return np.asarray(density * kept)
        return np.maximum(density, 1e-12)
