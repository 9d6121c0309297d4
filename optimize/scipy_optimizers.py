"""scipy's SLSQP, interior-point method and differential evolution, on a scaled problem."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from scipy import optimize

from ..reliability.model import Array
from .gcmma import gcmma
from .nonlinear import Minimum, NonlinearProgram, Point
from .stationary import stationary

ROUNDS = 6
UNDEFINED = 1e6  # stands for NaN among scaled values, so that a line search steps back


class _Scaled:
    """The program in its free variables, with sizes of about 1 at `centre`."""

    def __init__(self, program: NonlinearProgram, centre: Point) -> None:
        self.program, self.centre, self.free = program, centre, program.high > program.low
        self.unit, self.size = program.unit(centre, 0.05)[self.free], program.sizes(centre, 0.05)
        self.offset = np.where(np.arange(len(self.size)) == 0, centre.values, 0.0)
        self.start = centre.x[self.free] / self.unit
        self.bounds = (program.low[self.free] / self.unit, program.high[self.free] / self.unit)

    def point(self, z: Array) -> Point:
        x = self.centre.x.copy()
        x[self.free] = z * self.unit
        return self.program.at(x)

    def values(self, z: Array) -> Array:
        point = self.point(z)
        return (
            (point.values - self.offset) / self.size if point.finite else np.full(len(self.size), UNDEFINED)
        )

    def jacobian(self, z: Array) -> Array:
        point = self.point(z)
        jacobian = (point if point.finite else self.centre).jacobian
        # SLSQP reads a strided gradient as if it were contiguous.
        return np.ascontiguousarray(jacobian[:, self.free] * self.unit / self.size[:, None])


def local(program: NonlinearProgram, point: Point, max_iterations: int, optimizer: str) -> Minimum:
    """SLSQP or the interior-point method.

    Their tolerances are absolute, and sizes at a poor start say little. So they are started again, scaled
    afresh, until they end where they began; whether that is a minimum is then judged as for MMA.
    Neither seeks the least violation, so where they twice end infeasible, MMA takes over.
    """
    seen, multipliers = [point], np.zeros(len(point.values) - 1)
    for attempt in range(ROUNDS):
        scaled = _Scaled(program, point)
        z, found = (_slsqp if optimizer == "slsqp" else _interior_point)(
            scaled, min(max_iterations - program.iterations, max(max_iterations // 3, 50))
        )
        end = scaled.point(z)
        if not end.finite:
            break
        point, multipliers = end, found * scaled.size[0] / scaled.size[1:]
        seen.append(point)
        if program.violation(point) > 10 * program.tolerance and program.iterations < max_iterations:
            if attempt:
                return gcmma(program, point, max_iterations)
            continue
        ratio = program.sizes(point, 0.05) / scaled.size
        well_scaled = ratio[0] > 0.1 and program.violation(point) <= program.tolerance
        if (well_scaled or np.abs(z - scaled.start).max() < 1e-4) and stationary(program, point, seen):
            return program.result(point, multipliers, True)
        if program.iterations >= max_iterations:
            break
    return program.result(point, multipliers, False)


def _slsqp(scaled: _Scaled, iterations: int) -> tuple[Array, Array]:
    count = len(scaled.size) - 1
    constraint = {
        "type": "ineq",
        "fun": lambda z: -scaled.values(z)[1:],
        "jac": lambda z: -scaled.jacobian(z)[1:],
    }
    found = optimize.minimize(
        lambda z: scaled.values(z)[0],
        scaled.start,
        jac=lambda z: scaled.jacobian(z)[0],
        method="SLSQP",
        bounds=optimize.Bounds(*scaled.bounds),
        constraints=[constraint] if count else [],
        callback=lambda z: scaled.program.record(scaled.point(z)),
        options={"maxiter": iterations, "ftol": 1e-4 * scaled.program.tolerance},
    )
    return found.x, _multipliers(scaled, found.x)


def _interior_point(scaled: _Scaled, iterations: int) -> tuple[Array, Array]:
    def record(z: Array, state: Any) -> None:
        scaled.program.record(scaled.point(z))

    constraint = optimize.NonlinearConstraint(
        lambda z: scaled.values(z)[1:], -np.inf, 0, jac=lambda z: scaled.jacobian(z)[1:], hess=_Curvature()
    )
    low, high = scaled.bounds
    inset = 1e-3 * np.minimum(high - low, 1.0)
    tolerance = 1e-3 * scaled.program.tolerance
    found = optimize.minimize(
        lambda z: scaled.values(z)[0],
        np.clip(scaled.start, low + inset, high - inset),
        jac=lambda z: scaled.jacobian(z)[0],
        hess=_Curvature(),
        method="trust-constr",
        bounds=optimize.Bounds(low, high, keep_feasible=True),
        constraints=[constraint] if len(scaled.size) > 1 else [],
        callback=record,
        # Its test of the gradient ignores the barrier, and would stop well inside the feasible region.
        options={
            "maxiter": iterations,
            "gtol": 0,
            "sparse_jacobian": False,
            "factorization_method": "SVDFactorization",
            "xtol": 100 * tolerance,
            "barrier_tol": tolerance,
            "initial_barrier_parameter": 0.01,
        },
    )
    return found.x, _multipliers(scaled, found.x)


class _Curvature(optimize.SR1):  # type: ignore[misc]
    """scipy's SR1 update, which warns of a linear function, such as a mass; here that has no curvature."""

    def __init__(self) -> None:
        super().__init__(init_scale=1e-6)

    def update(self, delta_x: Array, delta_grad: Array) -> None:
        if delta_grad.any():
            super().update(delta_x, delta_grad)


def _multipliers(scaled: _Scaled, z: Array) -> Array:
    """The multipliers of the active constraints that best meet the KKT conditions at `z`."""
    values, jacobian = scaled.values(z), scaled.jacobian(z)
    active = values[1:] > -1e-4
    low, high = scaled.bounds
    axes = np.eye(len(z))
    normals = np.vstack([jacobian[1:][active], -axes[z < low + 1e-4], axes[z > high - 1e-4]])
    multipliers = np.zeros(len(active))
    if active.any():
        multipliers[active] = optimize.nnls(normals.T, -jacobian[0], maxiter=100 * len(normals))[0][
            : active.sum()
        ]
    return multipliers


def population(program: NonlinearProgram, start: Point, max_iterations: int, seed: Sequence[int]) -> Minimum:
    """Differential evolution over the whole box, which uses no gradient. MMA finishes its best member."""
    scaled = _Scaled(program, start)

    def record(intermediate_result: Any) -> None:
        program.record(scaled.point(intermediate_result.x))

    def energy(z: Array) -> float:
        # Any feasible member beats any infeasible one, and a call gives both figures at once.
        values = scaled.values(z)
        excess = np.maximum(values[1:], 0).sum()
        return float(UNDEFINED * (1 + excess) if excess > 0 else np.arcsinh(values[0]))

    found = optimize.differential_evolution(
        energy,
        optimize.Bounds(*scaled.bounds),
        strategy="randtobest1bin",
        maxiter=max(max_iterations // 2, 1),
        popsize=max(8, 30 // len(scaled.start)),
        tol=0,
        atol=1e-3,
        recombination=0.9,
        rng=np.random.default_rng(list(seed)),
        callback=record,
        polish=False,
        x0=np.clip(
            scaled.start, *(scaled.bounds + np.array([[1e-9], [-1e-9]]) * np.ptp(scaled.bounds, axis=0))
        ),
    )
    best = scaled.point(found.x)
    return gcmma(program, best if best.finite else start, max_iterations)
