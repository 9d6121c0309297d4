"""Whole processes of the small commands, imports and report included."""

from .measure import BETAFORM, CASES, betaform, process, seconds, table


def main():
    rows = [("betaform --help", "", seconds(lambda: process([BETAFORM, "--help"])))]
    for name in ("six_bar", "six_bar_truss", "engine", "ten_bar", "tower_25"):
        result = betaform("run", CASES / f"{name}.toml")[1]
        taken = seconds(lambda name=name: betaform("run", CASES / f"{name}.toml"), 3)
        rows.append((f"betaform run {name}.toml", f"{result['status']}, {result['objective']:.6g}", taken))
    table(("command", "result", "s"), rows)
