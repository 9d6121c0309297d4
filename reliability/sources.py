"""Common sources: Z_i = r_i . s + q_i e_i, so that the components are independent for a given s."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np

from .cubature import Integral, Rule, blocks, conditional_event, weighted_sums
from .diagram import Diagram, build_diagram
from .events import AtLeast, Component, Event, Not, substitute, walk
from .linear import correlation, density, principal_axes
from .model import Array
from .placement import find_modes, mixture_rules

MAX_SQUARED_LOADING = 0.9999
LATTICE_SOURCES = 2  # more sources than these get quasi-random points
_OWN = 1e-3  # a smaller part of its own leaves a component's probability a step


@dataclass(frozen=True)
class Sources:
    """A Dunnett-Sobel correlation: rho_ij = r_i . r_j off the diagonal."""

    loadings: Array  # r, (components, sources)
    residual: float = 0.0  # the largest error in a correlation
    leader: Array | None = None  # for each component, the first of those that have the same e_i

    @property
    def count(self) -> int:
        return int(self.loadings.shape[1])

    @property
    def spread(self) -> Array:
        """q, the deviation of each component's own part."""
        return np.asarray(np.sqrt(np.maximum(1 - np.square(self.loadings).sum(axis=1), 0.0)))


def _alternatives(event: Event, count: int) -> Array:
    """A number for each component, the same for those of which the event only asks whether any fails."""
    label = -1 - np.arange(count)
    uses = np.zeros(count, int)
    for number, gate in enumerate(part for part in walk(event) if isinstance(part, AtLeast)):
        for part in gate.events:
            if isinstance(inner := part.event if isinstance(part, Not) else part, Component):
                uses[inner.index] += 1
                if gate.k == (len(gate.events) if isinstance(part, Not) else 1):
                    label[inner.index] = number
    return np.where(uses == 1, label, -1 - np.arange(count))


def shared_variables(event: Event, alpha: Array, most: int) -> Sources | None:
    """The exact sources that can be read off: the span of the variables that several components use.

    A truss member's failure modes all use its strength. As long as they are alternatives, the weakest
    mode stands for the member once the sources are given, and its strength need not be a source.
    None if a component is left with no part of its own, or if more than `most` variables may be sources.
    """
    used = np.abs(alpha) > 1e-9
    users = used.sum(axis=0)
    shared = np.where(users > 1, alpha, 0.0)
    covered = np.square(alpha[:, users == 1]).sum(axis=1) > _OWN**2
    leader = np.arange(len(alpha))
    label = leader if covered.all() else _alternatives(event, len(alpha))
    for column in np.argsort(users, kind="stable") if not covered.all() else ():
        rows = np.flatnonzero(used[:, column])
        if 1 < len(rows) < len(alpha) and not covered[rows].any() and np.all(label[rows] == label[rows[0]]):
            theirs = np.ix_(rows, np.flatnonzero((used[rows].sum(axis=0) == users) & (users > 0)))
            axis = np.linalg.svd(alpha[theirs], full_matrices=False)[2][0]
            own = alpha[theirs] @ axis
            if np.all(own * np.sign(own[0]) > _OWN):
                shared[theirs] = alpha[theirs] - np.outer(own, axis)
                covered[rows], leader[rows] = True, rows[0]
    shared = shared[:, np.abs(shared).max(axis=0) > 1e-9]
    if not covered.all() or min(shared.shape) > most:
        return None
    return Sources(principal_axes(shared), 0.0, leader if len(set(leader)) < len(leader) else None)


def fit_sources(rho: Array, count: int) -> Sources:
    """The least-squares fit of `count` sources to the entries of `rho` off its diagonal.

    Principal-axis iteration: the diagonal is replaced by that of its best approximation of rank `count`.
    A small matrix tries Gauss-Newton steps on the diagonal; a large one converges fast without them.
    """
    m, small = len(rho), len(rho) <= 80
    off = rho - np.eye(m)
    basis = np.cos(np.outer(np.arange(m) + 0.5, np.arange(count + 4)) * np.pi / m)

    def project(diagonal: Array) -> tuple[float, Array, Array, Array]:
        nonlocal basis
        if small:
            values, vectors = np.linalg.eigh(off + np.diag(diagonal))
        else:
            basis = np.linalg.qr(off @ basis + diagonal[:, None] * basis)[0]
            values, vectors = np.linalg.eigh(basis.T @ (off @ basis + diagonal[:, None] * basis))
            vectors = basis @ vectors
        vectors = vectors[:, ::-1][:, :count]
        loadings = vectors * np.sqrt(np.maximum(values[::-1][:count], 0.0))
        misfit = np.square(diagonal).sum() - np.square(np.square(loadings).sum(axis=0)).sum()
        return misfit, diagonal, loadings, vectors

    def descend(start: Array) -> tuple[float, Array, Array, Array]:
        best = project(np.minimum(start, MAX_SQUARED_LOADING))
        for _ in range(40):
            _, diagonal, loadings, vectors = best
            change = np.minimum(np.square(loadings).sum(axis=1), MAX_SQUARED_LOADING) - diagonal
            if np.abs(change).max() < 1e-10:
                break
            trials = [diagonal + change]
            if small:
                curvature = np.square(np.eye(m) - vectors @ vectors.T) + 1e-6 * np.eye(m)
                trials.append(np.clip(diagonal + np.linalg.solve(curvature, change), 0, MAX_SQUARED_LOADING))
            best = min((project(trial) for trial in trials), key=lambda trial: trial[0])
        return best

    # The fit has local minima. The second start is each component's variance explained by the others.
    best = descend(np.abs(off).max(axis=1))
    if small and best[0] + np.square(off).sum() > 1e-12:
        other = descend(1 - 1 / np.diag(np.linalg.inv(rho + 1e-6 * np.eye(m))))
        best = min(best, other, key=lambda trial: trial[0] + 1e-12 * (trial is other))
    loadings = best[2]
    loadings /= np.sqrt(np.maximum(np.square(loadings).sum(axis=1) / MAX_SQUARED_LOADING, 1.0))[:, None]
    errors = np.abs(loadings @ loadings.T - off)
    np.fill_diagonal(errors, 0.0)
    return Sources(principal_axes(loadings), float(errors.max()))


def exact_sources(event: Event, alpha: Array) -> Sources | None:
    """The fewest sources found that give the correlations exactly and leave each component its own part.

    A Cholesky factor spreads a block of equally correlated variables over as many columns. The single
    source behind them shows only in the correlations, as a fit with no residual.
    """
    found = shared_variables(event, alpha, 64)
    if found is not None and found.count <= LATTICE_SOURCES:
        return found
    rho = correlation(alpha)
    most = min(len(alpha) - 1, LATTICE_SOURCES if len(alpha) < 12 else 4)
    if (np.abs(rho) > MAX_SQUARED_LOADING).sum() > len(rho):
        most = 0
    for count in range(1, min(most, found.count - 1 if found else most) + 1):
        if _could_fit(rho, count) and (fit := fit_sources(rho, count)).residual < 1e-7:
            return fit
    return found or shared_variables(event, alpha, len(alpha))


def _could_fit(rho: Array, count: int) -> bool:
    """A quick test: no block that misses the diagonal may have a rank above `count`."""
    if len(rho) < 2 * count + 2:
        return True
    block = rho[0::2, 1::2][:32, :32]
    return bool(np.linalg.svd(block, compute_uv=False)[count] < 1e-5)


def all_sources(alpha: Array) -> Sources | None:
    """Exact sources for any regular correlation matrix, with own parts as large as a scaling allows."""
    values, vectors = np.linalg.eigh(rho := correlation(alpha))
    if values[0] < 1e-6:
        return None
    own = 1 / (np.square(vectors) / values).sum(axis=1)  # each component's variance given all others
    own *= np.linalg.eigvalsh(rho / np.sqrt(np.outer(own, own)))[0]
    values, vectors = np.linalg.eigh(rho - np.diag(own))
    return Sources(principal_axes(vectors * np.sqrt(np.maximum(values, 0.0)), 1e-6))


def _integrand(diagram: Diagram, sources: Sources, beta: Array, s: Array) -> tuple[Array, Array, Array]:
    return conditional_event(diagram, beta[:, None] - sources.loadings @ s, sources.spread, sources.leader)


def _of_leaders(event: Event, diagram: Diagram, sources: Sources) -> Diagram:
    """The diagram in which each leader stands for its group."""
    if (leader := sources.leader) is None:
        return diagram
    led = substitute(event, lambda part: part if leader[part.index] == part.index else False)
    assert not isinstance(led, bool)
    return build_diagram(led)


def _describe(sources: Sources) -> str:
    if sources.count == 0:
        return "independent components"
    kind = "exact" if sources.residual < 1e-7 else "fitted"
    return f"{sources.count} {kind} common source{'s' * (sources.count > 1)}"


def lattice_rule(
    event: Event, diagram: Diagram, beta: Array, sources: Sources, budget: float
) -> tuple[Rule, Integral] | None:
    """The trapezoidal rule over a few sources, on the box that holds the event, and its result.

    On a smooth integrand that dies away the rule converges faster than any power of the spacing, and
    unlike Gauss-Hermite's it can follow a near-step far out in the tail. The error is the largest
    difference from the rules on every second point, so it overstates the true one by far.
    None if the sources are too many, or the integrand too steep for the `budget`.
    """
    # No step of a single component may fit between two points, where the error estimate would miss it.
    reach = np.linalg.norm(sources.loadings, axis=1)
    sharpness = float((reach / sources.spread).max())
    if sources.count > LATTICE_SOURCES or (8 * sharpness) ** sources.count * len(beta) > budget:
        return None
    diagram = _of_leaders(event, diagram, sources)
    k, width = sources.count, len(beta) + diagram.size // 4
    integrand = partial(_integrand, diagram, sources)

    def lattice(low: Array, high: Array, spacing: float) -> tuple[Array, Array]:
        ranges = [np.arange(np.floor(a / spacing), b / spacing + 1) for a, b in zip(low, high, strict=True)]
        steps = np.array(np.meshgrid(*ranges)).reshape(k, -1) if k else np.zeros((0, 1))
        weights = (spacing * density(spacing * steps)).prod(axis=0)
        halves = [2 * weights * (row % 2) for row in (*steps, steps.sum(axis=0))] if k else []
        return spacing * steps, np.array([weights, *halves])

    def rule(points: Array, weights: Array) -> Rule:
        def integrate(beta: Array) -> Integral:
            pf, gradient, joint = weighted_sums(partial(integrand, beta), points, weights, width)
            error = np.inf
            if pf[0] > 0:
                slopes = np.abs(gradient - gradient[:, :1]).sum(axis=0) / (
                    np.abs(gradient[:, 0]).sum() + pf[0]
                )
                error = max(np.abs(pf / pf[0] - 1).max(), slopes.max() / 20)
            return Integral(float(pf[0]), gradient[:, 0], joint[:, 0], float(error))

        return Rule(
            integrate,
            _describe(sources),
            points.shape[1] * width,
            1e-4 if sources.leader is None else Rule.step,
        )

    # Beyond a radius R lies a probability of exp(-R^2 / 2), so a first estimate says how far to look.
    radius, spacing = 9.0, 1.0 if k > 1 else 0.5
    while True:
        points, weights = lattice(np.full(k, -radius), np.full(k, radius), spacing)
        mass = weights[0] * np.concatenate([integrand(beta, block)[0] for block in blocks(points, width)])
        needed = np.sqrt(-2 * np.log(max(mass.sum(), 1e-300)) + 44)
        if needed <= radius or k == 0:
            break
        radius = min(needed + 0.5, 2 * radius)
    floor = 1e-11 * mass.max()
    if spacing * sharpness > 2:  # the scan can step over a narrow band, which a blurred event shows
        blurred = np.maximum(sources.spread, spacing * reach / 2)
        z = (beta[:, None] - sources.loadings @ block for block in blocks(points, width))
        mass += weights[0] * np.concatenate(
            [conditional_event(diagram, one, blurred, sources.leader)[0] for one in z]
        )
    held = points[:, mass >= floor]
    low, high = held.min(axis=1) - spacing, held.max(axis=1) + spacing
    spacing /= 2 ** max(1, np.ceil(np.log2(max(spacing * sharpness, 1.0))))
    best = None
    while k == 0 or np.prod((high - low) / spacing) * width <= budget:
        found = rule(*lattice(low, high, spacing))
        best = found, found.integrate(beta)
        # Within a group the weakest mode changes at a kink, where the rule converges more slowly.
        if k == 0 or best[1].error < (1e-4 if sources.leader is None else 5e-4):
            break
        spacing /= 2
    return best


def source_rules(event: Event, diagram: Diagram, beta: Array, sources: Sources) -> Callable[[int], Rule]:
    """Quasi-random rules over any number of sources."""
    diagram = _of_leaders(event, diagram, sources)
    mixture, _ = find_modes(diagram, beta, sources.loadings, sources.spread, sources.leader)
    width = len(beta) + diagram.size // 4
    return mixture_rules(partial(_integrand, diagram, sources), beta, mixture, width, _describe(sources))
