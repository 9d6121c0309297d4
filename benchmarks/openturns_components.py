"""Monte Carlo and FORM on one limit state, beside OpenTURNS with its symbolic functions."""

import statistics
import tomllib

import openturns as ot

from betaform.app import load
from betaform.reliability.estimate import Settings
from betaform.reliability.methods import estimate

from .measure import seconds, table
from .methods import PROBLEMS

SAMPLES = 10_000_000
BLOCK = 10_000


def ours(name):
    problem = load(PROBLEMS / f"{name}.toml")
    return problem.model.at(problem.model.space.start).margins, problem.events["g1"]


def theirs(name):
    document = tomllib.loads((PROBLEMS / f"{name}.toml").read_text())
    laws = {
        "normal": ot.Normal,
        "lognormal": lambda mean, std: ot.LogNormalMuSigma(mean, std).getDistribution(),
    }
    joint = ot.JointDistribution([laws[v["dist"]](v["mean"], v["std"]) for v in document["random"].values()])
    g = ot.SymbolicFunction(list(document["random"]), [document["limit_states"]["g1"].replace("**", "^")])
    return joint, ot.ThresholdEvent(
        ot.CompositeRandomVector(g, ot.RandomVector(joint)), ot.LessOrEqual(), 0.0
    )


def their_monte_carlo(event, samples):
    algorithm = ot.ProbabilitySimulationAlgorithm(event, ot.MonteCarloExperiment())
    algorithm.setBlockSize(BLOCK)
    algorithm.setMaximumOuterSampling(samples // BLOCK)
    algorithm.setMaximumCoefficientOfVariation(0.0)
    algorithm.run()
    return algorithm.getResult().getProbabilityEstimate()


def their_form(joint, event, kind):
    solver = getattr(ot, kind)()  # the default tolerances of 1e-5 are no tighter than ours
    solver.setStartingPoint(joint.getMean())
    algorithm = ot.FORM(solver, event)
    algorithm.run()
    return algorithm.getResult().getEventProbability()


def row(work, own, peer, repeats):
    # In turns, so that a change in the machine's load meets both alike.
    rounds = [(seconds(own, repeats), seconds(peer, repeats)) for _ in range(5)]
    times = [statistics.median(column) for column in zip(*rounds, strict=True)]
    return work, own(), peer(), 1e3 * times[0], 1e3 * times[1], times[1] / times[0]


def monte_carlo(samples):
    (margins, event), (_, peer) = ours("rp8"), theirs("rp8")
    settings = Settings(cov=0.0, max_calls=samples)
    return row(
        f"{samples:,} samples of rp8",
        lambda: estimate(margins, event, "mc", settings).pf,
        lambda: their_monte_carlo(peer, samples),
        1,
    )


def form(name, solver):
    (margins, event), peer = ours(name), theirs(name)
    return row(
        f"FORM on {name}, beside {solver}",
        lambda: estimate(margins, event, "form").pf,
        lambda: their_form(*peer, solver),
        30,
    )


def main(samples=SAMPLES):
    header = ("work", "pf", "OpenTURNS pf", "ms", "OpenTURNS ms", "times faster")
    table(
        header,
        [
            monte_carlo(samples),
            *(form(name, solver) for solver in ("AbdoRackwitz", "Cobyla") for name in ("rp8", "rp38")),
        ],
    )
