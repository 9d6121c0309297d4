"""The whole search for a design: several starts and discrete sizes around one strategy, and one check."""

from dataclasses import replace
from functools import partial

from ..reliability.model import Array
from . import strategies
from .design import DesignModel
from .discrete import discrete_search
from .outcome import Monitor, Options, Outcome
from .starts import Search, from_many_starts


def optimize(
    model: DesignModel,
    options: Options,
    monitor: Monitor,
    start: Array | None = None,
    search: Search = strategies.search,
) -> Outcome:
    """The best design found, checked by simulation.

    `search` finds one unchecked optimum of continuous variables. Only the design that is returned is
    checked, since the best of many checks would be a lucky one.
    """
    if model.space.choices:
        search = partial(discrete_search, search)
    if options.starts > 1:
        found = from_many_starts(search, model, options, monitor, start)
    else:
        found = search(model, options, monitor, start)
    found = replace(found, search_calls=model.at(found.design).margins.tally.calls)
    return strategies.conclude(model, options, found)
