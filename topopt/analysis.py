"""The analysis of a continuum from one design to the next."""

from collections.abc import Mapping

import numpy as np

from ..reliability.model import Array, Mapper, serial
from .body import Body, anchored, stranded
from .equilibrium import Workshop
from .model import ContinuumModel
from .stage import Stage

SCALE_MEMORY = 0.5  # the peak moves from cell to cell, and a scale that followed it at once would oscillate
FIRST_MARGIN = 1.1  # about what the steps of a 0/1 outline add to the peak of a grey design
CREEP = 1.004  # per design: after a jump in its margin, the optimizer would add material everywhere
MOST_TIGHTENING = (
    1.08  # at a time: one notch can overstate the gap, and a limit out of reach fills the domain
)


class Analysis:
    """Makes the model of each design, and carries warm starts and stress scales between them."""

    def __init__(self, body: Body) -> None:
        self.body, self.domain = body, body.domain
        self._workshop = Workshop(body)
        self.begin(serial)

    def begin(self, mapper: Mapper) -> None:
        """Forgets earlier runs, so that each is repeatable. `mapper` gets the solves of damaged states."""
        self.stage, self.map = Stage(), mapper
        self._workshop.solves, self._workshop.iterations, self._workshop.starts = 0, 0, {}
        self._scales: dict[int, float] = {}
        self._margins: dict[int, float] = {}
        self._goals: dict[int, float] = {}  # to which the margins creep
        self._readings: dict[int, Array] = {}

    def __getstate__(self) -> Mapping[str, object]:
        return {**self.__dict__, "map": serial}

    @property
    def solves(self) -> int:
        """The right-hand sides solved so far."""
        return self._workshop.solves

    @property
    def solver_iterations(self) -> int:
        return self._workshop.iterations

    @property
    def has_stress(self) -> bool:
        """Whether a stress is read. It can rise when material is added."""
        return any(response.kind == "stress" for response in self.body.responses)

    @property
    def dear(self) -> bool:
        """Whether every sample needs a solve of its own."""
        return self.body.dear

    def model(self, density: Array | None) -> ContinuumModel:
        """The responses at the present stage, for one physical density per cell. None is the solid."""
        # Filters round to a little outside [0, 1], where a fractional power is undefined.
        cells = (
            np.ones(len(self.domain.volumes)) if density is None else np.clip(density, 0.0, 1.0, dtype=float)
        )
        if self.stage.exact:
            return ContinuumModel(self._workshop, self.stage, cells, {}, self.map)
        self._scales = self._next_scales()
        self._margins = {
            i: min(CREEP * self._margins.get(i, FIRST_MARGIN), g) for i, g in self._goals.items()
        }
        scales = {
            index: scale * self._margins.get(index, FIRST_MARGIN) for index, scale in self._scales.items()
        }
        model = ContinuumModel(self._workshop, self.stage, cells, scales, self.map)
        self._readings = model.readings
        return model

    def tighten(self, solid: Array, extra: float) -> bool:
        """Lets each relaxed stress rise to the peak of the 0/1 design `solid`, times `extra`.

        The steps of a 0/1 outline raise its stress above that of the grey design, by a factor that changes
        little as members thicken. Both are taken at the inputs of the latest relaxed design gradient. Says
        whether any stress was raised.
        """
        model = ContinuumModel(self._workshop, Stage(tolerance=1e-6), np.asarray(solid, float), {}, self.map)
        raised = False
        for index, (_, peak, *inputs) in self._readings.items():
            margin = self._margins.get(index, FIRST_MARGIN)
            ratio = model.values(np.array([inputs]), [index])[0, 0] / (margin * peak)
            if ratio > 1:
                self._goals[index], raised = margin * min(ratio, MOST_TIGHTENING) * extra, True
        return raised

    def unsupported(self, solid: Array) -> list[str]:
        """A sentence for each load or reading that the cells of the mask do not join to the supports."""
        return stranded(self.body, self.anchored(solid))

    def anchored(self, solid: Array) -> Array:
        """The mask without its loose pieces."""
        return anchored(self.domain, self.body.held, np.asarray(solid, bool))

    def state(self) -> dict[str, Array]:
        """All that the next relaxed model takes over from earlier ones."""
        starts = {f"start {key}": u for key, u in self._workshop.starts.items()}
        readings = {f"reading {index}": row for index, row in self._readings.items()}
        tables = {"scales": self._scales, "margins": self._margins, "goals": self._goals}
        return starts | readings | {name: np.array([*table.items()]) for name, table in tables.items()}

    def restore(self, state: Mapping[str, Array]) -> None:
        def named(prefix: str) -> dict[str, Array]:
            return {key.removeprefix(prefix): array for key, array in state.items() if key.startswith(prefix)}

        self._workshop.starts = named("start ")
        self._readings = {int(index): row for index, row in named("reading ").items()}
        self._scales, self._margins, self._goals = (
            {int(index): float(factor) for index, factor in state[name]}
            for name in ("scales", "margins", "goals")
        )

    def _next_scales(self) -> dict[int, float]:
        scales = dict(self._scales)
        for index, (aggregate, peak, *_) in self._readings.items():
            ratio = float(peak / aggregate)
            scales[index] = SCALE_MEMORY * scales.get(index, ratio) + (1 - SCALE_MEMORY) * ratio
        return scales
