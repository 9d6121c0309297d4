"""Active learning: Kriging models that call the true limit states only where their sign is in doubt."""

from collections.abc import Sequence
from functools import partial

import numpy as np
from scipy.special import log_ndtr

from .callables import FunctionModel, margins_of, standard_variables
from .estimate import Settings
from .events import Component
from .failure import Failure
from .importance import around_sightings
from .inflation import explore_inflated
from .kriging import Kriging, Tuning, tune
from .margins import Margins
from .mixture import Gaussian, Standard, blend, mixture, stream
from .model import Array
from .subset import explore

MOST_POINTS = 400  # the cost of a Kriging model grows with their cube
POOL = 5000
SURE = 2.0  # deviations from zero at which a sign is believed


class Learner:
    """The points at which the limit states `which` are known, and a Kriging model of each."""

    def __init__(self, margins: Margins, which: Sequence[int]) -> None:
        self.margins, self.which = margins, list(which)
        self.u, self.g = np.zeros((0, margins.size)), np.zeros((0, len(which)))
        self._tunings: dict[int, Tuning] = {}
        self._models: dict[int, Kriging] = {}

    def _add(self, u: Array) -> None:
        self.u, self.g = np.vstack([self.u, u]), np.vstack([self.g, self.margins.values(u, self.which)])

    def _fit(self, which: Array, retune: bool) -> None:
        spaces = self._spaces(self.u)
        for index in which:
            g = self.g[:, self.which.index(index)]
            finite = np.isfinite(g)
            typical = float(np.median(np.abs(g[finite]))) if finite.any() else 1.0
            g = np.where(finite, g, np.where(g > 0, typical, -typical))  # NaN counts as failed
            if retune:
                self._tunings[index] = tune(spaces, g, self._tunings.get(index))
            self._models[index] = Kriging(spaces[self._tunings[index].space], g, self._tunings[index])

    def _spaces(self, u: Array) -> list[Array]:
        """Points in u, and in standardized x, where many limit states are nearly linear."""
        variables, origin = self.margins.variables, np.zeros((1, self.margins.size))
        if all(found.dist == "normal" for found in variables.marginals):
            return [u]
        spreads = variables.spreads(origin)
        x = (variables.to_x(u) - variables.to_x(origin)) / np.where(spreads > 0, spreads, 1)
        return [u, np.clip(x, -1e6, 1e6)]

    def _mean(self, index: int, u: Array) -> Array:
        space = self._tunings[index].space
        return self._models[index].mean(self._spaces(u)[space] if space else u)

    def surrogate(self) -> Margins:
        """The models' means, as limit states of u."""
        variables = standard_variables(self.margins.size)
        functions = {index: partial(self._mean, index) for index in self._models}
        return Margins(FunctionModel(self.margins.names, functions, variables), variables)

    def near_undefined(self, u: Array, which: Array) -> Array:
        """Whether the known point nearest each row gave NaN."""
        nearest = (2 * u @ self.u.T - (self.u**2).sum(axis=1)).argmax(axis=1)
        return np.asarray(np.isnan(self.g[nearest][:, [self.which.index(i) for i in which]]).any(axis=1))

    def _margins(self, failure: Failure, u: Array) -> tuple[Array, Array, Array]:
        """The event's margin: at the least, as predicted, and at the most."""
        spaces = self._spaces(u)
        found = [self._models[index].predict(spaces[self._tunings[index].space]) for index in failure.which]
        mean, deviation = np.transpose(found, (1, 2, 0))
        low, middle, high = (failure.margin(mean, slack=k * deviation) for k in (SURE, 0, -SURE))
        return low, middle, high

    def learn(self, failure: Failure, settings: Settings, limit: int) -> float:
        """Add at most `limit` points. Returns the probability whose sign stays in doubt, as a share of pf."""
        size, rng = failure.size, stream(settings.seed, 11)
        end = min(len(self.u) + limit, MOST_POINTS)
        if not len(self.u):
            count = min(max(12, 2 * size + 4), max(limit - 1, 1))
            spread = Standard(size, latin=True).draw(rng, count)[0] * max(1.5, 4 / np.sqrt(size))
            self._add(np.vstack([np.zeros(size), spread])[: max(limit, 1)])
        failure = failure.scaled_by(self.g[:, [self.which.index(index) for index in failure.which]])
        tolerance, calm = 2 * max(settings.cov, 0.005), 0
        while True:
            self._fit(failure.which, retune=True)
            u, log_weights = self._pool(failure, rng)
            weights = np.exp(log_weights - log_weights.max(initial=-np.inf))
            doubt, urgency = self._doubt(failure, u, weights)
            settings.progress(f"Kriging on {len(self.u)} points, {doubt:.1%} of pf in doubt")
            # Models from few points can be sure and wrong, so the calm must outlast further points.
            calm = calm + 1 if doubt <= tolerance else 0
            if calm == 3 or len(self.u) >= end:
                return doubt
            goal = min(end, len(self.u) + (2 if calm else max(4, len(self.u) // 4)))
            while len(self.u) < goal:
                batch = min(goal - len(self.u), 1 + len(self.u) // 25)
                self._add(
                    self._farthest(rng)
                    if (calm and len(self.u) + 1 == goal) or not len(u)
                    else _spread(u, urgency, batch)
                )
                self._fit(failure.which, retune=False)
                doubt, urgency = self._doubt(failure, u, weights)
                if doubt <= tolerance / 2 and not calm:
                    break

    def _farthest(self, rng: np.random.Generator) -> Array:
        """A point as far from the known ones as a plausible point can be."""
        size = self.margins.size
        u = rng.standard_normal((300, size))
        u *= np.sqrt(size + 16) / np.linalg.norm(u, axis=1, keepdims=True)
        return np.asarray(u[[((self.u**2).sum(axis=1) - 2 * u @ self.u.T).min(axis=1).argmax()]])

    def _pool(self, failure: Failure, rng: np.random.Generator) -> tuple[Array, Array]:
        """Weighted points of the domain in which the models allow that the event occurs."""
        allowed = margins_of(lambda u: self._margins(failure, u)[0], failure.size)
        possible = Failure(allowed, Component(0, "possible"))
        runs = [run(possible, rng, 500, 12_000, 1e-20) for run in (explore, explore_inflated)]
        density = around_sightings(runs)
        if density is None:
            return np.zeros((0, failure.size)), np.zeros(0)
        wide = mixture([Gaussian(np.zeros(failure.size), 1 + 2 / np.sqrt(failure.size))], [1])
        u, log_weights = blend((0.8, density), (0.2, wide)).draw(rng, POOL)
        kept = possible(u) <= 0
        return u[kept], log_weights[kept]

    def _doubt(self, failure: Failure, u: Array, weights: Array) -> tuple[float, Array]:
        """The share of pf in doubt, and how much each point would tell: ln P(its sign is wrong)."""
        if not len(u):
            return 0.0, np.zeros(0)
        low, middle, high = self._margins(failure, u)
        open_, failed = float(weights @ ((low <= 0) & (high > 0))), float(weights @ (middle <= 0))
        sureness = np.abs(middle) / np.maximum((high - low) / (2 * SURE), 1e-12 * np.abs(middle) + 1e-300)
        urgency = (
            log_ndtr(-sureness)
            + np.log(np.maximum(high - low, 1e-300))
            - (u * u).sum(axis=1) / 2 * min(1, 2 / failure.size)
        )
        return open_ / max(failed, 1e-3 * open_, 1e-300), urgency


def _spread(u: Array, urgency: Array, count: int) -> Array:
    """The most urgent points that are not near each other, so that a batch can run in parallel."""
    chosen, urgency = [], urgency.copy()
    for _ in range(count):
        chosen.append(int(urgency.argmax()))
        urgency += 4 * np.log(np.clip(np.linalg.norm(u - u[chosen[-1]], axis=1) / 2, 1e-30, 1))
    return u[chosen]
