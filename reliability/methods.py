"""The probability of events, by any method."""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from .approximations import APPROXIMATIONS, approximate
from .description import is_member, nearest_first, with_design_points
from .estimate import Estimate, Settings
from .events import Event, components
from .failure import Failure
from .margins import Margins
from .modes import Atlas
from .pathwise import design_count
from .preparation import NEGLIGIBLE
from .samplers import MINOR, SAMPLERS, judged, sampled
from .sampling import conclude, sums_of
from .survey import survey
from .system import SYSTEM_METHODS

METHODS = (*SAMPLERS, "kriging", *APPROXIMATIONS, *SYSTEM_METHODS, "b3")
AMPLE = 30_000  # a budget that is enough to explore the true model
DEFAULTS = Settings()


def estimate(margins: Margins, event: Event, method: str = "auto", settings: Settings = DEFAULTS) -> Estimate:
    """The probability of `event` by one of `METHODS`."""
    return estimate_all(margins, {"": event}, method, settings)[""]


def simulate(margins: Margins, event: Event, settings: Settings = DEFAULTS) -> Estimate:
    """The probability of `event` by a cross-checked simulation of the true limit states."""
    own = margins.specialist(margins, event, "simulate", settings) if margins.specialist else None
    return _with_undefined(own or _general(margins, {"": event}, "auto", settings)[""])


def estimate_all(
    margins: Margins, events: Mapping[str, Event], method: str = "auto", settings: Settings = DEFAULTS
) -> dict[str, Estimate]:
    """The probabilities of several events, which share their design points and surrogates.

    A method that has nothing of its own for an event takes the nearest one: FORM for a single limit state
    under a system method, MSR for a system under a component method, and both where `b3` finds no sequences.
    """
    if method not in METHODS:
        raise ValueError(f"unknown method {method!r}; the choices are {', '.join(METHODS)}")
    found = {}
    for name, event in events.items():
        if margins.specialist and (own := margins.specialist(margins, event, method, settings)):
            found[name] = own
    rest = {name: event for name, event in events.items() if name not in found}
    if rest:
        found |= _general(margins, rest, "form" if method == "b3" else method, settings)
    return {name: _with_undefined(found[name]) for name in events}


def _general(
    margins: Margins, events: Mapping[str, Event], method: str, settings: Settings
) -> dict[str, Estimate]:
    if not margins.size:
        return {name: _certain(Failure(margins, event), method, settings) for name, event in events.items()}
    dear = margins.budget is not None and margins.budget < AMPLE
    if method == "kriging" or (dear and method in ("auto", "importance")):
        from .dear import by_surrogate  # it needs scipy.optimize, which is slow to import

        return by_surrogate(margins, events, method, settings)
    if method in SAMPLERS:
        return _simulated(margins, events, method, settings)
    return approximate(margins, events, method, settings)


def _simulated(
    margins: Margins, events: Mapping[str, Event], method: str, settings: Settings
) -> dict[str, Estimate]:
    atlas, before = Atlas(margins), margins.tally.calls
    found = survey(atlas, events, settings) if method == "auto" else {}
    share = (margins.tally.calls - before) // max(len(found), 1)
    found = {name: replace(result, calls=share) for name, result in found.items()}
    parts = {name: set(components(event)) for name, event in events.items()}
    rest = sorted((name for name in events if name not in found), key=lambda name: -len(parts[name]))
    for number, name in enumerate(rest):
        settings.progress(f"{name or 'the event'}: {method}")
        before, own = margins.tally.calls, settings
        if number and is_member(events[name]):  # the members share one allowance
            own = replace(
                settings, max_calls=min(settings.max_calls, max(settings.max_calls // len(rest), 200_000))
            )
        result = sampled(Failure(margins, events[name]), atlas, method, own)
        found[name] = replace(result, calls=margins.tally.calls - before)
    minor = max(MINOR * max(result.pf for result in found.values()), NEGLIGIBLE * (len(events) > 1))
    for name in rest:
        found[name] = judged(
            found[name], settings, margins.budget is not None, minor * is_member(events[name])
        )
    guided, modes = method in ("auto", "importance"), {}
    members = {name: parts[name] for name, event in events.items() if is_member(event)}
    if not guided and margins.budget is None:
        atlas.points(sorted(set().union(*members.values()) - margins.rough))  # in one batch
        modes = {
            name: nearest_first(atlas.points(sorted(which - margins.rough)))
            for name, which in members.items()
        }
    for name, which in members.items() if guided else ():
        leading = nearest_first(own[0] for own in atlas.modes(sorted(which)) if own)
        modes[name] = atlas.modes([leading[0].index])[0] if leading else []
    return with_design_points(margins, found, modes)


def _certain(failure: Failure, method: str, settings: Settings) -> Estimate:
    """With no random variable, an event occurs or it does not."""
    u = np.zeros((1, 0))
    found = conclude(failure, sums_of(failure, u, failure.values(u)), method)
    count = design_count(failure.margins, int(failure.which[0])) if settings.sensitivity else 0
    sensitivity = np.zeros(count) if count else None
    reason = "there is no random variable"
    return replace(
        found, cov=None, bounds=(found.pf, found.pf), sensitivity=sensitivity, calls=1, reason=reason
    )


def _with_undefined(found: Estimate) -> Estimate:
    if not found.undefined or any("NaN" in warning for warning in found.warnings):
        return found
    warning = (
        f"the model is undefined (NaN) with a probability of {found.undefined:.3g}; "
        f"those points count as failed, and make up {min(1.0, found.undefined / (found.pf or 1)):.1%} of pf"
    )
    return replace(found, warnings=(*found.warnings, warning))
