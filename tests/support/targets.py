"""Design problems with probability targets, and their optima by means that share no code with the product."""

from dataclasses import replace

import numpy as np
from scipy.optimize import minimize
from scipy.special import ndtr, ndtri

from betaform.app.loading import load
from betaform.optimize import strategies
from betaform.optimize.outcome import Monitor, Options
from betaform.reliability.estimate import Settings
from support import CASES

# By case: the optimum by FORM, and that with the true probabilities on target.
OPTIMA = {
    "youn_choi": (6.72566, 6.7289),
    "youn_choi_nonlinear": (-1.72474, -1.7328),
    "aoues_product": (63.8829, 62.612),
    "wu_cantilever": (9.52025, 9.5203),
    "short_column": (216.712, 216.2),
    "speed_reducer": (3038.61, 3038.6),
    "column_buckling": (56859.6, 56859.6),
    "lee_jung_sine": (1.30383, 1.3259),
    "curved_parallel": (8.86161, 6.24188),
    "six_bar": (103.392, 103.392),
    "six_bar_truss": (137.30, 137.30),
    "engine": (-51.101, -51.101),
}
STANDARD = {"dist": "normal", "mean": 0, "std": 1}


def model_of(problem, *overrides):
    """The design model of a bundled case's name, or of a problem as a mapping."""
    return load(CASES / f"{problem}.toml" if isinstance(problem, str) else problem, overrides).model


def searched(model, method="auto", start=None, monitor=None, seed=0, **options):
    """A strategy's outcome before the check."""
    chosen = Options(method=method, settings=Settings(seed=(seed,)), **options)
    return strategies.search(model, chosen, monitor or Monitor(), start)


def solved(model, method="auto", start=None, seed=0, **options):
    chosen = Options(method=method, settings=Settings(seed=(seed,)), **options)
    return strategies.solve(model, chosen, Monitor(), start)


def with_margins(model, **changes):
    """The model with some of its limit states called rough, or with a budget."""

    def at(design):
        state = model.at(design)
        return replace(state, margins=replace(state.margins, **changes))

    return replace(model, at=at)


def in_the_plane(limit_states, cost, targets, events=None, low=0.2, high=12):
    """A problem in the sizes d1 and d2 and the standard normal u1 and u2."""
    return {
        "design": {name: {"low": low, "high": high} for name in ("d1", "d2")},
        "random": {"u1": STANDARD, "u2": STANDARD},
        "limit_states": limit_states,
        "events": events or {},
        "targets": {name: {"pf": pf} for name, pf in targets.items()},
        "optimize": {"minimize": cost},
    }


def above(height):
    """P(u2 > height(u1)), by the trapezoidal rule in u1."""
    u1 = np.linspace(-9, 9, 3601)
    return float(np.trapezoid(np.exp(-(u1**2) / 2) * ndtr(-height(u1)), u1) / np.sqrt(2 * np.pi))


def exact_optimum(cost, probability, pf, start, bounds):
    """The least cost with `probability(d)` <= `pf`, by SLSQP."""
    constraint = {"type": "ineq", "fun": lambda d: ndtri(pf) - ndtri(probability(d))}
    found = minimize(cost, start, method="SLSQP", bounds=bounds, constraints=constraint, tol=1e-9)
    assert found.success, found.message
    return found.fun
