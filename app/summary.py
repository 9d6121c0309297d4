"""A result in a few lines: for the terminal, and for a notebook."""

from __future__ import annotations

import re
from html import escape
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from .result import EventResult, Result

_SHOWN = 12

_VERDICTS = {
    "verified": "VERIFIED: a simulation confirms every target.",
    "not_verified": "NOT VERIFIED: the check does not confirm this design.",
    "infeasible": "INFEASIBLE: no design found within the bounds meets the targets. This is the closest.",
    "not_converged": "NOT CONVERGED: the warnings say what was not found.",
    "analyzed": "ANALYZED",
}


def verdict(result: Result) -> str:
    if result.status == "verified" and all(event.target is None for event in result.events.values()):
        return "VERIFIED: every constraint holds. The problem has no reliability target."
    return _VERDICTS[result.status]


def printable(text: str) -> str:
    """A user's text without the control characters that a terminal would obey."""
    return re.sub(r"[\x00-\x08\x0b-\x1f\x7f-\x9f]", "?", text)


def summary_text(result: Result) -> str:
    lines = [result.title, verdict(result), *(f"  {fact}" for fact in _facts(result))]
    if rows := _rows(result):
        widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
        lines += ["  " + "  ".join(map(str.ljust, row, widths)).rstrip() for row in rows]
    lines += [f"warning: {warning}" for warning in result.warnings]
    return printable("\n".join(lines))


def summary_html(result: Result) -> str:
    rows = "".join(
        "<tr>" + "".join(f"<{tag}>{escape(cell)}</{tag}>" for cell in row) + "</tr>"
        for place, row in enumerate(_rows(result))
        for tag in ["td" if place else "th"]
    )
    facts = "".join(f"<li>{escape(fact)}</li>" for fact in _facts(result))
    warnings = "".join(f"<p>Warning: {escape(warning)}</p>" for warning in result.warnings)
    head = f"<h3>{escape(result.title)}</h3><p><strong>{escape(verdict(result))}</strong></p>"
    return f"<div>{head}<ul>{facts}</ul><table>{rows}</table>{warnings}</div>"


def _facts(result: Result) -> list[str]:
    facts = [] if result.objective is None else [f"objective = {result.objective:.6g}"]
    if sizes := [f"{name} = {value:.6g}" for name, value in result.design.items()]:
        more = f", and {len(sizes) - _SHOWN} more" * (len(sizes) > _SHOWN)
        facts.append(", ".join(sizes[:_SHOWN]) + more)
    if broken := [name for name, entry in result.constraints.items() if not entry["holds"]]:
        facts.append("constraints that do not hold: " + ", ".join(broken))
    if optima := result.details.get("optima"):
        listed = (f"{found['objective']:.6g} ({found['starts']})" for found in optima[:_SHOWN])
        facts.append(f"{len(optima)} local optima, with the starts that reached each: " + ", ".join(listed))
    return facts


def _rows(result: Result) -> list[list[str]]:
    """After a run the targets; else the likeliest events, with the targets first."""
    events = sorted(result.events.items(), key=lambda item: (item[1].target is None, -(item[1].pf or 0)))
    targets = [(name, event) for name, event in events if event.target is not None]
    shown = targets if targets and result.command == "run" else events
    rows = [["event", "pf", "beta", "method", "target", "check"]]
    for name, event in shown[:_SHOWN]:
        check = f"{probability(event.check)} {'met' if event.verified else 'NOT MET'}" if event.check else ""
        beta = "" if event.beta is None else f"{event.beta:.3f}"
        target = "" if event.target is None else f"{event.target:.3e}"
        rows.append([name, probability(event), beta, event.method, target, check])
    if len(shown) > _SHOWN:
        rows.append([f"and {len(shown) - _SHOWN} more", *[""] * 5])
    used = [column for column in zip(*rows, strict=True) if any(column[1:])]
    return [list(row) for row in zip(*used, strict=True)]


def probability(event: EventResult) -> str:
    if event.pf is None:
        return "unknown"
    if event.pf == 0 and event.bounds and event.bounds[1]:
        return f"below {event.bounds[1]:.1e}"
    return f"{event.pf:.3e}" + (f" (c.o.v. {100 * event.cov:.1f} %)" if event.cov else "")
