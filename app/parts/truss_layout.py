"""The supports and loads of a truss, and the checks of its geometry and data at the start design."""

import math
from collections import defaultdict
from collections.abc import Callable, Mapping, Sequence

import numpy as np

from ...fem.rigid import free_motions
from ...fem.truss import Truss
from ...fem.truss_stability import mechanisms
from ...reliability.model import Array
from ..expression import Node
from ..mistakes import suggest
from ..schema.loads import LoadSection
from ..scope import Scope
from ..tape import Tape
from ..variables import read_design_space
from .loads import force_of
from .truss_members import Members, total

Nominal = Callable[[Sequence[Node]], Array]
_MAY_BE_ZERO = ("area", "density")


def read_supports(supports: Mapping[str, str], members: Members, scope: Scope) -> Array:
    """The held axes: (nodes, dimension). A node that no member reaches is held too."""
    nodes, axes = list(members.tables.nodes), "xyz"[: members.dimension]
    held = dict.fromkeys(nodes, "")
    for name, text in supports.items():
        letters = "".join(text.lower().replace(",", " ").split())
        if name not in held:
            scope.mistake(("supports", name), f"unknown node '{name}'.{suggest(name, nodes)}")
        elif not letters or set(letters) - set(axes):
            scope.mistake(("supports", name), f"must list the held axes, of \"{axes}\", not '{text}'")
        else:
            held[name] = letters
    for name in unused_nodes(members):
        held[name] = axes
        scope.warn(f"No member reaches the node '{name}'; it is left out.")
    return np.array([[axis in held[name] for axis in axes] for name in nodes], bool).reshape(-1, len(axes))


def unused_nodes(members: Members) -> list[str]:
    used = {end for member in members.tables.members.values() for end in member.nodes}
    return [name for name in members.tables.nodes if name not in used]


def read_loads(loads: Sequence[LoadSection], members: Members, scope: Scope) -> list[dict[int, Node]]:
    """Each load's forces, by axis counted over all nodes."""
    place = {name: i * members.dimension for i, name in enumerate(members.tables.nodes)}
    unused = set(unused_nodes(members))
    found: list[dict[int, Node]] = []
    for number, load in enumerate(loads):
        key = ("loads", number)
        forces: dict[str, list[Node]] = {}
        if load.pressure is not None:
            scope.mistake((*key, "pressure"), "a truss takes forces at its nodes, not a pressure")
        elif load.gravity is not None:
            forces = _weights(load.gravity, members, scope, number)
        else:
            force = force_of(load, scope, key, members.dimension)
            if load.at not in place:
                scope.mistake((*key, "at"), f"unknown node '{load.at}'.{suggest(str(load.at), place)}")
            elif load.at in unused:
                scope.mistake(
                    (*key, "at"), f"no member reaches the node '{load.at}', so nothing carries this"
                )
            elif force is not None:
                forces = {load.at: force}
        found.append({place[n] + a: f for n in forces for a, f in enumerate(forces[n]) if f.constant != 0})
    return found


def _weights(
    gravity: Sequence[float | str], members: Members, scope: Scope, number: int
) -> dict[str, list[Node]]:
    """Half of each member's weight at either end."""
    key = ("loads", number, "gravity")
    if len(gravity) != members.dimension:
        scope.mistake(key, f"needs {members.dimension} entries, one per axis")
    elif not all(members.has(member, "density") for member in members.names):
        scope.mistake(key, "self-weight needs the `density` of every member. Set it under [truss].")
    else:
        halves: dict[str, list[Node]] = defaultdict(list)
        for member, entry in members.tables.members.items():
            for end in set(entry.nodes) & set(members.tables.nodes):
                halves[end].append(members.mass(member) / 2)
        vector = [scope.formula(value, key) for value in gravity]
        return {n: [g if g.constant == 0 else g * total(halves[n]) for g in vector] for n in sorted(halves)}
    return {}


def nominal_values(scope: Scope) -> Nominal:
    """Evaluates formulas at the start design and the means; NaN after a mistake, and for a response."""
    start, random = read_design_space(scope).start, list(scope.random.values())

    def read(variable: Node) -> float:
        if variable.op == "random":
            entry, key = random[variable.value]
            words = ("mean",) if entry.mean is not None else ("low", "high")
            given = [
                scope.formula(getattr(entry, w), (*key, w)) for w in words if getattr(entry, w) is not None
            ]
            found = Tape(given).values(lambda v: start[v.value] if v.op == "design" else np.float64(math.nan))
            return np.float64(np.mean(found) if found else math.nan)
        return np.float64(start[variable.value] if variable.op == "design" else math.nan)

    return lambda nodes: np.array(Tape(nodes).values(read), float)


def check_values(members: Members, nominal: Nominal, scope: Scope) -> None:
    for name, given in members.given.items():
        nodes = [members.get(name, member) for member in given]
        for (_, key), node, value in zip(given.values(), nodes, nominal(nodes), strict=True):
            if value < 0 or (value == 0 and name not in _MAY_BE_ZERO):
                where = " at the start design and the means" * (node.constant is None)
                mend = " Give its size, without the sign." * (name == "compression" and bool(value))
                scope.mistake(key, f"must be positive, but is {value:g}{where}.{mend}")
    cracked = [m for m in members.given["critical_crack"] if members.has(m, "initial_crack")]
    room = nominal([members.get("critical_crack", m) - members.get("initial_crack", m) for m in cracked])
    for member in np.array(cracked)[room <= 0]:
        scope.mistake(members.given["critical_crack"][member][1], "must be longer than `initial_crack`")


def check_geometry(members: Members, held: Array, nominal: Nominal, scope: Scope) -> None:
    """Notes members of no length, and says what can move."""
    names = list(members.tables.nodes)
    points = nominal([node for name in names for node in members.point(name)]).reshape(held.shape)
    place = {name: i for i, name in enumerate(names)}
    known = {m: entry.nodes for m, entry in members.tables.members.items() if set(entry.nodes) <= set(place)}
    ends = np.array([[place[end] for end in pair] for pair in known.values()], int).reshape(-1, 2)
    lengths = np.linalg.norm(points[ends[:, 1]] - points[ends[:, 0]], axis=1)
    short = lengths <= 1e-12 * np.nanmax(lengths, initial=0)
    for (member, (first, second)), no_length in zip(known.items(), short, strict=True):
        if no_length:
            cause = (
                f"both its ends are '{first}'"
                if first == second
                else f"'{first}' and '{second}' are at the same place"
            )
            scope.mistake(("truss", "members", member, "nodes"), f"the member has no length: {cause}")
    if (
        not len(ends)
        or not np.isfinite(points).all()
        or any(m.key[:1] == ("supports",) for m in scope.mistakes)
    ):
        return
    whole = len(known) == len(members.names) and members.tables.complete and not short.any()
    whole = whole and not _set_aside(scope)
    # A member with a mistake might have reached any node, so then all count.
    used = np.unique(ends) if whole else np.arange(len(names))
    if motions := free_motions(points[used], held[used]):
        if len(mechanisms(Truss(ends[~short], held), points)):
            message = f"too few supports: the truss can {' and '.join(motions)}. Hold more axes."
            scope.mistake(("supports",), message)
    elif whole:
        _check_mechanism(Truss(ends, held), points, names, scope)


def _check_mechanism(truss: Truss, points: Array, names: list[str], scope: Scope) -> None:
    motions = mechanisms(truss, points)
    if not len(motions):
        return
    sizes = np.linalg.norm(motions, axis=0)
    moves = sizes > 1e-5 * sizes.max()
    told = [
        f"'{names[node]}' can move along {' and '.join(np.array(list('xyz'))[np.flatnonzero(moves[node])])}"
        for node in np.flatnonzero(moves.any(axis=1))
    ]
    more = f", and {len(told) - 6} more nodes" * (len(told) > 6)
    message = f"the truss is a mechanism: with no member stretched, node {', '.join(told[:6])}{more}."
    scope.mistake(("truss",), f"{message} Add a member or a support.")


def _set_aside(scope: Scope) -> bool:
    """Whether the reader of the file may have left out a member, which would make a mechanism of the rest."""
    return any(m.key[:2] == ("truss", "members") and m.key[3:4] in ((), ("nodes",)) for m in scope.mistakes)
