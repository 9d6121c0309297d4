"""Random variables as functions of independent standard normal ones."""

from collections.abc import Mapping, Sequence
from functools import cached_property
from typing import Any

import numpy as np

from . import nataf
from .distributions import Marginal, as_marginal, marginal
from .laws import Law
from .model import Array

PARAMETERS = ("mean", "std", "low", "high")


class _Columns:
    """Maps each column by its own marginal. All columns of one law go in one array operation."""

    def __init__(self, marginals: Sequence[Marginal]) -> None:
        members: dict[Law, list[int]] = {}
        for column, found in enumerate(marginals):
            members.setdefault(found.law, []).append(column)
        self.location = np.array([m.location for m in marginals], float)
        self.scale = np.array([m.scale for m in marginals], float)
        self.groups = [
            (law, _as_slice(columns), tuple(np.array([marginals[c].shape for c in columns]).T))
            for law, columns in members.items()
        ]

    def _apply(self, role: str, z: Array) -> Array:
        with np.errstate(all="ignore"):  # far enough out, a quantile is rightly 0 or infinite
            if len(self.groups) == 1:
                law, _, shape = self.groups[0]
                return np.asarray(getattr(law, role)(z, *shape))
            result = np.empty_like(z, float)
            for law, columns, shape in self.groups:
                result[:, columns] = getattr(law, role)(z[:, columns], *shape)
        return result

    def value(self, z: Array) -> Array:
        x: Array = self._apply("value", z) * self.scale
        x += self.location
        return x

    def slope(self, z: Array) -> Array:
        slope: Array = self._apply("slope", z) * self.scale
        return slope

    def inverse(self, x: Array) -> Array:
        varies = self.scale > 0
        return np.where(
            varies, self._apply("inverse", (x - self.location) / np.where(varies, self.scale, 1)), 0
        )


def _as_slice(columns: list[int]) -> slice | Array:
    return (
        slice(columns[0], columns[-1] + 1) if columns[-1] - columns[0] < len(columns) else np.array(columns)
    )


class RandomVector:
    """The Nataf model: x_i = F_i^-1(Phi(z_i)) and z = L u. All methods take arrays of shape (rows, size).

    `correlation` holds Pearson's correlations of the x. `slopes[p]` is the derivative of the parameter p
    ("mean", "std", "low" or "high") of each marginal in the named design variables: shape (size, nd).
    """

    def __init__(
        self,
        marginals: Mapping[str, Any],
        correlation: Array | None = None,
        slopes: Mapping[str, Array] | None = None,
    ) -> None:
        self.names = tuple(marginals)
        self.size = len(self.names)
        distinct = {id(source): source for source in marginals.values()}
        made = {key: as_marginal(source) for key, source in distinct.items()}
        self.marginals = tuple(made[id(source)] for source in marginals.values())
        self.means = np.array([m.mean for m in self.marginals], float)
        self.stds = np.array([m.std for m in self.marginals], float)
        self.slopes = {name: np.asarray(slope, float) for name, slope in (slopes or {}).items()}
        self.correlation = None if correlation is None else _checked(correlation, self.names)
        self._columns = _Columns(self.marginals)
        # Only the variables that have a correlation go through the matrix.
        self._tied = np.zeros(0, int)
        if self.correlation is not None:
            self._tied = np.flatnonzero(np.count_nonzero(self.correlation, axis=0) > 1)
        if self.correlation is not None and len(self._tied):
            names, pearson = (
                [self.names[i] for i in self._tied],
                self.correlation[np.ix_(self._tied, self._tied)],
            )
            self._normal = nataf.normal_correlation(names, [self.marginals[i] for i in self._tied], pearson)
            self._lower = nataf.factor(names, self._normal, pearson)

    def _mixed(self, u: Array, matrix: Array) -> Array:
        """`matrix` applied to the correlated part of each row."""
        mixed = np.array(u, float)
        mixed[:, self._tied] = (matrix @ u[:, self._tied].T).T
        return mixed

    def to_z(self, u: Array) -> Array:
        """The correlated standard normal variables."""
        return self._mixed(u, self._lower) if len(self._tied) else u

    def to_x(self, u: Array) -> Array:
        return self._columns.value(self.to_z(u))

    def to_u(self, x: Array) -> Array:
        z = self._columns.inverse(x)
        return self._mixed(z, self._unmix) if len(self._tied) else z

    def spreads(self, u: Array) -> Array:
        """dx_i / dz_i: the deviation of the equivalent normal variables."""
        return self._columns.slope(self.to_z(u))

    def local_spreads(self, x: Array) -> Array:
        """`spreads` at physical points: the scale for a finite difference, also near the end of a range."""
        z = np.clip(np.nan_to_num(self._columns.inverse(x)), -37, 37)
        return np.fmax(self._columns.slope(z), 1e-6 * np.where(np.isfinite(self.stds), self.stds, 0))

    def unmixed(self, dg_du: Array) -> Array:
        """dg/dz, which unlike dg/du does not depend on the order of correlated variables."""
        return self._mixed(dg_du, self._unmix.T) if len(self._tied) else dg_du

    def weights(self, alpha: Array) -> Array:
        """Directions in u as unit vectors in z: each variable's weight, whatever its place."""
        turned = self.unmixed(alpha)
        return np.asarray(turned / np.linalg.norm(turned, axis=1, keepdims=True))

    def pullback(self, u: Array, dg_dx: Array) -> Array:
        """dg/du."""
        with np.errstate(invalid="ignore", over="ignore"):  # a gradient that is not finite stays so
            dg_dz: Array = dg_dx * self.spreads(u)
            return self._mixed(dg_dz, self._lower.T) if len(self._tied) else dg_dz

    def design_pullback(self, u: Array, dg_dx: Array) -> Array | None:
        """dg/d(design) at fixed u, through the parameters of the distributions."""
        if not self.slopes:
            return None
        terms = [
            self.parameter_pullback(u, dg_dx, name, np.flatnonzero(slope.any(axis=1))) @ slope
            for name, slope in self.slopes.items()
        ]
        return np.asarray(sum(terms))

    @cached_property
    def mean_slopes(self) -> Array | None:
        """d(means)/d(design)."""
        return self._moment_slopes("mean")

    @cached_property
    def std_slopes(self) -> Array | None:
        """d(stds)/d(design)."""
        return self._moment_slopes("std")

    def _moment_slopes(self, moment: str) -> Array | None:
        if not self.slopes:
            return None
        by_ends = {"low": 0.5, "high": 0.5} if moment == "mean" else {"low": -(12**-0.5), "high": 12**-0.5}
        rules = [
            {moment: 1.0} if moment in m.given else {"mean": 1.0} if "mean" in m.given else by_ends
            for m in self.marginals
        ]
        terms = [np.array([[rule.get(p, 0.0)] for rule in rules]) * slope for p, slope in self.slopes.items()]
        return np.asarray(sum(terms))

    def parameter_pullback(self, u: Array, dg_dx: Array, parameter: str, among: Array | None = None) -> Array:
        """dg/d(`parameter` of each variable) at fixed u and fixed Pearson correlations: shape (rows, size).

        It is 0 for variables that were not given this parameter, or are not `among` those asked for.
        """
        asked = range(self.size) if among is None else among
        moving = [i for i in asked if parameter in self.marginals[i].given]
        normal = [i for i in moving if self.marginals[i].dist == "normal"]
        other = [i for i in moving if self.marginals[i].dist != "normal"]
        z, result = self.to_z(u), np.zeros(u.shape)
        result[:, normal] = dg_dx[:, normal] * (1.0 if parameter == "mean" else z[:, normal])
        if other:
            # Gamma and beta quantiles have no closed derivative in their shapes, so all laws are differenced.
            below, above, steps, lower, upper = self._nudges(parameter, tuple(other))
            with np.errstate(invalid="ignore"):  # an infinite quantile has no slope
                moves = upper.value(z[:, other]) - lower.value(z[:, other])
                result[:, other] = dg_dx[:, other] * moves / np.array(steps)
            tied = set(self._tied)
            reshaped = [found for found in zip(other, below, above, steps, strict=True) if found[0] in tied]
            if reshaped:
                self._add_correlation_change(result, u, self.pullback(u, dg_dx), reshaped)
        return result

    def _nudges(self, parameter: str, which: tuple[int, ...]) -> tuple[Any, ...]:
        """The nudged marginals, their steps and their maps, which serve every design point."""
        if (parameter, which) not in self._kept_nudges:
            below, above, steps = zip(*(_nudged(self.marginals[i], parameter) for i in which), strict=True)
            self._kept_nudges[parameter, which] = below, above, steps, _Columns(below), _Columns(above)
        return self._kept_nudges[parameter, which]

    @cached_property
    def _kept_nudges(self) -> dict[tuple[str, tuple[int, ...]], tuple[Any, ...]]:
        return {}

    def _add_correlation_change(
        self, result: Array, u: Array, dg_du: Array, reshaped: list[tuple[int, Marginal, Marginal, float]]
    ) -> None:
        """A marginal that changes shape changes its row r of the normal correlations R, and so L.

        dL = L tril(L^-1 dR L^-T) with half the diagonal; as dR = e r' + r e', it takes two running sums.
        """
        size = len(self._tied)
        nudged = [m for _, below, above, _ in reshaped for m in (below, above)]
        table, kinds = nataf.expansions([self.marginals[i] for i in self._tied] + nudged)
        a, v, partners = dg_du[:, self._tied], u[:, self._tied], table[kinds[:size]]
        for n, (i, _, _, step) in enumerate(reshaped):
            row = int(np.searchsorted(self._tied, i))
            change = (table[kinds[size + 2 * n + 1]] - table[kinds[size + 2 * n]]) / step
            rate = nataf.series(partners * partners[row], self._normal[row])[1]
            r = -nataf.series(partners * change, self._normal[row])[0] / rate
            r[row] = 0
            c, s = self._unmix[:, row], self._unmix @ r
            result[:, i] += (a * (c * np.cumsum(s * v, 1) + s * np.cumsum(c * v, 1) - c * s * v)).sum(axis=1)

    @cached_property
    def _unmix(self) -> Array:
        regular = self._lower.diagonal().all()
        return np.linalg.inv(self._lower) if regular else np.linalg.pinv(self._lower)


def _nudged(found: Marginal, parameter: str) -> tuple[Marginal, Marginal, float]:
    """The marginal with `parameter` a little lower and a little higher, and the step between the two."""
    step = 1e-5 * found.std if found.std > 0 else 1e-8 * (abs(found.mean) or 1.0)
    sides, moved = [], 0.0
    for move in (-step, step):
        try:
            sides.append(marginal(found.dist, **{**found.given, parameter: found.given[parameter] + move}))
            moved += step
        except ValueError:  # at the edge of its range the parameter moves one way only
            sides.append(found)
    return sides[0], sides[1], moved or step


def _checked(correlation: Array, names: Sequence[str]) -> Array:
    matrix = np.asarray(correlation, float)
    if matrix.shape != (len(names),) * 2:
        raise ValueError(f"the correlation matrix must be {len(names)} by {len(names)}, not {matrix.shape}")
    for i, j in np.argwhere(~(np.abs(matrix) <= 1 + 1e-12))[:1]:
        raise ValueError(
            f"the correlation of {names[i]} and {names[j]} must lie in [-1, 1], not {matrix[i, j]:g}"
        )
    if (
        np.abs(matrix - matrix.T).max(initial=0) > 1e-12
        or np.abs(matrix.diagonal() - 1).max(initial=0) > 1e-12
    ):
        raise ValueError("the correlation matrix must be symmetric, with ones on its diagonal")
    return matrix
