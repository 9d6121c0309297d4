"""A problem with its disciplines taken apart, for collaborative optimization."""

from dataclasses import replace
from functools import partial

import numpy as np

from ..optimize.coupling import Coupling, Discipline
from ..optimize.design import DesignSpace
from ..reliability.model import Array
from .composite import Composite, Graph
from .expression import constant, leaf
from .objective import Constraint
from .parts.disciplines import Disciplines
from .problem import Problem
from .rewiring import reached, rewire


def decouple(problem: Problem) -> Coupling:
    """The coupled outputs become further design variables, and their equations further conditions."""
    part = next(part for part in problem.parts if isinstance(part, Disciplines))
    space, names, states = problem.named, list(part.outputs), list(problem.limit_states)
    given = {node: leaf("design", len(space.names) + i) for i, node in enumerate(part.outputs.values())}
    mismatches = [part.outputs[name] - part.formulas[name] for name in names]
    sides = [side for constraint in problem.constraints for side in (constraint.smaller, constraint.larger)]
    cost = problem.objective.formula if problem.objective else constant(0)
    nodes, views = rewire([*problem.limit_states.values(), *mismatches, *sides, cost], given)
    found = iter(nodes)
    limit_states = {name: next(found) for name in states}
    equations = {f"{name} mismatch": next(found) for name in names}
    constraints = [
        Constraint(constraint.name, next(found), next(found)) for constraint in problem.constraints
    ]
    solve = partial(_solve, problem, Graph(part.outputs, problem.parts))
    start = np.nan_to_num(solve(space.start, problem.random.initial.means[None])[0])
    apart = replace(
        problem,
        document=problem.document.model_copy(update={"disciplines": {}}),
        named=DesignSpace(
            (*space.names, *names), *(np.r_[edge, start] for edge in (space.low, space.high, space.start))
        ),
        parts=tuple(views),
        limit_states=limit_states | equations,
        objective=problem.objective and replace(problem.objective, formula=next(found)),
        constraints=(
            *constraints,
            *(Constraint(name, node, constant(0)) for name, node in equations.items()),
        ),
    )
    disciplines = tuple(
        Discipline(
            name, tuple(map(names.index, section.outputs)), tuple(map(states.index, section.limit_states))
        )
        for name, section in part.sections.items()
    )
    return Coupling(
        disciplines, apart.model.at, solve, any(node.op == "random" for node in reached(part.inputs))
    )


def _solve(problem: Problem, graph: Graph, design: Array, x: Array) -> Array:
    return Composite(graph, problem.point(design)).values(x, range(len(graph.names)))
