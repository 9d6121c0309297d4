"""System probabilities: MSR on large events, every method on five components, and OpenTURNS's SystemFORM."""

import itertools

import numpy as np
from scipy import integrate, stats

from betaform.app import load
from betaform.reliability.estimate import Settings
from betaform.reliability.events import AtLeast, Component, all_of, any_of
from betaform.reliability.linear import LinearSystem
from betaform.reliability.methods import estimate
from betaform.reliability.system import LINEAR_METHODS, system_probability

from .measure import seconds, table

# k, components, correlation, beta
EQUAL = ((2, 100, 0.5, 3.5), (1, 1000, 0.5, 4.5), (50, 50, 0.5, 3.5), (7, 40, 0.9, 3.0))


def components(count):
    return tuple(Component(index, f"g{index}") for index in range(count))


def quadrature(k, count, rho, beta):
    """P(at least k of equally correlated components), by adaptive quadrature over their one source."""

    def integrand(s):
        fail = stats.norm.sf((beta - np.sqrt(rho) * s) / np.sqrt(1 - rho))
        return stats.binom.sf(k - 1, count, fail) * stats.norm.pdf(s)

    return integrate.quad(integrand, -8, 15, points=range(-4, 12), epsabs=0, epsrel=1e-10, limit=200)[0]


def equally_correlated(k, count, rho, beta):
    """The alphas are rows of a Cholesky factor, so MSR has to find the source. Importance is included."""
    event = AtLeast(k, components(count))
    system = LinearSystem(
        range(count), np.full(count, beta), np.linalg.cholesky(rho + (1 - rho) * np.eye(count))
    )
    pf = system_probability(event, system).pf
    error = abs(pf / quadrature(k, count, rho, beta) - 1)
    return [
        f"{k} of {count}",
        rho,
        beta,
        pf,
        f"{error:.0e}",
        seconds(lambda: system_probability(event, system), 3),
    ]


def random_matrices(count, rank, k, trials=10):
    """The largest difference from Genz's method and the largest error that MSR reported, in per cent."""
    rng, event, rows = np.random.default_rng(count + rank + k), AtLeast(k, components(count)), []
    for _ in range(trials):
        alpha = rng.normal(rng.uniform(0, 1.5), 1, (count, rank))
        alpha /= np.linalg.norm(alpha, axis=1, keepdims=True)
        system = LinearSystem(range(count), rng.uniform(2.5, 3.5, count), alpha)
        ours, genz = (system_probability(event, system, name, importance=False) for name in ("msr", "genz"))
        rows.append(
            (abs(ours.pf / genz.pf - 1) if genz.pf else ours.pf, ours.error, "Genz" in ours.integration)
        )
    difference, error, _ = np.max(rows, axis=0)
    return [
        f"{k} of {count}",
        rank,
        100 * difference,
        100 * error,
        f"{sum(row[2] for row in rows)} of {trials}",
    ]


def five_components():
    """Each method's error in per cent on the appendix of Nguyen, Song and Paulino (2010)."""
    rho = np.full((5, 5), 0.9)
    rho[0, 1:] = rho[1:, 0] = 0.89, 0.88, 0.87, 0.86
    np.fill_diagonal(rho, 1)
    system, e = LinearSystem(range(5), np.full(5, 3.0), np.linalg.cholesky(rho)), components(5)
    links = all_of(any_of(*e[:3]), any_of(*e[1:4]), any_of(*e[2:]))
    events = ((any_of(*e), 3.5260e-3), (all_of(*e), 0.23219e-3), (links, 1.7417e-3))
    for method in LINEAR_METHODS:
        found = [(system_probability(event, system, method), exact) for event, exact in events]
        cells = (
            " to ".join(f"{100 * (pf / exact - 1):+.1f}" for pf in r.bounds or [r.pf]) for r, exact in found
        )
        yield [f"`{method}`", *cells]


def against_openturns(k, count, beta=3.0):
    """Both start from formulas, so FORM on every component is timed with the system's integral."""
    import openturns as ot

    names = [f"u{index}" for index in range(count + 1)]
    formulas = {f"g{i}": f"{beta} - sqrt(0.5) * (u0 + u{i})" for i in range(1, count + 1)}
    problem = load(
        {
            "random": {name: {"dist": "normal", "mean": 0, "std": 1} for name in names},
            "limit_states": formulas,
            "events": {"system": f"atleast({k}, {', '.join(formulas)})"},
        }
    )
    margins = problem.model.at(np.zeros(0)).margins

    def ours():
        return estimate(margins, problem.events["system"], "msr", Settings()).pf

    inputs = ot.RandomVector(ot.Normal(count + 1))
    outputs = [ot.CompositeRandomVector(ot.SymbolicFunction(names, [g]), inputs) for g in formulas.values()]
    failures = [ot.ThresholdEvent(output, ot.Less(), 0.0) for output in outputs]
    union = ot.UnionEvent([ot.IntersectionEvent(list(cut)) for cut in itertools.combinations(failures, k)])
    answers = []

    def theirs():
        solver = ot.AbdoRackwitz()
        solver.setStartingPoint([0.0] * (count + 1))
        algorithm = ot.SystemFORM(solver, union)
        algorithm.run()
        answers.append(algorithm.getResult().getEventProbability())

    own, peer, exact = seconds(ours, 15), seconds(theirs, 1), quadrature(k, count, 0.5, beta)
    errors = (f"{abs(pf / exact - 1):.0e}" for pf in (ours(), answers[-1]))
    return [f"{k} of {count}", *errors, 1000 * own, f"{1000 * peer:.0f}", f"{peer / own:.0f}"]


def main():
    header = ["event", "correlation", "beta", "pf", "error against quadrature", "seconds after FORM"]
    table(header, (equally_correlated(*case) for case in EQUAL))
    print()
    header = ["event", "error", "OpenTURNS's error", "ms", "OpenTURNS's ms", "times faster"]
    table(header, (against_openturns(k, count) for k, count in ((1, 5), (2, 4))))
    print("\nRandom correlation matrices:\n")
    header = [
        "event",
        "rank",
        "largest difference from genz, %",
        "largest stated error, %",
        "msr used Genz's cells",
    ]
    shapes = ((30, 30, 1), (30, 3, 1), (10, 10, 2), (10, 3, 2), (8, 8, 8), (8, 3, 8))
    table(header, (random_matrices(*shape) for shape in shapes))
    print("\nErrors on five components, %:\n")
    table(["method", "series", "parallel", "link set"], five_components())
