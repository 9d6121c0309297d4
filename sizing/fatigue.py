"""Collapse by fatigue as an output of a truss, with the damage carried from stage to stage."""

from collections.abc import Hashable
from dataclasses import dataclass

import numpy as np

from ..fem.truss_failure import MECHANISM, fatigue_rows
from ..reliability.model import Array, Gradients
from .collapse import Loaded, batches, on_threads, rows_of
from .fields import Structure

LONGEST = 1e30  # in service lives: that of a truss that never collapses


def without(h: Array, failed: Array, y: Array) -> tuple[Array, Array]:
    """Takes the members `failed[r]` out of row r of the state `y`: gives their slacks, and the new state."""
    rows = np.arange(len(y))[:, None]
    columns = h[rows % len(h), failed]
    block = np.take_along_axis(columns, failed[:, None, :], axis=2)
    slacks = np.linalg.solve(block, y[rows, failed][..., None])
    return slacks[..., 0], y - (slacks * columns).sum(axis=1)


@dataclass(frozen=True)
class Fatigue:
    """The log of the time to collapse over the service `life`, under the load ranges of one case.

    A member's "reserve" is the integral of (stress range)^exponent over time that breaks it.
    """

    case: int
    exponent: float
    life: float
    lost: int = -1
    index = 0

    @property
    def family(self) -> Hashable:
        return self

    def _follow(self, loaded: Loaded, steps: int) -> tuple[Array, Array]:
        y0, stress = np.ascontiguousarray(loaded.y0), loaded.root / loaded.elastic.areas
        reserves = loaded.structure.members["reserve"](loaded.x) / self.life
        times, sequences = np.empty(len(y0)), np.full((len(y0), steps), -1)

        def work(r: slice) -> None:
            data = rows_of(loaded.h, r), y0[r], rows_of(stress, r), rows_of(reserves, r)
            fatigue_rows(*data, float(self.exponent), self.lost, times[r], sequences[r])

        on_threads(work, len(y0))
        times[np.isnan(y0.sum(axis=1) + np.abs(reserves).sum(axis=1))] = np.nan
        return np.clip(times, 1 / LONGEST, LONGEST), sequences

    def values(self, structure: Structure, x: Array, indices: Array) -> Array:
        times = [self._follow(Loaded(structure, x[r], self.case, False), 0)[0] for r in batches(structure, x)]
        return np.asarray(np.log(np.concatenate(times))[:, None])

    def sequences(self, structure: Structure, x: Array, steps: int) -> Array:
        """The first breaks of each row, as `fem.truss_failure` numbers them; -1 past the last."""
        loaded = (Loaded(structure, x[r], self.case, False) for r in batches(structure, x))
        return np.concatenate([self._follow(batch, steps)[1] for batch in loaded])

    def gradients(self, structure: Structure, x: Array, indices: Array) -> Gradients:
        times, slopes = np.empty(len(x)), np.zeros(x.shape)
        for rows in batches(structure, x):
            loaded = Loaded(structure, x[rows], self.case, False)
            times[rows], sequences = self._follow(loaded, loaded.members)
            counts = np.where(
                (times[rows] > 1 / LONGEST) & (times[rows] < LONGEST), (sequences >= 0).sum(1), 0
            )
            for count in np.unique(counts[counts > 0]):
                same = np.flatnonzero(counts == count)
                for some in np.array_split(same, 1 + len(same) * count * loaded.members // 2_000_000):
                    batch = Loaded(structure, x[rows][some], self.case, False)
                    slopes[rows][some] = self._slopes(batch, sequences[some, :count] // 2)
        return Gradients(np.log(times), slopes / times[:, None])

    def _slopes(self, loaded: Loaded, order: Array) -> Array:
        """The derivatives of the time T, for rows whose members break in `order`.

        The stages' times solve G t = R, where G[r, q] is the rate at which the r-th member to break is worn
        in stage q <= r. So dT = mu . (dR - dG t), with G' mu = 1.
        """
        (count, stages), structure = order.shape, loaded.structure
        rows = np.arange(count)[:, None]
        gone = self.lost >= 0 and loaded.h[0, self.lost, self.lost] > MECHANISM
        failed = [np.hstack([np.full((count, int(gone)), self.lost), order[:, :q]]) for q in range(stages)]
        states = [without(loaded.h, members, loaded.y0) for members in failed]
        forces = np.stack([y[rows, order] for _, y in states], axis=2)
        areas = np.broadcast_to(loaded.elastic.areas, loaded.y0.shape)
        stress = (loaded.root / areas)[rows, order]
        wear = np.tril(np.abs(forces * stress[..., None]) ** self.exponent)
        reserves = np.broadcast_to(structure.members["reserve"](loaded.x), loaded.y0.shape)[rows, order]
        times = np.linalg.solve(wear, np.maximum(reserves, 0)[..., None] / self.life)
        mu = np.linalg.solve(wear.transpose(0, 2, 1), np.ones(times.shape))
        by_log_stress = -self.exponent * mu * wear * times.transpose(0, 2, 1)

        def spread(values: Array, members: Array) -> Array:
            full = np.zeros(loaded.y0.shape)
            full[rows, members] = values
            return full

        slopes = np.zeros(loaded.x.shape)
        structure.members["reserve"].pull(spread(mu[..., 0] * (reserves > 0) / self.life, order), slopes)
        structure.members["area"].pull(-spread(by_log_stress.sum(axis=2), order) / areas, slopes)
        by_force = by_log_stress / np.where(forces == 0, 1, forces)
        for q, (members, (slacks, _)) in enumerate(zip(failed, states, strict=True)):
            weights = spread(by_force[..., q], order)
            effect = (
                weights @ loaded.h[0] if len(loaded.h) == 1 else np.einsum("ri,rij->rj", weights, loaded.h)
            )
            weights -= spread(without(loaded.h, members, effect)[0], members)
            loaded.pull(weights, spread(slacks, members), np.ones(count), slopes)
        return slopes
