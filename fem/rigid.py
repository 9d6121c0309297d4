"""Rigid-body motions, and which of them a set of supports leaves free."""

import numpy as np

from .continuum import Array

AXES = "xyz"
SLACK = 1e-8  # a lever shorter than this share of the body's size holds nothing


def rigid_modes(points: Array) -> Array:
    """Translations, then rotations about the origin: (nodes, dimension, 3) in 2D, (nodes, 3, 6) in 3D."""
    count, dimension = points.shape
    shifts = np.broadcast_to(np.eye(dimension), (count, dimension, dimension))
    if dimension == 2:
        turns = (points[:, ::-1] * [-1.0, 1.0])[:, :, None]
    else:
        turns = np.stack([np.cross(axis, points) for axis in np.eye(3)], axis=-1)
    return np.concatenate([shifts, turns], axis=-1)


def free_motions(points: Array, held: Array) -> list[str]:
    """The rigid motions that move no held degree of freedom, in words: "slide along x", "turn about ...".

    Both arguments have the shape (nodes, dimension). The list is empty if the body is held.
    """
    held = np.asarray(held, bool)
    dimension = points.shape[1]
    centre, size = (points.min(0) + points.max(0)) / 2, float(np.ptp(points, axis=0).max()) or 1.0
    motions = [f"slide along {AXES[axis]}" for axis in range(dimension) if not held[:, axis].any()]

    # A rotation is free if, for each axis, a translation cancels it at all nodes held along that axis.
    nodes = held.any(axis=1)
    turns = rigid_modes((points[nodes] - centre) / size)[:, :, dimension:]
    rows = [turns[held[nodes, axis], axis] for axis in range(dimension)]
    means = np.array([row.mean(0) if len(row) else np.zeros(turns.shape[2]) for row in rows])
    levers = [(row - mean) / np.sqrt(max(len(row), 1)) for row, mean in zip(rows, means, strict=True)]
    _, strengths, directions = np.linalg.svd(np.vstack([*levers, 0 * means]), full_matrices=False)
    free = directions[strengths < SLACK]
    if len(free) > 1:  # prefer the coordinate axes to an arbitrary basis of the same space
        own = np.eye(3)[np.linalg.norm(free, axis=0) > 1 - SLACK]
        free = own if len(own) == len(free) else free
    for spin in free:
        shift = -means @ spin
        if dimension == 2:
            pivot = np.array([-shift[1], shift[0]]) * spin[0]
            motions.append(f"turn about {_point(centre + size * pivot, size)}")
            continue
        leading = int(np.argmax(np.abs(spin)))
        aligned = abs(spin[leading]) > 1 - SLACK
        along = AXES[leading] if aligned else _point(spin * np.sign(spin[leading]), 1.0)
        through = _point(centre + size * np.cross(spin, shift), size)
        motions.append(f"turn about an axis along {along} through {through}")
    return motions


def _point(point: Array, size: float) -> str:
    return "(" + ", ".join(f"{x if abs(x) > SLACK * size else 0:.6g}" for x in point) + ")"
