"""The mean-value first-order second-moment method: beta = g(means) / sqrt(grad g' C grad g).

That is FORM on the tangent planes at the means, with normal variables of the same moments. So this module
only builds those limit states.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from .distributions import marginal
from .margins import Margins, Tally
from .model import Array, Gradients, Indices, add_design_gradients
from .variables import RandomVector


@dataclass(frozen=True)
class Planes:
    """The outputs `levels + slopes . (x - centre)`, with a row for each limit state in `rows`."""

    names: Sequence[str]
    rows: dict[int, int]
    levels: Array
    slopes: Array
    centre: Array

    def values(self, x: Array, which: Indices) -> Array:
        rows = [self.rows[index] for index in which]
        return np.asarray(self.levels[rows] + (x - self.centre) @ self.slopes[rows].T)

    def gradients(self, x: Array, which: Indices, design: bool = False) -> Gradients:
        rows = [self.rows[index] for index in which]
        return Gradients(self.levels[rows] + np.vecdot(x - self.centre, self.slopes[rows]), self.slopes[rows])


@dataclass(frozen=True)
class _AtMeans(Planes):
    true: Margins

    def gradients(self, x: Array, which: Indices, design: bool = False) -> Gradients:
        found = super().gradients(x, which)
        if not design:
            return found
        # The planes turn with the design, and with the means: difference the gradients along x - means.
        variables, offsets = self.true.variables, x - self.centre
        lengths = np.abs(offsets / np.where(variables.stds > 0, variables.stds, 1)).max(axis=1, initial=1.0)
        step = ((1e-4 if self.true.budget is None else 0.05) / lengths)[:, None]
        self.true.tally.calls += 2 * len(x)
        ahead, behind = (
            self.true.model.gradients(self.centre + s * offsets, which, True) for s in (step, -step)
        )
        own = moved = None
        if ahead.design is not None and behind.design is not None:
            own = (ahead.design + behind.design) / 2 + (ahead.design - behind.design) / (2 * step)
        if variables.mean_slopes is not None:
            moved = (ahead.inputs - behind.inputs) / (2 * step) @ variables.mean_slopes
        return replace(found, design=add_design_gradients(own, moved))


def at_means(margins: Margins, which: Indices) -> Margins:
    """The limit states `which` as FOSM sees them."""
    variables = margins.variables
    margins.tally.calls += len(which)
    found = margins.model.gradients(np.tile(variables.means, (len(which), 1)), which)
    moments = zip(variables.names, variables.means, variables.stds, strict=True)
    normal = {name: marginal("normal", mean=mean, std=std) for name, mean, std in moments}
    slopes = None
    if variables.mean_slopes is not None and variables.std_slopes is not None:
        slopes = {"mean": variables.mean_slopes, "std": variables.std_slopes}
    rows = {int(index): row for row, index in enumerate(which)}
    finite = np.asarray(np.isfinite(found.inputs).all(axis=1))
    planes = np.where(finite, found.values, np.nan), np.where(finite[:, None], found.inputs, 0.0)
    model = _AtMeans(margins.names, rows, *planes, variables.means, margins)
    return Margins(model, RandomVector(normal, variables.correlation, slopes), Tally())
