"""The building blocks of every section."""

import math
from typing import Annotated, Any

from pydantic import BaseModel, BeforeValidator, ConfigDict, PlainValidator, WithJsonSchema


class Section(BaseModel):
    """A table of the problem file. An unknown key is a mistake, never ignored."""

    model_config = ConfigDict(extra="forbid", frozen=True, allow_inf_nan=False, use_attribute_docstrings=True)


def _number_or_formula(value: Any) -> float | str:
    if isinstance(value, str):
        return value
    if isinstance(value, bool) or not isinstance(value, int | float):
        raise ValueError("must be a number, or a formula in quotes")
    if abs(value) > 1e308 or not math.isfinite(value):
        raise ValueError("must be a finite number")
    return float(value)


def _fold(value: Any) -> Any:
    return value.strip().lower() if isinstance(value, str) else value


Value = Annotated[
    float | str, PlainValidator(_number_or_formula), WithJsonSchema({"type": ["number", "string"]})
]

# Annotates a keyword, so that "Normal" reads as "normal".
AnyCase = BeforeValidator(_fold)
