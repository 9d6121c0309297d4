"""The picture of a sweep."""

from __future__ import annotations

import textwrap
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np
from matplotlib.figure import Figure

if TYPE_CHECKING:
    from .sweep import Sweep


def plot_sweep(sweep: Sweep, file: Path) -> None:
    """The objective against beta. Only verified designs are joined by the line."""
    figure = Figure(figsize=(7, 4.4), layout="constrained")
    axes = figure.subplots()
    betas = [point.beta for point in sweep.points]
    verified = [point.objective if point.status == "verified" else None for point in sweep.points]
    axes.plot(betas, np.array(verified, float), "o-", color="#1f5f9f", label="verified")
    for status, marker in (("not_verified", "s"), ("not_converged", "^"), ("infeasible", "X")):
        found = [
            (p.beta, p.objective) for p in sweep.points if p.status == status and p.objective is not None
        ]
        if found:
            axes.plot(
                *zip(*found, strict=True),
                marker,
                color="#b3402a",
                fillstyle="none",
                label=status.replace("_", " "),
            )
    if not sweep.verified:
        axes.legend(frameon=False)
    shown = sweep.points[:: 1 + len(betas) // 9]
    above = axes.secondary_xaxis("top")
    above.set_xticks([point.beta for point in shown], [f"{point.pf:.1e}" for point in shown], fontsize=8)
    above.set_xlabel("target probability of failure")
    # The user's words must not be read as mathematics.
    axes.set_xlabel(textwrap.shorten(f"target β of {', '.join(sweep.targets)}", 70), parse_math=False)
    axes.set_ylabel(sweep.objective if len(sweep.objective) <= 45 else "objective", parse_math=False)
    axes.set_title(textwrap.shorten(sweep.title, 70), parse_math=False)
    axes.grid(alpha=0.3)
    figure.savefig(file, dpi=130)
