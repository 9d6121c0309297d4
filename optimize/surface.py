"""Quadratic response surfaces: the least-squares fit, its cross-validated error, and the fit as a model."""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import combinations_with_replacement

import numpy as np

from ..reliability.model import Array, Gradients, Indices

MAX_TERMS = 2000


def latin_hypercube(count: int, size: int, generator: np.random.Generator) -> Array:
    """`count` points of the unit cube, one in each of `count` equal slices of every axis."""
    slices = generator.random((count, size)).argsort(axis=0)
    return (slices + generator.random((count, size))) / count


def term_pairs(size: int, terms: str) -> Array:
    """Each term as a product of two entries of (1, t_1, ..., t_size): shape (terms, 2)."""
    count = {"linear": size + 1, "squares": 2 * size + 1}.get(terms, (size + 1) * (size + 2) // 2)
    if count > MAX_TERMS:
        raise ValueError(
            f'{size} inputs need {count:,} terms; the limit is {MAX_TERMS:,}. Use terms = "squares".'
        )
    if terms == "quadratic":
        return np.array(list(combinations_with_replacement(range(size + 1), 2)))
    squares = [(i, i) for i in range(1, size + 1)] if terms == "squares" else []
    return np.array([(0, i) for i in range(size + 1)] + squares)


@dataclass(frozen=True)
class Surface:
    """Output k is z' forms[k] z, where z is 1 followed by the inputs mapped from their range to [-1, 1]."""

    names: tuple[str, ...]
    low: Array
    high: Array
    forms: Array  # (outputs, 1 + inputs, 1 + inputs), symmetric
    runs: int
    errors: Array  # the root mean square error of predicting each run from the others
    spreads: Array  # the standard deviation of each output over the runs
    pairs: Array
    whitening: Array  # maps the terms at a point to a vector whose square is its leverage

    def values(self, x: Array, which: Indices) -> Array:
        z = _lifted(x, self.low, self.high)
        table = np.empty((len(x), len(which)))
        with np.errstate(invalid="ignore", over="ignore"):  # an input that is not finite leaves it undefined
            for column, index in enumerate(which):
                table[:, column] = ((z @ self.forms[index]) * z).sum(axis=1)
        return table

    def gradients(self, x: Array, which: Indices, design: bool = False) -> Gradients:
        z, half = _lifted(x, self.low, self.high), np.empty((len(x), len(self.low) + 1))
        with np.errstate(invalid="ignore", over="ignore"):  # as above
            for index in np.unique(which):
                rows = np.equal(which, index)
                half[rows] = z[rows] @ self.forms[index]
            return Gradients((half * z).sum(axis=1), 4 * half[:, 1:] / (self.high - self.low))

    def leverage(self, x: Array) -> Array:
        """The variance of the fit at each row, as a multiple of one run's. At a run it is at most 1."""
        basis = _lifted(x, self.low, self.high)[:, self.pairs].prod(axis=2)
        return np.asarray(((basis @ self.whitening) ** 2).sum(axis=1))


def _lifted(x: Array, low: Array, high: Array) -> Array:
    return np.column_stack([np.ones(len(x)), 2 * (x - low) / (high - low) - 1])


def fit_surface(
    x: Array,
    y: Array,
    inputs: Sequence[str],
    outputs: Sequence[str],
    terms: str = "quadratic",
    box: tuple[Array, Array] | None = None,
) -> Surface:
    """Fits each column of `y` to the rows of `x`, which lie in `box`. ValueError says why it cannot.

    The leave-one-out residual of run i is r_i / (1 - h_i), with h the leverages, so one fit gives them all.
    """
    pairs = term_pairs(len(inputs), terms)
    if len(x) <= len(pairs):
        raise ValueError(
            f"{len(pairs)} coefficients and a cross-check of them need at least {len(pairs) + 1} runs, "
            f"but there are {len(x)}. Add runs, or choose fewer `terms`."
        )
    needed = 2 if terms == "linear" else 3
    for name, column in zip(inputs, x.T, strict=True):
        if (levels := len(np.unique(column))) < needed:
            raise ValueError(
                f"'{name}' takes only {levels} of the {needed} or more different values that the fit needs"
            )
    low, high = box or (x.min(axis=0), x.max(axis=0))
    basis = _lifted(x, low, high)[:, pairs].prod(axis=2)
    left, singular, right = np.linalg.svd(basis, full_matrices=False)
    if singular[-1] < 1e-8 * singular[0]:
        tied = np.unique(pairs[np.abs(right[-1]) > 0.05])
        names = ", ".join(f"'{inputs[i - 1]}'" for i in tied if i)
        raise ValueError(f"the runs cannot tell the effects of {names} apart. Vary these independently.")
    whitening, mean = right.T / singular, y.mean(axis=0)
    coefficients = whitening @ (left.T @ (y - mean))
    residuals, freedom = y - mean - basis @ coefficients, 1 - (left**2).sum(axis=1)
    coefficients[0] += mean
    # A run that alone fixes a coefficient, such as a single centre point, cannot be left out.
    testable = freedom > 1e-9
    errors = np.sqrt(((residuals[testable] / freedom[testable, None]) ** 2).mean(axis=0))
    forms = np.zeros((len(outputs), len(inputs) + 1, len(inputs) + 1))
    forms[:, pairs[:, 0], pairs[:, 1]] = coefficients.T / 2
    forms += forms.transpose(0, 2, 1).copy()
    return Surface(tuple(outputs), low, high, forms, len(x), errors, y.std(axis=0), pairs, whitening)
