"""How far each slot's limit state falls short of its component target, in units of beta.

Dividing g by the length of its gradient in u makes every constraint free of the user's units.
"""

from dataclasses import dataclass

import numpy as np

from ..reliability.margins import Margins
from ..reliability.model import Array, add_design_gradients
from .allocation import Allocation

# Limit states are evaluated no farther out than this, and continued along their tangent.
NEAREST, FARTHEST = -4.0, 9.0


@dataclass(frozen=True)
class Tangents:
    """Each slot's signed limit state at a point of its own."""

    points: Array  # (slots, random variables)
    values: Array
    inputs: Array  # d g / d u
    design: Array  # d g / d design, with u held

    @property
    def slopes(self) -> Array:
        lengths: Array = np.linalg.norm(self.inputs, axis=1)
        return lengths

    @property
    def defined(self) -> Array:
        """Per slot, whether the model gave numbers."""
        finite: Array = np.isfinite(self.values + self.inputs.sum(axis=1) + self.design.sum(axis=1))
        return finite

    def scales(self, sizes: Array) -> Array:
        """The change in g that counts as one unit of beta, given the design variables' `sizes`.

        A limit state without scatter is measured as if the design had a c.o.v. of a tenth.
        """
        by_design = np.abs(self.design) @ sizes
        slopes = self.slopes
        scales = np.where(slopes > 0, np.maximum(slopes, 1e-4 * by_design), 0.1 * by_design)
        scales = np.maximum(scales, 1e-6 * np.abs(self.values))
        return np.where(scales > 0, scales, 1.0)


@dataclass(frozen=True)
class Shortfalls:
    """One constraint per slot, met where `values` <= 0."""

    values: Array
    design: Array  # (slots, design variables)
    level: Array  # the derivative in the slot's own component target


def _signed(
    slots: Allocation, points: Array, values: Array, inputs: Array, design: Array | None, width: int
) -> Tangents:
    column = slots.sign[:, None]
    if design is None or design.shape[1] < width:
        design = add_design_gradients(np.zeros((len(values), width)), design)
        assert design is not None
    flipped = (slots.sign < 0).any()
    return Tangents(points, slots.sign * values, column * inputs, column * design if flipped else design)


def tangents_at(margins: Margins, slots: Allocation, points: Array, width: int) -> Tangents:
    """One batch of model calls, for a design of `width` variables."""
    if not len(points):
        return Tangents(points, np.zeros(0), points, np.zeros((0, width)))
    found = margins.gradients(points, slots.which, design=True)
    return _signed(slots, points, found.values, found.inputs, found.design, width)


def tangents_at_means(margins: Margins, slots: Allocation, width: int) -> Tangents:
    """The same with every random variable standing at its mean, which may move with the design."""
    count = len(slots.which)
    still = np.zeros((count, margins.size))
    if not count:
        return tangents_at(margins, slots, still, width)
    margins.tally.calls += count
    found = margins.model.gradients(still + margins.variables.means, slots.which, True)
    slopes = margins.variables.mean_slopes
    design = add_design_gradients(found.design, None if slopes is None else found.inputs @ slopes)
    return _signed(slots, still, found.values, still, design, width)


def points_along(levels: Array, alpha: Array) -> Array:
    """The points u = b alpha."""
    points: Array = np.clip(levels, NEAREST, FARTHEST)[:, None] * alpha
    return points


def _shortfalls(tangents: Tangents, margins: Array, fall: Array, scales: Array) -> Shortfalls:
    # A limit state without scatter fails for certain at g = 0, so it must stay a little above.
    values = -margins / scales + np.where(tangents.slopes > 0, 0.0, 2e-5)
    return Shortfalls(values, tangents.design / -scales[:, None], fall / scales)


def of_planes(tangents: Tangents, levels: Array, scales: Array) -> Shortfalls:
    """b less the reliability index of the tangent plane: exact at a design point, or where g is linear."""
    at_origin = tangents.values - np.einsum("ij,ij->i", tangents.inputs, tangents.points)
    return _shortfalls(tangents, at_origin - levels * tangents.slopes, tangents.slopes, scales)


def of_points(tangents: Tangents, levels: Array, alpha: Array, scales: Array) -> Shortfalls:
    """-g at `points_along(levels, alpha)`: the performance measure."""
    fall = -np.einsum("ij,ij->i", tangents.inputs, alpha)
    beyond = levels - np.clip(levels, NEAREST, FARTHEST)
    return _shortfalls(tangents, tangents.values - beyond * fall, fall, scales)
