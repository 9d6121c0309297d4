"""The coordinates of a truss and the properties of its members, as formulas."""

import math
import re
from collections import defaultdict
from typing import Any

from ..expression import FormulaError, Node, apply, constant
from ..mistakes import Key, suggest
from ..schema.truss import Crack, FatigueSection, Material, TrussSection
from ..scope import UNKNOWN, Scope
from ..validation import validate
from .truss_tables import Tables

PROPERTIES = tuple(name for name in (*Material.model_fields, *Crack.model_fields) if name != "behavior")
CRACK = ("C", "initial_crack", "critical_crack")


class Members:
    """Reads formulas on demand. The constructor declares the variables that tables ask for."""

    def __init__(
        self, truss: TrussSection, fatigue: FatigueSection | None, tables: Tables, scope: Scope
    ) -> None:
        self.tables, self.scope = tables, scope
        self.names = list(tables.members)
        sizes = [len(point) for point in tables.nodes.values()]
        self.dimension = max((2, 3), key=sizes.count)
        self.ductile = [(m.behavior or truss.behavior) == "ductile" for m in tables.members.values()]
        self.given: dict[str, dict[str, tuple[float | str, Key]]] = {name: {} for name in PROPERTIES}
        self._read: dict[tuple[float | str, Key], Node | None] = {}
        for name in PROPERTIES:
            self._gather(name, *((fatigue, "fatigue") if name in Crack.model_fields else (truss, "truss")))
        self._check(fatigue is not None)

    def _gather(self, name: str, defaults: Any, section: str) -> None:
        users: dict[Key, tuple[Any, list[str]]] = {}
        key: Key
        for member, entry in self.tables.members.items():
            value, key = getattr(entry, name), ("truss", "members", member, name)
            rival = {"inertia": entry.inertia_ratio, "inertia_ratio": entry.inertia}.get(name)
            if value is None and rival is None:
                value, key = getattr(defaults, name, None), (section, name)
            if value is not None:
                users.setdefault(key, (value, []))[1].append(member)
        for key, (value, members) in users.items():
            values = (
                self._declare(name, value, members, key)
                if isinstance(value, dict)
                else [value] * len(members)
            )
            self.given[name].update(
                (member, (found, key)) for member, found in zip(members, values, strict=True)
            )

    def _declare(self, name: str, table: dict[str, Any], members: list[str], key: Key) -> list[Any]:
        """A random variable per member, or a design variable per group; gives each member's."""
        random = bool({"dist", "mean", "std", "cov", "rho"} & set(table))
        entry = {word: value for word, value in table.items() if word != "rho"}
        mistakes = validate({"random" if random else "design": {name: entry}}).mistakes
        rho = table.get("rho", 0)
        if isinstance(rho, bool) or not isinstance(rho, int | float | str):
            mistakes.append((("", "", "rho"), "must be a number"))
        for place, message in mistakes:
            self.scope.mistake((*key, *place[2:]), message)
        if mistakes:
            return [1.0] * len(members)
        owners = [member if random else self.tables.members[member].group or member for member in members]
        variables = {owner: f"{name}_" + re.sub(r"\W", "_", owner) for owner in owners}
        for variable in variables.values():
            (self.scope.declare_random if random else self.scope.declare_design)(variable, entry, key)
        if rho:
            self.scope.declare_correlation(variables.values(), rho, key)
        return [variables[owner] for owner in owners]

    def _check(self, fatigue: bool) -> None:
        scope, nodes, given = self.scope, self.tables.nodes, self.given
        for name in [name for name, point in nodes.items() if len(point) != self.dimension]:
            scope.mistake(
                ("truss", "nodes", name), f"has {len(nodes[name])} coordinates, unlike the other nodes"
            )
        if not self.names and not scope.failed:
            scope.mistake(("truss", "members"), "the truss has no member")
        lacking: dict[str, list[str]] = defaultdict(list)
        for member, entry in self.tables.members.items():
            key = ("truss", "members", member)
            for end in entry.nodes:
                if end not in nodes:
                    scope.mistake((*key, "nodes"), f"unknown node '{end}'.{suggest(end, nodes)}")
            cracks = any(member in given[name] for name in CRACK)
            for name in ("area", "E", *(CRACK if cracks and fatigue else ())):
                if member not in given[name]:
                    lacking[name].append(member)
            if cracks and not fatigue:
                scope.mistake(key, "its crack needs a [fatigue] section, with the service `life`")
            if member in given["inertia"] and member in given["inertia_ratio"]:
                scope.mistake(given["inertia"][member][1], "give `inertia` or `inertia_ratio`, not both")
        for name, members in lacking.items():
            section = "fatigue" if name in CRACK else "truss"
            if len(members) == len(self.names):
                scope.mistake((section,), f"needs `{name}`, here or on every member")
            for member in members if len(members) < len(self.names) else ():
                scope.mistake(("truss", "members", member), f"needs `{name}`, here or under [{section}]")
        if fatigue and not any(given[name] for name in CRACK):
            scope.mistake(("fatigue",), "needs `C`, `initial_crack` and `critical_crack`, here or on members")

    def _formula(self, value: float | str, key: Key) -> Node:
        if (value, key) not in self._read:
            self._read[value, key] = None
            self._read[value, key] = self.scope.formula(value, key)
        if (found := self._read[value, key]) is None:
            raise FormulaError("the definition is circular: the truss's own size depends on it")
        return found

    def get(self, name: str, member: str, default: float = math.inf) -> Node:
        found = self.given[name].get(member)
        return constant(default) if found is None else self._formula(*found)

    def has(self, member: str, *names: str) -> bool:
        return any(member in self.given[name] for name in names)

    def point(self, node: str) -> list[Node]:
        if node not in self.tables.nodes:
            return [UNKNOWN] * self.dimension
        values = [*self.tables.nodes[node], 0.0][: self.dimension]
        return [self._formula(value, ("truss", "nodes", node)) for value in values]

    def length(self, member: str) -> Node:
        spans = [b - a for a, b in zip(*map(self.point, self.tables.members[member].nodes), strict=True)]
        return apply("sqrt", total([span * span for span in spans]))

    def volume(self, member: str) -> Node:
        return self.get("area", member, 1) * self.length(member)

    def mass(self, member: str) -> Node:
        if not self.has(member, "density"):
            raise FormulaError(f"the member '{member}' has no density. Set `density` under [truss].")
        return self.get("density", member) * self.volume(member)

    def compression(self, member: str) -> Node:
        return self.get("compression" if self.has(member, "compression") else "strength", member)

    def buckling(self, member: str) -> Node:
        """Euler's stress, pi^2 E I / (A (K L)^2)."""
        if not self.has(member, "inertia", "inertia_ratio"):
            return constant(math.inf)
        area = self.get("area", member, 1)
        own = self.has(member, "inertia")
        gyration = self.get("inertia", member) / area if own else self.get("inertia_ratio", member) * area
        length = self.get("effective_length", member, 1) * self.length(member)
        return math.pi**2 * self.get("E", member, 1) * gyration / length**2

    def reserve(self, member: str, exponent: float, cycles: Node) -> Node:
        """The integral of (stress range)^m over time that takes the crack to its critical length."""
        if not self.has(member, "C"):
            return constant(math.inf)
        start, end, power = (
            self.get("initial_crack", member),
            self.get("critical_crack", member),
            1 - exponent / 2,
        )
        growth = (end**power - start**power) / power if power else apply("log", end / start)
        geometry = (self.get("Y", member, 1) * math.sqrt(math.pi)) ** exponent
        return growth / (geometry * self.get("C", member) * cycles)


def total(terms: list[Node]) -> Node:
    return sum(terms[1:], terms[0]) if terms else constant(0)
