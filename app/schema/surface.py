"""Quadratic response surfaces."""

from typing import Annotated, Literal

from pydantic import Field

from .base import AnyCase, Section, Value


class SurfaceSection(Section):
    """Polynomials fitted to a table of runs, or to a Latin hypercube of formulas."""

    table: str | None = None
    """A CSV file with one run a row. Without it, the outputs are formulas, which are sampled."""
    inputs: list[str] | dict[str, Value] | None = None
    """Of a table: columns named like the file's own names, or column = formula."""
    outputs: list[str] | dict[str, Value]
    """Of a table: columns, or name = column. Otherwise name = formula."""
    terms: Annotated[Literal["quadratic", "squares", "linear"], AnyCase] = "quadratic"
    """`squares` leaves out the products of two different inputs."""
    samples: Annotated[int, Field(ge=3, le=100_000)] | None = None
    """The size of the Latin hypercube; by default three times the number of coefficients."""
    ranges: dict[str, tuple[Value, Value]] = Field(default_factory=dict)
    """Where to sample a variable; by default a design variable's bounds, a random one's far tails."""
