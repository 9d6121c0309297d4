"""The solution of y = Y(x, y) for a batch of x by Newton's method, with its derivatives."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ...reliability.model import Array, Gradients, Indices
from ..composite import Composite

TOLERANCE = 1e-12  # on y - Y, relative to the terms that Y is made of
NOISE = 1e-6  # what is accepted where no step improves it, as with a solver that prints few digits
STEPS, HALVINGS, SWEEPS = 60, 25, 200
ENTRIES = 500_000  # of the Jacobians of one batch


@dataclass(frozen=True)
class CoupledModel:
    """The outputs y as a `Model` of x. Where no solution is found, they are NaN."""

    formulas: Composite  # Y, of the columns x and then y
    start: Array  # NaN where the user gave none

    @property
    def names(self) -> Sequence[str]:
        return self.formulas.names

    def values(self, x: Array, which: Indices) -> Array:
        return self.solve(x)[:, np.asarray(which, int)]

    def gradients(self, x: Array, which: Indices, design: bool = False) -> Gradients:
        """dy/dx = (I - dY/dy)^-1 dY/dx."""
        distinct, places = np.unique(x, axis=0, return_inverse=True)
        y = self.solve(distinct)
        slopes = np.full((*y.shape, x.shape[1]), np.nan)
        solved = np.isfinite(y).all(axis=1)
        if solved.any():
            jacobian = self._linearized(distinct[solved], y[solved])[1]
            slopes[solved] = _eliminate(jacobian[:, :, x.shape[1] :], jacobian[:, :, : x.shape[1]])
        return Gradients(y[places, which], slopes[places, which])

    def solve(self, x: Array) -> Array:
        """Each row is solved by itself, so its solution does not depend on the others in the batch."""
        count = len(self.start)
        y, step = np.empty((len(x), count)), max(1, ENTRIES // (count * (count + x.shape[1])))
        with np.errstate(all="ignore"):  # a trial that is undefined or overflows is rejected
            for first in range(0, len(x), step):
                rows = x[first : first + step]
                guess = self._guess(rows)
                found = self._newton(rows, guess)
                # Newton's method may be caught in a dip of the residual that iteration walks through.
                if (lost := np.isnan(found[:, 0]) & np.isfinite(rows).all(axis=1)).any() and self._plain:
                    found[lost] = self._newton(rows[lost], self._relaxed(rows[lost], guess[lost]))
                y[first : first + step] = found
        return y

    @cached_property
    def _plain(self) -> bool:
        return not self.formulas.graph.parts

    def _image(self, x: Array, y: Array) -> Array:
        return self.formulas.values(np.hstack([x, y]), range(len(self.start)))

    def _linearized(self, x: Array, y: Array) -> tuple[Array, Array]:
        """Y and its Jacobian in (x, y): shapes (rows, k) and (rows, k, columns)."""
        table, count = np.hstack([x, y]), len(self.start)
        if not self._plain:
            found = self.formulas.gradients(
                np.repeat(table, count, axis=0), np.tile(np.arange(count), len(x))
            )
            return found.values.reshape(y.shape), found.inputs.reshape(*y.shape, -1)
        # One reverse pass serves all outputs, with their seeds along a further axis.
        tape = self.formulas.graph.plan(tuple(range(count))).tape
        values, slopes = tape.pullback(lambda node: table[:, node.value], list(np.eye(count)[:, :, None]))
        jacobian = np.zeros((table.shape[1], count, len(x)))
        for node, slope in slopes.items():
            jacobian[node.value] = slope
        return np.column_stack([np.broadcast_to(value, len(x)) for value in values]), jacobian.T

    def _guess(self, x: Array) -> Array:
        """The user's start, completed by what each output is without the others: that has the right units."""
        free = np.isnan(self.start)
        y = np.tile(np.where(free, 0.0, self.start), (len(x), 1))
        known = np.tile(~free, (len(x), 1))
        for _ in range(len(free) + 2):
            rows = np.flatnonzero(~known.all(axis=1))
            if not len(rows):
                break
            image = self._image(x[rows], y[rows])
            new = ~known[rows] & np.isfinite(image) & (image != 0)
            y[rows] = np.where(new, image, np.where(known[rows], y[rows], 1.0))
            known[rows] |= new
        return y

    def _relaxed(self, x: Array, y: Array) -> Array:
        for _ in range(SWEEPS):
            image = self._image(x, y)
            y = np.where(np.isfinite(image), y + 0.3 * (image - y), y)
        return y

    def _newton(self, x: Array, y: Array) -> Array:
        solution, rows, width = np.full(y.shape, np.nan), np.arange(len(x)), x.shape[1]
        for _ in range(STEPS):
            image, jacobian = self._linearized(x, y)
            terms = np.abs(jacobian) * np.abs(np.hstack([x, y]))[:, None]
            # An infinite slope, as of a root at 0, must not make every residual look small.
            size = np.abs(y) + np.abs(image) + np.where(np.isfinite(terms), terms, 0).sum(axis=2)
            size = (
                np.minimum(size, 1e3 * np.maximum(np.abs(y) + np.abs(image), 1e-4 * size))
                + np.finfo(float).tiny
            )
            error = np.linalg.norm((image - y) / size, axis=1)
            slopes = np.where(np.isfinite(jacobian[:, :, width:]), jacobian[:, :, width:], 0)
            step = _eliminate(slopes, (image - y)[:, :, None])[:, :, 0]
            trial, reached = y.copy(), error.copy()
            trying = np.flatnonzero((error > TOLERANCE) & np.isfinite(step).all(axis=1))
            for halving in range(HALVINGS):
                if not len(trying):
                    break
                moved = y[trying] + step[trying] / 2**halving
                found = np.linalg.norm((self._image(x[trying], moved) - moved) / size[trying], axis=1)
                better = found <= (1 - 0.1 / 2**halving) * error[trying]
                trial[trying[better]], reached[trying[better]] = moved[better], found[better]
                trying = trying[~better & (error[trying] > NOISE)]
            stalled = ~(reached < error)
            done = (reached <= TOLERANCE) | (stalled & (error <= NOISE))
            solution[rows[done]] = trial[done]
            going = ~done & ~stalled
            if not going.any():
                break
            rows, x, y = rows[going], x[going], trial[going]
        return solution


def _eliminate(slopes: Array, right: Array) -> Array:
    """(I - slopes)^-1 right for each row; NaN where that matrix is singular or undefined."""
    identity = np.eye(slopes.shape[1])
    matrices = identity - slopes
    regular = np.isfinite(matrices).all(axis=(1, 2))
    matrices[~regular] = identity
    try:
        result = np.linalg.solve(matrices, right)
    except np.linalg.LinAlgError:
        regular &= np.linalg.slogdet(matrices)[0] != 0
        matrices[~regular] = identity
        result = np.linalg.solve(matrices, right)
    result[~regular] = np.nan
    return result
