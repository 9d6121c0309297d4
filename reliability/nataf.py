"""The Nataf model: the normal correlations that give the variables their Pearson correlations.

With a_k the Hermite coefficients of a standardized variable as a function of its normal one, Mehler's
formula makes the Pearson correlation of a pair a power series in the normal one: rho = sum a_k b_k r^k.
"""

from collections.abc import Sequence
from functools import cache

import numpy as np
from numpy.polynomial.hermite_e import hermegauss

from .distributions import Marginal
from .laws import LAWS
from .model import Array

TERMS = 100
REACH = 1e-6  # a correlation this near its limit is the limit


@cache
def _hermite_rule() -> tuple[Array, Array]:
    """Quadrature nodes, and the orthonormal polynomials of degree 1 and up at them, times the weights."""
    nodes, weights = hermegauss(TERMS + 28)
    rows = [weights / weights.sum(), nodes * weights / weights.sum()]
    for k in range(1, TERMS):
        rows.append((nodes * rows[k] - np.sqrt(k) * rows[k - 1]) / np.sqrt(k + 1))
    return nodes, np.array(rows[1:])


def expansions(marginals: Sequence[Marginal]) -> tuple[Array, Array]:
    """The Hermite coefficients of each distinct shape, (shapes, terms), and each marginal's row in them."""
    rows: dict[object, int] = {}
    kinds = np.array([rows.setdefault((m.law, m.shape), len(rows)) for m in marginals])
    table = np.zeros((len(rows), TERMS))
    for row, first in enumerate(np.unique(kinds, return_index=True)[1]):
        law, shape = marginals[first].law, marginals[first].shape
        if law is LAWS["normal"]:
            table[row, 0] = 1
            continue
        nodes, polynomials = _hermite_rule()
        with np.errstate(all="ignore"):  # a quantile may overflow at the outer nodes, which weigh nothing
            values = law.value(nodes, *shape) - law.value(np.zeros(1), *shape)
        found = polynomials @ np.where(np.isfinite(values), values, 0.0)
        table[row] = found / np.linalg.norm(found)
    return table[:, : np.flatnonzero(np.abs(table).max(axis=0) > 1e-9)[-1] + 1], kinds


def series(terms: Array, r: Array | float) -> tuple[Array, Array]:
    """sum_k terms[:, k - 1] r^k, and its derivative."""
    value, slope = np.zeros(len(terms)), np.zeros(len(terms))
    for column in terms.T[::-1]:
        slope = slope * r + value + column
        value = (value + column) * r
    return value, slope


def normal_correlation(names: Sequence[str], marginals: Sequence[Marginal], pearson: Array) -> Array:
    """The correlation matrix of the underlying normal variables."""
    for name, marginal in zip(names, marginals, strict=True):
        if not np.isfinite(marginal.std):
            raise ValueError(f"{name} has no finite variance, so it cannot be given a correlation")
    if all(marginal.law is LAWS["normal"] for marginal in marginals):
        return pearson
    table, kinds = expansions(marginals)
    i, j = np.nonzero(np.triu(pearson, 1))
    # Pairs of the same shapes and correlation are solved once.
    keys = kinds[i] * len(table) + kinds[j] + 1j * pearson[i, j]
    _, first, back = np.unique(keys, return_index=True, return_inverse=True)
    solved = []
    for block in np.array_split(first, len(first) // 20_000 + 1):
        a, b = i[block], j[block]
        terms, wanted = table[kinds[a]] * table[kinds[b]], pearson[a, b]
        limit = series(terms, np.sign(wanted))[0]
        for pair in np.flatnonzero(np.abs(wanted) > np.abs(limit) + REACH):
            side = "lowest" if wanted[pair] < 0 else "highest"
            raise ValueError(
                f"{names[a[pair]]} and {names[b[pair]]} cannot have the correlation {wanted[pair]:g}: "
                f"with their distributions, the {side} reachable correlation is {limit[pair]:.4g}"
            )
        solved.append(np.where(np.abs(wanted) > np.abs(limit) - REACH, np.sign(wanted), _root(terms, wanted)))
    result = np.eye(len(names))
    result[i, j] = result[j, i] = np.concatenate(solved)[back]
    return result


def _root(terms: Array, wanted: Array) -> Array:
    """Newton's method inside a bracket; the series rises with r, so 60 halvings would do at worst."""
    low, high, r = -np.ones_like(wanted), np.ones_like(wanted), wanted
    for _ in range(60):
        value, slope = series(terms, r)
        low, high = np.where(value < wanted, r, low), np.where(value > wanted, r, high)
        newton = r - (value - wanted) / np.maximum(slope, 1e-12)
        previous, r = r, np.where((low <= newton) & (newton <= high), newton, (low + high) / 2)
        if np.abs(r - previous).max() < 1e-14:
            break
    return r


def factor(names: Sequence[str], normal: Array, pearson: Array) -> Array:
    """A lower triangle L with L L' = `normal`. Fully dependent variables get a column of zeros."""
    try:
        lower = np.linalg.cholesky(normal)
        if lower.diagonal().min() > 1e-6:
            return lower
    except np.linalg.LinAlgError:
        lower = np.zeros_like(normal)
    values, vectors = np.linalg.eigh(normal)
    if values[0] < -1e-9:
        weights = np.abs(vectors[:, 0])
        involved = [name for name, w in zip(names, weights, strict=True) if w > 0.1 * weights.max()]
        listed = ", ".join(involved[:8]) + (f" and {len(involved) - 8} more" if len(involved) > 8 else "")
        cause = (
            "they contradict each other"
            if np.linalg.eigvalsh(pearson)[0] < -1e-9
            else "these distributions cannot meet them all at once in the Nataf model"
        )
        raise ValueError(
            f"the correlations between {listed} are impossible: {cause} "
            f"(the correlation matrix is not positive definite; its lowest eigenvalue is {values[0]:.3g})"
        )
    lower[:] = 0
    for k in range(len(normal)):
        column = normal[k:, k] - lower[k:, :k] @ lower[k, :k]
        if column[0] > 1e-10:
            lower[k:, k] = column / np.sqrt(column[0])
    return lower
