"""The globally convergent MMA (Svanberg 2002), with a quasi-Newton end game.

A step stands if the approximations were conservative there, or if it improves a penalty function. If not,
the approximations that promised too much are bent further, and the step is tried again.

Separable approximations converge linearly at best. So once the moves are short, the subproblem becomes a
quadratic program with a BFGS matrix built from the points already seen; where its step fails, MMA's is taken.
"""

from collections import deque
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from ..reliability.model import Array
from .mma import Approximation, MMAState, move_asymptotes
from .nonlinear import Minimum, NonlinearProgram, Point
from .stationary import stationary
from .subproblem import step_within

DENSE = 400  # the most variables for which a quasi-Newton matrix is kept
MEMORY = 40  # the points that it is built from
SHORT = 0.15  # the relative move at which the end game begins
RETRIES = 25


@dataclass(frozen=True)
class _Step:
    point: Point
    multipliers: Array
    settled: bool = False  # the subproblem saw nothing left to gain
    stalled: bool = False  # it did, but no step of any length gained it


def gcmma(program: NonlinearProgram, start: Point, max_iterations: int) -> Minimum:
    """Minimizes from `start`, which need not be feasible."""
    point, state = start, MMAState(multipliers=np.zeros(len(start.values) - 1))
    dense = len(start.x) <= DENSE
    seen = deque([start], maxlen=MEMORY if dense else 2)
    caution, radius, idle = np.zeros(len(start.values)), 0.0, 0
    while program.iterations < max_iterations:
        step = None
        if radius > 0:
            step, radius = _newton_step(program, point, seen, state.multipliers, radius)
        if step is None:
            state = move_asymptotes(state, point.x, point.values, point.jacobian, program.low, program.high)
            step, caution = _mma_step(program, point, seen, state, 0.1 * caution)
            moved = program.length(point, step.point.x, 0.05)
            if dense and (moved < SHORT or program.iterations % 8 == 7):
                radius = max(radius, min(2 * moved, SHORT))
        state = replace(state, multipliers=step.multipliers)
        if step.settled or step.stalled:
            converged = step.settled or stationary(program, step.point, seen)
            return program.result(_closest(program, start, step.point), step.multipliers, converged)
        before, after = (np.maximum(item.values[1:], 0) for item in (point, step.point))
        stuck = program.violation(step.point) > 10 * program.tolerance
        idle = idle + 1 if stuck and np.abs(after - before).max() <= 1e-5 * before.max() else 0
        point = step.point
        seen.append(point)
        program.record(point)
        if idle >= 5:
            return program.result(_closest(program, start, point), step.multipliers, True)
    return program.result(point, state.multipliers, False)


def _closest(program: NonlinearProgram, start: Point, end: Point) -> Point:
    """The start, if it is as close to feasible as an infeasible end: a caller's repeats then come to rest."""
    before, after = (np.maximum(item.values[1:], 0) for item in (start, end))
    infeasible = program.violation(end) > 10 * program.tolerance
    return start if infeasible and np.abs(after - before).max() <= 1e-3 * after.max() else end


def _nothing_left(
    program: NonlinearProgram, point: Point, x: Array, multipliers: Array, predicted: Array
) -> bool:
    """Whether a subproblem's step is too short, or gains too little, to be worth a call."""
    if program.violation(point) > program.tolerance:
        return program.length(point, x) <= 1e-3 * program.tolerance
    gain = abs(predicted[0] - point.values[0]) + multipliers @ np.abs(point.values[1:])
    worth = max(1e-3 * program.tolerance * program.sizes(point)[0], 1e-15 * abs(point.values[0]))
    return bool(gain <= worth) or program.length(point, x) <= program.tolerance


def _improves(trial: Point, point: Point, seen: Sequence[Point], multipliers: Array, size: Array) -> bool:
    """Whether `trial` lowers the exact penalty function, with no earlier point better in both its terms."""
    weights = np.maximum(1.5 * multipliers, 0.3 * size[0] / size[1:])
    cost, excess = np.array(
        [(item.values[0], weights @ np.maximum(item.values[1:], 0)) for item in (trial, point, *seen)]
    ).T
    dominated = ((cost[2:] <= cost[0]) & (excess[2:] <= excess[0])).any()
    return bool(cost[0] + excess[0] < cost[1] + excess[1] and not dominated)


def _mma_step(
    program: NonlinearProgram, point: Point, seen: deque[Point], state: MMAState, caution: Array
) -> tuple[_Step, Array]:
    """One outer iteration of GCMMA, and the extra curvature that it needed."""
    model = Approximation(state, point.values, point.jacobian, program.low, program.high)
    move = np.full(len(point.x), 0.5)
    for attempt in range(RETRIES):
        x, multipliers, predicted = model.minimum(move, caution)
        if _nothing_left(program, point, x, multipliers, predicted):
            # Close asymptotes and added curvature also shorten a step, so this alone proves nothing.
            return _Step(point, multipliers, stalled=True), caution
        trial = program.at(x)
        if not trial.finite:
            move = 0.4 * np.abs(x - point.x) / np.maximum(program.high - program.low, np.finfo(float).tiny)
            continue
        shortfall = trial.values - predicted
        # A constraint that holds may be worse than promised.
        broken = (shortfall > 1e-10 * model.sizes) & np.concatenate([[True], trial.values[1:] > 0])
        if not broken.any() or _improves(trial, point, seen, multipliers, model.sizes):
            return _Step(trial, multipliers), caution
        seen.append(trial)
        # Svanberg's rule: a tenth more than would have sufficed, but no leap, which one pole could cause.
        needed = 1.1 * (caution + shortfall / model.distance(x))
        most = np.maximum(10 * caution, 4.0**attempt * model.sizes)
        caution = np.where(shortfall > 0, np.minimum(needed * 1.5**attempt, most), caution)
    return _Step(point, multipliers, stalled=True), caution


def _newton_step(
    program: NonlinearProgram, point: Point, seen: deque[Point], multipliers: Array, radius: float
) -> tuple[_Step | None, float]:
    """A step of sequential quadratic programming if it succeeds, and the next radius of trust."""
    unit, size = program.unit(point, 0.05), program.sizes(point, 0.05)
    hessian = _quasi_newton(seen, multipliers, unit, size[0])
    least, most = (
        np.maximum(point.x - radius * unit, program.low),
        np.minimum(point.x + radius * unit, program.high),
    )
    values, length = point.values, radius
    for correction in (False, True):
        x, found, predicted = step_within(
            point.x, values, point.jacobian, least, most, unit, size, hessian=hessian
        )
        if not correction:
            length = program.length(point, x, 0.05)
            if _nothing_left(program, point, x, found, predicted):
                return (_Step(point, found, settled=True) if stationary(program, point, seen) else None), 0.0
        trial = program.at(x)
        if not trial.finite:
            break
        if _improves(trial, point, seen, found, size):
            return _Step(trial, found), min(max(radius, 2.5 * length), 0.6)
        if not correction:
            seen.append(trial)
        # Curved constraints can spoil a good step (the Maratos effect): aim again, with their error known.
        error = trial.values[1:] - predicted[1:]
        if trial.values[0] + found @ (trial.values[1:] - np.maximum(point.values[1:], 0)) > point.values[0]:
            break
        values = point.values + np.concatenate([[0.0], error])
    return None, 0.3 * length


def _quasi_newton(seen: Sequence[Point], multipliers: Array, unit: Array, size: float) -> Array:
    """The Lagrangian's Hessian by damped BFGS updates, made afresh so that all use the latest multipliers."""
    weights = np.concatenate([[1.0], multipliers])
    moves = np.diff([item.x for item in seen], axis=0) / unit
    changes = np.diff([weights @ item.jacobian for item in seen], axis=0) * unit
    pairs = [(s, y) for s, y in zip(moves, changes, strict=True) if 0 < np.abs(s).max() < 2]
    least = 1e-8 * size / len(unit)
    curvatures = [abs(s @ y) / (s @ s) for s, y in pairs[-3:]] or [size / len(unit)]
    hessian = max(float(np.mean(curvatures)), least) * np.eye(len(unit))
    for s, y in pairs:
        image = hessian @ s
        bend = s @ image
        if bend > 1e-3 * least * (s @ s):
            share = 1.0 if s @ y >= 0.1 * bend else 0.9 * bend / (bend - s @ y)
            damped = share * y + (1 - share) * image
            hessian += np.outer(damped, damped) / (s @ damped) - np.outer(image, image) / bend
    return np.asarray(hessian + least * np.eye(len(unit)))
