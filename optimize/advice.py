"""Warnings about targets that an optimizer can meet in ways the user is unlikely to want."""

from collections.abc import Collection, Iterable, Sequence

from ..reliability.events import AtLeast, components, units
from .design import Target
from .literals import literals, sufficient

LISTED = 6


def listing(names: Iterable[str]) -> str:
    """The first few of `names`, and how many more there are."""
    unique = list(dict.fromkeys(names))
    more = f" and {len(unique) - LISTED} more" if len(unique) > LISTED else ""
    return ", ".join(unique[:LISTED]) + more


def target_warnings(targets: Sequence[Target], failing: Collection[int] | None = None) -> list[str]:
    """Names the limit states that can fail for certain, or profitably, while every target holds.

    Given the limit states that are `failing` at a design's medians, an event that is only partly parallel,
    such as any two of six, is mentioned only if one of its own is among them.
    """
    held = {index for target in targets for index in sufficient(target.event)}
    warnings = []
    for target in targets:
        shown = {index: name for name, unit in units(target.event).items() for index in components(unit)}
        loose = [literal for literal in literals(target.event) if literal.state not in held]
        negated = [shown[literal.state] for literal in loose if literal.sign < 0]
        spare = [shown[literal.state] for literal in loose if shown[literal.state] not in negated]
        if negated:
            warnings.append(
                f"The event {target.name} holds a `not`, which rewards making {listing(negated)} fail. "
                "A second target on each of them, such as pf = 0.5, prevents that."
            )
        parallel = isinstance(target.event, AtLeast) and target.event.k == len(target.event.events)
        if spare and (failing is None or parallel or any(literal.state in failing for literal in loose)):
            warnings.append(
                f"The event {target.name} is parallel in {listing(spare)}: none of them causes it alone, "
                "which rewards giving up a load or a member altogether. "
                "A second target on each of them, such as pf = 0.5, keeps all loads carried."
            )
    return warnings
