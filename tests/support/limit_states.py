"""Reliability problems with known answers."""

import json

from betaform.app import load
from support import ROOT

PROBLEMS = ROOT / "tests" / "problems" / "reliability"
# Each pf is from a closed form, quadrature, or importance sampling with a c.o.v. near 0.1 %.
REFERENCES = json.loads((PROBLEMS / "references.json").read_text())
STANDARD = {"dist": "normal", "mean": 0, "std": 1}


def margins_of(source, event="g", design=None):
    """The limit states of a problem file or document at its start design, and one of its events."""
    problem = load(source)
    start = problem.model.space.start if design is None else design
    return problem.model.at(start).margins, problem.events[event]


def standard(size, g, system=None, **sections):
    """A document with the standard normal variables x1, x2, ..., and limit states g or g1, g2, ..."""
    document = {
        "random": {f"x{i + 1}": STANDARD for i in range(size)},
        "limit_states": {"g": g} if isinstance(g, str) else {f"g{i + 1}": text for i, text in enumerate(g)},
    }
    return document | ({"events": {"g": system}} if system else {}) | sections


def total(first, last, term="x{}"):
    return "(" + " + ".join(term.format(i) for i in range(first, last + 1)) + ")"


def listed(count, term="g{}"):
    return ", ".join(term.format(i + 1) for i in range(count))
