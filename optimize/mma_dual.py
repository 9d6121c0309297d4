"""MMA's step for many variables and few constraints: Newton's method on the dual.

For given multipliers the subproblem separates, and each variable's minimum has a closed form. One compiled
pass over the variables finds them all, with the dual's value, gradient and Hessian; no matrix of
coefficients is stored. Sums are taken over fixed chunks, so the number of threads changes no bit.
"""

import numpy as np
from numba import njit, prange

from ..reliability.model import Array
from .mma import FIRST, NARROW, WIDEN, WIDEST, MMAState, scales
from .subproblem import CONVEXITY, PENALTY, REACH

CHUNK = 4096  # the variables of one task
BLOCK = 512  # and of one inner loop, whose work arrays stay in the first-level cache
NARROWEST = 1e-3  # the least spread: a cell must be able to move again when the penalization changes
TOLERANCE = 1e-7  # on the scaled constraints
PASSES = 200
VECTORIZE = {"reassoc", "contract", "nsz", "arcp"}


def dual_step(
    state: MMAState, x: Array, df: Array, g: Array, dg: Array, low: Array, high: Array, move: Array
) -> tuple[Array, MMAState] | None:
    """The step of `mma_step`, or None if Newton's method does not settle."""
    spread, least, most = (np.empty(len(x)) for _ in range(3))
    direction = np.empty(len(x), np.int8)
    past = (np.asarray(state.previous, float), np.asarray(state.direction, np.int8), state.spread)
    variation = _prepare(x, df, dg, low, high, move, *past, spread, direction, least, most).sum(axis=0)
    size, floors = scales(variation, g, len(x))
    found = solve_dual(x, df, g, dg, spread, least, most, size, floors, state.multipliers)
    return None if found is None else (found[0], MMAState(x.copy(), direction, spread, found[1]))


def solve_dual(
    x: Array,
    df: Array,
    g: Array,
    dg: Array,
    spread: Array,
    least: Array,
    most: Array,
    size: Array,
    floors: Array,
    guess: Array,
) -> tuple[Array, Array, Array] | None:
    """The subproblem's minimum within [least, most], its multipliers, and each function's predicted change.

    `floors` is each function's curvature beyond that of its slopes, and `guess` the last multipliers.
    """
    m = len(g)
    x_new, changes = np.empty(len(x)), np.empty(m + 1)

    def dual(multipliers: Array) -> tuple[float, Array, Array]:
        weights = np.concatenate([[1.0], multipliers]) / size
        total = _sweep(x, df, dg, spread, least, most, weights, weights @ floors, floors, x_new).sum(axis=0)
        changes[:] = total[:, 0]
        gradient = (g + total[1:, 0]) / size[1:]
        hessian = total[1:, 1:] / np.outer(size[1:], size[1:])
        return total[0, 0] / size[0] + multipliers @ gradient, gradient, hessian

    multipliers = guess * size[1:] / size[0] if len(guess) == m else np.full(m, 1 / max(m, 1))
    multipliers = np.where(multipliers < 0.1 * PENALTY, multipliers, 1.0)
    value, gradient, hessian = dual(multipliers)
    radius, current = 1.0, True
    for _ in range(PASSES):
        blocked = ((multipliers <= 0) & (gradient < 0)) | ((multipliers >= PENALTY) & (gradient > 0))
        if current and np.abs(gradient[~blocked]).max(initial=0) < TOLERANCE:
            return x_new, multipliers * size[0] / size[1:], changes
        # Only ratios of multipliers matter, so the trust region is relative.
        unit = multipliers + 0.1 * (1 + multipliers.mean())
        bounds = np.maximum(-multipliers, -radius * unit), np.minimum(PENALTY - multipliers, radius * unit)
        step = _box_maximum(gradient, hessian, *bounds)
        trial = np.where(step >= PENALTY - multipliers, PENALTY, multipliers + step)
        found = dual(trial)
        hoped, gained = gradient @ step - step @ hessian @ step / 2, found[0] - value
        length, noise = float(np.abs(step / unit).max()), 1e-14 * (1 + multipliers.sum())
        current = gained > -noise
        if gained < 0.25 * hoped - noise:
            radius = length / 3
        elif gained > 0.6 * hoped:
            radius = max(radius, 3 * length)
        if current:
            multipliers, (value, gradient, hessian) = trial, found
    return None


def _box_maximum(gradient: Array, hessian: Array, low: Array, high: Array) -> Array:
    """The maximum of gradient . s - s' hessian s / 2 over a box around 0, by the active-set method."""
    hessian = hessian + np.diag(1e-10 * np.diag(hessian) + 1e-14)
    step = np.zeros(len(gradient))
    held = ((low >= 0) & (gradient <= 0)) | ((high <= 0) & (gradient >= 0))
    for _ in range(10 * len(step)):
        move = np.zeros(len(step))
        move[~held] = np.linalg.solve(hessian[~held][:, ~held], (gradient - hessian @ step)[~held])
        bound = np.where(move > 0, high, low)
        room = np.divide(bound - step, move, out=np.full(len(step), np.inf), where=move != 0)
        first = room.argmin()
        step += min(room[first], 1.0) * move
        if room[first] < 1:
            step[first], held[first] = bound[first], True
            continue
        inward = (gradient - hessian @ step) * np.where(step <= low, 1, -1) * held
        if inward.max() <= 0:
            break
        held[inward.argmax()] = False
    return np.clip(step, low, high)


@njit(cache=True, parallel=True, fastmath={"reassoc"}, error_model="numpy")
def _prepare(
    x: Array,
    df: Array,
    dg: Array,
    low: Array,
    high: Array,
    move: Array,
    previous: Array,
    old_direction: Array,
    old_spread: Array,
    spread: Array,
    direction: Array,
    least: Array,
    most: Array,
) -> Array:
    """Moves the asymptotes and sets the step's bounds. Returns each function's variation, by chunk."""
    n, m = len(x), len(dg)
    sums = np.empty(((n + CHUNK - 1) // CHUNK, m + 1))
    for chunk in prange(len(sums)):
        first, last = chunk * CHUNK, min(n, (chunk + 1) * CHUNK)
        for j in range(first, last):
            span = high[j] - low[j] if high[j] > low[j] else 1.0
            width, sign = FIRST * span, 0
            if len(previous):
                moved = x[j] - previous[j]
                sign = int(moved > 1e-12 * span) - int(moved < -1e-12 * span)
                turn = sign * old_direction[j]
                width = old_spread[j] * (WIDEN if turn > 0 else NARROW if turn < 0 else 1.0)
                width = min(max(width, NARROWEST * span), WIDEST * span)
            reach = min(REACH * width, move[j] * span)
            spread[j], direction[j] = width, sign
            least[j] = min(max(x[j] - reach, low[j]), high[j])
            most[j] = max(min(x[j] + reach, high[j]), low[j])
        widths, lows, highs = spread[first:last], least[first:last], most[first:last]
        for i in range(m + 1):
            row = df[first:last] if i == 0 else dg[i - 1, first:last]
            total = 0.0
            for j in range(len(row)):
                total += abs(row[j]) * (widths[j] if highs[j] > lows[j] else 0.0)
            sums[chunk, i] = total
    return sums


@njit(cache=True, parallel=True)
def _sweep(
    x: Array,
    df: Array,
    dg: Array,
    spread: Array,
    least: Array,
    most: Array,
    weights: Array,
    floor: float,
    floors: Array,
    x_new: Array,
) -> Array:
    """Minimizes the weighted sum of the approximations, into `x_new`.

    Returns by chunk: in column 0 each function's predicted change, and in the rest minus the dual's Hessian.
    """
    sums = np.empty(((len(x) + CHUNK - 1) // CHUNK, len(weights), len(weights)))
    for chunk in prange(len(sums)):
        _chunk(
            int(np.int64(chunk)) * CHUNK,
            x,
            df,
            dg,
            spread,
            least,
            most,
            weights,
            floor,
            floors,
            x_new,
            sums[chunk],
        )
    return sums


@njit(cache=True, fastmath=VECTORIZE, error_model="numpy")
def _chunk(
    start: int,
    x: Array,
    df: Array,
    dg: Array,
    spread: Array,
    least: Array,
    most: Array,
    weights: Array,
    floor: float,
    floors: Array,
    x_new: Array,
    sums: Array,
) -> None:
    """One task of `_sweep`. Every inner loop runs from 0 over slices, which is what LLVM vectorizes."""
    rows = len(weights)
    slope, bend, ratio, ts = np.empty(BLOCK), np.empty(BLOCK), np.empty(BLOCK), np.empty(BLOCK)
    normals = np.empty((rows, BLOCK))
    sums[:] = 0.0
    for first in range(start, min(start + CHUNK, len(x)), BLOCK):
        last = min(first + BLOCK, len(x))
        count = last - first
        here, width, out = x[first:last], spread[first:last], x_new[first:last]
        lows, highs = least[first:last], most[first:last]
        slope[:] = 0.0
        bend[:] = 0.0
        for i in range(rows):
            row, weight = df[first:last] if i == 0 else dg[i - 1, first:last], weights[i]
            for j in range(count):
                slope[j] += weight * row[j]
                bend[j] += weight * abs(row[j])
        for j in range(count):
            a, b = slope[j] * width[j], CONVEXITY * bend[j] * width[j] + floor
            slope[j], bend[j] = a, b
            ts[j] = -a / (b + np.sqrt((b - a) * (b + a)))
        for j in range(count):
            out[j] = min(max(here[j] + ts[j] * width[j], lows[j]), highs[j])
        for j in range(count):
            ts[j] = (out[j] - here[j]) / width[j] if highs[j] > lows[j] else 0.0
        for j in range(count):
            # At a free minimum the second derivative is 2 (a t + b) / (1 - t^2)^2; the normals take its root.
            t = ts[j]
            pole = 1 / (1 - t * t)
            ratio[j] = t * pole
            bend[j] = pole / np.sqrt(2 * (slope[j] * t + bend[j]))
        for j in range(count):
            bend[j] = bend[j] if (out[j] > lows[j]) & (out[j] < highs[j]) else 0.0
        for i in range(rows):
            row, normal = df[first:last] if i == 0 else dg[i - 1, first:last], normals[i]
            total, extra = 0.0, floors[i]
            for j in range(count):
                t, a = ts[j], row[j] * width[j]
                b = CONVEXITY * abs(a) + extra
                total += (a + b * t) * ratio[j]
                normal[j] = (a * (1 + t * t) + 2 * b * t) * bend[j]
            sums[i, 0] += total
            for k in range(1, i + 1):
                other, total = normals[k], 0.0
                for j in range(count):
                    total += normal[j] * other[j]
                sums[i, k] += total
                sums[k, i] = sums[i, k]
