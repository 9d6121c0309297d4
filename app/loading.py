"""Reads a problem file, and reports all of its mistakes at once."""

import importlib
from collections.abc import Callable, Iterable, Mapping
from graphlib import CycleError, TopologicalSorter
from pathlib import Path
from typing import Any

from ..fem.continuum import StructureError
from ..optimize.design import Target
from ..reliability.model import ModelError
from .corners import without_corners
from .event_reader import EventReader
from .expression import FormulaError, leaves
from .mistakes import InputError
from .objective import read_constraints, read_objective, read_target
from .parts.part import Part
from .problem import Problem
from .schema.document import Document
from .scope import Scope
from .source import read_source
from .validation import validate
from .variables import read_design_space, read_random_model

# By section, the module under `parts` that reads it. Each is imported only for a file that needs it.
_PARTS = {
    "truss": "truss",
    "continuum": "continuum",
    "disciplines": "disciplines",
    "solvers": "solver",
    "surfaces": "surface",
}
_NEEDS = {
    "supports": ("truss", "continuum"),
    "loads": ("truss", "continuum"),
    "fatigue": ("truss",),
    "regions": ("continuum",),
    "topology": ("continuum",),
    "damage": ("continuum",),
}


def load(
    problem: str | Path | Mapping[str, Any], overrides: Iterable[str] = (), *, allow_code: bool = False
) -> Problem:
    """Reads a problem from a TOML file, or from a mapping of the same shape.

    `overrides` are `KEY=VALUE` texts, as for `--set`. `allow_code` lets the problem run the programs and
    Python files that it names. Raises `InputError` with every mistake that was found.
    """
    source = read_source(problem, overrides)
    checked = validate(source.data)
    document = checked.document
    scope = Scope(source, document, checked.dropped, allow_code)
    scope.mistakes += dict.fromkeys(source.mistake(key, message) for key, message in checked.mistakes)

    sections = _make_parts(scope, document)
    for part, section in sections.items():
        _attempt(scope, section, part.bind, scope)
    scope.read_formulas()
    events = EventReader(scope)
    _attempt(scope, "events", events.read_all)
    for name, (_, key) in scope.targets.items():
        _attempt(scope, "targets", events.require, name, key)
    pfs = {name: read_target(scope, name) for name in scope.targets}
    objective = read_objective(scope, events, document.optimize)
    constraints = read_constraints(scope)
    for part, section in sections.items():
        _attempt(scope, section, part.finish, scope)
    named = read_design_space(scope)
    random = read_random_model(scope, named.start)
    parts = _in_order(scope, sections)
    if not scope.failed and not (scope.events or objective or parts):
        scope.mistake((), "there is nothing to compute: the file has no limit state, objective or structure")
    scope.raise_mistakes()
    assert random is not None
    goals = {name: scope.events[name] for name in pfs}
    if document.topology and not document.damage:
        # A shape is steered by one tangent plane for each limit state, which sees one side of an abs().
        goals = {name: without_corners(event, scope) for name, event in goals.items()}
    return Problem(
        source=source,
        document=document,
        named=named,
        random=random,
        parts=parts,
        definitions={name: scope.formula(name, ("define", name)) for name in document.define},
        limit_states=scope.limit_states,
        events=scope.events,
        targets=tuple(Target(name, goals[name], pf) for name, pf in pfs.items()),
        objective=objective,
        constraints=tuple(constraints),
        files=tuple(dict.fromkeys(scope.files)),
        warnings=tuple(dict.fromkeys(scope.warnings)),
    )


def _make_parts(scope: Scope, document: Document) -> dict[Part, str]:
    written = scope.source.data
    for section, owners in _NEEDS.items():
        if getattr(document, section) and not scope.failed and not any(owner in written for owner in owners):
            scope.mistake((section,), f"needs a {' or a '.join(f'[{owner}]' for owner in owners)}")
    if document.truss and document.continuum:
        scope.mistake(("continuum",), "a file holds a [truss] or a [continuum], not both")
        scope.raise_mistakes()
    sections = {}
    for section, module in _PARTS.items():
        if getattr(document, section):
            maker = importlib.import_module(f"{__package__}.parts.{module}").parts
            made = _attempt(scope, section, maker, document, scope)
            if made is None:
                scope.raise_mistakes()  # every use of its names would be one more
            sections.update(dict.fromkeys(made, section))
    scope.parts += sections
    return sections


def _attempt(scope: Scope, section: str, step: Callable[..., Any], *arguments: Any) -> Any:
    try:
        return step(*arguments)
    except InputError as error:
        scope.mistakes += [mistake for mistake in error.mistakes if mistake not in scope.mistakes]
    except (FormulaError, ModelError, StructureError) as error:
        scope.mistake((section,), str(error))
    except Exception:
        if not scope.failed:  # else it stumbled on what an earlier mistake left behind
            raise
    return None


def _in_order(scope: Scope, sections: Mapping[Part, str]) -> tuple[Part, ...]:
    """The parts, each after those whose outputs it uses."""
    uses = {
        part: [node.value[0] for node in leaves(*part.inputs) if node.op == "output"] for part in sections
    }
    try:
        return tuple(TopologicalSorter(uses).static_order())
    except CycleError as error:
        message = "its data depend on its own responses, which is circular"
        scope.mistake((sections[error.args[1][0]],), message)
        return ()
