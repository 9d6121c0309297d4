"""Linear pin-jointed trusses, solved in batches, with adjoint gradients."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse

from .continuum import Array
from .truss_solver import Band, Factors, factor_each, factor_one

# A member of no area keeps this share of the largest, so that its strain stays defined.
TRACE = 1e-10


@dataclass(frozen=True, eq=False)
class Truss:
    """Which nodes the members join, and which axes the supports hold."""

    ends: Array  # (members, 2) nodes
    held: Array  # (nodes, dimension)

    @property
    def dimension(self) -> int:
        return int(self.held.shape[1])

    @cached_property
    def free(self) -> Array:
        """The unknowns, among the axes of all nodes."""
        return np.flatnonzero(~self.held.ravel())

    @cached_property
    def axes(self) -> Array:
        """The axes at each member's ends: (members, 2, dimension)."""
        return np.asarray(self.ends[:, :, None] * self.dimension + np.arange(self.dimension))

    @cached_property
    def incidence(self) -> sparse.csr_array:
        """Takes nodal vectors to their differences along the members: (members * dimension, axes)."""
        rows = np.tile(np.arange(self.axes[:, 0].size), 2)
        signs = np.repeat([-1.0, 1.0], self.axes[:, 0].size)
        columns = self.axes.transpose(1, 0, 2).ravel()
        return sparse.csr_array((signs, (rows, columns)), shape=(len(rows) // 2, self.held.size))

    @cached_property
    def band(self) -> Band:
        return Band.of(self.axes.reshape(len(self.ends), -1), self.held.ravel())

    def spans(self, nodal: Array) -> Array:
        """Second end less first: (rows, axes) to (rows, members, dimension)."""
        return np.asarray(nodal[:, self.axes[:, 1]] - nodal[:, self.axes[:, 0]])

    def gather(self, vectors: Array) -> Array:
        """The transpose of `spans`."""
        return np.asarray(vectors.reshape(len(vectors), -1) @ self.incidence)

    def compatibility(self, directions: Array) -> sparse.csr_array:
        """B, which takes the free displacements to elongations."""
        members = np.repeat(np.arange(len(self.ends)), self.dimension)
        along = sparse.csr_array((directions.ravel(), (members, np.arange(directions.size))))
        return (along @ self.incidence)[:, self.free]


@dataclass(frozen=True)
class Slopes:
    """The derivatives of one response per row."""

    points: Array  # (rows, axes)
    areas: Array  # (rows, members)
    moduli: Array  # (rows, members)
    loads: Array  # (rows, axes)


class Elastic:
    """A batch of trusses that differ in coordinates, areas and moduli.

    Each argument has one row per truss, or one row for all. The stiffnesses E A / L are kept as `scale`
    times `pattern`: where the rows differ only in scale, as with one random modulus, they share one
    factorization. A truss with a negative area or modulus, or that is a mechanism, gives NaN.
    """

    def __init__(self, truss: Truss, points: Array, areas: Array, moduli: Array) -> None:
        self.truss = truss
        spans = truss.spans(points)
        lengths = np.sqrt(np.einsum("rmd,rmd->rm", spans, spans))
        self.lengths = np.where(lengths > 0, lengths, np.nan)
        self.directions = spans / self.lengths[..., None]
        areas = np.where(areas == 0, TRACE * areas.max(axis=1, keepdims=True), areas)
        self.areas = np.where(areas > 0, areas, np.nan)
        self.moduli = np.where(moduli > 0, moduli, np.nan)
        self.stiffness = self.moduli * self.areas / self.lengths
        self.scale = self.stiffness.max(axis=1, keepdims=True)
        pattern = self.stiffness / self.scale
        self.shared = len(points) == 1 and (
            len(pattern) == 1 or bool((np.abs(pattern - pattern[0]) <= 1e-14 * pattern[0]).all())
        )
        self.pattern = pattern[:1] if self.shared else pattern

    @cached_property
    def _factors(self) -> Factors:
        truss = self.truss
        if not self.shared and truss.band.is_cheap:
            return truss.band.factor(self.directions, self.pattern)
        directions = np.broadcast_to(self.directions, (len(self.pattern), *self.directions.shape[1:]))
        each = [factor_one(truss.compatibility(c), k) for c, k in zip(directions, self.pattern, strict=True)]
        return each[0] if self.shared else factor_each(each)

    def solve_pattern(self, loads: Array) -> Array:
        """The displacements at a scale of 1: (rows, axes). A shared pattern takes any number of rows."""
        found = self._factors(loads[:, self.truss.free])
        displacements = np.zeros((len(found), loads.shape[1]))
        displacements[:, self.truss.free] = found
        return displacements

    def solve(self, loads: Array) -> Array:
        """The displacements under nodal loads: (rows, axes)."""
        return np.asarray(self.solve_pattern(loads) / self.scale)

    def elongations(self, displacements: Array) -> Array:
        return np.asarray(np.einsum("...d,...d->...", self.truss.spans(displacements), self.directions))

    def resultants(self, forces: Array) -> Array:
        """The nodal loads that member forces balance."""
        return self.truss.gather(forces[..., None] * self.directions)

    @cached_property
    def _basis(self) -> tuple[Array, Array]:
        """Q and R of W = sqrt(k) B for each pattern; of the identity where the truss is undefined."""
        truss, members = self.truss, np.arange(len(self.truss.ends))
        scaled = np.sqrt(self.pattern)[..., None] * self.directions
        w = np.zeros((len(scaled), len(members), truss.held.size))
        w[:, members[:, None], truss.axes[:, 0]] = -scaled
        w[:, members[:, None], truss.axes[:, 1]] = scaled
        w = w[:, :, truss.free]
        w[np.isnan(scaled).any(axis=(1, 2))] = np.eye(*w.shape[1:])
        return np.linalg.qr(w)

    @cached_property
    def self_stress(self) -> Array:
        """P = I - W (W' W)^-1 W', which projects on the states of self-stress: (patterns, members, members).

        In the scaled forces s = N / sqrt(k) and slacks q = sqrt(k) p, the truss is s = s0 - P q. P has no
        units, and P[j, j] is the redundancy of member j: 0 if the truss is a mechanism without it.
        """
        q = self._basis[0]
        return np.asarray(np.eye(q.shape[1]) - q @ q.transpose(0, 2, 1))

    @cached_property
    def slack_motion(self) -> Array:
        """The free displacements from a unit scaled slack, at a scale of 1: (patterns, members, unknowns)."""
        q, r = self._basis
        return np.asarray(np.linalg.solve(r, q.transpose(0, 2, 1)).transpose(0, 2, 1))

    def slopes(self, u: Array, on_forces: Array, on_nodes: Array, slack: Array | float = 0.0) -> Slopes:
        """The derivatives of the response a . N + l . u, with a = `on_forces` and l = `on_nodes`.

        The forces are N = k (B u - p), where the `slack` p is a plastic stretch or the gap of a broken
        member. With the adjoint K v = B' k a + l, the response changes by
        (a - B v) (N dk / k + k dB u) - N dB v + v df.
        """
        truss, c = self.truss, self.directions
        v = self.solve(self.resultants(self.stiffness * on_forces) + on_nodes)
        stretch, adjoint_stretch = self.elongations(u), self.elongations(v)
        forces = self.stiffness * (stretch - slack)
        excess = on_forces - adjoint_stretch
        by_log_stiffness = excess * forces
        # A member that turns changes B by the part of its ends' motion that is across it.
        across = truss.spans(u) - stretch[..., None] * c
        adjoint_across = truss.spans(v) - adjoint_stretch[..., None] * c
        by_span = (
            (self.stiffness * excess)[..., None] * across
            - forces[..., None] * adjoint_across
            - by_log_stiffness[..., None] * c
        ) / self.lengths[..., None]
        return Slopes(truss.gather(by_span), by_log_stiffness / self.areas, by_log_stiffness / self.moduli, v)
