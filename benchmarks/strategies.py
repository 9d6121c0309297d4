"""The design strategies on the standard problems: cost, true probability and model calls."""

import time

from betaform.app import load
from betaform.optimize.outcome import Monitor, Options
from betaform.optimize.strategies import solve

from .measure import CASES, table

METHODS = ("single-loop", "sora", "pma", "ria", "subset-sora", "auto")
PROBLEMS = (
    "youn_choi",
    "youn_choi_nonlinear",
    "aoues_product",
    "wu_cantilever",
    "short_column",
    "speed_reducer",
    "column_buckling",
    "lee_jung_sine",
    "curved_parallel",
    "six_bar",
    "six_bar_truss",
    "engine",
)
ESTIMATORS = {
    "curved_parallel": ("msr", "joint-point", "auto"),
    "six_bar": ("msr", "cut-set-sum", "lp-bounds"),
    "engine": ("msr", "ditlevsen", "first-order-bound"),
    "lee_jung_sine": ("fosm", "form", "sorm", "mc"),
}
COLUMNS = ["objective", "true pf / target", "calls before the check", "status", "seconds"]


def figures(name, **options):
    """The true pf is the check's, of the target that is nearest to failing; its c.o.v. is 1 %."""
    problem = load(CASES / f"{name}.toml")
    began = time.perf_counter()
    outcome = solve(problem.model, Options(**options), Monitor())
    seconds = time.perf_counter() - began
    ratio = max(outcome.verdicts[target.name].check.pf / target.pf for target in problem.targets)
    objective = -outcome.cost if problem.document.optimize.maximize else outcome.cost
    return [f"{objective:.6g}", f"{ratio:.2f}", f"{outcome.search_calls:,}", outcome.status, seconds]


def main():
    table(
        ["problem", "method", *COLUMNS],
        ([name, method, *figures(name, method=method)] for name in PROBLEMS for method in METHODS),
    )
    print("\nInside SORA:\n")
    table(
        ["problem", "--reliability", *COLUMNS],
        (
            [name, estimator, *figures(name, method="sora", reliability=estimator)]
            for name, estimators in ESTIMATORS.items()
            for estimator in estimators
        ),
    )
