"""What a continuum is, and what is asked of it."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Literal

import numpy as np

from ..fem.continuum import Array, Domain
from ..fem.rigid import free_motions
from .loading import Loading
from .oversize import Surface

# The leading columns of the inputs. The terms of the random field follow, then the loads' amplitudes.
MODULUS, THICKNESS, MASS_DENSITY, POISSON, OVERSIZE, FIELD = range(6)

Kind = Literal["displacement", "compliance", "stress", "carried", "volume", "volume_fraction", "mass"]


@dataclass(frozen=True, eq=False)
class Response:
    """One output. `carried` is 1 while all loads and readings are joined to the supports, and else -1."""

    name: str
    kind: Kind
    case: int = 0
    region: str | None = None  # responses of one region and kind share `where`
    where: Array | None = None  # the nodes of a displacement; the cells of a stress
    shares: Array | None = None  # the weights of a displacement's nodes
    axis: int = 0
    lost: tuple[int, ...] = ()  # the damage patches that are missing


@dataclass(frozen=True)
class Body:
    """A supported and loaded domain, with the responses that are read from it."""

    domain: Domain
    held: Array  # (nodes, dimension)
    loading: Loading
    responses: Sequence[Response]
    plane_strain: bool = False
    modes: Array | None = None  # (terms, cells): the random field of log E
    surface: Surface | None = None  # if the made part can be over- or under-size
    patches: Sequence[Array] = ()  # the cells of each damage patch
    varying_nu: bool = False  # whether derivatives in Poisson's ratio are wanted
    dear: bool = False  # whether the stiffness changes from sample to sample by more than a factor

    @property
    def first_load(self) -> int:
        """The column of the first amplitude. Those from POISSON up to it shape the stiffness matrix."""
        return FIELD + (0 if self.modes is None else len(self.modes))

    @cached_property
    def field_variance(self) -> Array:
        """The variance of log E in each cell."""
        assert self.modes is not None
        variance: Array = np.einsum("kc,kc->c", self.modes, self.modes)
        return variance


def anchored(domain: Domain, held: Array, solid: Array) -> Array:
    """The cells of the mask `solid` without the pieces that the supports leave free to move."""
    labels = domain.pieces(solid)
    supports = np.asarray(held.any(axis=1))
    kept = np.zeros(labels.max() + 1, bool)
    for label in np.unique(labels[domain.around(supports) & solid]):
        nodes = domain.touched(labels == label)
        kept[label] = not free_motions(domain.points[nodes], held[nodes])
    mask: Array = kept[labels]
    return mask


def stranded(body: Body, present: Array) -> list[str]:
    """The loads and readings that the cells of the mask `present` leave in the void."""
    nodes = body.domain.touched(present)
    found = [
        f"The load at {name} does not reach the supports through solid material."
        for name in body.loading.stranded(nodes)
    ]
    for response in body.responses:
        if response.kind == "displacement" and not response.lost and not nodes[response.where].any():
            found.append(f"{response.name} is read where no material is joined to the supports.")
    return found if found or present.any() else ["No material is held by the supports."]
