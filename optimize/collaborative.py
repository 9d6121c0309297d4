"""Collaborative optimization as the deterministic stage of SORA (Meng et al. 2015).

The system level picks targets z for the design and the coupled outputs. Discipline k answers with
J_k(z) = min |z_k - z|^2 over its own copy z_k, subject to its own equations, bounds and shifted limit
states; dJ_k/dz = 2 (z - z_k). No coupled analysis is made, beyond the first guess of z.

Where the outputs follow the random variables, they differ between the means and each limit state's shifted
point, so z holds a set of them for each.

The system problem, min f(z) with every J_k(z) <= eps, has no multipliers as eps goes to 0, and a loose eps
is paid for in pf. So it is solved by the method of multipliers: minimize f + weight sum J_k(z + w_k), add
what is left of z - z_k to w_k, and repeat. That closes the mismatch with a moderate weight. The curvature
of J_k is twice the projector on the discipline's active normals, which preconditions each minimization.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
from scipy import optimize

from ..reliability.model import Array, ModelError
from .coupling import Coupling, Discipline
from .cycles import Stage
from .mma import typical
from .optimizers import Minimum, minimize
from .outcome import Iteration, Monitor, Options
from .program import Program

COMPATIBILITY = 1e-10  # on each J_k, with every variable measured by its own size
WEIGHT = 1000.0
ROUNDS = 25


@dataclass(frozen=True)
class _Targets:
    """The vector z: the design, then the outputs at the means (state 0) and at each further state."""

    program: Program
    coupling: Coupling
    points: Array
    count: int  # of outputs

    def state(self, slot: int) -> int:
        return slot + 1 if self.coupling.random else 0

    def places(self, state: int) -> Array:
        """Where z holds the design and the outputs of one state."""
        width = self.program.width
        return np.concatenate([np.arange(width), width + state * self.count + np.arange(self.count)])

    def cost(self, z: Array) -> tuple[float, Array]:
        found, gradient = self.coupling.at(z[self.places(0)]).cost(np.zeros(0)), np.zeros(len(z))
        gradient[self.places(0)] = found.gradient
        return found.value, gradient

    def conditions(self, z: Array, outputs: Array, slots: Array, shared: bool) -> tuple[Array, Array, Array]:
        """The mismatches of `outputs`, the limit states of `slots`, and with `shared` the constraints.

        Returns the values, which must be <= 0, their gradients, and which of them must be 0.
        """
        program, blocks = self.program, []
        for state in range(1 + len(self.points) * self.coupling.random):
            places = self.places(state)
            design = self.coupling.at(z[places])
            own = np.array([slot for slot in slots if self.state(slot) == state], int)
            ties = len(design.margins.names) - self.count + outputs if state else outputs[:0]
            if not state and (shared or len(outputs)):
                values, slopes = design.constraints()
                plain = np.arange(len(values) - self.count)
                rows = np.concatenate([len(plain) + outputs, plain if shared else plain[:0]])
                blocks.append((places, values[rows], slopes[rows], rows >= len(plain)))
            if len(own) + len(ties):
                at = self.points[np.concatenate([own, np.full(len(ties), state - 1)])]
                found = design.margins.gradients(
                    at, np.concatenate([program.slots.which[own], ties]), design=True
                )
                assert found.design is not None
                sign = np.concatenate([-program.slots.sign[own], np.ones(len(ties))])
                blocks.append(
                    (
                        places,
                        sign * found.values,
                        sign[:, None] * found.design,
                        np.arange(len(at)) >= len(own),
                    )
                )
        values = np.concatenate([np.zeros(0), *(block[1] for block in blocks)])
        jacobian, first = np.zeros((len(values), len(z))), 0
        for places, _, slopes, _ in blocks:
            jacobian[first : first + len(slopes), places] = slopes
            first += len(slopes)
        return values, jacobian, np.concatenate([np.zeros(0, bool), *(block[3] for block in blocks)])


class _Team:
    """One discipline's optimizer. It works on z divided by `unit`."""

    def __init__(
        self,
        targets: _Targets,
        discipline: Discipline,
        slots: Array,
        z: Array,
        unit: Array,
        bounds: tuple[Array, Array],
    ) -> None:
        self.unit, self.bounds = unit, bounds
        outputs = np.array(discipline.outputs, int)
        self.conditions = partial(
            targets.conditions, outputs=outputs, slots=slots, shared=not discipline.name
        )
        values, jacobian, self.equal = self.conditions(z)
        size = np.linalg.norm(jacobian * unit, axis=1)
        self.size = np.where(size > 0, size, 1.0)
        self._last = (z / unit, -values / self.size, -jacobian * unit / self.size[:, None])

    def _at(self, z: Array, part: int, rows: Array) -> Array:
        if not np.array_equal(z, self._last[0]):
            values, jacobian, _ = self.conditions(z * self.unit)
            self._last = (z.copy(), -values / self.size, -jacobian * self.unit / self.size[:, None])
        return np.ascontiguousarray(self._last[part][rows])

    def nearest(self, target: Array) -> tuple[Array, bool]:
        """Its own copy of z nearest to `target`, and whether that meets its conditions."""
        constraints = [
            {
                "type": kind,
                "fun": partial(self._at, part=1, rows=rows),
                "jac": partial(self._at, part=2, rows=rows),
            }
            for kind, rows in (("eq", self.equal), ("ineq", ~self.equal))
            if rows.any()
        ]
        found = optimize.minimize(
            lambda z: ((z - target) @ (z - target) / 2, z - target),
            np.clip(target, *self.bounds),
            jac=True,
            method="SLSQP",
            bounds=optimize.Bounds(*self.bounds),
            constraints=constraints,
            options={"ftol": 1e-11, "maxiter": 40},
        )
        values = self._at(found.x, 1, np.arange(len(self.size)))
        return found.x, bool((np.where(self.equal, np.abs(values), -values) < 1e-7).all())

    def curvature(self, target: Array) -> Array:
        """Half the Hessian of J_k at `target`, less the part from the curvature of its conditions."""
        answer, every = self.nearest(target)[0], np.arange(len(self.size))
        normals = self._at(answer, 2, self.equal | (self._at(answer, 1, every) < 1e-7))
        return np.asarray(np.linalg.pinv(normals, rcond=1e-8) @ normals)


def collaborative_stage(options: Options, monitor: Monitor) -> Stage:
    """The stage that `cycles` calls in the place of its optimizer."""
    return partial(_collaborate, options, monitor)


def _first_guess(targets: _Targets, start: Array) -> tuple[Array, Array]:
    """z from one coupled analysis, and the size of each of its entries."""
    program, coupling = targets.program, targets.coupling
    design = program.model.at(start)
    variables = design.margins.variables
    x = variables.means[None]
    if coupling.random and len(targets.points):
        x = np.vstack([x, variables.to_x(targets.points)])
    outputs = coupling.solve(start, x)
    if not np.isfinite(outputs).all():
        raise ModelError("the disciplines have no coupled solution at the design that a cycle starts from")
    cost = design.cost(np.zeros(0))
    unit = typical(start, cost.value, cost.gradient, program.low, program.high, 0.2)
    # An output is measured by its size, or by how far a move of the design pushes it.
    slopes = coupling.at(np.concatenate([start, outputs[0]])).constraints()[1][-targets.count :]
    pushes = np.abs(np.linalg.lstsq(slopes[:, len(start) :], slopes[:, : len(start)])[0]) @ unit
    reach = np.maximum(np.abs(outputs).max(axis=0), 0.3 * pushes)
    return np.concatenate([start, *outputs]), np.concatenate(
        [unit, np.tile(np.where(reach > 0, reach, 1), len(x))]
    )


def _system_minimum(
    system: Callable[[Array], tuple[float, Array]],
    start: Array,
    hessian: Array,
    low: Array,
    high: Array,
    reach: float,
    options: Options,
) -> tuple[Minimum, bool]:
    """Minimizes in coordinates in which `hessian` is the identity. Also says whether `reach` sufficed."""
    free, bounded = high > low, (high > low) & np.isfinite(low)
    sizes, axes = np.linalg.eigh(hessian[np.ix_(free, free)])
    basis = np.zeros((len(start), len(sizes)))
    basis[free] = axes / np.sqrt(sizes) @ axes.T

    def function(t: Array) -> tuple[float, Array, Array, Array]:
        z = start + basis @ t
        value, gradient = system(np.clip(z, low, high))
        excess = np.concatenate([(low - z)[bounded], (z - high)[bounded]])
        return value, gradient @ basis, excess, np.vstack([-basis[bounded], basis[bounded]])

    edge = np.full(len(sizes), reach)
    found = minimize(
        function,
        0 * edge,
        -edge,
        edge,
        optimizer=options.optimizer,
        tolerance=1e-5,
        seed=options.settings.seed,
    )
    return replace(found, x=np.clip(start + basis @ found.x, low, high)), bool(
        np.abs(found.x).max() < 0.99 * reach
    )


def _collaborate(
    options: Options, monitor: Monitor, program: Program, start: Array, points: Array
) -> Minimum:
    if program.model.coupling is None:
        raise ValueError("the method collaborative needs [disciplines] in the problem file")
    if program.model.risks:
        raise ValueError("the method collaborative cannot take pf(...) in the objective; use sora or auto")
    if program.at_means and len(points):
        raise ValueError("the method collaborative needs random variables; use deterministic")
    coupling, width = program.model.coupling(), program.width
    targets = _Targets(program, coupling, points, sum(len(d.outputs) for d in coupling.disciplines))
    z, unit = _first_guess(targets, start)
    low = np.concatenate([program.low, np.full(len(z) - width, -np.inf)]) / unit
    high = np.concatenate([program.high, np.full(len(z) - width, np.inf)]) / unit
    # Limit states of no discipline, and the deterministic constraints, make up one more, without a name.
    owned = {index for discipline in coupling.disciplines for index in discipline.limit_states}
    rest = Discipline("", (), tuple(set(map(int, program.slots.which)) - owned))
    teams = [
        _Team(targets, d, np.flatnonzero(np.isin(program.slots.which, d.limit_states)), z, unit, (low, high))
        for d in (*coupling.disciplines, rest)
    ]
    teams = [team for team in teams if len(team.size)]
    value, gradient = targets.cost(z)
    scale = float(np.linalg.norm(gradient * unit)) or abs(value) or 1.0
    z, shifts, weight = z / unit, np.zeros((len(teams), len(z))), WEIGHT

    def system(z: Array) -> tuple[float, Array]:
        value, gradient = targets.cost(z * unit)
        gaps = z + shifts - [team.nearest(z + shift)[0] for team, shift in zip(teams, shifts, strict=True)]
        return value / scale + weight * (gaps**2).sum(), gradient * unit / scale + 2 * weight * gaps.sum(
            axis=0
        )

    iterations, calls, mismatch, reach = 0, 0, np.inf, 3.0
    for _ in range(ROUNDS):
        bends = (2 * weight * team.curvature(z + shift) for team, shift in zip(teams, shifts, strict=True))
        found, inside = _system_minimum(system, z, sum(bends, np.eye(len(z))), low, high, reach, options)
        moved, z = program.change(z[:width] * unit[:width], found.x[:width] * unit[:width]), found.x
        iterations, calls = iterations + 1, calls + found.calls
        answers, met = zip(
            *(team.nearest(z + shift) for team, shift in zip(teams, shifts, strict=True)), strict=True
        )
        gaps, before = z - np.array(answers), mismatch
        mismatch, value = float((gaps**2).sum(axis=1).max()), targets.cost(z * unit)[0]
        monitor.step(Iteration(value, mismatch**0.5, moved, stage="collaborative"))
        if not inside:
            reach *= 3
            continue
        if mismatch <= COMPATIBILITY or weight > 1e7:
            break
        shifts += gaps
        if mismatch > 0.01 * before:
            weight, shifts = 5 * weight, shifts / 5
    feasible = all(met) and mismatch <= 100 * COMPATIBILITY
    x = np.clip((z * unit)[:width], program.low, program.high)
    return Minimum(
        x, value, np.array([mismatch]), np.zeros(1), found.converged and inside, feasible, iterations, calls
    )
