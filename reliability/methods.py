"""The probability of events by any method."""

from collections.abc import Mapping

from .approximations import APPROXIMATIONS, approximate
from .estimate import Estimate, Settings
from .events import Event
from .failure import Failure
from .margins import Margins
from .modes import Atlas
from .samplers import SAMPLERS, sampled
from .system import SYSTEM_METHODS

METHODS = (*SAMPLERS, *APPROXIMATIONS, *SYSTEM_METHODS, "b3")


def estimate(
    margins: Margins, event: Event, method: str = "auto", settings: Settings = Settings()
) -> Estimate:
    return estimate_all(margins, {"event": event}, method, settings)["event"]


def estimate_all(
    margins: Margins, events: Mapping[str, Event], method: str = "auto", settings: Settings = Settings()
) -> dict[str, Estimate]:
    found = {}
    for name, event in events.items():
        if margins.specialist and (own := margins.specialist(margins, event, method, settings)):
            found[name] = own
    rest = {name: event for name, event in events.items() if name not in found}
    if method in SAMPLERS and margins.size:
        atlas = Atlas(margins)
        found |= {
            name: sampled(Failure(margins, event), atlas, method, settings) for name, event in rest.items()
        }
    else:
        found |= approximate(margins, rest, method, settings)
    return {name: found[name] for name in events}


def simulate(margins: Margins, event: Event, settings: Settings = Settings()) -> Estimate:
    return sampled(Failure(margins, event), Atlas(margins), "auto", settings)
