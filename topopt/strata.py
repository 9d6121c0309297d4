"""The total probability of an event under damage, by a simulation of each damaged state.

The states' probabilities are known, so only the event given each state is simulated. A sampler of the whole
event would have to find every rare loss by itself.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from ..reliability.estimate import Estimate, Settings
from ..reliability.events import Event
from ..reliability.margins import Margins
from ..reliability.methods import estimate_all, simulate

ROUGH_COV = 0.2  # enough for a state that adds next to nothing
LEAST_BUDGET = 100


@dataclass(frozen=True)
class Stratum:
    """A state of the part, its probability, and the event in it. Without one, the state counts as failure."""

    name: str
    weight: float
    event: Event | None


def stratified(margins: Margins, strata: Sequence[Stratum], settings: Settings) -> Estimate:
    """The sum over the strata. One with the share s of it is simulated to a c.o.v. of cov / sqrt(s).

    FORM gives the first shares. Strata that prove to hold more are simulated once more.
    """
    before = margins.tally.calls
    events = {stratum.name: stratum.event for stratum in strata if stratum.event is not None}
    certain = Estimate(1.0, "", cov=0.0, bounds=(1.0, 1.0))
    linear = estimate_all(margins, events, "form")
    found = [linear.get(stratum.name, certain) for stratum in strata]
    weights = np.array([stratum.weight for stratum in strata])
    for attempt in range(2):
        parts = weights * np.nan_to_num([estimate.pf for estimate in found], nan=1.0)
        for place, share in enumerate(parts / (parts.sum() or 1.0)):
            cov = min(settings.cov / math.sqrt(max(share, 1e-12)), max(ROUGH_COV, settings.cov))
            event, reached = strata[place].event, found[place].cov or 0.0
            if event is None or (attempt and (margins.budget or reached <= 1.5 * cov or cov >= ROUGH_COV)):
                continue
            settings.progress(f"simulating {strata[place].name}")
            budget = margins.budget and max(LEAST_BUDGET, int(share * margins.budget))
            calls = min(settings.max_calls, max(100_000, int(share * settings.max_calls)))
            own = replace(settings, seed=(*settings.seed, attempt, place), cov=cov, max_calls=calls)
            found[place] = simulate(replace(margins, budget=budget), event, own)
    return replace(_summed(strata, found, settings.cov), calls=margins.tally.calls - before)


def _summed(strata: Sequence[Stratum], found: Sequence[Estimate], cov: float) -> Estimate:
    weights = np.array([stratum.weight for stratum in strata])
    own = np.array([estimate.pf for estimate in found])
    parts = weights * own
    pf = float(parts.sum())
    error = math.hypot(*(parts * [estimate.cov or 0.0 for estimate in found]))
    ends = np.array([estimate.bounds or (estimate.pf,) * 2 for estimate in found])
    below, above = (math.hypot(*(weights * (end - own))) for end in ends.T)
    # A state that was hard to simulate matters only if it could hold a notable part of the sum.
    notable = [place for place, high in enumerate(weights * ends[:, 1]) if not high <= 0.01 * pf]
    if error <= cov * pf:  # then it is of no concern that a state fell short of its own c.o.v.
        notable = [place for place in notable if found[place].undefined or not found[place].converged]
    slopes = [w * e.sensitivity for w, e in zip(weights, found, strict=True) if e.sensitivity is not None]
    return Estimate(
        pf,
        "stratified",
        converged=all(found[place].converged for place in notable),
        cov=error / pf if pf > 0 else None,
        bounds=(max(pf - below, 0.0), min(pf + above, 1.0)),
        importance={s.name: float(p / pf) for s, p in zip(strata, parts, strict=True)} if pf > 0 else None,
        sensitivity=np.sum(slopes, axis=0) if slopes else None,
        undefined=float(weights @ [estimate.undefined for estimate in found]),
        reason="the event was simulated in the intact part and in each damaged state, and summed",
        warnings=tuple(
            f"{strata[place].name}: {text}" for place in notable for text in found[place].warnings
        ),
    )
