"""The loads of a continuum, as fixed shapes times the fewest amplitudes."""

from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np

from ...fem.continuum import Array
from ...topopt.loading import Load
from ..expression import Node, constant
from ..mistakes import Key
from ..schema.loads import LoadSection
from ..scope import UNKNOWN, Scope
from .continuum_regions import Regions
from .loads import force_of, vector_of


@dataclass
class Loads:
    """What the `[[loads]]` come to."""

    amplitudes: list[Node] = field(default_factory=list)
    shapes: list[Load] = field(default_factory=list)
    keys: list[Key] = field(default_factory=list)  # of each shape
    pressed: list[Array] = field(default_factory=list)  # the nodes under each pressure

    def add(
        self, key: Key, entry: LoadSection, case: int | None, size: Node, nodes: Array | None, shape: Array
    ) -> None:
        factor, base = _factored(size)
        if factor != 0:
            if base not in self.amplitudes:
                self.amplitudes.append(base)
            self.shapes.append(
                Load(f"'{entry.at}'", self.amplitudes.index(base), nodes, factor * shape, case)
            )
            self.keys.append(key)


def read_loads(
    scope: Scope,
    regions: Regions,
    entries: Sequence[LoadSection],
    cases: Sequence[str],
    thickness: Node,
    density: Node | None,
) -> Loads:
    loads, dimension = Loads(), regions.domain.dimension
    for place, entry in enumerate(entries):
        key = ("loads", place)
        case = None if entry.case is None else cases.index(entry.case)
        region = None if entry.at is None else regions.nodes(scope, entry.at, (*key, "at"))
        if entry.gravity is not None:
            gravity = vector_of(entry.gravity, scope, (*key, "gravity"), dimension)
            if density is None:
                scope.mistake(
                    (*key, "gravity"), "self-weight needs the material's `density` under [continuum]"
                )
            elif gravity is not None:
                for axis, size in zip(np.eye(dimension), gravity, strict=True):
                    loads.add(key, entry, case, size * density * thickness, None, axis)
        elif entry.pressure is not None:
            pressure = scope.formula(entry.pressure, (*key, "pressure"))
            if region is not None and region.normals is None:
                side = "edge" if dimension == 2 else "face"
                cause = f"the region '{entry.at}' holds no {side} of the domain's boundary"
                scope.mistake((*key, "at"), f"a pressure needs a surface to act on, but {cause}")
            elif region is not None and region.normals is not None and pressure is not UNKNOWN:
                acting = region.normals.any(axis=1)
                loads.add(
                    key, entry, case, pressure * thickness, region.nodes[acting], -region.normals[acting]
                )
                loads.pressed.append(region.nodes[acting])
        elif (force := force_of(entry, scope, key, dimension)) is not None and region is not None:
            for axis, size in zip(np.eye(dimension), force, strict=True):
                loads.add(key, entry, case, size, region.nodes, np.outer(region.weights, axis))
    return loads


def _factored(node: Node, depth: int = 20) -> tuple[float, Node]:
    """A formula as a number times the rest, so that loads in proportion share one solve."""
    one = constant(1)
    if node.constant is not None:
        return node.constant, one
    if node.op not in ("negative", "*", "/") or not depth:
        return 1.0, node
    factor, base = _factored(node.arguments[0], depth - 1)
    if node.op == "negative":
        return -factor, base
    if node.op == "/":
        divisor = node.arguments[1]
        return (factor / divisor.constant, base) if divisor.constant else (factor, base / divisor)
    other, second = _factored(node.arguments[1], depth // 2)
    return factor * other, second if base is one else base if second is one else base * second
