"""The events of a truss's collapse: by overload, by fatigue, and after the loss of a member."""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np

from ...fem.grid import memory_at_hand
from ...reliability.events import Component, Event, any_of
from ...sizing.collapse import Overload, Tie
from ...sizing.fatigue import Fatigue
from ...sizing.fields import Field
from ...sizing.modes import Mode, Modes
from ..expression import FormulaError, Node
from ..mistakes import suggest
from ..scope import Scope
from .part import Delivery
from .truss_layout import nominal_values

if TYPE_CHECKING:
    from ...optimize.design import DesignModel
    from ...optimize.outcome import Monitor, Options, Outcome
    from ...reliability.estimate import Estimate
    from .truss import TrussPart

TIMES = (0.25, 0.5, 0.75, 1.0, 1.5, 2.0)  # in service lives: where the probability is reported by default
CURVE_COV = 0.02


class Collapses:
    """Adds what progressive failure needs to a truss's structure, and builds its events."""

    def __init__(self, part: TrussPart, scope: Scope) -> None:
        self.part = part
        members, structure, bars = part.members, part.structure, list(part.bars)
        nodes, dimension = list(part.nodes), structure.truss.dimension
        needed = 48 * len(bars) * (len(bars) + structure.truss.held.size)
        if needed > memory_at_hand():
            size = f"{needed / 1e9:.1f} GB for {len(bars):,} members"
            raise FormulaError(f"following a collapse takes about {size}, which is more than is free")
        watched = [f"u{'xyz'[axis % dimension]}({nodes[axis // dimension]})" for axis in structure.truss.free]
        self.modes = Modes(structure, [*bars, *watched], list(part.cases))
        structure.members |= {
            "strength": part.field([members.get("strength", bar) for bar in bars]),
            "compression": part.field([members.compression(bar) for bar in bars]),
            "buckling": part.field([members.buckling(bar) for bar in bars]),
            "ductile": Field.of(np.array(members.ductile)),
        }
        if (limit := part.section.displacement_limit) is not None:
            structure.displacement_limit = part.field(
                [self._positive(scope, limit, "truss", "displacement_limit")]
            )
        self.fatigue = self._read_fatigue(scope) if part.fatigue else None
        self.curve: dict[float, Event] = {}
        self.events: dict[str, Event] = {}
        # What `review` found, for the pictures.
        self.sequences: list[dict[str, Any]] = []
        self.points: list[dict[str, Any]] = []

    def _positive(self, scope: Scope, value: float | str, *key: str) -> Node:
        node = scope.formula(value, key)
        if nominal_values(scope)([node])[0] <= 0:
            scope.mistake(key, "must be positive")
        return node

    def _read_fatigue(self, scope: Scope) -> Fatigue:
        part, section = self.part, self.part.fatigue
        assert section is not None
        life, exponent = (scope.number(getattr(section, word), ("fatigue", word)) for word in ("life", "m"))
        for word, value in (("life", life), ("m", exponent)):
            if value <= 0:
                scope.mistake(("fatigue", word), "must be positive")
        cycles = self._positive(scope, section.cycles, "fatigue", "cycles")
        reserves = [part.members.reserve(bar, exponent, cycles) for bar in part.bars]
        part.structure.members |= {"reserve": part.field(reserves)}
        if section.case is None:
            if len(part.cases) > 1:
                scope.mistake(
                    ("fatigue",), f"needs `case`, the one that is the load range: {', '.join(part.cases)}"
                )
            return Fatigue(0, exponent, life)
        if section.case not in part.cases:
            hint = suggest(section.case, filter(None, part.cases))
            scope.mistake(("fatigue", "case"), f"unknown load case '{section.case}'.{hint}")
        part.structure.cases += (part.loading([section.case]),)
        self.modes.cases = [*part.cases, section.case]
        return Fatigue(len(part.cases), exponent, life)

    def event(self, name: str, arguments: tuple[str, ...], scope: Scope) -> Event:
        part, lost = self.part, -1
        if name == "collapse_without":
            if len(arguments) != 1:
                raise FormulaError(f"'{name}' takes one member: write {name}({next(iter(part.bars))})")
            if arguments[0] not in part.bars:
                raise FormulaError(f"unknown member '{arguments[0]}'.{suggest(arguments[0], part.bars)}")
            lost = part.bars[arguments[0]]
        elif arguments:
            raise FormulaError(
                f"'{name}' takes no arguments. For a lost member, write collapse_without(member)."
            )
        modes: list[Mode] = []
        if name != "fatigue" and (part.strong or part.section.displacement_limit is not None):
            modes += [Overload(case, lost) for case in part.static]
        if name != "overload" and self.fatigue:
            modes.append(replace(self.fatigue, lost=lost))
        if not modes:
            needs = "a [fatigue] section" if name == "fatigue" else "members that have a `strength`"
            raise FormulaError(f"the event '{name}' needs {needs}")
        label = f"{name}({arguments[0]})" if arguments else name
        self.events[label] = any_of(*(self._component(mode, scope) for mode in modes), name=label)
        return self.events[label]

    def _component(self, mode: Mode, scope: Scope) -> Component:
        part, modes = self.part, self.modes
        where = f" ({modes.cases[mode.case]})" * bool(modes.cases[mode.case])
        where += f" without {modes.places[mode.lost]}" * (mode.lost >= 0)
        name = f"fatigue by {mode.life:g}" if isinstance(mode, Fatigue) else "overload"
        found = scope.component(f"collapse by {name}{where}", part.output(mode))
        modes.modes[found.index] = mode
        if isinstance(mode, Overload):
            first = part.output(replace(mode, first=True))
            modes.firsts[found.index] = scope.component(f"first failure{where}", first)
            if (
                not all(part.members.ductile)
                or np.isfinite(part.structure.members["buckling"].constants).any()
            ):
                tie = part.output(Tie(mode.case, mode.lost))
                modes.ties[found.index] = scope.component(f"order of breaks{where}", tie).index
        return found

    def finish(self, scope: Scope) -> None:
        part = self.part
        self.modes.members = tuple(part.member_event(bar, scope) for bar in part.strong)
        if self.fatigue and part.fatigue and not math.isnan(life := self.fatigue.life):
            times = sorted(set(part.fatigue.times or [share * life for share in TIMES]))
            self.curve = {time: self._component(replace(self.fatigue, life=time), scope) for time in times}

    def driver(self) -> Callable[[DesignModel, Options, Monitor], Outcome]:
        from ...optimize.search import optimize
        from ...sizing.search import search

        return partial(optimize, search=partial(search, self.modes))

    def describe(self) -> list[str]:
        lines = []
        if any(isinstance(mode, Overload) for mode in self.modes.modes.values()):
            limit = self.part.section.displacement_limit
            moves = f", or when a node moves more than {limit} along an axis" * (limit is not None)
            lines.append(
                f"Overload: all loads grow in proportion; collapse is when the rest cannot carry them{moves}."
            )
        if self.fatigue:
            lines.append(
                f"Fatigue: Paris' law with m = {self.fatigue.exponent:g} over a service time of "
                f"{self.fatigue.life:g}; cracks grow with the whole stress range, in compression too."
            )
        return lines

    def review(self, delivery: Delivery) -> tuple[Mapping[str, Any], list[str]]:
        """The fatigue curve, and the sequences if the method that was asked for lists none."""
        from ...reliability.methods import estimate

        def simulated(event: Event, cov: float) -> Estimate:
            settings = replace(
                delivery.settings, seed=(*delivery.settings.seed, 5), cov=cov, sensitivity=False
            )
            return estimate(delivery.margins, event, "auto", settings)

        entries: dict[str, Any] = {}
        listed = [found for found in delivery.estimates.values() if found.details.get("sequences")]
        self.sequences = max(listed, key=lambda found: found.pf).details["sequences"] if listed else []
        if (own := delivery.estimates.get("collapse")) and "collapse" in self.events:
            if "sequences" not in own.details and own.pf != 0:
                own = simulated(self.events["collapse"], 0.05)
                entries["sequences"] = own.details.get("sequences", [])
            self.sequences = own.details.get("sequences") or self.sequences
        self.points = []
        for time, event in self.curve.items():
            found = simulated(event, CURVE_COV)
            self.points.append({"time": time, "pf": found.pf, "cov": found.cov})
        return entries | ({"fatigue_curve": self.points} if self.points else {}), []
