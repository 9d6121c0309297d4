"""The probability of events that hold the collapse of a truss, with their likeliest failure sequences."""

from collections import defaultdict
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from ..reliability import b3
from ..reliability.estimate import Estimate, Settings
from ..reliability.events import AtLeast, Component, Event, any_of, children, components
from ..reliability.margins import Margins
from ..reliability.mixture import stream
from ..reliability.model import Array
from ..reliability.pathwise import design_count
from ..reliability.sampling import allowance, conclude, plain, sample
from .collapse import Overload
from .fatigue import Fatigue
from .fields import Structure
from .stages import Stages
from .tail import Sample, Tail

Mode = Overload | Fatigue
Steps = tuple[Mode, tuple[int, ...]]  # a mode, and its events as `fem.truss_failure` numbers them

LISTED = 20  # sequences in a result
LONGEST = 12  # events of a listed sequence
SLOPED = 60  # paths from which B3's sensitivity is taken
FITTING = 5000  # points per step of the density's fit
UNSEEN = 200_000  # points that are tried where the fit has found no failure


@dataclass
class Modes:
    """What a truss knows about the limit states of its collapse. All are given by their indices."""

    structure: Structure
    places: Sequence[str]  # the names of the members, then of the watched displacements
    cases: Sequence[str]
    modes: dict[int, Mode] = field(default_factory=dict)
    ties: dict[int, int] = field(default_factory=dict)
    firsts: dict[int, Component] = field(default_factory=dict)  # the first failure of the same truss
    members: tuple[Event, ...] = ()  # the members' own events

    @property
    def probes(self) -> list[int]:
        return components(any_of(*self.members))

    def first_failure(self, event: Event) -> Event:
        """The event with the first failure of the same truss in the place of each collapse by overload."""
        if isinstance(event, AtLeast):
            return replace(event, events=tuple(map(self.first_failure, event.events)))
        return self.firsts.get(event.index, event) if isinstance(event, Component) else event

    def by_members(self, event: Event) -> Event:
        """The event with the failure of any member in the place of collapse, where that contains it."""
        if not isinstance(event, AtLeast):
            return event
        modes = [self.modes.get(index) for index in components(event)]
        intact = all(isinstance(mode, Overload) and mode.lost < 0 for mode in modes)
        if intact and self.structure.displacement_limit is None:
            return any_of(*self.members)
        return replace(event, events=tuple(map(self.by_members, event.events)))

    def concerns(self, event: Event) -> bool:
        return not self.modes.keys().isdisjoint(components(event))

    def is_union(self, event: Event) -> bool:
        """Whether the event is collapse alone, in any of some modes."""
        if isinstance(event, Component):
            return event.index in self.modes
        return isinstance(event, AtLeast) and event.k == 1 and all(map(self.is_union, children(event)))

    def tail(self, event: Event) -> Tail:
        return Tail(event, self.ties, self.probes if self.concerns(event) else ())

    def estimate(
        self, inputs: Margins, margins: Margins, event: Event, method: str, settings: Settings
    ) -> Estimate | None:
        """The `Specialist` of a truss whose `inputs` are given."""
        if method not in ("auto", "importance", "b3") or not margins.size or not self.concerns(event):
            return None
        if method == "b3" and self.is_union(event):
            return self.bound(inputs, event, settings)
        found = self.simulate(inputs, margins, event, settings)
        if method == "b3":
            warning = "B3 bounds collapse alone, so this event, which holds more, was simulated."
            return replace(found, warnings=(*found.warnings, warning))
        return found

    def simulate(self, inputs: Margins, margins: Margins, event: Event, settings: Settings) -> Estimate:
        """Importance sampling of the event-by-event analysis."""
        tail, rng, before = self.tail(event), stream(settings.seed, 1, 0), margins.tally.calls
        rows = int(np.clip(min(settings.max_calls, margins.budget or settings.max_calls) // 20, 50, FITTING))
        last, level = tail.reach(margins, rng, rows, None)
        failure, hits = last.failure, bool((last.margin <= 0).any())
        limit = max(allowance(margins, settings) - (margins.tally.calls - before), rows)
        limit = limit if hits else min(limit, UNSEEN)
        if last.probability(0.0) > 0.3 or last.probability(level) > 0.99:
            found = plain(failure, settings, limit)[0]
        else:
            unit = float(np.log(max(last.probability(level), 1e-300)))
            sums = sample(failure, tail.density(margins.size), settings, limit, least=2 * rows, level=unit)
            found = conclude(failure, sums, "importance", unit)
            if not sums.hits:  # the lowest level that was reached contains the event
                found = replace(found, bounds=(0.0, min(2 * last.probability(level), 60 / sums.rows)))
        found = replace(
            _judged(found, settings), reason="Event-by-event simulation, since collapse has jumps."
        )
        if found.pf > 0:
            rows = int(np.clip(4 / settings.cov**2, rows, min(limit, max(rows, 4_000_000 // margins.size))))
            last = tail.draw(margins, rng, min(rows, 100_000))
            found = self._told(found, event, self._sampled(inputs, last, found.pf))
        if settings.sensitivity:
            width = 0.6 if found.pf < 0.1 else 0.3
            trend = tail.trend(last, 0.0, width, 10_000, 5000) if found.pf > 0 else None
            slopes = (
                np.zeros(design_count(margins, int(failure.which[0])))
                if trend is None
                else found.pf * trend.gradient
            )
            found = replace(found, sensitivity=slopes)
        return replace(found, calls=margins.tally.calls - before)

    def _sampled(self, inputs: Margins, sample: Sample, pf: float) -> Iterable[tuple[Steps, float]]:
        """The sequence of each failed point, in the mode that decides it."""
        failed = np.flatnonzero((sample.margin <= 0) & np.isfinite(sample.margin))
        weights = sample.weights * pf / max(sample.probability(0.0), 1e-300)
        columns = sample.failure.deciding(sample.values[failed])[0]
        for column in np.unique(columns):
            rows = failed[(columns == column) & (sample.values[failed, column] <= 0)]
            if len(rows) and (mode := self.modes.get(int(sample.failure.which[column]))):
                x = inputs.model.values(inputs.variables.to_x(sample.u[rows]), range(len(inputs.names)))
                found = mode.sequences(self.structure, x, len(self.structure.truss.ends) + 1)
                for events, count, weight in zip(found, (found >= 0).sum(axis=1), weights[rows], strict=True):
                    yield (mode, tuple(events[:count].tolist())), weight

    def bound(self, inputs: Margins, event: Event, settings: Settings) -> Estimate:
        """B3. With a target in the settings, it stops as soon as the design is known to miss that."""
        target = settings.target
        modes, before = [self.modes[index] for index in components(event)], inputs.tally.calls
        kinds = [[mode for mode in modes if isinstance(mode, kind)] for kind in (Overload, Fatigue)]
        processes = [Stages(self.structure, inputs, kind) for kind in kinds if kind]
        results = [b3.branch_and_bound(process, target, settings.progress) for process in processes]
        lower, upper = max(r.lower for r in results), min(sum(r.upper for r in results), 1.0)
        found = [(p, branch) for p, r in zip(processes, results, strict=True) for branch in r.sequences]
        converged, warnings = all(r.converged for r in results), []
        if not converged and (target is None or lower <= target):
            warnings.append(
                f"B3 stopped after {sum(r.paths for r in results)} paths with the bounds {lower:.3g} and "
                f"{upper:.3g}: the sequences are too many. `auto` simulates them."
            )
        if len(results) > 1 and lower < b3.RATIO * upper:
            warnings.append(
                "B3 adds the probabilities of overload and of fatigue, which overlap: pf is an upper bound."
            )
        if kinds[0] and processes[0].mixed:
            warnings.append(
                "B3 forgets what has yielded when a brittle member breaks, so its bounds are approximate "
                "on this truss. `auto` follows the whole history."
            )
        details = {"paths": sum(r.paths for r in results)}
        estimate = Estimate(
            upper, "b3", converged, bounds=(lower, upper), warnings=tuple(warnings), details=details
        )
        estimate = self._told(estimate, event, ((p.steps(branch.path), branch.pf) for p, branch in found))
        # Open paths count too: without them, what passes from one order to another would not cancel.
        found += [(p, branch) for p, r in zip(processes, results, strict=True) for branch in r.unfinished]
        if settings.sensitivity and (slopes := _log_slopes(found)) is not None:
            estimate = replace(estimate, sensitivity=upper * slopes)
        return replace(estimate, calls=inputs.tally.calls - before)

    def _told(self, found: Estimate, event: Event, weighted: Iterable[tuple[Steps, float]]) -> Estimate:
        """With the likeliest sequences; for collapse alone, also with each member's part in it."""
        totals: dict[Steps, float] = defaultdict(float)
        shares = np.zeros(len(self.places))
        for (mode, events), weight in weighted:
            totals[mode, events[: LONGEST + 1]] += weight
            shares[[step // 2 for step in events]] += weight
        whole = sum(totals.values())
        ranked = sorted(totals.items(), key=lambda item: -item[1])[:LISTED]
        listed = [self._entry(*steps, pf) for steps, pf in ranked if pf > 1e-4 * whole]
        if self.is_union(event) and whole > 0:
            importance = {name: float(s / whole) for name, s in zip(self.places, shares, strict=True) if s}
            found = replace(found, importance=importance or None)
        return replace(found, details={**found.details, "sequences": listed})

    def _entry(self, mode: Mode, events: tuple[int, ...], pf: float) -> dict[str, Any]:
        ways = ("fatigue",) * 2 if isinstance(mode, Fatigue) else ("tension", "compression")
        shown, members = events[:LONGEST], len(self.structure.truss.ends)
        entry = {
            "members": [self.places[event // 2] for event in shown] + ["..."] * (shown != events),
            "pf": float(pf),
            "ways": [ways[event % 2] if event < 2 * members else "displacement" for event in shown],
        }
        if self.cases[mode.case]:
            entry["case"] = self.cases[mode.case]
        if mode.lost >= 0:
            entry["lost"] = self.places[mode.lost]
        return entry


def _judged(found: Estimate, settings: Settings) -> Estimate:
    """Says what is wrong with a simulation that fell short."""
    warnings = []
    assert found.bounds is not None
    if found.pf == 0 and found.bounds[1] > 1e-12:
        warnings.append(f"No point failed; pf is below {found.bounds[1]:.2g}.")
    short = found.pf > 0 and found.cov is not None and found.cov > 1.5 * settings.cov
    if short:
        warnings.append(f"The simulation ran out of points at a c.o.v. of {found.cov:.1%}.")
    return replace(found, warnings=tuple(warnings), converged=not (short and (found.cov or 0) > 0.25))


def _log_slopes(found: Sequence[tuple[Stages, b3.Branch]]) -> Array | None:
    """d log pf / d design, from the likeliest paths: all but 0.2 % of the probability, or `SLOPED` paths."""
    ranked = sorted((pair for pair in found if pair[1].path), key=lambda pair: -pair[1].pf)
    if not ranked:
        return None
    totals = np.cumsum([branch.pf for _, branch in ranked])
    last = min(int(np.searchsorted(totals, 0.998 * totals[-1])), SLOPED - 1)
    return np.asarray(sum(b3.sensitivity(*pair) for pair in ranked[: last + 1]) / totals[last])
