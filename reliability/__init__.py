"""Probabilities of failure. Knows nothing of structures.

Each method is a function of Python callables and scipy.stats distributions: see `failure_probability`.
"""

from .distributions import marginal
from .estimate import Estimate
from .functions import (
    active_kriging,
    all_design_points,
    all_of,
    any_of,
    at_least,
    failure_probability,
    form,
    fosm,
    importance_sampling,
    inverse_form,
    latin_hypercube,
    monte_carlo,
    none_of,
    saddlepoint,
    sorm,
    subset_simulation,
)

__all__ = [
    "Estimate",
    "active_kriging",
    "all_design_points",
    "all_of",
    "any_of",
    "at_least",
    "failure_probability",
    "form",
    "fosm",
    "importance_sampling",
    "inverse_form",
    "latin_hypercube",
    "marginal",
    "monte_carlo",
    "none_of",
    "saddlepoint",
    "sorm",
    "subset_simulation",
]
