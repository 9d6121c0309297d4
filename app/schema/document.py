"""The whole problem file."""

from typing import Annotated, Literal, Self

from pydantic import Field, StrictInt, model_validator

from .base import AnyCase, Section, Value
from .continuum import ContinuumSection, DamageSection, RegionSection, TopologySection
from .disciplines import DisciplineSection
from .loads import LoadSection
from .solver import SolverSection
from .surface import SurfaceSection
from .truss import FatigueSection, TrussSection

FORMAT = 1

Law = Literal[
    "normal", "lognormal", "gumbel", "weibull", "frechet", "gamma", "exponential", "beta", "uniform"
]


class DesignSection(Section):
    """A design variable: between two bounds, or from a list."""

    low: Value | None = None
    high: Value | None = None
    start: Value | None = None
    """Where the search starts, and what `analyze` takes. The middle if left out."""
    choices: Annotated[list[Value], Field(min_length=1)] | None = None
    """The sizes that can be had."""

    @model_validator(mode="after")
    def _one_kind(self) -> Self:
        if self.choices is None and (self.low is None or self.high is None):
            raise ValueError("needs `low` and `high`, or `choices`")
        if self.choices is not None and (self.low is not None or self.high is not None):
            raise ValueError("takes `choices` or bounds, not both")
        return self


class RandomSection(Section):
    """A random variable. Its parameters may be formulas of constants and design variables."""

    dist: Annotated[Law, AnyCase]
    mean: Value | None = None
    std: Value | None = None
    """The standard deviation of the variable itself, for a lognormal one too."""
    cov: Value | None = None
    """The coefficient of variation: std = cov * |mean|."""
    low: Value | None = None
    high: Value | None = None

    @model_validator(mode="after")
    def _one_spread(self) -> Self:
        if self.cov is not None and self.std is not None:
            raise ValueError("takes `std` or `cov`, not both")
        if self.cov is not None and self.mean is None:
            raise ValueError("`cov` needs a `mean`")
        return self


class CorrelationSection(Section):
    """Pearson's correlation of every pair of a list of random variables."""

    between: Annotated[list[str], Field(min_length=2)]
    rho: Value


class TargetSection(Section):
    """The largest probability of an event, or its least reliability index."""

    pf: Value | None = None
    beta: Value | None = None

    @model_validator(mode="after")
    def _one_kind(self) -> Self:
        if (self.pf is None) == (self.beta is None):
            raise ValueError("needs `pf` or `beta`, and only one of them")
        return self


class OptimizeSection(Section):
    """The objective and the deterministic constraints. Random variables stand at their means."""

    minimize: Value | None = None
    maximize: Value | None = None
    max_iterations: Annotated[StrictInt, Field(ge=1)] | None = None
    constraints: dict[str, str] = Field(default_factory=dict)

    @model_validator(mode="after")
    def _one_kind(self) -> Self:
        if self.minimize is not None and self.maximize is not None:
            raise ValueError("takes `minimize` or `maximize`, not both")
        return self


class Document(Section):
    """A betaform problem file."""

    format: Annotated[StrictInt, Field(ge=1, le=FORMAT)] = 1
    title: str = ""
    constants: dict[str, Value] = Field(default_factory=dict)
    design: dict[str, DesignSection] = Field(default_factory=dict)
    random: dict[str, RandomSection] = Field(default_factory=dict)
    correlation: list[CorrelationSection] = Field(default_factory=list)
    define: dict[str, Value] = Field(default_factory=dict)
    """Named formulas, in any order."""
    limit_states: dict[str, Value] = Field(default_factory=dict)
    """Each fails where its formula is <= 0."""
    events: dict[str, str] = Field(default_factory=dict)
    """A name, or any(...), all(...), atleast(k, ...) and not(e), nested at will."""
    targets: dict[str, TargetSection] = Field(default_factory=dict)
    optimize: OptimizeSection = Field(default_factory=OptimizeSection)
    supports: dict[str, str] = Field(default_factory=dict)
    """By node or region, the axes that are held, such as "xy"."""
    loads: list[LoadSection] = Field(default_factory=list)
    truss: TrussSection | None = None
    fatigue: FatigueSection | None = None
    continuum: ContinuumSection | None = None
    regions: dict[str, RegionSection] = Field(default_factory=dict)
    topology: TopologySection | None = None
    damage: DamageSection | None = None
    disciplines: dict[str, DisciplineSection] = Field(default_factory=dict)
    surfaces: dict[str, SurfaceSection] = Field(default_factory=dict)
    solvers: dict[str, SolverSection] = Field(default_factory=dict)
