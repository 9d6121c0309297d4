"""A problem file that has been read, as a design model."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from pathlib import Path

import numpy as np

from ..optimize.coupling import Coupling
from ..optimize.design import Cost, Design, DesignModel, DesignSpace, Target
from ..reliability.estimate import Estimate, Settings
from ..reliability.events import Event
from ..reliability.margins import Margins, Tally
from ..reliability.model import Array, Gradients, add_design_gradients
from ..reliability.variables import RandomVector
from .composite import Composite, Graph, Point
from .expression import Node, constant
from .objective import Constraint, Objective, yardsticks
from .parts.part import Part
from .schema.document import Document
from .source import Source
from .variables import RandomModel


@dataclass(frozen=True, repr=False, eq=False)
class Problem:
    """A problem, ready for `run` and `analyze`. It is made by `load`."""

    source: Source
    document: Document
    named: DesignSpace
    random: RandomModel
    parts: tuple[Part, ...]
    definitions: Mapping[str, Node]
    limit_states: Mapping[str, Node]
    events: Mapping[str, Event]
    targets: tuple[Target, ...]
    objective: Objective | None
    constraints: tuple[Constraint, ...]
    files: tuple[Path, ...]
    warnings: tuple[str, ...]
    tally: Tally = field(default_factory=Tally)

    def __repr__(self) -> str:
        return (
            f"<Problem {self.title!r}: {len(self.named.names) + self.cells} design variables, "
            f"{len(self.random.laws)} random variables, {len(self.targets)} targets>"
        )

    @property
    def title(self) -> str:
        return self.document.title or Path(self.source.name).stem or "Untitled problem"

    @property
    def cells(self) -> int:
        return sum(part.cells for part in self.parts)

    @property
    def solves(self) -> int:
        return sum(part.solves for part in self.parts)

    @cached_property
    def model(self) -> DesignModel:
        space = self.named
        if self.cells:
            full = next(part.full() for part in self.parts if part.cells)
            space = replace(
                space,
                low=np.r_[space.low, np.zeros(self.cells)],
                high=np.r_[space.high, np.ones(self.cells)],
                start=np.r_[space.start, full],
            )
        return DesignModel(
            space=space,
            at=partial(self._design, self._sizes(space.start)),
            targets=self.targets,
            constraint_names=tuple(constraint.name for constraint in self.constraints),
            risks={name: self.events[name] for name in (self.objective.risks if self.objective else ())},
            coupling=self._decouple if self.document.disciplines else None,
        )

    def point(self, design: Array) -> Point:
        count = len(self.named.names)
        return Point(np.array(design[:count], float), design[count:] if self.cells else None)

    def inputs(self, part: Part, point: Point, variables: RandomVector) -> Margins:
        """A part's inputs as functions of the standard normal variables."""
        return Margins(Composite(self._input_graphs[part], point), variables, self.tally)

    def at_means(self, formulas: Mapping[str, Node], point: Point) -> dict[str, float]:
        means = self.random.at(point.named).means[None]
        found = Composite(Graph(formulas, self.parts), point).values(means, range(len(formulas)))
        return dict(zip(formulas, found[0].tolist(), strict=True))

    @cached_property
    def _input_graphs(self) -> Mapping[Part, Graph]:
        return {
            part: Graph({str(place): node for place, node in enumerate(part.inputs)}, self.parts)
            for part in self.parts
        }

    @cached_property
    def _limit_graph(self) -> Graph:
        return Graph(self.limit_states, self.parts)

    @cached_property
    def _cost_graph(self) -> Graph:
        return Graph({"cost": self.objective.formula if self.objective else constant(0)}, self.parts)

    @cached_property
    def _constraint_graph(self) -> Graph:
        return Graph({str(i): c.smaller - c.larger for i, c in enumerate(self.constraints)}, self.parts)

    @cached_property
    def _traits(self) -> tuple[frozenset[int], int | None]:
        """The limit states with jumps, and the budget of the dearest part that a limit state uses."""
        needs = [self._limit_graph.plan((index,)).needs for index in range(len(self.limit_states))]
        jumps = {part: part.rough() for part in self.parts}
        rough = (i for i, found in enumerate(needs) if any(jumps[part] & set(found[part]) for part in found))
        budgets = {part.budget for found in needs for part in found if part.budget is not None}
        return frozenset(rough), min(budgets, default=None)

    def _decouple(self) -> Coupling:
        from .decoupling import decouple  # it builds a second problem, so it imports this module

        return decouple(self)

    def _sizes(self, start: Array) -> Array:
        """What each constraint is divided by."""
        terms = [yardsticks(constraint) for constraint in self.constraints]
        formulas = {str(i): term for i, term in enumerate(term for group in terms for term in group)}
        found = iter(self.at_means(formulas, self.point(start)).values())
        sizes = np.array([max(abs(next(found)) for _ in group) for group in terms])
        return np.where(np.isfinite(sizes) & (sizes > 0), sizes, 1.0)

    def _design(self, sizes: Array, design: Array) -> Design:
        point = self.point(design)
        variables = self.random.at(point.named)
        rough, budget = self._traits
        specialist = partial(self._ask_parts, point) if self.parts else None
        margins = Margins(
            Composite(self._limit_graph, point), variables, self.tally, rough, budget, specialist
        )

        def cost(risks: Array) -> Cost:
            found = _at_means(Composite(self._cost_graph, point), variables, risks)
            assert found.design is not None
            return Cost(float(found.values[0]), found.design[0], found.inputs[0, variables.size :])

        def constraints() -> tuple[Array, Array]:
            found = _at_means(Composite(self._constraint_graph, point), variables, np.zeros(0))
            assert found.design is not None
            return found.values / sizes, found.design / sizes[:, None]

        return Design(margins, cost, constraints)

    def _ask_parts(
        self, point: Point, margins: Margins, event: Event, method: str, settings: Settings
    ) -> Estimate | None:
        for part in self.parts:
            specialist = part.specialist(self.inputs(part, point, margins.variables))
            if specialist and (found := specialist(margins, event, method, settings)):
                return found
        return None


def _at_means(model: Composite, variables: RandomVector, risks: Array) -> Gradients:
    """Every formula with the random variables at their means, which may follow the design."""
    count = len(model.names)
    found = model.gradients(np.tile(np.r_[variables.means, risks], (count, 1)), range(count), design=True)
    slopes = variables.mean_slopes
    moved = None if slopes is None else found.inputs[:, : variables.size] @ slopes
    return replace(found, design=add_design_gradients(found.design, moved))
