"""From the findings on a design to its result and its folder."""

import time
from collections.abc import Mapping
from importlib.metadata import version
from pathlib import Path
from typing import Any

import numpy as np

from .describe import describe
from .findings import Findings, constraint_table
from .folder import staged
from .result import Result, json_data


def conclude(
    findings: Findings,
    out: str | Path | None,
    began: float,
    solved: int,
    counts: dict[str, int],
    warnings: list[str],
    details: Mapping[str, Any],
    **facts: Any,
) -> Result:
    """Builds the result, and writes its folder."""
    problem, design = findings.problem, findings.design
    deliveries = findings.deliveries()
    details = dict(details)
    for part, delivery in deliveries.items():
        entries, notes = part.review(delivery)
        for name, entry in entries.items():  # parts of one kind share a table
            details[name] = details[name] | entry if isinstance(details.get(name), dict) else entry
        warnings = [*warnings, *notes]
    violations = problem.model.at(design).constraints()[0] if problem.constraints else np.zeros(0)
    values = problem.at_means(problem.definitions, problem.point(design))
    counts |= {
        "check_calls": sum(verdict.check.calls for verdict in findings.verdicts.values()),
        "fe_solves": problem.solves - solved,
        "cells": problem.cells,
    }
    source = problem.source
    result = Result(
        design=dict(zip(problem.named.names, design.tolist(), strict=False)),
        events=findings.events(),
        counts=json_data(counts),
        seconds=round(time.perf_counter() - began, 3),
        warnings=list(dict.fromkeys([*problem.warnings, *warnings, *findings.warnings()])),
        constraints=constraint_table(problem.model.constraint_names, violations),
        values=json_data(values),
        title=problem.title,
        version=version("betaform"),
        description=describe(problem),
        input={"file": Path(source.name).name, "text": source.text, "overrides": list(source.overrides)},
        details=json_data(details),
        **json_data(facts),
    )
    if out is not None:
        from .report import render_report

        with staged(Path(out), verified=result.status == "verified") as scratch:
            for part, delivery in deliveries.items():
                part.write(delivery, scratch)
            (scratch / "report.html").write_text(render_report(result.to_dict(), scratch), encoding="utf-8")
            (scratch / "result.json").write_text(result.to_json() + "\n", encoding="utf-8")
    return result
