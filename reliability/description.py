"""What a design point tells an engineer: where failure lies, what drives it, and the partial factors."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from .estimate import Estimate
from .events import Event, Not
from .failure import is_series
from .form import DesignPoint
from .margins import Margins
from .model import Array
from .variables import PARAMETERS

LISTED = 50_000  # entries for all points together; past that, each lists the variables that weigh most


def describe(margins: Margins, points: Sequence[DesignPoint]) -> list[dict[str, Any]]:
    """The fields of an `Estimate` for each finite design point.

    `alpha` is positive for a load. A partial factor is x* / mean for a load and mean / x* for a resistance.
    `beta_sensitivities` are FORM's d beta / d parameter, each with the variable's other parameters fixed.
    """
    if not points:
        return []
    variables = margins.variables
    u = np.array([point.u for point in points])
    normals = np.array([point.alpha for point in points])
    x, alpha, dg_dz = variables.to_x(u), variables.weights(normals), -variables.unmixed(normals)
    with np.errstate(all="ignore"):  # what is not finite is not listed
        # dg/dx / |grad g| follows from alpha, so this costs no call of the model.
        dg_dx = np.where(dg_dz == 0, 0.0, dg_dz / variables.spreads(u))
        factors = np.where(alpha * variables.means > 0, x / variables.means, variables.means / x)
        given = [p for p in PARAMETERS if any(p in found.given for found in variables.marginals)]
        rates = {p: variables.parameter_pullback(u, dg_dx, p) for p in given}

    def listed(values: Array, columns: Array) -> dict[str, float]:
        return {variables.names[i]: float(values[i]) + 0.0 for i in columns if np.isfinite(values[i])}

    described, most = [], max(50, LISTED // len(points))
    for row in range(len(points)):
        columns = np.arange(variables.size)
        if variables.size > most:
            columns = np.sort(np.argsort(-np.abs(alpha[row]), kind="stable")[:most])
            columns = columns[alpha[row, columns] != 0]
        active = columns[np.abs(alpha[row, columns]) > 1e-9]
        sensitivities = {
            variables.names[i]: own
            for i in active
            if (own := {p: float(rates[p][row, i]) for p in variables.marginals[i].given})
            and np.isfinite(list(own.values())).all()
        }
        details = {
            "form_beta": points[row].beta,
            "partial_factors": listed(factors[row], active[factors[row, active] > 0]),
            "beta_sensitivities": sensitivities,
        }
        described.append(
            {
                "design_point": listed(x[row], columns),
                "alpha": listed(alpha[row], columns),
                "details": details,
            }
        )
    return described


def is_member(event: Event) -> bool:
    """Whether the user sees one component: a limit state, or a named union of the ways a member fails."""
    return not isinstance(event, Not) and event.name is not None and is_series(event)


def nearest_first(points: Iterable[DesignPoint]) -> list[DesignPoint]:
    """Those of a member's design points that exist, the likeliest first."""
    return sorted((p for p in points if p.converged and np.isfinite(p.beta)), key=lambda p: round(p.beta, 6))


def with_design_points(
    margins: Margins, found: Mapping[str, Estimate], modes: Mapping[str, Sequence[DesignPoint]]
) -> dict[str, Estimate]:
    """The estimates, each with the nearest of its design points in full and the next few in brief."""
    names = [name for name, points in modes.items() if points]
    result = dict(found)
    for name, fields in zip(names, describe(margins, [modes[name][0] for name in names]), strict=True):
        own = [point for point in modes[name] if point.index == modes[name][0].index]
        if len(own) > 1:
            fields["details"]["design_points"] = [
                {"beta": other["details"]["form_beta"], "x": other["design_point"]}
                for other in describe(margins, own[:10])
            ]
        result[name] = described(found[name], fields)
    return result


def described(found: Estimate, fields: dict[str, Any]) -> Estimate:
    """`found` with the fields that `describe` gave."""
    return replace(found, **{**fields, "details": {**fields["details"], **found.details}})
