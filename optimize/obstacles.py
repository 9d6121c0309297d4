"""What stands in the way where no design meets the targets."""

import numpy as np

from .advice import listing
from .program import FEASIBLE, Program, Solution


def obstacles(program: Program, solution: Solution) -> dict[str, list[str]]:
    """The targets and constraints that are violated or hold the violation up, and the bounds that do.

    At the closest design, the multipliers weigh the constraints that conflict, and their combined
    gradient points out of the bounds that would have to give.
    """
    space, found, design = program.model.space, solution.evaluation, solution.iterate.design
    sizes = program.sizes(design)
    slopes = found.jacobian[:, : program.width] * sizes
    violated = found.values > FEASIBLE
    weights = np.maximum(solution.multipliers, 0)
    if not weights[violated].any():
        weights = np.maximum(found.values, 0)
    # Constraints that only keep the cost down have multipliers that are smaller by orders of magnitude.
    pulls = weights * np.abs(slopes).sum(axis=1)
    blocking = violated | (pulls > 0.02 * pulls.max())
    first = len(program.model.constraint_names)
    targets = []
    for goal in program.goals:
        if goal.name in found.rows:
            slots = (
                np.zeros(0, int) if goal.name in program.unmodelled else program.slots.system(goal.name).slots
            )
            if blocking[found.rows[goal.name][0]] or blocking[first + slots].any():
                targets.append(goal.name)
    push = (weights * blocking) @ slopes
    strong = np.abs(push) > 1e-3 * ((weights * blocking) @ np.abs(slopes)).max()
    bounds = []
    for j, name in enumerate(space.names):
        side, bound = ("<=", space.high[j]) if push[j] < 0 else (">=", space.low[j])
        if strong[j] and abs(design[j] - bound) <= 1e-4 * sizes[j]:
            bounds.append(f"{name} {side} {bound:g}")
    constraints = [
        name for name, blocks in zip(program.model.constraint_names, blocking, strict=False) if blocks
    ]
    return {"targets": targets, "constraints": constraints, "bounds": bounds}


def obstacle_warning(found: dict[str, list[str]]) -> str:
    named = "; ".join(f"the {kind} {listing(names)}" for kind, names in found.items() if names)
    return f"No feasible design was found within the bounds; this is the closest. In the way: {named}."
