"""Coupled disciplines."""

from typing import Annotated, Any

from pydantic import BeforeValidator, Field

from .base import Section, Value


class OutputSection(Section):
    """One output of a discipline."""

    formula: Value
    """May use the outputs of any discipline, and itself."""
    start: Value | None = None
    """The first guess of the coupled solve. It decides between several solutions."""
    low: Value | None = None
    """The least value allowed with the random variables at their means."""
    high: Value | None = None
    """The greatest value allowed with the random variables at their means."""


def _as_table(value: Any) -> Any:
    return value if isinstance(value, dict | OutputSection) else {"formula": value}


class DisciplineSection(Section):
    """One discipline. Its names are known in the whole file."""

    outputs: dict[
        str,
        Annotated[OutputSection, BeforeValidator(_as_table, json_schema_input_type=OutputSection | Value)],
    ] = Field(default_factory=dict)
    """What it hands to other disciplines: a formula, or a table with one."""
    define: dict[str, Value] = Field(default_factory=dict)
    """Its named formulas."""
    limit_states: dict[str, Value] = Field(default_factory=dict)
    """Its limit states; each fails where it is <= 0."""
