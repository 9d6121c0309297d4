"""Compiled event-by-event analysis of a truss whose members break, yield or crack.

Nothing is factored again. The state is y = load * y0 - q @ H: the scaled forces, then any displacements
that are watched, less the effect of the scaled slacks q (see `Elastic.self_stress`). Each failed member
adds one column to a Cholesky factor of H, which is a rank-one update of all forces. A member that is not
redundant adds none: if it carries force the truss collapses, and if not its loss changes nothing, so a
loose part without load is no collapse.
"""

from collections.abc import Callable
from typing import Any, TypeVar, cast

import numba
import numpy as np

from .continuum import Array

_F = TypeVar("_F", bound=Callable[..., Any])

# The Rayleigh quotient of H below which a motion is a mechanism. H is a projector, so this has no units.
MECHANISM = 1e-12
# The share of the largest force, or plastic rate, below which one is rounding error.
NOISE = 1e-9

WHOLE, YIELDED, BROKEN = 0, 1, 2


def _compiled(function: _F) -> _F:
    return cast(_F, numba.njit(cache=True, nogil=True, error_model="numpy")(function))


@_compiled
def _largest(values: Array, count: int) -> float:
    top = 0.0
    for i in range(count):
        top = max(top, abs(values[i]))
    return top


@_compiled
def _add(target: Array, share: float, source: Array) -> None:
    for i in range(len(target)):
        target[i] += share * source[i]


@_compiled
def _column(h: Array, factor: Array, failed: Array, depth: int, j: int, z: Array) -> float:
    """Puts the effect of a unit slack in member j into `factor[depth]`, and gives its redundancy.

    `z` gets the slacks of the failed members that keep their forces as they are. The redundancy is 0 if
    these slacks are a mechanism. For a watched displacement j, only `z` is found.
    """
    size = 1.0
    for t in range(depth - 1, -1, -1):
        total = factor[t, j]
        for later in range(t + 1, depth):
            total += factor[t, failed[later]] * z[later]
        z[t] = -total / factor[t, failed[t]]
        size += z[t] * z[t]
    if j >= h.shape[0]:
        return 0.0
    column = factor[depth]
    for i in range(h.shape[1]):
        column[i] = h[j, i]
    for t in range(0, depth - 3, 4):  # four at a time, for a quarter of the stores
        a, b, c, d = factor[t], factor[t + 1], factor[t + 2], factor[t + 3]
        sa, sb, sc, sd = a[j], b[j], c[j], d[j]
        for i in range(len(column)):
            column[i] -= (sa * a[i] + sb * b[i]) + (sc * c[i] + sd * d[i])
    for t in range(depth - depth % 4, depth):
        _add(column, -factor[t, j], factor[t])
    return float(column[j]) if column[j] > MECHANISM * size else 0.0


@_compiled
def _push(factor: Array, failed: Array, depth: int, j: int, redundancy: float) -> int:
    column, share = factor[depth], 1 / np.sqrt(redundancy)
    for i in range(len(column)):
        column[i] *= share
    failed[depth] = j
    return depth + 1


@_compiled
def _drop(factor: Array, failed: Array, flow: Array, depth: int, place: int) -> int:
    """Takes a member that unloads out of the factor, by Givens rotations."""
    for t in range(place, depth - 1):
        failed[t], flow[t] = failed[t + 1], flow[t + 1]
        first, second = factor[t], factor[t + 1]
        radius = np.hypot(first[failed[t]], second[failed[t]])
        cos, sin = first[failed[t]] / radius, second[failed[t]] / radius
        for i in range(len(first)):
            first[i], second[i] = cos * first[i] + sin * second[i], cos * second[i] - sin * first[i]
    return depth - 1


@_compiled
def _yield(
    h: Array, factor: Array, failed: Array, depth: int, j: int,
    y: Array, rate: Array, flow: Array, state: Array, z: Array,
) -> tuple[int, bool]:  # fmt: skip
    """Lets member j flow until its force stops growing; gives the new depth, and whether it is a mechanism.

    Yielded members whose flow would reverse on the way unload. This is one step of the dual active-set
    method of Goldfarb and Idnani on the rate problem.
    """
    sign, own = np.sign(rate[j]), 0.0
    while True:
        redundancy = _column(h, factor, failed, depth, j, z)
        step = sign * rate[j] / redundancy if redundancy > 0 else np.inf
        unloads, noise = -1, NOISE * max(_largest(z, depth), 1.0)
        for t in range(depth):
            reversal = -sign * z[t] * np.sign(y[failed[t]])
            if state[failed[t]] == YIELDED and reversal > noise and abs(flow[t]) / reversal < step:
                step, unloads = abs(flow[t]) / reversal, t
        if step == np.inf:
            return depth, True
        own += sign * step
        _add(flow[:depth], sign * step, z)
        if redundancy > 0:
            _add(rate, -sign * step, factor[depth])
        if unloads < 0:
            flow[depth], state[j] = own, YIELDED
            return _push(factor, failed, depth, j, redundancy), False
        state[failed[unloads]] = WHOLE
        depth = _drop(factor, failed, flow, depth, unloads)


@_compiled
def _most_loaded(y: Array, limits: Array, ductile: Array, state: Array, skip: int) -> tuple[int, float]:
    """The brittle member or watched displacement with the highest share of its limit, and that share."""
    j, top = -1, 0.0
    for i in range(len(y)):
        # No branch on the sign, which the processor cannot foresee.
        share = max(y[i] / limits[0, i], -y[i] / limits[1, i])
        if share > top and state[i] == WHOLE and not ductile[int(y[i] < 0), i] and i != skip:
            j, top = i, share
    return j, top


@_compiled
def _next(
    y: Array, rate: Array, limits: Array, ductile: Array, state: Array, members: int, only_ductile: bool
) -> tuple[int, float]:
    """What reaches its limit first as y grows at `rate`, and after which step."""
    j, step = -1, np.inf
    noise = NOISE * _largest(rate, members)
    for i in range(len(y)):
        side = int(rate[i] < 0)
        room = limits[side, i] + (2 * side - 1) * y[i]
        sooner = room < step * abs(rate[i]) and abs(rate[i]) > (noise if i < members else 0.0)
        if sooner and state[i] == WHOLE and (ductile[side, i] or not only_ductile):
            j, step = i, max(room, 0.0) / abs(rate[i])
    return j, step


@_compiled
def _note(sequence: Array, j: int, force: float) -> None:
    """Appends member j's first event, if there is room: 2 j in tension, 2 j + 1 in compression."""
    for place in range(len(sequence)):
        if sequence[place] < 0:
            sequence[place] = 2 * j + (force < 0)
        if sequence[place] // 2 == j:
            return


@_compiled
def _keep(
    record: Array, failed: Array, depth: int, j: int, z: Array, y: Array, slack: Array, load: float
) -> None:
    """Records an event: the weights of the sum of forces that fixes its load, y, the slacks, the load."""
    for i in range(len(y)):
        record[0, i], record[1, i], record[2, i] = i == j, y[i], slack[i]
    for t in range(depth):
        record[0, failed[t]] = z[t]
    record[3, 0] = load


@_compiled
def overload(
    h: Array, y0: Array, limits: Array, ductile: Array, lost: int, swap: int, stop: int, ceiling: float,
    factor: Array, record: Array, sequence: Array, gaps: Array,
) -> float:  # fmt: skip
    """The load factor at collapse; `ceiling` if it is higher.

    `limits` and `ductile` have a row for tension and one for compression. Member `lost` is absent.
    A brittle member's force is handed to the others at a fixed load, while ductile ones yield or unload;
    then the most overloaded brittle member, if any, is next.

    To find where the order of breaks matters: `gaps[b]` gets the log of the lead that break b had over the
    runner-up, below the full load; at break `swap` the runner-up goes first; at break `stop` it returns.
    `record`, unless it is empty, gets that break, or else the event that fixed the load factor.
    """
    members, size = h.shape
    work = np.zeros((7, size))
    y, rate, base, slack, flow, base_flow, z = work[0], work[1], work[2], work[3], work[4], work[5], work[6]
    _add(base, 1.0, y0)  # the rate with the broken members alone taken out
    failed, state = np.zeros(size, np.int64), np.zeros(size, np.int64)
    noise = NOISE * _largest(y0, members)
    load, left = 0.0, 0.0  # `left`: how much of a broken member's force is still to hand over
    depth = broken = breaks = 0
    j, fresh, can_yield = lost, True, ductile.any()
    for _ in range(100 * size):
        if j >= members:
            return load
        if j >= 0 or (fresh and left == 0):
            for t in range(broken, depth):
                state[failed[t]] = WHOLE  # those that go on flowing yield again at once
            depth, fresh = broken, False
            for i in range(size):
                rate[i], flow[i] = base[i], base_flow[i]
        if j >= 0:
            state[j] = BROKEN
            redundancy = _column(h, factor, failed, depth, j, z)
            if redundancy == 0 and abs(base[j]) > noise:
                return load
            for i in range(size):
                rate[i] = flow[i] = 0.0
            if redundancy > 0:
                z[depth], share = 1.0, base[j] / redundancy
                _add(base_flow[: depth + 1], share, z)
                _add(base, -share, factor[depth])
                _add(flow[: depth + 1], y[j] / redundancy, z)
                _add(rate, -y[j] / redundancy, factor[depth])
                depth = broken = _push(factor, failed, depth, j, redundancy)
            left, fresh = 1.0, True
        loading = left == 0
        j, step = -1, np.inf
        if loading or can_yield:
            j, step = _next(y, rate, limits, ductile, state, members, not loading)
        if loading and load + step >= ceiling:
            return ceiling
        if not loading and step >= left:
            j, step = -1, left
        _add(y, step, rate)
        for t in range(depth):
            slack[failed[t]] += step * flow[t]
        load, left = (load + step, 0.0) if loading else (load, left - step)
        if j >= 0 and ductile[1 if rate[j] < 0 else 0, j]:
            _note(sequence, j, rate[j])
            depth, mechanism = _yield(h, factor, failed, depth, j, y, rate, flow, state, z)
            if mechanism:
                if loading and len(record):
                    _keep(record, failed, depth, j, z, y, slack, load)
                return load
            j = -1
            continue
        share = 1.0
        if j < 0:
            j, share = _most_loaded(y, limits, ductile, state, -1)
            if share < 1:
                j = -1
                continue
        if breaks == swap or (breaks < len(gaps) and load <= 1):
            second, second_share = _most_loaded(y, limits, ductile, state, j)
            if breaks == swap:
                j = second
            elif second >= 0:
                gaps[breaks] = np.log(share / second_share)
        _note(sequence, j, y[j])
        if len(record) and (loading or breaks == stop):
            _column(h, factor, failed, depth, j, z)
            _keep(record, failed, depth, j, z, y, slack, load)
        if breaks == stop:
            return load
        breaks += 1
    return np.nan


@_compiled
def overload_rows(
    h: Array, y0: Array, limits: Array, ductile: Array, lost: int, swap: Array, stop: Array, ceiling: float,
    loads: Array, records: Array, sequences: Array, gaps: Array,
) -> None:  # fmt: skip
    """`overload` for each row. `h`, `limits` and `ductile` may have one row for all."""
    factor = np.empty((h.shape[1] + 1, h.shape[2]))
    for r in range(len(y0)):
        loads[r] = overload(
            h[r % len(h)], y0[r], limits[r % len(limits)], ductile[r % len(ductile)], lost, swap[r], stop[r],
            ceiling, factor, records[r], sequences[r], gaps[r],
        )  # fmt: skip


@_compiled
def fatigue_rows(
    h: Array, y0: Array, stress: Array, reserves: Array, exponent: float, lost: int,
    times: Array, sequences: Array,
) -> None:  # fmt: skip
    """The time to collapse of each row, and its sequence of breaks.

    A member's stress range is `stress` times its scaled force. It uses up its reserve at the rate
    |range|^exponent, in every stage, and breaks when none is left.
    """
    members = h.shape[1]
    factor, failed = np.empty((members + 1, members)), np.zeros(members, np.int64)
    y, z, left, rate = np.empty(members), np.empty(members), np.empty(members), np.empty(members)
    for r in range(len(y0)):
        for i in range(members):
            y[i], left[i] = y0[r, i], reserves[r % len(reserves), i]
        noise = NOISE * _largest(y, members)
        j, depth, time = lost, 0, 0.0
        while time < np.inf:
            if j >= 0:
                left[j] = np.inf
                redundancy = _column(h[r % len(h)], factor, failed, depth, j, z)
                if redundancy == 0 and abs(y[j]) > noise:
                    break
                if redundancy > 0:
                    _add(y, -y[j] / redundancy, factor[depth])
                    depth = _push(factor, failed, depth, j, redundancy)
            j, step = -1, np.inf
            for i in range(members):
                size = abs(y[i] * stress[r % len(stress), i]) if abs(y[i]) > noise else 0.0
                rate[i] = size * size * size if exponent == 3 else size**exponent
                if rate[i] > 0 and left[i] < step * rate[i]:
                    j, step = i, max(left[i], 0.0) / rate[i]
            time += step
            if j >= 0:
                _add(left, -step, rate)
                _note(sequences[r], j, 1.0)
        times[r] = time
