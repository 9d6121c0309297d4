"""The material of a continuum: its constants, its random field, and how true to size it is made."""

from dataclasses import dataclass

import numpy as np

from ...fem.continuum import Domain
from ...fem.grid import memory_at_hand
from ...topopt.field import DEFAULT_TERMS, MOST_TERMS, Expansion, karhunen_loeve
from ..expression import Node, constant, leaves
from ..mistakes import Key
from ..schema.continuum import ContinuumSection, FieldSection
from ..scope import Scope
from .continuum_regions import lengths, positive

ENOUGH_VARIANCE = 0.95


@dataclass(frozen=True)
class MaterialInputs:
    """The formulas of the inputs that come before the loads."""

    modulus: Node
    thickness: Node
    density: Node | None
    nu: Node
    oversize: Node
    terms: tuple[Node, ...]  # the standard normal variables of the random field
    expansion: Expansion | None

    @property
    def columns(self) -> tuple[Node, ...]:
        return self.modulus, self.thickness, self.density or constant(1), self.nu, self.oversize, *self.terms

    @property
    def dear(self) -> bool:
        """Whether the stiffness changes from sample to sample by more than a factor."""
        return any(found.op != "design" for found in leaves(self.nu, self.oversize, *self.terms))


def standard_normals(scope: Scope, stem: str, count: int, key: Key) -> tuple[Node, ...]:
    """New independent standard normal variables, under names that the user has not taken."""
    taken = {
        name
        for table in ("constants", "design", "random", "define", "limit_states")
        for name in scope.source.data.get(table, ())
    }
    while any(name.startswith(stem) for name in taken):
        stem += "_"
    names = [f"{stem}{number + 1}" for number in range(count)]
    for name in names:
        scope.declare_random(name, {"dist": "normal", "mean": 0, "std": 1}, key)
    return tuple(scope.formula(name, key) for name in names)


def read_material(scope: Scope, section: ContinuumSection, domain: Domain | None) -> MaterialInputs:
    def read(name: str, default: float, low: float = 0.0, high: float = np.inf) -> Node:
        value = getattr(section, name)
        node = constant(default) if value is None else scope.formula(value, ("continuum", name))
        if node.constant is not None and not low < node.constant < high:
            rule = "be positive" if low == 0 else f"lie above {low:g} and below {high:g}"
            scope.mistake(("continuum", name), f"must {rule}, but it is {node.constant:g}")
        return node

    for name in ("thickness", "plane") if domain and domain.dimension == 3 else ():
        if getattr(section, name) is not None:
            scope.mistake(("continuum", name), "belongs to a 2D structure, and this one is in 3D")
    expansion = _read_field(scope, section.field, domain) if section.field and domain else None
    count = len(expansion.modes) if expansion else 0
    return MaterialInputs(
        modulus=read("E", 1),
        thickness=read("thickness", 1),
        density=None if section.density is None else read("density", 1),
        nu=read("nu", 0.3, -1, 0.5),
        oversize=read("oversize", 0, -np.inf),
        terms=standard_normals(scope, "field_", count, ("continuum", "field")),
        expansion=expansion,
    )


def _read_field(scope: Scope, section: FieldSection, domain: Domain) -> Expansion | None:
    key = ("continuum", "field")
    cov = scope.number(section.cov, (*key, "cov"))
    length = lengths(scope, section.length, (*key, "length"), domain.dimension)
    if cov != 0:
        cov = positive(scope, section.cov, (*key, "cov"))
    if length is None or not cov > 0:
        return None
    terms = section.terms or DEFAULT_TERMS
    needed, free = 8 * terms * len(domain.volumes), memory_at_hand()
    if terms > MOST_TERMS:
        scope.mistake((*key, "terms"), f"the limit is {MOST_TERMS:,} terms")
        return None
    if needed > free:
        scope.mistake(key, f"{terms} terms need {needed / 1e9:.1f} GB, and {free / 1e9:.1f} GB are at hand")
        return None
    expansion = karhunen_loeve(domain.centres, domain.volumes, cov, length, section.kernel, section.terms)
    if expansion.captured < ENOUGH_VARIANCE:
        scope.warn(
            f"The {len(expansion.modes)} terms of the random field hold only {expansion.captured:.0%} of its "
            "variance. The rest varies over short distances and is left out, so probabilities are too low, "
            "those of stress most of all. Raise continuum.field.terms."
        )
    return expansion
