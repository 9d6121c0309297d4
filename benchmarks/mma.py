"""MMA against pyMOTO's: the time of a step at many variables, and the calls to a tight minimum at few."""

import sys
import time
from contextlib import redirect_stdout

import numpy as np
import pymoto
from scipy.ndimage import uniform_filter1d

from betaform.optimize.mma import mma_step
from betaform.optimize.optimizers import minimize

from .measure import ROOT, table

sys.path.append(str(ROOT / "tests"))
from support.programs import PROGRAMS, girder

STEPS = 20
PEER_STEPS = 3  # at a million variables one of the peer's steps takes many seconds
MOST_CALLS = 100


def material(size, constraints):
    """The least volume under limits on compliances, each of which leans on its own part of the cells."""
    energies = uniform_filter1d(np.random.default_rng(0).random((constraints, size)) ** 8, 20)
    energies /= 12 * energies.sum(axis=1, keepdims=True)

    def function(x):
        softness = 1 / (0.1 + 0.9 * x)
        return x.mean(), np.full(size, 1 / size), energies @ softness**2 - 1, -1.8 * energies * softness**3

    return function


def ours(size, constraints, low, high, move):
    state = None

    def step(x, f, df, g, dg):
        nonlocal state
        x, state = mma_step(state, x, f, df, g, dg, low, high, move)
        return x

    return step


def theirs(size, constraints, low, high, move):
    """pyMOTO leaves scaling to its user, so the objective starts at 100, as in its examples."""
    responses = [pymoto.Signal(state=0.0) for _ in range(1 + constraints)]
    variables = pymoto.Signal(state=low + np.zeros(size))
    peer = pymoto.MMA(variables, responses, pymoto.Network(), move=move, xmin=low, xmax=high, verbosity=0)
    scale = None

    def step(x, f, df, g, dg):
        nonlocal scale
        scale = scale or 100 / abs(f)
        with redirect_stdout(sys.stderr):  # it prints when its subproblem runs out of iterations
            return peer.step(x, np.r_[scale * f, g], np.vstack([scale * df, dg]))[0]

    return step


def milliseconds(maker, size, constraints, count):
    """The mean time of a step, without the first, which loads compiled code."""
    function, x = material(size, constraints), np.full(size, 0.5)
    step, times = maker(size, constraints, 0.0, 1.0, 0.2), []
    for _ in range(1 + count):
        found = function(x)
        began = time.perf_counter()
        x = step(x, *found)
        times.append(time.perf_counter() - began)
    return 1e3 * float(np.mean(times[1:]))


def large(size, constraints):
    own = milliseconds(ours, size, constraints, STEPS)
    if size > 1_000_000:
        return f"{size:,}", constraints, own, 1e6 * own / size, "not run", ""
    peer = milliseconds(theirs, size, constraints, PEER_STEPS)
    return f"{size:,}", constraints, own, 1e6 * own / size, round(peer), round(peer / own)


def calls_of_steps(maker, known, minima):
    x = known.start
    step = maker(len(x), len(known.function(x)[2]), known.low, known.high, 0.5)
    for calls in range(1, MOST_CALLS):
        f, df, g, dg = known.function(x)
        if min(abs(f / minimum - 1) for minimum in minima) < 1e-5 and g.max() < 1e-5:
            return calls
        x = step(x, f, df, g, dg)
    return f"over {MOST_CALLS}"


def small(name, known):
    found = [
        minimize(known.function, known.start, known.low, known.high, optimizer=o) for o in ("mma", "slsqp")
    ]
    minima = known.minima or (found[1].value,)
    steps = [calls_of_steps(maker, known, minima) for maker in (ours, theirs)]
    shape = f"{len(known.start)} x {len(found[0].constraints)}"
    return name, shape, f"{found[0].value:.7g}", *(each.calls for each in found), *steps


def main(sizes=(30_000, 65_000, 1_000_000, 3_000_000)):
    header = ["variables", "constraints", "ms a step", "ns a variable", "pyMOTO, ms", "ratio"]
    table(header, (large(size, constraints) for size in sizes for constraints in (1, 4)))
    print()
    names = ["ten_bar", "tower", "cantilever", "spring", "rosen_suzuki"]
    problems = {name: PROGRAMS[name] for name in names} | {"girder": girder(10)}
    header = [
        "problem",
        "variables x constraints",
        "minimum",
        "calls: `mma`",
        "`slsqp`",
        "plain steps",
        "pyMOTO's",
    ]
    table(header, (small(*entry) for entry in problems.items()))
