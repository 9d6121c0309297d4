"""Where the marks of the report's charts go. The template draws them as SVG."""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

from .result import EventResult

_LEFT, _RIGHT, _TOP, _BOTTOM = 62, 392, 10, 160  # of the plot, in a picture of 410 x 195
_LINES = 6
_POINTS = 600


@dataclass(frozen=True)
class Chart:
    """Lines against the iteration. A tick is a place and its label."""

    title: str
    lines: Mapping[str, str]  # by name, an SVG path
    across: Sequence[tuple[float, str]]
    up: Sequence[tuple[float, str]]


def convergence(history: Sequence[Mapping[str, Any]]) -> list[Chart]:
    """The objective, the targets' reliability indices and the constraint violation, where they are known."""
    names = list(dict.fromkeys(name for step in history for name in step.get("betas") or ()))[:_LINES]
    wanted = {
        "Objective": {"": [step.get("cost") for step in history]},
        "Reliability index, as the optimizer saw it": {
            name: [(step.get("betas") or {}).get(name) for step in history] for name in names
        },
        "Largest scaled constraint (holds at 0 or below)": {"": [step.get("violation") for step in history]},
    }
    drawn = {
        title: lines for title, lines in wanted.items() if any(len(_known(v)) > 1 for v in lines.values())
    }
    return [_chart(title, lines, len(history)) for title, lines in drawn.items()]


def strip(event: EventResult) -> dict[str, float]:
    """A target's marks on a logarithmic scale from 0 to 100: a quarter of the target to four times it."""
    check = event.check
    low, high = (check or event).bounds or (None, None)
    marks = {"estimate": event.pf, "check": check and check.pf, "low": low, "high": high}
    return {
        name: round(50 + 25 * math.log2(min(max(value / event.target, 0.25), 4)), 1)
        for name, value in marks.items()
        if isinstance(value, float | int) and event.target
    }


def _known(values: Sequence[float | None]) -> list[tuple[int, float]]:
    return [(step, value) for step, value in enumerate(values, 1) if value is not None]


def _chart(title: str, lines: Mapping[str, Sequence[float | None]], count: int) -> Chart:
    """The scale follows the later iterations, so that a wild start does not flatten them."""
    known = {name: _known(values) for name, values in lines.items()}
    every = [value for points in known.values() for _, value in points]
    late = [value for points in known.values() for _, value in points[len(points) // 3 :]]
    reach = 3 * max(*map(abs, late), 1 if "Objective" not in title else 0)
    low, high = max(min(every), min(late) - reach), min(max(every), max(late) + reach)
    margin = 0.05 * (high - low) if high - low > 1e-5 * abs(high) else 0.01 * (abs(high) or 1)
    x, across = _scale(0, max(count, 5), _LEFT, _RIGHT)
    y, up = _scale(low - margin, high + margin, _BOTTOM, _TOP)
    stride = count // _POINTS + 1
    paths = {
        name: "M" + " ".join(f"{x(step)},{y(value)}" for step, value in [*points[::stride], points[-1]])
        for name, points in known.items()
        if points
    }
    return Chart(title, paths, across, up)


def _scale(
    low: float, high: float, start: float, end: float
) -> tuple[Callable[[float], float], list[tuple[float, str]]]:
    """The map from values to places, and ticks at round values."""

    def place(value: float) -> float:
        return round(start + (end - start) * min(max((value - low) / (high - low), -20), 20), 1)

    unit = 10.0 ** math.floor(math.log10((high - low) / 5))
    step = next(unit * factor for factor in (1, 2, 5, 10, 20) if (high - low) / (unit * factor) <= 6)
    values = [index * step for index in range(math.ceil(low / step), math.floor(high / step) + 1)]
    return place, [(place(value), f"{value:.7g}") for value in values]
