"""Times design iterations in a process of their own, so that its peak memory is theirs.

    python -m benchmarks.iterations betaform FILE COUNT TOLERANCE [KEY=VALUE ...]
    python -m benchmarks.iterations pymoto FILE COUNT TOLERANCE

Prints the mean seconds of an iteration after the first, and the objectives. A tolerance of 0 leaves
betaform's own, and a count of 0 its whole continuation.
"""

import contextlib
import json
import sys
import time
import tomllib

import numpy as np

from .measure import process


class Enough(Exception):
    """Ends a run after its last timed iteration."""


def timed(code, file, count, tolerance=0, *overrides, threads=None):
    """The seconds of an iteration, and the peak megabytes."""
    names = ("NUMBA_NUM_THREADS", "OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS")
    command = [sys.executable, "-m", __spec__.name, code, *map(str, (file, count, tolerance)), *overrides]
    ended = process(command, threads and dict.fromkeys(names, str(threads)))
    return json.loads(ended.output.splitlines()[-1])["seconds"], ended.megabytes


def with_betaform(file, count, tolerance, overrides):
    from betaform.app import load, run
    from betaform.topopt import schedule

    if tolerance:
        schedule.TOLERANCE = {0.0: tolerance}
    steps = []

    def note(iteration):
        steps.append((time.perf_counter(), iteration.cost))
        if len(steps) == count:
            raise Enough

    with contextlib.suppress(Enough):
        run(load(file, overrides=overrides), callback=note)
    return steps


def with_pymoto(file, count, tolerance):
    """The half MBB beam by CHOLMOD, or the cantilever by multigrid CG with one Jacobi sweep."""
    import pymoto as pym

    with open(file, "rb") as source:
        problem = tomllib.load(source)
    domain = pym.VoxelDomain(*problem["continuum"]["grid"])
    share = float(problem["optimize"]["constraints"]["material"].split("<=")[1])
    force = np.zeros((domain.nnodes, domain.dim))
    if domain.dim == 2:
        held = np.append(2 * domain.nodes[0].ravel(), 2 * domain.nodes[-1, 0].ravel() + 1)
        force[domain.nodes[0, -1], 1] = -1
        solver = pym.solvers.SolverSparseCholeskyScikit()
    else:
        held = (3 * domain.nodes[0].reshape(-1, 1) + np.arange(3)).ravel()
        force[domain.nodes[-1, :, 0], 2] = -np.r_[0.5, np.ones(domain.nely - 1), 0.5] / domain.nely
        levels = [pym.solvers.GeometricMultigrid(domain, smooth_steps=1)]
        while min((coarse := levels[-1].sub_domain).size) > 4 and not np.any(coarse.size % 2):
            levels.append(pym.solvers.GeometricMultigrid(coarse, smooth_steps=1))
            levels[-2].inner_level = levels[-1]
        solver = pym.solvers.CG(preconditioner=levels[0], tol=tolerance)
    x = pym.Signal("x", np.full(domain.nel, share))
    with pym.Network() as network:
        density = pym.DensityFilter(domain, radius=problem["topology"]["filter_radius"])(x)
        moduli = pym.MathExpression("1e-6 + (1 - 1e-6) * inp0^3")(density)
        stiffness = pym.AssembleStiffness(domain, bc=held, plane="stress")(moduli)
        u = pym.LinSolve(symmetric=True, positive_definite=True, solver=solver)(stiffness, force.ravel())
        compliance = pym.EinSum("i,i->")(u, force.ravel())
        volume = pym.EinSum("i->")(density)
        limits = [pym.Scaling(100.0)(compliance), pym.Scaling(10.0, maxval=share * domain.nel)(volume)]
    optimizer = pym.MMA(x, limits, network, verbosity=0)
    steps = []
    for _ in range(count):
        optimizer.x = optimizer.step()[0]
        steps.append((time.perf_counter(), float(compliance.state)))
    return steps


if __name__ == "__main__":
    code, file, count, tolerance, *overrides = sys.argv[1:]
    arguments = file, int(count), float(tolerance)
    steps = with_pymoto(*arguments) if code == "pymoto" else with_betaform(*arguments, overrides)
    print(
        json.dumps(
            {"seconds": (steps[-1][0] - steps[0][0]) / (len(steps) - 1), "costs": [c for _, c in steps]}
        )
    )
