"""What is said and written about the delivered design of a continuum."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from ...fem.continuum import Array, Domain, Material
from ...topopt import damage
from ...topopt.body import MASS_DENSITY, MODULUS, OVERSIZE, POISSON, THICKNESS
from ...topopt.equilibrium import Equilibrium
from ...topopt.model import ContinuumModel
from ..export_data import DeliveredPart, SolvedCase
from ..mistakes import InputError
from .continuum_damage import Patches
from .continuum_regions import Regions
from .part import Delivery

NOTABLE_SHARE = 0.05  # of a probability


def read_density(file: Path, domain: Domain) -> Array:
    """The delivered design in the design.vtu of an earlier run on the same cells."""
    import meshio

    try:
        mesh = meshio.vtu.read(file)
        density = np.concatenate(mesh.cell_data["density"]).astype(float).ravel()
    except Exception as error:  # meshio raises whatever its XML and base64 readers do
        raise InputError(f"{file}: cannot read the cell field `density` of an earlier run") from error
    if len(density) != len(domain.volumes):
        counts = f"{len(density):,} cells, and this problem has {len(domain.volumes):,}"
        raise InputError(f"{file}: that design has {counts}")
    cells = [block.data.ravel() for block in mesh.cells], [nodes.ravel() for _, nodes in domain.blocks]
    theirs, ours = (
        mesh.points[np.concatenate(cells[0]), : domain.dimension],
        domain.points[np.concatenate(cells[1])],
    )
    if theirs.shape != ours.shape or np.abs(theirs - ours).max() > 1e-6 * np.ptp(ours):
        raise InputError(f"{file}: the cells of that design lie elsewhere than those of this problem")
    if not np.all((density >= 0) & (density <= 1)):
        raise InputError(f"{file}: its densities must lie between 0 and 1")
    return density


def review_design(
    model: ContinuumModel, delivery: Delivery, weighed: bool
) -> tuple[dict[str, Any], list[str]]:
    """The amounts of material, and a warning if the oversize outruns its model."""
    volumes, surface = model.body.domain.volumes, model.body.surface
    volume = float(np.sum(volumes * model.density))
    entries = {
        "cells": len(volumes),
        "solid_cells": int(np.count_nonzero(model.density)),
        "volume": volume * float(delivery.nominal[THICKNESS]),
        "volume_fraction": volume / float(volumes.sum()),
    }
    if weighed:
        entries["mass"] = entries["volume"] * float(delivery.nominal[MASS_DENSITY])
    undefined = any(estimate.undefined > 0 for estimate in delivery.estimates.values())
    if surface is not None and (undefined or abs(delivery.critical[OVERSIZE]) > surface.depth):
        deep = f"An oversize beyond ±{surface.depth:.3g}, the depth of a surface cell, counts as failure."
        return entries, [f"{deep} Coarser cells raise that limit."]
    return entries, []


def review_damage(
    model: ContinuumModel, delivery: Delivery, patches: Patches, depth: int, events: Sequence[str]
) -> tuple[dict[str, Any], list[str]]:
    """Which patches were analysed, which cut the part, and how much of each probability is a bound."""
    domain, count = model.body.domain, len(patches.cells)
    rest = damage.beyond(count, patches.probability, depth)
    severing = [patch for patch in range(count) if not model.remnant((patch,)).carried]
    entries = {
        "patches": count + patches.skipped,
        "analysed": sum(model.matters),
        "skipped": count + patches.skipped - sum(model.matters),
        "simultaneous": depth,
        "unanalysed_probability": rest,
        "severing": [patch + 1 for patch in severing],
        "centres": {
            str(i + 1): domain.centres[cells].mean(axis=0).tolist() for i, cells in enumerate(patches.cells)
        },
    }
    bounded = [
        name
        for name in events
        if name in delivery.estimates and rest > NOTABLE_SHARE * delivery.estimates[name].pf
    ]
    if not bounded:
        return entries, []
    return entries, [
        f"The loss of {depth + 1} or more patches together is not analysed and counts as failure. So the "
        f"probability of {', '.join(map(repr, bounded))} is an upper bound, too high by up to {rest:.2g}."
    ]


def delivered_part(
    model: ContinuumModel, delivery: Delivery, cases: Sequence[str], regions: Regions
) -> DeliveredPart:
    """The intact design at the design point and at the means, in the user's units."""
    body = model.body

    def state_at(inputs: Array) -> Equilibrium | None:
        sound = np.isfinite(inputs).all() and inputs[MODULUS] > 0 and inputs[THICKNESS] > 0
        return model.state(inputs[POISSON : body.first_load], (), len(cases)) if sound else None

    def solved(inputs: Array) -> list[SolvedCase]:
        state = state_at(inputs)
        return [] if state is None else [_solved_case(state, inputs, *case) for case in enumerate(cases)]

    inputs = delivery.nominal if state_at(delivery.critical) is None else delivery.critical
    state = state_at(inputs)
    return DeliveredPart(
        title=delivery.title,
        domain=body.domain,
        solid=model.density > 0.5,
        material=Material(float(inputs[POISSON]), float(inputs[THICKNESS]), body.plane_strain),
        moduli=inputs[MODULUS] * (model.density if state is None else state.stiffness.moduli()),
        held=body.held,
        cases=solved(inputs),
        nominal=() if np.array_equal(inputs, delivery.nominal) else solved(delivery.nominal),
        regions={name: region for name, region in regions.known.items() if region is not None},
    )


def _solved_case(state: Equilibrium, inputs: Array, case: int, name: str) -> SolvedCase:
    body = state.workshop.body
    coefficients = inputs[body.first_load :] @ body.loading.mixing[case]
    u = state.displacement(coefficients)
    factors = state.stiffness.stress_factors(np.arange(len(body.domain.volumes))) / inputs[THICKNESS]
    return SolvedCase(
        name,
        body.loading.forces(coefficients[None], state.weight)[0],
        u / (inputs[MODULUS] * inputs[THICKNESS]),
        state.elasticity.stresses(u) * factors[:, None],
    )
