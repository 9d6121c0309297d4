"""The part of a linearised system that matters: no certain, negligible or repeated components."""

from dataclasses import dataclass

import numpy as np
from scipy.special import ndtr

from .diagram import build_diagram
from .events import AtLeast, Component, Event, Not, children, components, fold, margin, substitute
from .linear import LinearSystem, NotApplicable, correlation
from .model import Array

NEGLIGIBLE = 1e-7  # the share of the probability that all dropped components together may have
_SAME = 1e-9


@dataclass(frozen=True)
class Reduction:
    """An event on components 0, 1, ..., which stand for the rows `rows` of the full system."""

    event: Event | bool
    rows: Array
    source: Array  # for each row of the full system, the component that stands for it, or -1
    sign: Array  # -1 where it is that component's complement
    share: Array  # its part of that component's derivatives
    dropped: Array  # the rows taken to be in their likelier state
    beta: Array  # of the full system

    def neglected(self, beta: Array) -> float:
        """A bound on the change of probability from dropping components, at these betas."""
        side = np.where(self.beta[self.dropped] > 0, -1.0, 1.0)
        return float(ndtr(side * beta[self.dropped]).sum())

    def repeats_hold(self, beta: Array) -> bool:
        """Whether the components that were merged are still the same at these betas."""
        kept = self.source >= 0
        return bool(np.all(np.abs((self.sign * beta)[kept] - beta[self.rows][self.source[kept]]) <= _SAME))

    def expand(self, gradient: Array) -> Array:
        """A gradient for the full system."""
        kept = self.source >= 0
        full = np.zeros((*gradient.shape[1:], len(self.source)))
        full[..., kept] = gradient.T[..., self.source[kept]]
        return np.asarray(full * self.sign * self.share).T


def _rows_of(event: Event, system: LinearSystem) -> dict[int, int]:
    """The row of each limit state of `event`, after checking that the system describes them all."""
    position = {int(index): row for row, index in enumerate(system.indices)}
    if len(system.beta) != len(system.indices) or len(system.alpha) != len(system.indices):
        raise ValueError("a linear system needs one beta and one row of alpha for each index")
    indices = components(event)
    if missing := [index for index in indices if index not in position]:
        raise ValueError(f"the linear system lacks limit states {missing} of the event")
    rows = {index: position[index] for index in indices}
    beta, alpha = system.beta[list(rows.values())], system.alpha[list(rows.values())]
    lengths = np.linalg.norm(alpha[np.isfinite(beta)], axis=1)
    if np.isnan(beta).any() or not np.all(np.abs(lengths - 1) < 1e-4):
        raise ValueError("every component needs a beta that is a number and an alpha of length 1")
    return rows


def governing_beta(event: Event, system: LinearSystem) -> float:
    """The event's index if its components were fully correlated: a cheap first idea of it."""
    return float(margin(event, system.beta[None, :], _rows_of(event, system))[0])


def _shares(event: Event | bool, system: LinearSystem, leader: Array, sign: Array) -> Array:
    """How components with one plane divide its derivative: by how often each decides the event there.

    Two limit states can coincide at one design, such as a start with equal sizes, and yet play different
    parts. The sum is exact. For the split, the others count as independent on the plane.
    """
    share = 1 / np.bincount(leader)[leader]
    if isinstance(event, bool):
        return share
    try:
        diagram = build_diagram(event)
    except NotApplicable:
        return share
    rows = np.array(diagram.indices)
    planes, column = np.unique(leader[rows], return_inverse=True)
    rho = system.alpha[rows] @ system.alpha[planes].T
    z = (system.beta[rows, None] - rho * system.beta[planes]) / np.sqrt(np.maximum(1 - rho**2, 1e-16))
    z[np.arange(len(rows)), column] = 0.0
    decides = sign[rows] * diagram.derivatives(ndtr(-z), ndtr(z))[1][np.arange(len(rows)), column]
    total, size = np.bincount(column, decides)[column], np.bincount(column, np.abs(decides))[column]
    clear = np.abs(total) > 0.01 * size
    share[np.isin(leader, leader[rows[clear]])] = 0.0
    share[rows[clear]] = decides[clear] / total[clear]
    return share


def reduce_system(event: Event, system: LinearSystem, scale: float) -> Reduction:
    """Drops the components that cannot change a probability of size `scale`, and merges repeated ones.

    Each gate's likeliest parts come first, which gives the first cells of the diagram most of the mass.
    """
    position = _rows_of(event, system)
    beta = system.beta
    used = np.array(list(position.values()), int)
    used = used[np.argsort(-np.abs(beta[used]), kind="stable")]
    small = np.cumsum(ndtr(-np.abs(beta[used]))) <= NEGLIGIBLE * scale
    kept = np.sort(used[~small])
    leader, sign = np.arange(len(beta)), np.ones(len(beta))
    by_size = kept[np.argsort(np.abs(beta[kept]), kind="stable")]
    for run in np.split(by_size, 1 + np.flatnonzero(np.diff(np.abs(beta[by_size])) > _SAME / len(beta))):
        if len(run) > 1:
            rho = correlation(system.alpha[run])
            same = (np.abs(rho) > 1 - 1e-14) & (np.abs(beta[run, None] - np.sign(rho) * beta[run]) <= _SAME)
            first = same.argmax(axis=1)
            first = first[first]
            leader[run], sign[run] = run[first], np.sign(rho[np.arange(len(run)), first])
    leaves = {int(row): Component(int(row), "") for row in leader[kept]}

    def replace(component: Component) -> Event | bool:
        row = position[component.index]
        if leader[row] not in leaves:
            return bool(beta[row] <= 0)
        return leaves[leader[row]] if sign[row] > 0 else Not(leaves[leader[row]])

    def arrange(part: Event, inner: list[tuple[float, Event]]) -> tuple[float, Event]:
        if isinstance(part, Component):
            return beta[part.index], part
        if isinstance(part, Not):
            return -inner[0][0], part
        # Rounded, so that a symmetric design's near-ties do not reorder from one iteration to the next.
        inner = sorted(inner, key=lambda pair: round(pair[0] / 0.5 + 0.37))
        governing = inner[part.k - 1][0]
        # A wide gate goes last, so that the small ones decide which components are neighbours in the diagram.
        inner.sort(key=lambda pair: len(children(pair[1])) > 4)
        return governing, AtLeast(part.k, tuple(pair[1] for pair in inner))

    simple = substitute(event, replace)
    rows: list[int] = []
    if not isinstance(simple, bool):
        simple = fold(simple, arrange)[1]
        rows = components(simple)
        renamed = {row: Component(number, "") for number, row in enumerate(rows)}
        simple = substitute(simple, lambda component: renamed[component.index])
    number = np.full(len(beta), -1)
    number[rows] = np.arange(len(rows))
    share = np.ones(len(beta))
    if len(leaves) < len(kept):
        apart = {int(row): Component(int(row), "") for row in kept}
        unmerged = substitute(
            event, lambda part: apart.get(row := position[part.index], bool(beta[row] <= 0))
        )
        share = _shares(unmerged, system, leader, sign)
    return Reduction(simple, np.array(rows, int), number[leader], sign, share, used[small], np.array(beta))
