"""The commands and options of the command line."""

from argparse import ArgumentParser

_STATUS = "Exit status: 0 done, and for run verified; 2 the input is wrong; 3 no verified answer."
_STRATEGIES = "auto (default), deterministic, single-loop, sora, pma, ria, subset-sora or collaborative"
_METHODS = (
    "auto (default), fosm, form, sorm, saddlepoint, msr, scm, genz, hohenbichler, b3, mc, lhs, importance, "
    "subset or kriging; for comparison joint-point, pcm, first-order-bound, ditlevsen, lp-bounds, "
    "cut-set-sum, scm-modified, dunnett-sobel"
)


def parser() -> ArgumentParser:
    main = ArgumentParser(
        prog="betaform",
        description="Finds the lightest structure whose probability of failing as a system meets a target.",
        epilog=_STATUS,
        allow_abbrev=False,
    )
    main.add_argument("--version", action="store_true", help="show the version")
    commands = main.add_subparsers(dest="command", metavar="COMMAND")

    def command(name: str, purpose: str) -> ArgumentParser:
        return commands.add_parser(
            name, help=purpose, description=purpose, epilog=_STATUS, allow_abbrev=False
        )

    run = command("run", "optimize, then check the optimum by simulation")
    analyze = command("analyze", "failure probabilities of one design")
    check = command("check", "read a problem, solve it once at the means, and say what was understood")
    sweep = command("sweep", "the cost over a range of target betas")
    command("example", "list the bundled cases, or copy one here").add_argument(
        "name", nargs="?", metavar="NAME"
    )
    command("schema", "print the JSON Schema of the problem file, for editors")

    for each in (run, analyze, check, sweep):
        add = each.add_argument
        add("file", metavar="FILE", help="the problem file (TOML)")
        add(
            "--set",
            action="append",
            default=[],
            metavar="KEY=VALUE",
            help="change an entry of the file; repeatable",
        )
        add("--allow-code", action="store_true", help="let the file run the solvers that it names")
    for each in (run, analyze, sweep):
        add = each.add_argument
        add("--out", metavar="DIR", help="the result folder (default: <file stem>.out)")
        add("--json", action="store_true", help="print the result alone, as JSON")
        add("--method", default="auto", metavar="NAME", help=_METHODS if each is analyze else _STRATEGIES)
        add("--seed", type=int, default=0, metavar="N", help="of all random numbers (default: 0)")
        add("--workers", type=int, metavar="N", help="spread the work over N local Dask workers")
        add("--scheduler", metavar="ADDRESS", help="spread the work over a running Dask cluster")
    for each in (run, sweep):
        add = each.add_argument
        add("--reliability", metavar="NAME", help="the estimator inside the strategy: a method of analyze")
        add(
            "--optimizer",
            default="mma",
            metavar="NAME",
            help="mma (default), slsqp, interior-point or population",
        )
        add("--starts", type=int, default=1, metavar="N", help="try N starts and list the local optima")
    run.add_argument("--resume", action="store_true", help="go on from the checkpoint in the result folder")
    add = analyze.add_argument
    add("--design", metavar="DIR", help="the result folder of an earlier run (default: the start values)")
    add("--cov", type=float, default=0.01, help="where a simulation stops (default: 0.01)")
    add("--max-calls", type=int, metavar="N", help="the most points that a simulation may use")
    add = sweep.add_argument
    add(
        "--beta",
        default="2:4:0.5",
        metavar="RANGE",
        help="FROM:TO:STEP or a list: 2,3,3.5 (default: 2:4:0.5)",
    )
    add("--target", action="append", metavar="NAME", help="the target to vary; repeatable (default: all)")
    return main
