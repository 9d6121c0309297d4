"""The sections that describe a continuum."""

from typing import Annotated, Any, Literal, Self

from pydantic import Field, PlainValidator, TypeAdapter, ValidationError, WithJsonSchema, model_validator

from .base import AnyCase, Section, Value

_VALUE: TypeAdapter[float | str] = TypeAdapter(Value)
_SCALAR = {"type": ["number", "string"]}


def _one_or_several(value: Any) -> float | str | list[float | str]:
    try:
        if isinstance(value, list | tuple):
            return [_VALUE.validate_python(entry) for entry in value]
        return _VALUE.validate_python(value)
    except ValidationError:
        raise ValueError("must be a finite number or a formula in quotes, or a list of those") from None


Values = Annotated[
    float | str | list[float | str],
    PlainValidator(_one_or_several),
    WithJsonSchema({"anyOf": [_SCALAR, {"type": "array", "items": _SCALAR}]}),
]
Axis = Annotated[Literal["x", "y", "z"], AnyCase]
Count = Annotated[int, Field(ge=1, strict=True)]


class FieldSection(Section):
    """`[continuum.field]`: a lognormal random field of mean 1 that multiplies the modulus."""

    cov: Value
    """The coefficient of variation of the modulus at a point."""
    length: Values
    """The correlation length: one, or one per axis."""
    kernel: Annotated[Literal["gaussian", "exponential"], AnyCase] = "gaussian"
    """The correlation of log E at a distance of r lengths: exp(-r^2) or exp(-r)."""
    terms: Count | None = None
    """How many Karhunen-Loève terms to keep. By default, enough for 99.9 % of the variance."""


class ContinuumSection(Section):
    """`[continuum]`: a linear elastic body on a grid or a mesh."""

    grid: Annotated[list[Value], Field(min_length=2, max_length=3)] | None = None
    """The number of cells along each axis."""
    size: Annotated[list[Value], Field(min_length=2, max_length=3)] | None = None
    """The grid's extent along each axis. By default its cells have unit size."""
    mesh: str | None = None
    """A mesh file, in place of a grid."""
    E: Value
    """Young's modulus."""
    nu: Value = 0.3
    """Poisson's ratio."""
    thickness: Value | None = None
    """In 2D, the thickness; 1 by default."""
    plane: Annotated[Literal["stress", "strain"], AnyCase] | None = None
    """In 2D, plane stress (the default) or plane strain."""
    density: Value | None = None
    """Mass per volume, for `mass` and self-weight."""
    ignore_stress: list[str] = Field(default_factory=list)
    """Regions that `von_mises` leaves out, such as the cells under a point load."""
    field: FieldSection | None = None
    """A random field for the modulus."""
    oversize: Value | None = None
    """How far every free surface of the made part lies outside the drawn one. It may be random."""
    max_solves: Count | None = None
    """How many samples one simulation may spend when each needs a solve of its own."""

    @model_validator(mode="after")
    def _one_domain(self) -> Self:
        if (self.grid is None) == (self.mesh is None):
            raise ValueError("needs either `grid` or `mesh`")
        if self.mesh is not None and self.size is not None:
            raise ValueError("`size` belongs to a grid: a mesh brings its own coordinates")
        return self


class RegionSection(Section):
    """One of `[regions]`: a box, or a named group of the mesh."""

    x: Values | None = None
    """A value or [from, to]. An axis that is left out is unbounded."""
    y: Values | None = None
    """A value or [from, to]."""
    z: Values | None = None
    """A value or [from, to]."""
    group: str | None = None
    """A named group of the mesh."""

    @model_validator(mode="after")
    def _box_or_group(self) -> Self:
        spans = [span for span in (self.x, self.y, self.z) if span is not None]
        if self.group is not None and spans:
            raise ValueError("is either a `group` or a box in x, y and z, not both")
        if any(isinstance(span, list) and len(span) != 2 for span in spans):
            raise ValueError("takes a value or [from, to] for each axis")
        return self


class TopologySection(Section):
    """`[topology]`: makes the cell densities design variables."""

    filter_radius: Value | None = None
    """The radius of the density filter, in the model's units. By default 2.5 cells."""
    solid: list[str] = Field(default_factory=list)
    """Regions that stay solid."""
    void: list[str] = Field(default_factory=list)
    """Regions that stay empty."""
    mirror: list[Axis] = Field(default_factory=list)
    """Axes along which the design is symmetric about the middle of the domain."""
    extrude: Axis | None = None
    """An axis along which the design does not change."""
    min_size: Value | None = None
    """The smallest thickness of a member."""


class DamageSection(Section):
    """`[damage]`: patches of the continuum that may be lost, each independently of the others."""

    size: Values
    """The extent of a patch: one, or one per axis."""
    probability: Value
    """The probability that a given patch is lost."""
    region: str | None = None
    """The region that is tiled with patches. By default, the whole domain."""
    spare: list[str] = Field(default_factory=list)
    """Regions that are never lost, such as the cells under a load."""
    simultaneous: Count | None = None
    """How many patches lost together are analysed; the loss of more counts as failure."""
