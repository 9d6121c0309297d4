"""Checks the methods that a user names against those there are, and against the problem."""

from collections.abc import Iterable

from ..optimize.outcome import Options
from ..reliability.methods import METHODS
from .mistakes import InputError, suggest
from .problem import Problem


def design_options(
    problem: Problem, method: str, reliability: str | None, optimizer: str, starts: int
) -> Options:
    """The options of an optimization, once they and the problem are found fit for one."""
    from ..optimize import optimizers, strategies

    if problem.objective is None:
        message = (
            'there is nothing to optimize. Add minimize = "..." under [optimize], or use `betaform analyze`.'
        )
        raise InputError([problem.source.mistake(("optimize",), message)])
    if not problem.named.names and not problem.cells:
        message = "there is nothing to vary. Add design variables or a [topology], or use `betaform analyze`."
        raise InputError([problem.source.mistake(("design",), message)])
    if starts < 1:
        raise InputError(f"--starts must be at least 1, not {starts}")
    method = choice("--method", method, strategies.METHODS)
    if method == "collaborative":
        if not problem.document.disciplines or problem.cells:
            raise InputError("--method collaborative needs a file with [disciplines], and without [topology]")
        if problem.objective.risks or (problem.targets and not problem.random.laws):
            raise InputError(
                "--method collaborative takes no pf(...) in the objective, "
                "and no targets without random variables. Use sora."
            )
    return Options(
        method=method,
        reliability=reliability and choice("--reliability", reliability, METHODS),
        optimizer=choice("--optimizer", optimizer, optimizers.OPTIMIZERS),
        max_iterations=problem.document.optimize.max_iterations,
        starts=starts,
    )


def choice(option: str, name: str, known: Iterable[str]) -> str:
    plain, names = name.strip().lower().replace("_", "-"), list(known)
    if plain not in names:
        hint = suggest(plain, names) if "?" in suggest(plain, names) else ""
        raise InputError(f"{option} {name}: must be one of {', '.join(names)}.{hint}")
    return plain
