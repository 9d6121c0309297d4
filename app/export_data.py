"""What the exports of a continuum are made from."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

from ..fem.continuum import Array, Domain, Material, Region


@dataclass(frozen=True)
class SolvedCase:
    """One load case, solved on the delivered design."""

    name: str  # empty if the problem names no cases
    loads: Array  # (nodes, dimension): all nodal forces, with pressure and self-weight
    displacement: Array  # (nodes, dimension)
    stress: Array  # per cell, in the columns of `Elasticity.stresses`, with the modulus


@dataclass(frozen=True)
class DeliveredPart:
    """The 0/1 design, and its state at the design point of the likeliest failure."""

    title: str
    domain: Domain
    solid: Array  # per cell
    material: Material
    moduli: Array  # per cell, at the design point; 0 where a cell is absent
    held: Array  # (nodes, dimension)
    cases: Sequence[SolvedCase]  # at the design point; empty if the design cannot carry its loads
    nominal: Sequence[SolvedCase] = ()  # at the means, if those are not the design point
    regions: Mapping[str, Region] = field(default_factory=dict)
