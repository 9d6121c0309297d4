"""Nonlinear programs with known minima, differentiated by the complex step."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np


@dataclass(frozen=True)
class Known:
    function: Callable
    start: np.ndarray
    low: np.ndarray
    high: np.ndarray
    minima: tuple[float, ...]


def differentiated(values):
    """The function of `minimize`, from one that lists the objective and then the constraints."""

    def function(x):
        rows = np.array([values(x + 1e-40j * axis) for axis in np.eye(len(x))])
        value, jacobian = rows[0].real, rows.imag.T / 1e-40
        return value[0], jacobian[0], value[1:], jacobian[1:]

    return function


def known(values, start, low, high, *minima):
    start = np.array(start, float)
    return Known(differentiated(values), start, low + 0 * start, high + 0 * start, minima)


def truss(nodes, members, groups, free, loads, tension, compression, sway):
    """The least weight under stress and displacement limits, with E = 1e4 and a density of 0.1."""
    nodes, members = np.array(nodes, float), np.array(members)
    chords = nodes[members[:, 1]] - nodes[members[:, 0]]
    lengths, rows = np.linalg.norm(chords, axis=1), np.arange(len(members))
    stretch = np.zeros((len(members), *nodes.shape))
    stretch[rows, members[:, 1]], stretch[rows, members[:, 0]] = chords, -chords
    strain = (stretch / lengths[:, None, None] ** 2)[:, :free].reshape(len(members), -1)
    share = np.eye(max(groups) + 1)[groups]
    limits = [(share @ (limit + np.zeros(share.shape[1])))[:, None] for limit in (tension, compression)]

    def function(x):
        stiffness = strain.T * (1e4 * lengths * (share @ x)) @ strain
        values, slopes = [], []
        for load in loads:
            u = np.linalg.solve(stiffness, np.ravel(load))
            du = -np.linalg.solve(stiffness, strain.T * (1e4 * lengths * (strain @ u)) @ share)
            axes = np.eye(len(u)) / sway
            reader = np.vstack([1e4 * strain / limits[0], -1e4 * strain / limits[1], axes, -axes])
            values.append(reader @ u - 1)
            slopes.append(reader @ du)
        weights = 0.1 * lengths @ share
        return weights @ x, weights, np.concatenate(values), np.vstack(slopes)

    return function


def ten_bar():
    nodes = [[720, 360], [720, 0], [360, 360], [360, 0], [0, 360], [0, 0]]
    members = [[4, 2], [2, 0], [5, 3], [3, 1], [2, 3], [0, 1], [4, 3], [5, 2], [2, 1], [3, 0]]
    function = truss(nodes, members, list(range(10)), 4, [[0, 0, 0, -100, 0, 0, 0, -100]], 25, 25, 2)
    return Known(function, np.full(10, 10.0), np.full(10, 0.1), np.full(10, 35.0), (5060.8537, 5076.67))


def tower():
    corners = [(-1, 1), (1, 1), (1, -1), (-1, -1)]
    nodes = [[-37.5, 0, 200], [37.5, 0, 200]]
    nodes += [[r * a, r * b, z] for r, z in ((37.5, 100), (100, 0)) for a, b in corners]
    ends = ["01", "03 12 04 15", "13 14 02 05", "25 34", "23 45", "29 56 38 47", "36 27 49 58", "59 26 37 48"]
    members = [[int(a), int(b)] for group in ends for a, b in group.split()]
    groups = [index for index, group in enumerate(ends) for _ in group.split()]
    loads = np.zeros((2, 6, 3))
    loads[0, :2] = [0, 20, -5], [0, -20, -5]
    loads[1, [0, 1, 2, 5]] = [1, 10, -5], [0, 10, -5], [0.5, 0, 0], [0.5, 0, 0]
    compression = np.array([35.092, 11.59, 17.305, 35.092, 35.092, 6.759, 6.959, 11.082])
    function = truss(nodes, members, groups, 6, loads, 40, compression, 0.35)
    return Known(function, np.full(8, 1.7), np.full(8, 0.01), np.full(8, 3.4), (545.1627,))


def girder(bays):
    """A cross-braced cantilever with 5 members and 36 constraints a bay. Its minimum is not known."""
    nodes = [[100 * (bays - i), 150 * j] for i in range(bays + 1) for j in (0, 1)]
    pairs = [(0, 1), (0, 2), (1, 3), (0, 3), (1, 2)]
    members = [[2 * i + a, 2 * i + b] for i in range(bays) for a, b in pairs]
    loads = np.zeros((2, 2 * bays, 2))
    loads[0, ::2, 1], loads[1, 1] = -10, [40, 15]
    function = truss(nodes, members, list(range(5 * bays)), 2 * bays, loads, 25, 15, 0.2 * bays**2)
    ones = np.ones(5 * bays)
    return Known(function, 10 * ones, 0.1 * ones, 100 * ones, ())


def _cantilever(x):
    return [0.0624 * x.sum(), np.array([61, 37, 19, 7, 1]) @ x**-3 - 1]


def _rosenbrock(x):
    return [100 * (x[1] - x[0] ** 2) ** 2 + (1 - x[0]) ** 2 + 1]


def _rosen_suzuki(x):
    a, b, c, d = x
    return [
        a * a + b * b + 2 * c * c + d * d - 5 * a - 5 * b - 21 * c + 7 * d,
        a * a + b * b + c * c + d * d + a - b + c - d - 8,
        a * a + 2 * b * b + c * c + 2 * d * d - a - d - 10,
        2 * a * a + b * b + c * c + 2 * a - b - d - 5,
    ]


def _spring(x):
    d, coil, turns = x
    return [
        (turns + 2) * coil * d * d,
        1 - coil**3 * turns / (71785 * d**4),
        (4 * coil**2 - d * coil) / (12566 * (coil * d**3 - d**4)) + 1 / (5108 * d * d) - 1,
        1 - 140.45 * d / (coil**2 * turns),
        (d + coil) / 1.5 - 1,
    ]


def _heat_exchangers(x):
    return [
        x[:3].sum(),
        0.0025 * (x[3] + x[5]) - 1,
        0.0025 * (x[4] + x[6] - x[3]) - 1,
        0.01 * (x[7] - x[4]) - 1,
        833.33252 * x[3] + 100 * x[0] - x[0] * x[5] - 83333.333,
        1250 * (x[4] - x[3]) + x[1] * (x[3] - x[6]),
        1250000 + x[2] * (x[4] - x[7]) - 2500 * x[4],
    ]


def _equality(x):
    """An equality as two inequalities, so that the feasible set has no interior."""
    return [x[0] + x[1], x @ x - 2, 2 - x @ x]


def _kink(x):
    gap = x[0] - 2 * x[1]
    return [gap * np.sign(gap.real) + (x[1] - 1) ** 2 + 1]


PROGRAMS = {
    "ten_bar": ten_bar(),
    "tower": tower(),
    "cantilever": known(_cantilever, [5] * 5, 1, 10, 1.339956),
    "wide_bounds": known(_cantilever, [5e5] * 5, 1e-3, 1e6, 1.339956),
    "rosenbrock": known(_rosenbrock, [-1.2, 1], -2, 2, 1),
    "bowl": known(lambda x: [(x[0] - 0.3) ** 2 + (x[0] + x[1]) ** 2 + 2, x[0] - 3], [4, 4], -5, 5, 2),
    "rosen_suzuki": known(_rosen_suzuki, [0] * 4, -10, 10, -44),
    "spring": known(_spring, [0.1, 0.8, 8], [0.05, 0.25, 2], [0.2, 1.3, 15], 0.01266523),
    "heat_exchangers": known(
        _heat_exchangers,
        [5e3, 5e3, 5e3, 200, 350, 150, 225, 425],
        [100, 1e3, 1e3] + [10] * 5,
        [1e4] * 3 + [1e3] * 5,
        7049.248,
    ),
    "equality": known(_equality, [0.5, -2], -3, 3, -2),
    "kink": known(_kink, [3, -2], -5, 5, 1),
}
