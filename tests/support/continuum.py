"""Small continua for tests, as problem files."""

import copy

import numpy as np

from betaform.app import load

BEAM = {
    "random": {"F": {"dist": "normal", "mean": 10, "std": 2}, "H": {"dist": "normal", "mean": 3, "std": 1}},
    "continuum": {"grid": [6, 3], "size": [12, 4.5], "E": 2000, "nu": 0.3, "thickness": 0.5},
    "regions": {"wall": {"x": 0}, "tip": {"x": 12}, "top": {"y": 4.5}, "spot": {"x": 6, "y": 0}},
    "supports": {"wall": "xy"},
    "loads": [{"at": "tip", "force": ["H", "-F"]}],
    "limit_states": {"sag": "2 + uy(tip)"},
}


def beam(**sections):
    """The cantilever `BEAM`. A table given here is merged into its own; `limit_states` and lists replace."""
    document = copy.deepcopy(BEAM)
    for name, value in sections.items():
        merged = isinstance(value, dict) and name != "limit_states"
        document[name] = {**document.get(name, {}), **value} if merged else value
        if merged:
            document[name] = {key: entry for key, entry in document[name].items() if entry is not None}
    return document


def analysis_of(problem):
    return problem.parts[0].analysis


def margins_of(problem, design=None):
    return problem.model.at(problem.model.space.start if design is None else design).margins


def at_means(document, density=None, **formulas):
    """The values of formulas in a problem, with the random variables at their means."""
    problem = load({**document, "limit_states": formulas, "events": {}, "targets": {}})
    margins = margins_of(problem, density)
    values = margins.model.values(margins.variables.means[None], np.arange(len(formulas)))[0]
    return dict(zip(formulas, values, strict=True))
