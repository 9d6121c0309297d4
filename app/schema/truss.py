"""The `[truss]` and `[fatigue]` sections."""

from typing import Annotated, Any, Literal

from pydantic import Field, PlainValidator, TypeAdapter, WithJsonSchema, WrapValidator

from .base import AnyCase, Section, Value

_VALUE: TypeAdapter[float | str] = TypeAdapter(Value)


def _value_or_table(value: Any) -> float | str | dict[str, Any]:
    return value if isinstance(value, dict) else _VALUE.validate_python(value)


def _name(value: Any) -> str:
    if isinstance(value, bool) or not isinstance(value, str | int):
        raise ValueError("must be a name in quotes")
    return str(value).strip()


def _file_or_table(value: Any, handler: Any) -> Any:
    return value if isinstance(value, str) else handler(value)


def _members(value: Any) -> tuple[str, ...] | None:
    if isinstance(value, str) and value.strip().lower() == "each":
        return None
    if not isinstance(value, list | tuple) or not value:
        raise ValueError('must be "each", or a list of members')
    return tuple(_name(item) for item in value)


# A value, or a table that declares variables: as under [random] (with `rho`), or as under [design].
Property = Annotated[
    float | str | dict[str, Any],
    PlainValidator(_value_or_table),
    WithJsonSchema({"type": ["number", "string", "object"]}),
]
Name = Annotated[str, PlainValidator(_name), WithJsonSchema({"type": ["string", "integer"]})]
Behavior = Annotated[Literal["brittle", "ductile"], AnyCase]


class _OrFile:
    """Annotates a table for which the name of a CSV file may stand."""

    def __get_pydantic_json_schema__(self, schema: Any, handler: Any) -> dict[str, Any]:
        return {"anyOf": [handler(schema), {"type": "string"}]}


class Material(Section):
    """What `[truss]` sets for all members, and a member for itself."""

    area: Property | None = None
    """The cross-section. `{ low, high, start }` gives every group its own design variable."""
    E: Property | None = None
    """Young's modulus."""
    density: Property | None = None
    """Mass per volume."""
    strength: Property | None = None
    """The stress at failure. `{ dist, mean, cov, rho }` gives every member its own random variable."""
    compression: Property | None = None
    """The strength in compression, as a positive stress, if it differs."""
    inertia: Property | None = None
    """The least second moment of area, for Euler buckling."""
    inertia_ratio: Property | None = None
    """The second moment of area over the area squared, for Euler buckling of a section that is sized."""
    effective_length: Property | None = None
    """The buckling length over the member's length; 1 if left out."""
    behavior: Behavior | None = None
    """Whether a member breaks or yields; brittle if left out."""


class Crack(Section):
    """What `[fatigue]` sets for all members, and a member for itself: da/dN = C (Y S sqrt(pi a))^m."""

    C: Property | None = None
    """The Paris constant."""
    Y: Property | None = None
    """The geometry factor; 1 if left out."""
    initial_crack: Property | None = None
    """The length of the crack at the start of service."""
    critical_crack: Property | None = None
    """The length of the crack at which the member breaks."""


class MemberSection(Material, Crack):
    """One bar."""

    nodes: Annotated[list[Name], Field(min_length=2, max_length=2)]
    """Its two ends."""
    group: Name | None = None
    """The members of a group share the design variables that `[truss]` declares."""


class LossSection(Section):
    """Accidental loss: the probability of collapse given that one member is gone."""

    members: Annotated[
        tuple[str, ...] | None, PlainValidator(_members), WithJsonSchema({"type": ["string", "array"]})
    ] = None
    """The members that are taken out in turn; "each" if left out."""
    pf: Annotated[float, Field(gt=0, lt=1)] | None = None
    """The target for each loss."""
    beta: Annotated[float, Field(gt=-8, lt=37)] | None = None
    """The target for each loss, as a reliability index."""


class TrussSection(Material):
    """A pin-jointed truss in two or three dimensions."""

    nodes: Annotated[
        dict[str, Annotated[list[Value], Field(min_length=2, max_length=3)]],
        WrapValidator(_file_or_table),
        _OrFile(),
    ]
    """Coordinates by name, or a CSV file with the columns name, x, y and z."""
    members: Annotated[dict[str, MemberSection], WrapValidator(_file_or_table), _OrFile()]
    """Members by name, or a CSV file with the columns name, from, to and any key of a member."""
    displacement_limit: Value | None = None
    """A node that moves further along any axis counts as collapse."""
    loss: LossSection | None = None
    """Members that may be lost by accident."""


class FatigueSection(Crack):
    """Crack growth in the members of a truss, whose loads stand for load ranges."""

    life: Value
    """The service time."""
    cycles: Value = 1.0
    """Load cycles per unit of time."""
    m: Value = 3.0
    """The Paris exponent: a constant."""
    case: Name | None = None
    """The load case that is the load range. Loads without a case are then steady, and left out."""
    times: list[Annotated[float, Field(gt=0)]] | None = None
    """The service times at which the probability of collapse is reported."""
