"""report.html: one page that needs no other file, made from result.json and the pictures beside it."""

import base64
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from jinja2 import Environment, FileSystemLoader, StrictUndefined

from .report_charts import convergence, strip
from .report_viewer import solid_view
from .result import EventResult, Result
from .summary import probability, verdict

_FOCUS = 4  # events whose causes are shown, beside the targets
_PICTURES = {
    "design.png": "The design, with its supports and loads.",
    "stress.png": "Von Mises stress at the design point of the likeliest failure; without one, at the means.",
    "sequences.png": "The likeliest failure sequences.",
    "fatigue.png": "The probability of collapse against service time.",
}


def render_report(result: Mapping[str, Any], folder: Path) -> str:
    """The page for the content of a result.json. The pictures and the solid are read from `folder`."""
    record = Result.from_dict(result)
    likeliest = sorted(record.events.items(), key=lambda item: -(item[1].pf or 0))
    targets = [(name, event) for name, event in record.events.items() if event.target is not None]
    systems = [(name, event) for name, event in likeliest if event.target is None and _has_causes(event)]
    focus = (targets + systems[:_FOCUS] or likeliest[:1])[: 3 * _FOCUS]

    pages = Environment(
        loader=FileSystemLoader(Path(__file__).with_name("templates")),
        autoescape=True,
        undefined=StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    pages.filters |= {"number": _number, "probability": probability, "ranked": _ranked}
    return pages.get_template("report.html").render(
        result=record,
        verdict=verdict(record),
        targets=[(name, event, _standing(event), strip(event)) for name, event in targets],
        events=likeliest,
        causes=[(name, event, _levers(event, record)) for name, event in focus],
        variables=_design_points(focus, likeliest),
        charts=convergence(record.history),
        pictures={
            name: (base64.b64encode((folder / name).read_bytes()).decode(), caption)
            for name, caption in _PICTURES.items()
            if (folder / name).exists()
        },
        solid=solid_view(folder),
    )


def _has_causes(event: EventResult) -> bool:
    return len(event.importance or ()) > 1 or bool(event.details.get("sequences"))


def _standing(event: EventResult) -> tuple[str, str]:
    """A word on a target, and its colour. Only a check can call it verified."""
    if event.verified is not None:
        return ("verified", "good") if event.verified else ("not verified", "bad")
    if event.pf is None or event.target is None:
        return "unknown", "bad"
    return ("below target, unchecked", "plain") if event.pf <= event.target else ("above target", "bad")


def _levers(event: EventResult, result: Result) -> dict[str, float]:
    """d ln pf / d ln x for each design variable x: the percent that pf moves for one percent of x."""
    slopes = (event.sensitivity or {}).items()
    return {n: s * result.design[n] / event.pf for n, s in slopes if s and event.pf and result.design.get(n)}


def _design_points(
    focus: list[tuple[str, EventResult]], likeliest: list[tuple[str, EventResult]]
) -> list[tuple[str, EventResult]]:
    """The limit states with a design point: first those that matter most to the events in focus."""

    def weight(name: str) -> float:
        return max((1 if own == name else (e.importance or {}).get(name) or 0 for own, e in focus), default=0)

    found = [(name, event) for name, event in likeliest if event.alpha and event.pf]
    return sorted(found, key=lambda item: -weight(item[0]))[:_FOCUS]


def _ranked(values: Mapping[str, float | None]) -> list[tuple[str, float]]:
    """The entries that have a value, the largest in size first."""
    return sorted(((n, v) for n, v in values.items() if v is not None), key=lambda item: -abs(item[1]))


def _number(value: object, digits: int = 6) -> str:
    if value is None:
        return "–"
    if isinstance(value, bool):
        return "yes" if value else "no"
    if isinstance(value, int):
        return f"{value:,}"
    return f"{value:.{digits}g}" if isinstance(value, float) else str(value)
