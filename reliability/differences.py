"""Finite differences that scale themselves, for models that give no derivatives."""

from collections.abc import Callable

import numpy as np

from .model import Array

EPSILON = float(np.finfo(float).eps)
UNEVEN = 0.618  # the backward step over the forward one: rounding cannot then mimic agreement
WIDEST = 0.2  # no step exceeds this share of its input's scale


def jacobian(
    function: Callable[[Array], Array],
    x: Array,
    scales: Array,
    *,
    precision: float = EPSILON,
    central: bool = True,
    low: Array | float = -np.inf,
    high: Array | float = np.inf,
) -> tuple[Array, Array]:
    """The values (k, m) and derivatives (k, m, n) of a function from rows of n inputs to rows of m outputs.

    `scales`, of shape (n,) or (k, n), is how far each input varies: a deviation, or a share of its range.
    `precision` is the relative error of the outputs, where it is known. The steps follow from both, stay
    within `low` and `high`, and all go to `function` in one batch.

    Only the points whose differences drown in noise or rounding are tried again, with longer steps.
    Forward differences cannot see noise, so they need `precision`. Where the function is NaN on one side
    of a point, the other side is used.
    """
    scales = np.where(np.isfinite(scales) & (scales > 0), scales, np.where(x == 0, 1.0, np.abs(x)))
    # An input far from 0 is itself rounded more coarsely than its scale suggests.
    share = (precision * np.maximum(1, np.abs(x) / scales)) ** (1 / 3 if central else 1 / 2)
    steps = scales * np.minimum(share, WIDEST)
    values, slopes, doubt = _differences(function, x, steps, central, low, high)
    for _ in range(3):
        rows = np.flatnonzero((doubt > 1e-3) & (steps < WIDEST * scales).any(axis=1))
        if not len(rows):
            break
        steps[rows] = np.minimum(30 * steps[rows], WIDEST * scales[rows])
        _, longer, new_doubt = _differences(function, x[rows], steps[rows], central, low, high)
        better = new_doubt < 0.7 * doubt[rows]
        slopes[rows[better]] = longer[better]
        # Doubt that longer steps do not lessen is curvature or a corner, unless nothing has moved yet.
        doubt[rows] = np.where(better | (new_doubt == np.inf), new_doubt, 0)
    return values, slopes


def _differences(
    function: Callable[[Array], Array],
    x: Array,
    steps: Array,
    central: bool,
    low: Array | float,
    high: Array | float,
) -> tuple[Array, Array, Array]:
    """Values, derivatives, and for each point how much the slopes on its two sides disagree."""
    count, size = x.shape
    if central:
        ends = np.stack([np.minimum(x + steps, high), np.maximum(x - UNEVEN * steps, low)], axis=1)
    else:
        ends = np.where(x + steps <= high, x + steps, np.maximum(x - steps, low))[:, None]
    sides = ends.shape[1]
    moved = np.where(np.eye(size, dtype=bool), ends[:, :, None, :], x[:, None, None, :])
    found = np.asarray(function(np.concatenate([x, moved.reshape(count * sides * size, size)])), float)
    values, outputs = found[:count], found.shape[1]
    run = (ends - x[:, None])[..., None]
    with np.errstate(invalid="ignore", divide="ignore"):  # NaN marks a side that cannot be used
        rise = found[count:].reshape(count, sides, size, outputs) - values[:, None, None, :]
        usable = np.isfinite(rise) & (np.abs(run) > 0.1 * np.abs(run).max(axis=1, keepdims=True))
        # Weights of 1 / |run| give the slope of the parabola through all three points.
        one_sided, weights = np.where(usable, rise / run, 0), np.where(usable, 1 / np.abs(run), 0)
        slopes = (weights * one_sided).sum(axis=1) / weights.sum(axis=1)
        slopes[(run == 0).all(axis=1)[..., 0]] = 0  # an input that its bounds hold fixed
        changes = one_sided * steps[:, None, :, None]
        first = np.abs(changes).sum(axis=(1, 2))
        second = np.abs(np.where(usable.all(axis=1), changes[:, 0] - changes[:, -1], 0)).sum(axis=1)
        doubt = np.where(first > 0, second / first, 0).max(axis=1, initial=0)
    unmoved = (first == 0).all(axis=1) & usable.any(axis=(1, 2, 3))
    return values, slopes.transpose(0, 2, 1), np.where(unmoved, np.inf, doubt)
