"""The user's own solver."""

from collections.abc import Callable
from typing import Annotated, Any, Self

from pydantic import Field, StrictInt, model_validator
from pydantic.json_schema import SkipJsonSchema

from .base import Section, Value


class OutputSection(Section):
    """Where a command leaves one number."""

    pattern: str
    """A regular expression whose first group is the number. Of several matches the last counts."""
    file: str | None = None
    """The file to search; standard output if left out."""


class SolverSection(Section):
    """A Python function or a command. It runs only with --allow-code."""

    inputs: Annotated[list[str] | dict[str, Value], Field(min_length=1)]
    """Names of the problem, or a table of the solver's own names with their formulas."""
    outputs: Annotated[list[str] | dict[str, OutputSection], Field(min_length=1)]
    """A function's names for its results; for a command, a table of rules for reading them."""
    python: str | SkipJsonSchema[Callable[..., Any]] | None = None
    """"file.py:function". It takes the inputs as keywords."""
    command: Annotated[list[str], Field(min_length=1)] | None = None
    """The program and its arguments. It runs in a fresh folder, with no shell."""
    templates: dict[str, str] = Field(default_factory=dict)
    """By the name of an input file, its template, in which {{name}} stands for an input."""
    files: list[str] = Field(default_factory=list)
    """Other files that the solver reads. They are copied beside it, and a change empties the cache."""
    digits: Annotated[StrictInt, Field(ge=3, le=17)] | None = None
    """The significant digits that can be trusted in its outputs; they set the steps of the differences."""
    timeout: Annotated[float, Field(gt=0)] = 600.0
    """Seconds for one call."""
    retries: Annotated[StrictInt, Field(ge=0, le=100)] = 1
    parallel: Annotated[StrictInt, Field(ge=1, le=1024)] | None = None
    """Calls at a time; the number of cores if left out."""
    max_calls: Annotated[StrictInt, Field(ge=10)] = 2000
    """The calls that one estimate of a probability may spend."""

    @model_validator(mode="after")
    def _one_kind(self) -> Self:
        if (self.python is None) == (self.command is None):
            raise ValueError("needs `python` or `command`, and only one of them")
        if self.command is not None and isinstance(self.outputs, list):
            raise ValueError("a command's `outputs` is a table: name = { pattern = '...', file = '...' }")
        if self.python is not None and (isinstance(self.outputs, dict) or self.templates):
            raise ValueError("a function's `outputs` is a list of names, and it takes no `templates`")
        return self
