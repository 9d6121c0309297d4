"""The building blocks of every section."""

from typing import Annotated, Any

from pydantic import BaseModel, BeforeValidator, ConfigDict, PlainValidator, WithJsonSchema

LARGEST = 1e100  # so that a product of three cannot overflow


class Section(BaseModel):
    """A table of the problem file. An unknown key is a mistake, never ignored."""

    model_config = ConfigDict(extra="forbid", frozen=True, allow_inf_nan=False, use_attribute_docstrings=True)


def _number_or_formula(value: Any) -> float | str:
    if isinstance(value, str):
        return value
    if isinstance(value, bool) or not isinstance(value, int | float):
        raise ValueError("must be a number, or a formula in quotes")
    if not abs(value) <= LARGEST:
        raise ValueError(f"must be a finite number, of size {LARGEST:g} at most")
    return float(value)


def _fold(value: Any) -> Any:
    return value.strip().lower() if isinstance(value, str) else value


Value = Annotated[
    float | str, PlainValidator(_number_or_formula), WithJsonSchema({"type": ["number", "string"]})
]

# Annotates a keyword, so that "Normal" reads as "normal".
AnyCase = BeforeValidator(_fold)
