"""Where material may go, and the rules that its shape must follow."""

from dataclasses import dataclass

from ..fem.continuum import Array, Domain


@dataclass(frozen=True)
class Layout:
    """The design domain of a topology optimization. Axes count from 0; lengths are in the domain's units."""

    domain: Domain
    filter_radius: float
    solid: Array  # mask of the cells that are always solid
    void: Array  # mask of the cells that are always void
    mirror: tuple[int, ...] = ()  # symmetric about the middle of the domain along each of these axes
    extrude: int | None = None  # the same in every section across this axis
    min_size: float | None = None  # the least thickness of a member
