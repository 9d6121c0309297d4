"""The failure of a truss as a process in stages, for B3."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ..fem.truss_failure import MECHANISM, NOISE
from ..reliability.b3 import Path
from ..reliability.differences import jacobian
from ..reliability.margins import Margins
from ..reliability.model import Array
from .collapse import Loaded, Overload, batches
from .fatigue import Fatigue, without
from .fields import Structure


@dataclass(frozen=True)
class _State:
    """The members that have failed in each mode's copy of the truss."""

    broken: tuple[tuple[int, ...], ...]
    yielded: tuple[tuple[int, ...], ...]  # as events of that copy
    restarts: bool = False  # whether the loads grow from zero again
    collapsed: bool = False

    def failed(self, copy: int) -> list[int]:
        return [*self.broken[copy], *(event // 2 for event in self.yielded[copy])]


class Stages:
    """Several modes of one kind, such as load cases, run side by side so that their paths are disjoint.

    An event is a mode's number times `width`, plus the event as `fem.truss_failure` numbers it. In each
    stage every survivor uses up what is left of its limit at a steady rate, and the first to do so fails.
    For overload that is force against the load factor, for fatigue damage against time; both end at 1.
    After a brittle break the load grows from zero again, so earlier yielding is forgotten.
    """

    def __init__(self, structure: Structure, inputs: Margins, modes: Sequence[Overload | Fatigue]) -> None:
        self.structure, self.inputs, self.modes = structure, inputs, modes
        self.fatigue = isinstance(modes[0], Fatigue)
        self.size = inputs.size
        # The medians, and points around them at which no force is zero by chance.
        u = np.vstack([np.zeros(self.size), np.random.default_rng(0).uniform(-1, 1, (3, self.size))])
        self._probes = [self._loaded(self._x(u), mode) for mode in modes]
        self.width = 2 * self._probes[0].y0.shape[1]
        self._states: dict[Path, _State] = {}
        self._branches: dict[Path, list[int]] = {}
        self._can_fail = np.isfinite(np.hstack(list(map(self._limits, self._probes, modes)))[0])

    def _x(self, u: Array) -> Array:
        return self.inputs.values(u, range(len(self.inputs.names)))

    def _loaded(self, x: Array, mode: Overload | Fatigue) -> Loaded:
        return Loaded(self.structure, x, mode.case, watch=not self.fatigue)

    def _limits(self, loaded: Loaded, mode: Overload | Fatigue) -> Array:
        if isinstance(mode, Fatigue):
            reserves = np.maximum(self.structure.members["reserve"](loaded.x), 0) / mode.life
            limits = np.stack([reserves, np.full(reserves.shape, np.inf)], axis=2)
        else:
            limits = loaded.limits.transpose(0, 2, 1)
        return np.broadcast_to(limits.reshape(len(limits), -1), (len(loaded.x), self.width))

    def _rates(self, loaded: Loaded, mode: Overload | Fatigue, failed: list[int]) -> Array:
        y = without(loaded.h, np.tile(np.array(failed, int), (len(loaded.x), 1)), loaded.y0)[1]
        forces = y[:, : loaded.members]
        forces[
            np.abs(forces) <= NOISE * np.abs(loaded.y0[:, : loaded.members]).max(axis=1, keepdims=True)
        ] = 0
        if isinstance(mode, Fatigue):
            y = np.abs(y * loaded.root / loaded.elastic.areas) ** mode.exponent
        return np.stack([y, -y], axis=2).reshape(len(y), -1)

    def _motion(self, copy: int, failed: list[int], member: int) -> Array | None:
        """The slacks of `failed` that go with a unit one in `member`, if together they are a mechanism."""
        h = self._probes[copy].h[0]
        z = -np.linalg.solve(h[np.ix_(failed, failed)], h[failed, member])
        return None if h[member, member] + z @ h[failed, member] > MECHANISM * (1 + z @ z) else z

    @cached_property
    def _start(self) -> _State:
        broken, collapsed = [], False
        for copy, mode in enumerate(self.modes):
            spare = mode.lost >= 0 and self._motion(copy, [], mode.lost) is None
            broken.append((mode.lost,) * spare)
            if mode.lost >= 0 and not spare:
                collapsed |= bool(self._rates(self._probes[copy], mode, [])[:, 2 * mode.lost].any())
        return _State(tuple(broken), ((),) * len(broken), collapsed=collapsed)

    def _state(self, path: Path) -> _State:
        if path and path not in self._states:
            self._states[path] = self._after(self._state(path[:-1]), *divmod(path[-1], self.width))
        return self._states[path] if path else self._start

    def _after(self, state: _State, copy: int, event: int) -> _State:
        member, side = divmod(event, 2)
        probe, broken, yielded = self._probes[copy], list(state.broken), list(state.yielded)
        if self.fatigue or not probe.ductile[0, side, member]:
            ends = member >= probe.members or self._motion(copy, list(broken[copy]), member) is not None
            broken[copy] += (member,)
            return _State(tuple(broken), ((),) * len(broken), not self.fatigue, ends)
        flowing = list(yielded[copy])
        if (z := self._motion(copy, state.failed(copy), member)) is not None:
            along = z[len(broken[copy]) :] * (-1.0) ** (np.array(flowing) + side)
            if along.min(initial=0) >= -NOISE * np.abs(z).max(initial=1):
                return _State(state.broken, state.yielded, collapsed=True)
            del flowing[int(along.argmin())]  # this one would flow against its force, so it unloads
        yielded[copy] = (*flowing, event)
        return _State(state.broken, tuple(yielded))

    @property
    def mixed(self) -> bool:
        """Whether some members yield and others break."""
        probe = self._probes[0]
        kinds = probe.ductile[0, :, : probe.members][np.isfinite(probe.limits[0, :, : probe.members])]
        return bool(kinds.any() and not kinds.all())

    def steps(self, path: Path) -> tuple[Overload | Fatigue, tuple[int, ...]]:
        """The mode in which a path ends, and the first event of each member in it."""
        copy = path[-1] // self.width if path else 0
        events = (event % self.width for event in path if event // self.width == copy)
        return self.modes[copy], tuple(dict.fromkeys(events))

    def collapsed(self, path: Path) -> bool:
        return self._state(path).collapsed

    def branches(self, path: Path) -> Sequence[int]:
        if path not in self._branches:
            state = self._state(path)
            pairs = enumerate(zip(self._probes, self.modes, strict=True))
            rates = np.hstack([self._rates(probe, mode, state.failed(copy)) for copy, (probe, mode) in pairs])
            self._branches[path] = np.flatnonzero(self._can_fail & rates.any(axis=0)).tolist()
        return self._branches[path]

    def margins(self, path: Path, u: Array) -> Array:
        return self._margins_at(path, self._x(u))

    def _margins_at(self, path: Path, x: Array) -> Array:
        return np.concatenate([self._margins(path, x[rows]) for rows in batches(self.structure, x)])

    def _margins(self, path: Path, x: Array) -> Array:
        pairs = [(self._loaded(x, mode), mode) for mode in self.modes]
        events = np.flatnonzero(self._can_fail)
        # Members that always fail together take turns by their numbers.
        limits = np.hstack([self._limits(*pair) for pair in pairs])[:, events] * (1 + 1e-10 * events)
        left, time, margins = limits, np.zeros((len(x), 1)), []
        for stage, event in enumerate(path):
            state = self._state(path[:stage])
            if state.restarts:
                left, time = limits, np.zeros((len(x), 1))
            rates = np.hstack([self._rates(*pair, state.failed(c)) for c, pair in enumerate(pairs)])[
                :, events
            ]
            rivals = np.isin(events, self.branches(path[:stage])) & (events != event)
            own_rate, own_left = rates[:, events == event], left[:, events == event]
            margins += [
                own_left - (1 - time) * own_rate,
                rates[:, rivals] * own_left - own_rate * left[:, rivals],
            ]
            step = own_left / np.maximum(own_rate, np.abs(own_left) / 10 + 1e-300)
            left, time = left - step * rates, time + step
        return np.hstack(margins)

    def design_slopes(self, path: Path, u: Array) -> Array:
        count = len(self.inputs.names)
        found = self.inputs.gradients(np.tile(u, (count, 1)), range(count), design=True)
        x = found.values[None]
        assert found.design is not None
        return np.asarray(jacobian(lambda x: self._margins_at(path, x), x, np.abs(x))[1][0] @ found.design)
