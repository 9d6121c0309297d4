"""The cases of real parts, run to the end: stress, a load of random direction, a random field and damage."""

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
    """The total probability of the ordinary cantilever, and the number of patches that it cannot spare."""
    with tempfile.TemporaryDirectory() as out:
        process([BETAFORM, "run", str(CASES / "cantilever_ordinary.toml"), "--out", out], allowed=(0, 3))
        _, result = betaform("analyze", CASES / "cantilever_damage.toml", "--design", out)
    event = result["events"]["sag"]
    single = [share * event["pf"] for name, share in event["importance"].items() if name.startswith("patch ")]
    return event["pf"], sum(pf > 0.99 * max(single) for pf in single)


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
    table(("ordinary cantilever under damage: pf", "patches it cannot spare"), [ordinary_under_damage()])
