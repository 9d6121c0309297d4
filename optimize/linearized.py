"""A strategy's own view of a finished design."""

from collections.abc import Sequence

from ..reliability.estimate import Estimate, Settings
from ..reliability.margins import Margins
from ..reliability.methods import estimate_all
from .design import Target


def linear_estimates(
    margins: Margins, targets: Sequence[Target], reliability: str | None = None, sensitivity: bool = False
) -> dict[str, Estimate]:
    """The targets' probabilities by FORM and MSR, or by the estimator named."""
    events = {target.name: target.event for target in targets}
    return estimate_all(margins, events, reliability or "form", Settings(sensitivity=sensitivity))
