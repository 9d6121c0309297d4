"""The force of a `[[loads]]` entry, for a truss or a continuum."""

from collections.abc import Sequence

from ..expression import Node, apply
from ..mistakes import Key
from ..schema.loads import LoadSection
from ..scope import UNKNOWN, Scope


def vector_of(values: Sequence[float | str], scope: Scope, key: Key, dimension: int) -> list[Node] | None:
    """One formula per axis; None after a mistake."""
    nodes = [scope.formula(value, (*key, axis)) for axis, value in enumerate(values)]
    if len(nodes) != dimension:
        scope.mistake(key, f"has {len(nodes)} entries, but the structure is in {dimension}D")
    return nodes if len(nodes) == dimension and UNKNOWN not in nodes else None


def force_of(load: LoadSection, scope: Scope, key: Key, dimension: int) -> list[Node] | None:
    """The total force by axis, from `force` or from `magnitude` and `direction`; None after a mistake."""
    if load.force is not None:
        return vector_of(load.force, scope, (*key, "force"), dimension)
    assert load.magnitude is not None
    assert load.direction is not None
    magnitude = scope.formula(load.magnitude, (*key, "magnitude"))
    direction = vector_of(load.direction, scope, (*key, "direction"), dimension)
    if direction is None or magnitude is UNKNOWN:
        return None
    length = apply("sqrt", sum((entry * entry for entry in direction[1:]), direction[0] * direction[0]))
    if length.constant == 0:
        scope.mistake((*key, "direction"), "is all zeros, which points nowhere")
        return None
    return [entry if entry.constant == 0 else magnitude * (entry / length) for entry in direction]
