"""One design of a continuum as a `Model`."""

from collections.abc import Iterable, Iterator, Mapping
from functools import partial
from typing import Any

import numpy as np

from ..fem.continuum import Elasticity
from ..reliability.model import Array, Gradients, Indices, Mapper, serial
from . import responses
from .body import MASS_DENSITY, MODULUS, POISSON, THICKNESS, Response
from .equilibrium import Equilibrium, Workshop, solve
from .stage import Stage
from .stiffness import Remnant, Stiffness

# Each response is its value for inputs of 1, times these powers of the inputs.
POWERS = {
    "displacement": {MODULUS: -1, THICKNESS: -1},
    "compliance": {MODULUS: -1, THICKNESS: -1},
    "stress": {THICKNESS: -1},
    "volume": {THICKNESS: 1},
    "mass": {THICKNESS: 1, MASS_DENSITY: 1},
}
SOLVED = ("displacement", "compliance", "stress")
WORTH_SENDING = 5000  # cells; a smaller solve is quicker than its way to a worker
SAMPLES_KEPT = 8


class ContinuumModel:
    """The responses of one design as functions of the inputs. Nothing is solved until it is asked for.

    A relaxed stress is its aggregate times its entry in `scales`. Each design gradient of one leaves a row
    in `readings`, from which later scales are taken: the aggregate, the peak, and the inputs.
    """

    def __init__(
        self, workshop: Workshop, stage: Stage, density: Array, scales: Mapping[int, float], mapper: Mapper
    ) -> None:
        self.workshop, self.body, self.stage, self.density = workshop, workshop.body, stage, density
        self.scales, self.map = scales, mapper
        self.readings: dict[int, Array] = {}
        self._remnants: dict[tuple[int, ...], Remnant] = {}
        self._states: dict[tuple[bytes, tuple[int, ...]], Equilibrium] = {}
        # The loss of a patch that is no stiffer than the void changes nothing.
        void = 0.0 if stage.exact else stage.floor ** (1 / stage.penalty)
        self.matters = [bool(density[cells].max() > void) for cells in self.body.patches]

    def __getstate__(self) -> Mapping[str, Any]:
        return {**self.__dict__, "map": serial}

    @property
    def names(self) -> list[str]:
        return [response.name for response in self.body.responses]

    def values(self, x: Array, which: Indices) -> Array:
        asked = [self.body.responses[index] for index in which]
        found = np.full((len(x), len(asked)), np.nan)
        solved = [column for column, response in enumerate(asked) if response.kind in SOLVED]
        for column, response in enumerate(asked):
            if response.kind not in SOLVED:
                found[:, column] = self._geometric(response)[0]
        for shape, rows in self._alike(x) if solved else ():
            amplitudes = x[rows, self.body.first_load :]
            self._solve_elsewhere(shape, (asked[column] for column in solved))
            mixed = {case: amplitudes @ self.body.loading.mixing[case] for case in {r.case for r in asked}}
            for column in solved:
                response = asked[column]
                state = self.state(shape, response.lost, len(amplitudes))
                if state is not None:
                    found[rows, column] = responses.values(state, response, mixed[response.case])
        factors = {kind: _factor(x, kind) for kind in {response.kind for response in asked}}
        for column, (index, response) in enumerate(zip(which, asked, strict=True)):
            found[:, column] *= factors[response.kind] * self.scales.get(int(index), 1.0)
        return found

    def gradients(self, x: Array, which: Indices, design: bool = False) -> Gradients:
        values, inputs = np.full(len(x), np.nan), np.zeros(x.shape)
        in_density = np.zeros((len(x), len(self.density))) if design else None
        first = self.body.first_load
        if len(x) and not self.body.dear:
            asked = [self.body.responses[index] for index in which]
            self._solve_elsewhere(x[0, POISSON:first], (r for r in asked if r.kind in SOLVED))
        for row, index in enumerate(map(int, which)):
            response, point = self.body.responses[index], x[row]
            factor = float(_factor(point[None], response.kind)[0]) * self.scales.get(index, 1.0)
            if response.kind not in SOLVED:
                value, slope = self._geometric(response)
            else:
                state = self.state(point[POISSON:first], response.lost, 1)
                if state is None or not np.all(np.isfinite(point)):
                    inputs[row] = np.nan
                    continue
                mixing = self.body.loading.mixing[response.case]
                found = responses.slopes(state, response, point[first:] @ mixing, design)
                value, slope = found.value, found.density
                inputs[row, first:] = factor * (mixing @ found.coefficients)
                if found.shape is not None:
                    inputs[row, POISSON:first] = factor * found.shape
                if design and response.kind == "stress" and value > 0:
                    self.readings[index] = np.r_[np.array([value, found.peak]) / point[THICKNESS], point]
            values[row] = factor * value
            for column, power in POWERS.get(response.kind, {}).items():
                inputs[row, column] = power * values[row] / point[column] if point[column] > 0 else np.nan
            if in_density is not None and slope is not None:
                np.multiply(slope, factor, out=in_density[row])
        return Gradients(values, inputs, in_density)

    def state(self, shape: Array, lost: tuple[int, ...], loads: int) -> Equilibrium | None:
        """The equilibrium of one stiffness, if it has one. It will be asked about so many `loads`."""
        remnant = self.remnant(lost)
        key = shape.tobytes(), remnant.lost
        many = not self.body.dear or loads >= self.body.loading.size
        if key not in self._states:
            stiffness = Stiffness(remnant, shape)
            if not stiffness.defined:
                return None
            if len(self._states) >= len(self._remnants) + SAMPLES_KEPT:
                del self._states[next(iter(self._states))]
            self._states[key] = Equilibrium(self.workshop, stiffness, many)
        self._states[key].superposed |= many
        return self._states[key]

    def remnant(self, lost: tuple[int, ...]) -> Remnant:
        """What is left without the patches `lost`."""
        lost = tuple(patch for patch in lost if self.matters[patch])
        if lost not in self._remnants:
            self._remnants[lost] = Remnant(self.body, self.stage, self.density, lost)
        return self._remnants[lost]

    def _geometric(self, response: Response) -> tuple[float, Array | None]:
        """A response that takes no solve, with its gradient in the densities."""
        if response.kind == "carried":
            return (1.0 if self.remnant(response.lost).carried else -1.0), None
        volumes = self.body.domain.volumes
        whole = volumes.sum() if response.kind == "volume_fraction" else 1.0
        return float(np.sum(volumes * self.density) / whole), volumes / whole

    def _alike(self, x: Array) -> Iterator[tuple[Array, Array | slice]]:
        """The rows, in groups that share a stiffness matrix. Those with an undefined input are left out."""
        shapes = x[:, POISSON : self.body.first_load]
        finite = np.isfinite(x).all(axis=1)
        if len(x) and finite.all() and np.all(shapes == shapes[0]):
            yield shapes[0], slice(None)
            return
        groups: dict[bytes, list[int]] = {}
        for row in np.flatnonzero(finite).tolist():
            groups.setdefault(shapes[row].tobytes(), []).append(row)
        for rows in groups.values():
            yield shapes[rows[0]], np.array(rows)

    def _solve_elsewhere(self, shape: Array, asked: Iterable[Response]) -> None:
        """Hands the damaged states to the workers, if there are any and the solves are large enough."""
        if self.map is serial or self.body.dear or len(self.density) < WORTH_SENDING:
            return
        states = dict.fromkeys(self.state(shape, response.lost, 1) for response in asked)
        waiting = [state for state in states if state is not None and state.solved is None]
        if len(waiting) < 2 or not self.body.loading.size:
            return
        tasks = [
            (state.stiffness.moduli(), state.pattern_loads(), self.workshop.guess(state.stiffness, state.key))
            for state in waiting
        ]
        results = self.map(partial(_solve_task, waiting[0].elasticity, self.stage.tolerance), tasks)
        for state, (u, iterations) in zip(waiting, results, strict=True):
            state.solved = u
            self.workshop.record(state.stiffness, state.key, u, iterations)


def _solve_task(
    elasticity: Elasticity, tolerance: float, task: tuple[Array, Array, Array | None]
) -> tuple[Array, int]:
    u, solver = solve(elasticity, tolerance, *task)
    return u, solver.iterations


def _factor(x: Array, kind: str) -> Array:
    """How a response scales with the modulus, the thickness and the density; NaN unless they are positive."""
    factor = np.ones(len(x))
    for column, power in POWERS.get(kind, {}).items():
        positive = np.where(x[:, column] > 0, x[:, column], np.nan)
        factor = factor * positive if power > 0 else factor / positive
    return factor
