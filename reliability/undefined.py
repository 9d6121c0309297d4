"""The probability that a model gives NaN, for the methods that do not sample it."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from .callables import margins_of
from .descent import directions
from .estimate import Settings
from .events import Component
from .failure import Failure
from .margins import Margins
from .model import Array, serial
from .modes import Atlas
from .simulation import simulation

MOST_AXES = 50


def undefined_nearby(margins: Margins, which: Sequence[int], radius: float) -> set[int]:
    """The limit states that give NaN at `radius` on an axis: where one variable alone is extreme."""
    size = margins.size
    axes = np.eye(size) if size <= MOST_AXES else directions(MOST_AXES, size) * np.sqrt(size) / 2.5
    g = margins.values(radius * np.concatenate([axes, -axes]), which)
    return {index for index, column in zip(which, g.T, strict=True) if np.isnan(column).any()}


def undefined_probability(margins: Margins, which: Sequence[int], settings: Settings) -> float:
    """The probability that any of these limit states is NaN, to about 5 %."""

    def defined(u: Array) -> Array:
        return np.where(np.isnan(margins.values(u, which)).any(axis=1), -1.0, 1.0)

    indicator = replace(margins_of(defined, margins.size), rough=frozenset({0}))
    failure, rough = Failure(indicator, Component(0, "defined")), replace(settings, cov=0.05, map=serial)
    return simulation(failure, Atlas(indicator), rough, min(200_000, settings.max_calls)).estimate.pf
