"""Sizes trusses against collapse, beside their designs against the first failure of a member."""

import itertools
import tempfile
from pathlib import Path

from .measure import ROOT, betaform, table

FIRST_FAILURE = ("--set", "targets={first_failure={pf=1e-3}}")
DUCTILE = ("--set", "truss.behavior=ductile")


def roof(bays=5):
    """A double-layer grid of 8 bays^2 members, each with its own area and strength, as a problem file."""
    top = {(2 * i, 2 * j): f"t{i}_{j}" for i, j in itertools.product(range(bays + 1), repeat=2)}
    bottom = {(2 * i + 1, 2 * j + 1): f"b{i}_{j}" for i, j in itertools.product(range(bays), repeat=2)}
    nodes = top | bottom
    steps = ((2, 0), (0, 2), (1, 1), (1, -1))
    pairs = [
        (nodes[x, y], nodes[x + a, y + b]) for x, y in nodes for a, b in steps if (x + a, y + b) in nodes
    ]
    edge = {name for (x, y), name in top.items() if {x, y} & {0, 2 * bays}}
    corners = {top[x, y] for x, y in itertools.product((0, 2 * bays), repeat=2)}
    lines = [
        'title = "Space-grid roof"  # mm, N, MPa, kg',
        "[random]",
        'snow = { dist = "gumbel", mean = 20e3, cov = 0.25 }',
        'wind = { dist = "gumbel", mean = 8e3, cov = 0.3 }',
        'dead = { dist = "normal", mean = 6e3, cov = 0.05 }',
        "[truss]",
        "E = 200e3",
        "density = 7.85e-6",
        "area = { low = 50, high = 5000, start = 1000 }",
        'strength = { dist = "lognormal", mean = 280, cov = 0.1, rho = 0.3 }',
        "[truss.nodes]",
        *(f"{name} = [{1500 * x}, {1500 * y}, {0 if x % 2 else 1500}]" for (x, y), name in nodes.items()),
        "[truss.members]",
        *(f'm{number} = {{ nodes = ["{a}", "{b}"] }}' for number, (a, b) in enumerate(pairs, 1)),
        "[supports]",
        *(f'{name} = "{"xyz" if name in corners else "z"}"' for name in sorted(edge)),
        "[targets]",
        "collapse = { pf = 1e-3 }",
        "[optimize]",
        'minimize = "mass"',
    ]
    for name in sorted(set(top.values()) - edge):
        lines += ["[[loads]]", f'at = "{name}"', 'force = [0, 0, "-dead - snow"]', 'case = "snow"']
        lines += ["[[loads]]", f'at = "{name}"', 'force = ["wind", 0, "2 * wind - dead"]', 'case = "wind"']
    return "\n".join(lines) + "\n"


def _row(name, file, *options):
    ended, result = betaform("run", file, *options)
    check = next(event["check"] for event in result["events"].values() if event.get("check"))
    counts = result["counts"]
    figures = f"{result['objective']:.5g}", check["pf"], counts["iterations"], counts["limit_state_calls"]
    return name, result["status"], *figures, round(ended.seconds), round(ended.megabytes)


def main():
    with tempfile.TemporaryDirectory() as folder:
        grid = Path(folder) / "roof.toml"
        grid.write_text(roof())
        files = {
            "ten-bar": ROOT / "cases/ten_bar_collapse.toml",
            "tower": ROOT / "cases/tower_25_collapse.toml",
        }
        kinds = {"first failure": FIRST_FAILURE, "brittle collapse": (), "ductile collapse": DUCTILE}
        runs = [("Daniels system, fatigue", ROOT / "cases/daniels.toml")]
        runs += [(f"{name}, {kind}", file, *kinds[kind]) for name, file in files.items() for kind in kinds]
        runs.append(("roof of 200 members, brittle collapse", grid))
        header = ("problem", "status", "mass", "checked pf", "iterations", "calls", "seconds", "MB")
        table(header, (_row(*run) for run in runs))
