"""The cases of real parts, run to the end: stress, a load of random direction, a random field and damage."""

import json
import tempfile

from .measure import BETAFORM, CASES, betaform, process, table

PARTS = ("l_bracket", "bracket_3d", "bridge_field", "cantilever_damage", "cantilever_ordinary")


def row(name):
    ended, result = betaform("run", CASES / f"{name}.toml")
    (event,) = (event for event in result["events"].values() if event.get("target"))
    check, counts = event.get("check") or {}, result["counts"]
    return (
        name,
        result["status"],
        result["continuum"]["volume_fraction"],
        event["target"],
        check.get("pf"),
        check.get("cov"),
        counts["iterations"],
        counts["fe_solves"],
        ended.seconds,
        round(ended.megabytes),
    )


def ordinary_under_damage():
    """The total probability of the ordinary cantilever, and the patches whose loss cuts it through."""
    with tempfile.TemporaryDirectory() as out:
        process([BETAFORM, "run", str(CASES / "cantilever_ordinary.toml"), "--out", out], allowed=(0, 3))
        _, result = betaform("analyze", CASES / "cantilever_damage.toml", "--design", out)
    return result["events"]["sag"]["pf"], json.dumps(result["continuum"]["damage"]["severing"])


def main():
    header = (
        "case",
        "status",
        "volume fraction",
        "target",
        "check",
        "c.o.v.",
        "iterations",
        "solves",
        "s",
        "MB",
    )
    table(header, map(row, PARTS))
    print()
    table(("ordinary cantilever under damage: pf", "severing patches"), [ordinary_under_damage()])
