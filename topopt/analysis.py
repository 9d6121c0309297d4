"""The analysis of a continuum from one design to the next."""

from collections.abc import Mapping

import numpy as np

from ..reliability.model import Array, Mapper, serial
from .body import Body, anchored, stranded
from .equilibrium import Workshop
from .model import ContinuumModel
from .stage import Stage

SCALE_MEMORY = 0.5  # the peak moves from cell to cell, and a scale that followed it at once would oscillate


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
        self._ratios: dict[int, float] = {}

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
        if self.stage.exact or self.stage.power:
            return ContinuumModel(self._workshop, self.stage, cells, {}, self.map)
        self._scales = self._next_scales()
        model = ContinuumModel(self._workshop, self.stage, cells, self._scales, self.map)
        self._ratios = model.ratios
        return model

    def unsupported(self, solid: Array) -> list[str]:
        """A sentence for each load or reading that the cells of the mask do not join to the supports."""
        return stranded(self.body, self.anchored(solid))

    def anchored(self, solid: Array) -> Array:
        """The mask without its loose pieces."""
        return anchored(self.domain, self.body.held, np.asarray(solid, bool))

    def state(self) -> dict[str, Array]:
        """All that the next relaxed model takes over from earlier ones."""
        starts = {f"start {key}": u for key, u in self._workshop.starts.items()}
        return {**starts, "scales": np.array(list(self._next_scales().items())).reshape(-1, 2)}

    def restore(self, state: Mapping[str, Array]) -> None:
        starts = {key.removeprefix("start "): u for key, u in state.items() if key.startswith("start ")}
        self._workshop.starts = starts
        self._scales, self._ratios = {int(index): float(scale) for index, scale in state["scales"]}, {}

    def _next_scales(self) -> dict[int, float]:
        moved = {
            index: SCALE_MEMORY * self._scales.get(index, ratio) + (1 - SCALE_MEMORY) * ratio
            for index, ratio in self._ratios.items()
        }
        return {**self._scales, **moved}
