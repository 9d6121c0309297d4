"""The loads of a truss or a continuum."""

from typing import Annotated, Self

from pydantic import Field, model_validator

from .base import Section, Value

Vector = Annotated[list[Value], Field(min_length=2, max_length=3)]


class LoadSection(Section):
    """One `[[loads]]`: a force, a pressure or self-weight."""

    at: str | None = None
    """The node or region that is loaded."""
    force: Vector | None = None
    """The total force by axis. On a region it is spread as an even traction."""
    magnitude: Value | None = None
    """The size of a force that acts along `direction`."""
    direction: Vector | None = None
    """A vector of any length along which `magnitude` acts. Its entries may be random."""
    pressure: Value | None = None
    """Force per area on the boundary of a continuum. Positive pushes on the surface."""
    gravity: Vector | None = None
    """The acceleration by axis that gives the whole structure its own weight."""
    case: str | None = None
    """The load case. A load with no case acts in every case."""

    @model_validator(mode="after")
    def _one_kind(self) -> Self:
        if (self.magnitude is None) != (self.direction is None):
            raise ValueError("`magnitude` and `direction` go together")
        kinds = [self.force, self.magnitude, self.pressure, self.gravity]
        if sum(kind is not None for kind in kinds) != 1:
            raise ValueError("needs exactly one of `force`, `magnitude`, `pressure` and `gravity`")
        if self.gravity is None and self.at is None:
            raise ValueError("needs `at`, the node or region that is loaded")
        if self.gravity is not None and self.at is not None:
            raise ValueError("`gravity` acts on the whole structure, so it takes no `at`")
        return self
