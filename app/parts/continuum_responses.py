"""The responses that formulas ask of a continuum."""

from collections.abc import Collection, Sequence
from dataclasses import dataclass

import numpy as np

from ...fem.continuum import Array
from ...topopt.body import Kind, Response
from ...topopt.damage import label
from ..expression import FormulaError
from ..mistakes import suggest
from ..scope import Scope
from .continuum_regions import AXES, Regions, unknown_region

KINDS: dict[str, Kind] = {
    "ux": "displacement",
    "uy": "displacement",
    "uz": "displacement",
    "compliance": "compliance",
    "von_mises": "stress",
    "volume": "volume",
    "volume_fraction": "volume_fraction",
    "mass": "mass",
}


@dataclass(frozen=True)
class Request:
    """A response by its names, which is all that is known while formulas are read."""

    name: str
    region: str | None = None
    case: str | None = None
    lost: tuple[int, ...] = ()

    @property
    def kind(self) -> Kind:
        return KINDS.get(self.name, "carried")

    def __str__(self) -> str:
        arguments = ", ".join(word for word in (self.region, self.case) if word is not None)
        text = f"{self.name}({arguments})" if arguments else self.name
        return f"{text} without {label(self.lost)}" if self.lost else text


def read_request(
    name: str, arguments: tuple[str, ...], regions: Collection[str], cases: Sequence[str], dimension: int
) -> Request:
    kind, words = KINDS[name], list(arguments)
    if kind in ("volume", "volume_fraction", "mass"):
        if words:
            raise FormulaError(f"'{name}' takes no argument")
        return Request(name)
    if name == "uz" and dimension == 2:
        raise FormulaError("the structure is in 2D, so it has no 'uz'")
    region = None
    if kind == "displacement" and not words:
        raise FormulaError(f"'{name}' needs the region where it is read, as in {name}(tip)")
    whole = not words or (len(words) == 1 and words[0] in cases and words[0] not in regions)
    if kind == "displacement" or (kind == "stress" and not whole):
        region = words.pop(0)
        if region not in regions:
            raise FormulaError(unknown_region(region, regions))
    listed = ", ".join(f"'{case}'" for case in cases)
    if len(words) > 1:
        raise FormulaError(f"'{name}' has too many arguments")
    if words and words[0] not in cases:
        have = f"There are {listed}." if cases else "No load names a case."
        raise FormulaError(f"there is no load case '{words[0]}'.{suggest(words[0], cases)} {have}")
    if not words and len(cases) > 1:
        raise FormulaError(f"'{name}' needs a load case as its last argument: one of {listed}")
    return Request(name, region, words[0] if len(cases) > 1 else None)


def build_responses(
    scope: Scope, requests: Sequence[Request], regions: Regions, cases: Sequence[str], stressed: Array
) -> list[Response]:
    """The requests with their nodes and cells. `stressed` masks the cells whose stress can count."""
    cells: dict[str | None, Array] = {}
    found = []
    for request in requests:
        where = shares = None
        key = ("continuum", "ignore_stress") if request.region is None else ("regions", request.region)
        if request.kind == "displacement":
            assert request.region is not None
            if (region := regions.nodes(scope, request.region, key)) is not None:
                where, shares = region.nodes, region.weights
        elif request.kind == "stress":
            if request.region not in cells:
                mask = stressed if request.region is None else regions.cells(scope, [request.region], key)
                cells[request.region] = np.flatnonzero(mask & stressed)
                if not len(cells[request.region]) and (mask.any() or request.region is None):
                    scope.mistake(key, f"{request} has no cell to read: all are void or in `ignore_stress`")
            where = cells[request.region]
        case = 0 if request.case is None else cases.index(request.case)
        axis = AXES.index(request.name[1]) if request.kind == "displacement" else 0
        found.append(
            Response(str(request), request.kind, case, request.region, where, shares, axis, request.lost)
        )
    return found
