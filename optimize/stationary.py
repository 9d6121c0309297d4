"""The test that an optimizer has stopped at a minimum, and not merely stopped."""

from collections.abc import Sequence

import numpy as np

from .nonlinear import NonlinearProgram, Point
from .subproblem import Subproblem, solve_subproblem


def stationary(program: NonlinearProgram, point: Point, seen: Sequence[Point]) -> bool:
    """Whether no direction leads down from `point` by the gradients there and at the points close by.

    Those nearby let a minimum at a kink pass, and one with no active constraint. At an infeasible point
    the worst violation stands in for the objective.
    """
    free, unit, size = program.high > program.low, program.unit(point, 0.05), program.sizes(point, 0.05)
    near = [point, *(item for item in seen if program.length(point, item.x, 0.05) < 1e-3)]
    if not free.any():
        return True
    reach = 1e-3
    slopes = np.array([(item.jacobian * unit / size[:, None])[:, free] for item in [point, *near[1:][-8:]]])
    slopes /= np.maximum(np.abs(slopes).sum(axis=2, keepdims=True), 1.0)
    values = np.concatenate([[0.0], point.values[1:] / size[1:] / reach])
    descends = np.arange(len(values)) == 0
    if program.violation(point) > 10 * program.tolerance:
        descends, values = values > 0, np.where(np.arange(len(values)) == 0, -2.0, values)
    rows = values > -1.5
    # Minimize z, where each gradient of what is to descend predicts a change of z or less.
    body = np.column_stack(
        [slopes[:, rows].reshape(-1, free.sum()), -np.tile(descends[rows], len(slopes)).astype(float)]
    )
    top = np.zeros(body.shape[1])
    top[-1] = 1.0
    low, high = (
        np.clip((bound - point.x) / unit / reach, -1, 1)[free] for bound in (program.low, program.high)
    )
    offsets = np.concatenate([[0.0], np.tile(np.minimum(values[rows], 0), len(slopes))])
    # Scaled so close to t = 0 that MMA's functions are straight.
    linear = np.vstack([top, body]) / reach
    box = reach * np.append(low, -2.0), reach * np.append(high, 1.0)
    t, _ = solve_subproblem(Subproblem(offsets, linear, *box, bends=np.abs(linear)))
    if t[-1] / reach > -0.02:
        return True
    # With no constraint active the gradient itself vanishes; compare it with those met on the way.
    steepest = max(float(np.abs(item.jacobian[0]) @ unit) for item in [point, *seen])
    return bool(descends[0]) and size[0] <= max(1e-4 * steepest, 1e-7 * abs(point.values[0]))
