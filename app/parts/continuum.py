"""A `[continuum]` with its regions, supports, loads, topology and damage."""

from collections.abc import Callable, Iterable, Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from ...fem.continuum import Domain
from ...fem.grid import Grid
from ...optimize.design import DesignModel
from ...optimize.outcome import Monitor, Options, Outcome
from ...reliability.estimate import Estimate, Settings
from ...reliability.events import Event, components
from ...reliability.margins import Margins, Specialist
from ...reliability.model import Array
from ...topopt.analysis import Analysis
from ...topopt.body import Body, stranded
from ...topopt.layout import Layout
from ...topopt.loading import Loading
from ...topopt.model import SOLVED, ContinuumModel
from ...topopt.oversize import Surface
from ...topopt.strata import Stratum, stratified
from ..expression import FormulaError, Node, output
from ..schema.document import Document
from ..scope import Scope
from .continuum_damage import Patches, affected, choose_depth, read_patches, rewrite_events
from .continuum_delivery import delivered_part, read_density, review_damage, review_design
from .continuum_layout import check_load_paths, read_layout
from .continuum_loads import read_loads
from .continuum_material import read_material
from .continuum_regions import Regions, read_grid, read_mesh_file, read_supports
from .continuum_responses import KINDS, Request, build_responses, read_request
from .part import Delivery, Part

# When every sample needs a solve, a simulation may spend this many cell solves, within these bounds.
CELL_BUDGET = 100_000_000
SAMPLE_BUDGET = (400, 5000)


def parts(document: Document, scope: Scope) -> list[Part]:
    return [Continuum(document, scope)]


class Continuum(Part):
    """An elastic body. With `[topology]` its cell densities are design variables; without, it is solid."""

    compiled = True

    def __init__(self, document: Document, scope: Scope) -> None:
        assert document.continuum is not None
        self.document, self.section = document, document.continuum
        mesh = self.section.mesh
        self.domain: Domain | None = None if mesh is None else read_mesh_file(scope, mesh)
        if mesh is not None and self.domain is None:
            scope.raise_mistakes()  # without its groups, every use of one would be one more mistake
        self.dimension = self.domain.dimension if self.domain else len(self.section.grid or ())
        self.cases = list(dict.fromkeys(load.case for load in document.loads if load.case is not None))
        self.requests: dict[Request, int] = {}
        self.held: Array | None = None
        self.layout: Layout | None = None
        self.patches: Patches | None = None
        self.depth = 0  # how many patches lost together are analysed
        self.damaged: list[str] = []  # the events that damage bears on
        self.strata: dict[Event, list[Stratum]] = {}
        self.analysis: Analysis

    @property
    def solves(self) -> int:
        return self.analysis.solves

    def offers(self) -> Iterable[str]:
        return KINDS

    def response(self, name: str, arguments: tuple[str, ...]) -> Node:
        if name == "mass" and self.section.density is None:
            raise FormulaError("'mass' needs the material's `density` under [continuum]")
        regions = [*self.document.regions, *(self.domain.groups if self.domain else ())]
        return self._output(read_request(name, arguments, regions, self.cases, self.dimension))

    def bind(self, scope: Scope) -> None:
        document = self.document
        domain = self.domain = self.domain or read_grid(scope, self.section)
        self.material = material = read_material(scope, self.section, domain)
        if domain is None:
            return
        self.regions = regions = Regions(scope, domain, document.regions)
        self.loads = read_loads(
            scope, regions, document.loads, self.cases, material.thickness, material.density
        )
        self.inputs = (*material.columns, *self.loads.amplitudes)
        self.void = np.zeros(len(domain.volumes), bool)
        if document.topology is not None:
            self.layout = read_layout(scope, document.topology, regions, self.loads)
            self.cells, self.void = len(domain.volumes), self.layout.void
        self.ignored = regions.cells(
            scope, self.section.ignore_stress, ("continuum", "ignore_stress"), near=True
        )
        if document.damage is not None:
            self.patches = read_patches(scope, document.damage, regions, self.void, self.loads)
        if material.dear:
            self.budget = self.section.max_solves or int(
                np.clip(CELL_BUDGET // len(self.void), *SAMPLE_BUDGET)
            )
        self.held = read_supports(scope, regions, document.supports)
        if self.held is not None:
            check_load_paths(scope, domain, self.held, ~self.void, self.loads)

    def finish(self, scope: Scope) -> None:
        if self.domain is None or self.held is None:
            return
        if not self.document.loads and any(request.kind in SOLVED for request in self.requests):
            scope.mistake(("continuum",), "has no [[loads]], so every displacement and stress is zero")
        if self.patches is not None:
            self._add_damage(scope, self.patches)
        self.shown = [Request("compliance", case=case) for case in (self.cases if self.cases[1:] else [None])]
        self.samples()  # so that the model has them among its outputs
        stressed = ~self.void & ~self.ignored
        responses = build_responses(scope, list(self.requests), self.regions, self.cases, stressed)
        if scope.failed:
            return
        material = self.material
        body = Body(
            self.domain,
            self.held,
            Loading(self.domain, self.held, self.loads.shapes, max(1, len(self.cases))),
            responses,
            plane_strain=self.section.plane == "strain",
            modes=material.expansion.modes if material.expansion else None,
            surface=None if material.oversize.constant == 0 else Surface(self.domain, self.held),
            patches=self.patches.cells if self.patches else (),
            varying_nu=material.nu.constant is None,
            dear=material.dear,
        )
        self.analysis = Analysis(body)
        self._check_responses(scope, body)

    def begin(self, settings: Settings, folder: Path | None) -> None:
        self.analysis.begin(settings.map)

    def full(self) -> Array:
        return np.where(self.void, 0.0, 1.0)

    def read_density(self, file: Path) -> Array:
        return read_density(file, self.analysis.domain)

    def samples(self) -> dict[str, Node]:
        return {str(request): self._output(request) for request in self.shown}

    def model(self, density: Array | None) -> ContinuumModel:
        return self.analysis.model(self.full() if density is None else density)

    def specialist(self, inputs: Margins) -> Specialist | None:
        return self._stratified if self.strata else None

    def driver(self) -> Callable[[DesignModel, Options, Monitor], Outcome] | None:
        return None if self.layout is None else self._shape

    def describe(self) -> list[str]:
        body, section, expansion = self.analysis.body, self.section, self.material.expansion
        cells = " x ".join(map(str, body.domain.cells)) if isinstance(body.domain, Grid) else None
        where = f"a grid of {cells}" if cells else f"the mesh {section.mesh}"
        law = "" if self.dimension == 3 else f", in plane {section.plane or 'stress'}"
        lines = [
            f"A {self.dimension}D continuum on {where}{law}: "
            f"{len(self.void):,} cells and {np.sum(~body.held):,} unknowns.",
            f"Loads: {len(self.document.loads)}, in {max(1, len(self.cases))} case(s); "
            f"{body.loading.size} independent pattern(s) to solve.",
        ]
        if self.layout:
            lines.append(
                f"Topology: filter radius {self.layout.filter_radius:g}; {self.layout.solid.sum():,} cells "
                f"stay solid and {self.void.sum():,} void."
            )
        if self.ignored.any():
            lines.append(f"The stress of {self.ignored.sum():,} cells is left out.")
        if expansion:
            lines.append(
                f"The modulus is a lognormal field: {len(expansion.modes)} terms hold "
                f"{expansion.captured:.1%} of its variance."
            )
        if body.surface:
            lines.append(
                f"The free surfaces move by the oversize, which must stay within ±{body.surface.depth:.3g}."
            )
        if self.budget:
            lines.append(f"Each sample needs a solve; a simulation spends at most {self.budget:,}.")
        if self.patches and self.depth:
            lines.append(
                f"Damage: {len(self.patches.cells)} patches, each lost with probability "
                f"{self.patches.probability:g}; {self.patches.skipped} more are void or spared, and skipped. "
                f"Losses of up to {self.depth} at once are analysed, and more count as failure."
            )
        return lines

    def review(self, delivery: Delivery) -> tuple[Mapping[str, Any], list[str]]:
        model = self.model(delivery.density)
        entries, warnings = review_design(model, delivery, self.section.density is not None)
        warnings += self.analysis.unsupported(model.density > 0)
        entries["solver_iterations"] = self.analysis.solver_iterations
        if expansion := self.material.expansion:
            entries["field"] = {"terms": len(expansion.modes), "variance": expansion.captured}
        if self.patches and self.depth:
            entries["damage"], bounds = review_damage(model, delivery, self.patches, self.depth, self.damaged)
            warnings += bounds
        return {"continuum": entries}, warnings

    def write(self, delivery: Delivery, folder: Path) -> None:
        from ..export_part import write_part

        write_part(
            folder, delivered_part(self.model(delivery.density), delivery, self.cases or [""], self.regions)
        )

    def _output(self, request: Request) -> Node:
        return output(self, self.requests.setdefault(request, len(self.requests)))

    def _stratified(self, margins: Margins, event: Event, method: str, settings: Settings) -> Estimate | None:
        strata = self.strata.get(event) if method in ("auto", "simulate") else None
        return stratified(margins, strata, settings) if strata else None

    def _shape(self, model: DesignModel, options: Options, monitor: Monitor) -> Outcome:
        from ...topopt.driver import shape

        assert self.layout is not None
        return shape(model, options, monitor, analysis=self.analysis, layout=self.layout)

    def _add_damage(self, scope: Scope, patches: Patches) -> None:
        solved = {self._output(request): request for request in self.requests if request.kind in SOLVED}
        intact = affected(scope, list(solved))
        self.damaged = [name for name, event in scope.events.items() if intact.keys() & components(event)]
        if not self.damaged:
            scope.mistake(("damage",), "bears on nothing: no limit state reads a displacement or a stress")
            return
        assert self.document.damage is not None
        self.depth = choose_depth(scope, self.document.damage, patches, self.damaged) or 0

        def without(lost: tuple[int, ...]) -> tuple[Mapping[Node, Node], Node]:
            responses = {node: self._output(replace(request, lost=lost)) for node, request in solved.items()}
            return responses, self._output(Request("carried", lost=lost))

        if self.depth:
            self.strata = rewrite_events(scope, patches, self.depth, intact, without)

    def _check_responses(self, scope: Scope, body: Body) -> None:
        for sentence in stranded(body, self.analysis.anchored(~self.void)):
            scope.mistake(("topology", "void") if self.void.any() else ("continuum",), sentence)
        oversize = self.material.oversize.constant
        if body.surface and oversize and abs(oversize) > body.surface.depth:
            depth = f"±{body.surface.depth:.3g}, the depth of a surface cell"
            scope.mistake(("continuum", "oversize"), f"must stay within {depth}")
        read = [
            response.where for response in body.responses if response.kind == "stress" and not response.lost
        ]
        for load in self.loads.shapes if read else ():
            if load.nodes is not None and len(load.nodes) == 1:
                under = self.regions.around(load.nodes)
                if any(under[cells].any() for cells in read):
                    scope.warn(
                        f"The load at {load.name} acts on one node, where the stress grows without limit as "
                        "cells shrink. Spread it, or list a region around it in continuum.ignore_stress."
                    )
