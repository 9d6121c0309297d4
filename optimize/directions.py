"""The directions alpha from the origin to each slot's design point, and their damped update."""

from dataclasses import dataclass

import numpy as np

from ..reliability.model import Array


def unit(rows: Array, otherwise: Array) -> Array:
    """`rows` scaled to length 1, with `otherwise` in the place of those that vanish."""
    lengths = np.linalg.norm(rows, axis=1, keepdims=True)
    return np.where(lengths > 0, rows / np.where(lengths > 0, lengths, 1), otherwise)


@dataclass(frozen=True)
class Directions:
    """Taking each new direction whole makes alpha flip for ever on a concave limit state.

    So each slot turns by a share of the way, which halves whenever the turn reverses.
    """

    alpha: Array  # (slots, random variables); rows of 0 before the first update
    turn: Array  # the latest full turn that was proposed
    share: Array

    @staticmethod
    def unknown(slots: int, size: int) -> "Directions":
        return Directions(np.zeros((slots, size)), np.zeros((slots, size)), np.ones(slots))

    @property
    def unrest(self) -> Array:
        """Per slot, the length of the latest turn."""
        lengths: Array = np.linalg.norm(self.turn, axis=1)
        return lengths

    @property
    def bearing(self) -> Array:
        """Where to look next: along alpha, or at first just off any plane of symmetry, to leave a saddle."""
        return self.alpha if self.alpha.any() else 0.01 * self._oblique

    @property
    def _oblique(self) -> Array:
        return unit(np.cos(np.arange(1.0, self.alpha.shape[1] + 1) ** 2) + self.alpha, self.alpha)

    def shortened(self, factor: float) -> "Directions":
        return Directions(factor * self.alpha, self.turn, self.share)

    def calmed(self) -> "Directions":
        """The latest proposals taken whole, with no memory of the turns."""
        whole = unit(self.alpha + (1 - self.share[:, None]) * self.turn, self.alpha)
        return Directions(whole, np.zeros_like(whole), np.ones(len(whole)))

    def towards(self, proposed: Array) -> "Directions":
        """Turns towards rows that point where the limit states fall."""
        if not self.alpha.any():
            first = unit(proposed, self._oblique)  # a flat point still gets a direction
            return Directions(first, first, self.share)
        alpha = unit(self.alpha, self.alpha)
        turn = unit(proposed, alpha) - alpha
        reversed_ = np.einsum("ij,ij->i", turn, self.turn) < -0.3 * self.unrest**2
        share = np.where(reversed_, np.maximum(self.share / 2, 0.02), np.minimum(1.2 * self.share, 1))
        return Directions(unit(alpha + share[:, None] * turn, alpha), turn, share)
