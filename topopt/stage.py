"""How closely an analysis follows the part that is built."""

from dataclasses import dataclass


@dataclass(frozen=True)
class Stage:
    """The settings of one step of continuation. The default is the analysis of a delivered design."""

    penalty: float = 3.0  # SIMP: the modulus is density ** penalty
    tolerance: float = 1e-9  # the relative residual of a solve
    exact: bool = True  # void and loose pieces are absent, and a stress is the true largest value
    progress: float = 1.0  # from 0 to 1 along the continuation; it sharpens the aggregate of stresses
    floor: float = 1e-6  # the modulus of the void, unless `exact`
