"""Displacement, compliance and stress of an equilibrium, each with its adjoint.

All are for a modulus and a thickness of 1, as functions of the coefficients of the load patterns.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from ..fem.continuum import Array, Elasticity
from . import stress
from .body import FIELD, POISSON, Response
from .equilibrium import Equilibrium

NU_STEP = 1e-5


@dataclass(frozen=True)
class Slopes:
    """A response at one load, with its derivatives."""

    value: float
    coefficients: Array
    shape: Array | None  # in the inputs that shape the stiffness, if any of them can vary
    density: Array | None
    peak: float  # of a stress, the largest value that `value` aggregates; else `value`


@dataclass(frozen=True)
class _Adjoint:
    """A response R(u) linearized: the adjoint displacement solves K adjoint = dR/du."""

    value: float
    coefficients: Array | None  # the derivative in them, where superposition gives it with no adjoint
    solve: Callable[[], Array]
    load_factor: float = 1.0  # 2 for compliance, which also depends on the load directly
    peak: float | None = None
    cells: Array | None = None  # a stress depends directly on the material of these cells:
    relative: Array | None = None  # dR / d log(stress factor)
    stress_slopes: Array | None = None  # dR / d(stresses for a modulus of 1)


def values(state: Equilibrium, response: Response, coefficients: Array) -> Array:
    """The response for each row of coefficients."""
    found: Array
    if not state.superposed:
        found = np.array([_linearize(state, response, row, None).value for row in coefficients])
    elif response.kind == "displacement":
        found = coefficients @ _readings(state, response)
    elif response.kind == "compliance":
        found = np.einsum("rp,rp->r", coefficients @ _flexibility(state), coefficients)
    else:
        found = stress.norms(_deviators(state, response), coefficients, _power(state))
    return found


def slopes(state: Equilibrium, response: Response, coefficients: Array, design: bool) -> Slopes:
    """One adjoint solve at most, and one pass over the cells' energies if the stiffness can change."""
    body, stiffness = state.workshop.body, state.stiffness
    linear = _linearize(state, response, coefficients, response.name)
    peak = linear.value if linear.peak is None else linear.peak
    shaped = body.varying_nu or body.modes is not None or body.surface is not None
    if linear.coefficients is not None and not design and not shaped:
        return Slopes(linear.value, linear.coefficients, None, None, peak)

    adjoint = linear.solve()
    u = adjoint if response.kind == "compliance" else state.displacement(coefficients, response.name)
    in_loads = linear.coefficients
    if in_loads is None:
        in_loads = linear.load_factor * state.loading.work(adjoint, state.weight)
    in_moduli = state.elasticity.energies(adjoint, u)
    in_moduli = np.negative(in_moduli, out=in_moduli)

    in_shape = stiffness.shape_pullback(in_moduli) if shaped else None
    if in_shape is not None and body.modes is not None and linear.relative is not None:
        in_shape[FIELD - POISSON :] += body.modes[:, linear.cells] @ linear.relative
    if in_shape is not None and body.varying_nu:
        in_shape[0] = _nu_slope(state, linear, adjoint, u)

    in_density = stiffness.density_pullback(in_moduli) if design else None
    if in_density is not None:
        remnant = stiffness.remnant
        if state.weight is not None:
            sinking = body.domain.gather(adjoint @ state.loading.body_force(coefficients))
            in_density += linear.load_factor * sinking * remnant.heaviness()[1]
        if linear.relative is not None and linear.cells is not None:
            share, slope = remnant.stress_shares(linear.cells)
            in_density[linear.cells] += linear.relative * slope / share
        if remnant.lost or not remnant.gapless:
            in_density *= remnant.present
    return Slopes(linear.value, in_loads, in_shape, in_density, peak)


def _linearize(state: Equilibrium, response: Response, coefficients: Array, key: str | None) -> _Adjoint:
    if response.kind == "displacement":
        return _displacement(state, response, coefficients, key)
    if response.kind == "stress":
        return _stress(state, response, coefficients, key)
    if state.superposed:
        half = _flexibility(state) @ coefficients
    else:
        half = state.loading.work(state.displacement(coefficients, key), state.weight)
    return _Adjoint(float(half @ coefficients), 2 * half, lambda: state.displacement(coefficients, key), 2.0)


def _displacement(state: Equilibrium, response: Response, coefficients: Array, key: str | None) -> _Adjoint:
    nodes, shares = _probe(state, response)

    def solve() -> Array:
        # By reciprocity, a reading where a load acts has that load's solution as its adjoint.
        own = state.loading.coefficients(nodes, response.axis, shares) if state.superposed else None
        if own is not None:
            return state.displacement(own)
        # The adjoint is the same in every load case.
        return state.remember((response.region, response.axis), unit_load)

    def unit_load() -> Array:
        load = np.zeros(state.loading.held.shape)
        load[nodes, response.axis] = shares
        return state.solution(load, f"adjoint {response.name}")

    if state.superposed:
        readings = _readings(state, response)
        return _Adjoint(float(coefficients @ readings), readings, solve)
    return _Adjoint(state.displacement(coefficients, key)[nodes, response.axis] @ shares, None, solve)


def _cell_deviators(
    state: Equilibrium, response: Response, coefficients: Array, key: str | None
) -> tuple[Array, Array]:
    """The solid cells that a stress reads, and for each a vector whose length is its von Mises stress."""
    cells = _solid_cells(state, response)
    if state.superposed:
        return cells, np.tensordot(coefficients, _deviators(state, response), 1)
    stresses = state.elasticity.stresses(state.displacement(coefficients, key))[cells]
    return cells, stress.deviators(stresses) * state.stiffness.stress_factors(cells)[:, None]


def _stress(state: Equilibrium, response: Response, coefficients: Array, key: str | None) -> _Adjoint:
    cells, vectors = _cell_deviators(state, response, coefficients, key)
    lengths = np.linalg.norm(vectors, axis=1)
    value, weights = stress.aggregate(lengths, _power(state))
    in_vectors = vectors * np.divide(weights, lengths, out=np.zeros_like(lengths), where=lengths > 0)[:, None]
    in_stresses = stress.deviator_pullback(in_vectors * state.stiffness.stress_factors(cells)[:, None])

    def solve() -> Array:
        everywhere = np.zeros((len(state.stiffness.remnant.density), in_stresses.shape[1]))
        everywhere[cells] = in_stresses
        return state.solution(state.elasticity.stress_loads(everywhere), f"adjoint {response.name}")

    in_loads = np.tensordot(_deviators(state, response), in_vectors, 2) if state.superposed else None
    return _Adjoint(
        value, in_loads, solve, 1.0, lengths.max(initial=0), cells, weights * lengths, in_stresses
    )


def _nu_slope(state: Equilibrium, linear: _Adjoint, adjoint: Array, u: Array) -> float:
    """The derivative in Poisson's ratio. The elastic law is differenced, which takes no solve."""
    nu, moduli = state.stiffness.nu, state.stiffness.moduli()
    step = NU_STEP * min(0.5 - nu, 1 + nu)

    def lagrangian(elasticity: Elasticity) -> float:
        total = -moduli @ elasticity.energies(adjoint, u)
        if linear.stress_slopes is not None:
            total += np.vdot(linear.stress_slopes, elasticity.stresses(u)[linear.cells])
        return float(total)

    above, below = (lagrangian(state.workshop.elasticity(nu + move)) for move in (step, -step))
    return (above - below) / (2 * step)


def _probe(state: Equilibrium, response: Response) -> tuple[Array, Array]:
    """The nodes of a displacement and their weights. Nodes of absent cells do not count."""
    assert response.where is not None
    assert response.shares is not None
    remnant = state.stiffness.remnant
    if remnant.gapless:
        return response.where, response.shares
    there = remnant.nodes[response.where]
    return response.where[there], response.shares[there] / response.shares[there].sum()


def _readings(state: Equilibrium, response: Response) -> Array:
    nodes, shares = _probe(state, response)
    readings: Array = state.patterns[:, nodes, response.axis] @ shares
    return readings


def _flexibility(state: Equilibrium) -> Array:
    def compute() -> Array:
        work = np.array([state.loading.work(u, state.weight) for u in state.patterns])
        work = work.reshape(state.loading.size, state.loading.size)
        return np.asarray((work + work.T) / 2)

    return state.remember("flexibility", compute)


def _solid_cells(state: Equilibrium, response: Response) -> Array:
    assert response.where is not None
    cells: Array = response.where[state.stiffness.remnant.density[response.where] > 0]
    return cells


def _deviators(state: Equilibrium, response: Response) -> Array:
    """The stress of each pattern in the response's solid cells: (patterns, cells, components)."""

    def compute() -> Array:
        cells = _solid_cells(state, response)
        found = np.empty((state.loading.size, len(cells), 3 if state.loading.domain.dimension == 2 else 5))
        for row, u in zip(found, state.patterns, strict=True):
            row[:] = stress.deviators(state.elasticity.stresses(u)[cells])
        found *= state.stiffness.stress_factors(cells)[:, None]
        return found

    return state.remember(("deviators", response.region), compute)


def _power(state: Equilibrium) -> float:
    stage = state.stiffness.remnant.stage
    return np.inf if stage.exact else stress.exponent(stage.progress)
