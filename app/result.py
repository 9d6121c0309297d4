"""What `run` and `analyze` return, and its stored form, result.json."""

from __future__ import annotations

import json
import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, fields, is_dataclass
from pathlib import Path
from typing import Any, Self

from .mistakes import InputError, Mistake
from .summary import summary_html, summary_text
from .text import read_text

FORMAT = 1


@dataclass(frozen=True)
class _Record:
    """In JSON the entries of `details` stand beside the fields, so reading loses none of them."""

    details: Mapping[str, Any] = field(default_factory=dict, kw_only=True)

    def to_dict(self) -> dict[str, Any]:
        """Strict JSON data: a number that is not finite is None."""
        own = {
            spec.name: getattr(self, spec.name)
            for spec in fields(self)[1:]
            if getattr(self, spec.name) is not None or spec.default is not None
        }
        plain: dict[str, Any] = json_data(own | {k: v for k, v in self.details.items() if k not in own})
        return plain

    @classmethod
    def _from_dict(cls, data: Mapping[str, Any], **read: Any) -> Self:
        names = {spec.name for spec in fields(cls)[1:]}
        own = {name: value for name, value in data.items() if name in names}
        return cls(**(own | read), details={k: v for k, v in data.items() if k not in names})


@dataclass(frozen=True)
class EventResult(_Record):
    """The probability of one event. `pf` is None where it could not be found; `beta` also at 0 and 1."""

    pf: float | None
    beta: float | None
    method: str
    cov: float | None
    bounds: Sequence[float] | None = None
    target: float | None = None
    verified: bool | None = None
    check: EventResult | None = None  # the simulation that judges the target
    importance: Mapping[str, float] | None = None
    sensitivity: Mapping[str, float] | None = None
    design_point: Mapping[str, float] | None = None
    alpha: Mapping[str, float] | None = None
    undefined: float | None = None  # the share of pf that lies where the model gives no value
    reason: str | None = None
    calls: int | None = None

    @classmethod
    def from_dict(cls, data: Mapping[str, Any]) -> Self:
        return cls._from_dict(data, check=cls.from_dict(data["check"]) if data.get("check") else None)


@dataclass(frozen=True, repr=False)
class Result(_Record):
    """A design with its probabilities of failure."""

    status: str
    objective: float | None
    design: Mapping[str, float]
    events: Mapping[str, EventResult]
    counts: Mapping[str, int]
    seconds: float
    warnings: Sequence[str]
    constraints: Mapping[str, Mapping[str, Any]]  # by name: `violation`, as a share of its size, and `holds`
    values: Mapping[str, float | None]  # the named formulas, at the means
    history: Sequence[Mapping[str, Any]]
    title: str
    command: str
    method: str
    seed: int
    version: str
    description: Sequence[str]  # the problem as it was understood
    input: Mapping[str, Any]  # `file`, `text` and `overrides`

    def to_dict(self) -> dict[str, Any]:
        return {"format": FORMAT, **super().to_dict()}

    def to_json(self) -> str:
        return json.dumps(self.to_dict(), indent=1, allow_nan=False)

    @classmethod
    def from_dict(cls, data: Mapping[str, Any]) -> Self:
        events = {name: EventResult.from_dict(entry) for name, entry in data["events"].items()}
        return cls._from_dict({key: value for key, value in data.items() if key != "format"}, events=events)

    def __repr__(self) -> str:
        return summary_text(self)

    def _repr_html_(self) -> str:
        return summary_html(self)


def read_result(path: str | Path) -> Result:
    """The result in a result folder, or in a result.json."""
    file = Path(path) / "result.json" if Path(path).is_dir() else Path(path)
    text, _ = read_text(file)
    try:
        data = json.loads(text)
        if data["format"] <= FORMAT:
            return Result.from_dict(data)
        cause = f"it is of format {data['format']}, but this betaform reads up to {FORMAT}. Upgrade it."
    except (ValueError, KeyError, TypeError, AttributeError) as error:
        cause = f"this is no result of betaform ({error})"
    raise InputError([Mistake(cause, file=str(file))])


def json_data(value: Any) -> Any:
    """`value` in JSON's types."""
    if isinstance(value, _Record):
        return value.to_dict()
    if is_dataclass(value):
        return {spec.name: json_data(getattr(value, spec.name)) for spec in fields(value)}
    if isinstance(value, Mapping):
        return {str(key): json_data(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [json_data(item) for item in value]
    if hasattr(value, "tolist"):
        return json_data(value.tolist())
    return None if isinstance(value, float) and not math.isfinite(value) else value
