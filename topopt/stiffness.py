"""From densities to the moduli and weights of the cells, and gradients back again."""

from functools import cached_property

import numpy as np

from ..fem.continuum import Array
from .body import FIELD, OVERSIZE, POISSON, Body, anchored, stranded
from .stage import Stage
from .stress import relaxation

WEIGHTLESS = 0.1  # below this density weight fades as fast as stiffness, or the void would sag without end
THINNEST = 1e-3  # what is left of a cell that an undersize eats away


class Remnant:
    """What is left of a design when some damage patches are lost.

    Cells of density 0 are absent. Until the stage is exact all others keep a floor of stiffness, lost ones
    too, so that a severed design has large displacements and a gradient that mends it.
    """

    def __init__(self, body: Body, stage: Stage, density: Array, lost: tuple[int, ...]) -> None:
        self.body, self.stage, self.lost = body, stage, lost
        self.meshed = density > 0  # the cells that have a stiffness
        self.gapless = bool(self.meshed.all())
        self.present = self.meshed.copy() if lost else self.meshed  # those of them whose density counts
        for patch in lost:
            self.present[body.patches[patch]] = False
        self.carried = True
        if stage.exact:
            self.present = self.meshed = anchored(body.domain, body.held, self.present)
            self.gapless = bool(self.meshed.all())
            self.carried = not stranded(body, self.present)
        elif not self.gapless and len(body.loading.gravity):  # a loose piece would fall
            self.meshed = anchored(body.domain, body.held, self.meshed)
            self.present = self.present & self.meshed
        self.density = density if self.gapless and not lost else density * self.present
        self.floor = 0.0 if stage.exact else stage.floor

    @cached_property
    def nodes(self) -> Array:
        """Which nodes have a stiffness."""
        return self.body.domain.touched(self.meshed)

    @cached_property
    def simp_slope(self) -> Array:
        """The derivative of `simp`."""
        slope: Array = self.density ** (self.stage.penalty - 1)
        slope *= (1 - self.floor) * self.stage.penalty
        return slope

    @property
    def simp(self) -> Array:
        """The moduli above the floor."""
        moduli: Array = self.simp_slope * self.density
        moduli /= self.stage.penalty
        return moduli

    @cached_property
    def exposure(self) -> Array | None:
        """The free surface per volume of each cell."""
        return None if self.body.surface is None else self.body.surface.exposure(self.density)

    @cached_property
    def weight(self) -> Array | None:
        """The volume of material at each node, if there is self-weight."""
        return self.body.domain.spread(self.heaviness()[0]) if len(self.body.loading.gravity) else None

    def stress_shares(self, cells: Array) -> tuple[Array, Array]:
        """The share of solid's stress that each of the `cells` has, and its derivative."""
        return relaxation(self.density[cells], self.floor, 1.0 if self.stage.exact else self.stage.progress)

    def heaviness(self) -> tuple[Array, Array]:
        """The share of solid's weight that each cell has, and its derivative."""
        if self.stage.exact:
            return self.density, np.ones_like(self.density)
        power, knee = self.stage.penalty, WEIGHTLESS**self.stage.penalty
        stiff = self.density**power
        fade = (1 + knee) * stiff / (stiff + knee)
        return self.density * fade, fade * (1 + power * knee / (stiff + knee))


class Stiffness:
    """The moduli of a remnant for one sample of the material: floor + simp * field * cover.

    `shape` holds the inputs from POISSON to the last term of the field. The cover 1 + oversize * exposure
    gives each cell the material that lies between its drawn and its made surface.
    """

    def __init__(self, remnant: Remnant, shape: Array) -> None:
        self.remnant, self.body = remnant, remnant.body
        self.nu, self.oversize = float(shape[0]), float(shape[OVERSIZE - POISSON])
        self.field: Array | None = None
        if self.body.modes is not None:
            self.field = np.exp(shape[FIELD - POISSON :] @ self.body.modes - self.body.field_variance / 2)
        self.cover: Array | None = None
        if remnant.exposure is not None:
            self.cover = np.maximum(1 + self.oversize * remnant.exposure, THINNEST)

    @property
    def defined(self) -> bool:
        """Whether there is a solution. An offset deeper than the outer cells is beyond the model."""
        surface = self.body.surface
        deep = surface is not None and self.remnant.stage.exact and not abs(self.oversize) <= surface.depth
        sound = self.field is None or bool(np.all(np.isfinite(self.field)))
        return self.remnant.carried and -1 < self.nu < 0.5 and sound and not deep

    def moduli(self) -> Array:
        moduli = self._varied(self.remnant.simp)
        np.add(moduli, self.remnant.floor, out=moduli, where=self.remnant.gapless or self.remnant.meshed)
        return moduli

    def stress_factors(self, cells: Array) -> Array:
        """What turns the stresses for a modulus of 1 into those of the material in `cells`."""
        factors = self.remnant.stress_shares(cells)[0]
        return factors if self.field is None else factors * self.field[cells]

    def shape_pullback(self, slopes: Array) -> Array:
        """From a gradient in the moduli to that in `shape`, apart from Poisson's ratio."""
        found = np.zeros(self.body.first_load - POISSON)
        relative = self._varied(slopes * self.remnant.simp)
        if self.body.modes is not None:
            found[FIELD - POISSON :] = self.body.modes @ relative
        if self.cover is not None:
            found[OVERSIZE - POISSON] = self._cover_slopes(relative) @ self.remnant.exposure
        return found

    def density_pullback(self, slopes: Array) -> Array:
        """From a gradient in the moduli to that in the densities."""
        found = self._varied(slopes * self.remnant.simp_slope)
        if self.body.surface is not None:
            exposed = self.oversize * self._cover_slopes(self._varied(slopes * self.remnant.simp))
            found += self.body.surface.pullback(self.remnant.density, exposed)
        return found

    def _cover_slopes(self, relative: Array) -> Array:
        assert self.cover is not None
        return np.where(self.cover > THINNEST, relative / self.cover, 0.0)

    def _varied(self, values: Array) -> Array:
        for factor in (self.field, self.cover):
            if factor is not None:
                values *= factor
        return values
