"""Linearised systems of the papers and at random, and their probabilities by independent means."""

import itertools

import numpy as np
from scipy import integrate, stats

from betaform.reliability.events import AtLeast, Component, Not, all_of, any_of
from betaform.reliability.linear import LinearSystem


def parts(count):
    return [Component(index, f"g{index + 1}") for index in range(count)]


def at_least(k, count):
    return AtLeast(k, tuple(parts(count)))


def linear(beta, directions):
    """A system from directions of any length."""
    alpha = np.array(directions, float)
    alpha /= np.linalg.norm(alpha, axis=1, keepdims=True)
    return LinearSystem(range(len(alpha)), np.broadcast_to(beta, len(alpha)).astype(float), alpha)


def equally_correlated(count, rho, beta):
    """As a Cholesky factor gives them: no column is the common source."""
    return linear(beta, np.linalg.cholesky(rho + (1 - rho) * np.eye(count)))


def binomial_quadrature(k, count, rho, beta):
    """P(at least k of equally correlated components), by adaptive quadrature over their one source."""

    def integrand(s):
        fail = stats.norm.sf((beta - np.sqrt(rho) * s) / np.sqrt(1 - rho))
        return stats.binom.sf(k - 1, count, fail) * stats.norm.pdf(s)

    return integrate.quad(integrand, -8, 30, points=np.arange(-4, 20), epsabs=0, epsrel=1e-8, limit=200)[0]


def five_components():
    """The appendix of Nguyen, Song and Paulino (2010): the system, and its events with their exact pf."""
    rho = np.full((5, 5), 0.9)
    rho[0, 1:] = rho[1:, 0] = 0.89, 0.88, 0.87, 0.86
    np.fill_diagonal(rho, 1)
    e = parts(5)
    events = {
        "series": (any_of(*e), 3.5260e-3),
        "parallel": (all_of(*e), 0.23219e-3),
        "link set": (all_of(any_of(*e[:3]), any_of(*e[1:4]), any_of(*e[2:])), 1.7417e-3),
    }
    return linear(3, np.linalg.cholesky(rho)), events


def six_bars(diagonal, side, rho=0.0, redistributed=False):
    """The six-bar truss's members; with `redistributed`, then each again under its force after a loss."""
    areas, forces = np.repeat([diagonal, side], [2, 4]), np.repeat([0.707, 0.5], [2, 4])
    strengths = 20.68 * areas[:, None] * np.linalg.cholesky(rho + (1 - rho) * np.eye(6))
    if redistributed:
        areas, forces, strengths = (
            np.tile(areas, 2),
            np.append(forces, 2 * forces),
            np.tile(strengths, (2, 1)),
        )
    directions = np.column_stack([444.8 * forces, -strengths])
    return linear((248.2 * areas - 4448 * forces) / np.linalg.norm(directions, axis=1), directions)


def random_event(rng, count, depth=3, negations=True):
    """A tree of gates in which components repeat."""
    leaves = parts(count)

    def grow(level):
        if level == 0 or (level < depth and rng.random() < 0.3):
            event = leaves[rng.integers(count)]
        else:
            width = int(rng.integers(2, 4))
            event = AtLeast(int(rng.integers(1, width + 1)), tuple(grow(level - 1) for _ in range(width)))
        return Not(event) if negations and rng.random() < 0.15 else event

    return grow(depth)


def occurs(event, failed):
    """Whether the event occurs in each row of Booleans, straight from its definition."""
    if isinstance(event, Component):
        return failed[:, event.index]
    if isinstance(event, Not):
        return ~occurs(event.event, failed)
    return sum(occurs(part, failed).astype(int) for part in event.events) >= event.k


def states(count):
    return np.array(list(itertools.product([False, True], repeat=count)))


def sampled_failures(system, count=200_000):
    return (
        np.random.default_rng(7).normal(size=(count, system.alpha.shape[1])) @ system.alpha.T >= system.beta
    )


def in_the_plane(event, system, rays=20_000):
    """P(event) for two variables, ray by ray: the distance from the origin is Rayleigh's."""
    angles = 2 * np.pi * (np.arange(rays) + 0.37) / rays
    along = np.column_stack([np.cos(angles), np.sin(angles)]) @ system.alpha.T
    ends = np.sort(np.clip(system.beta / along, 0, 40), axis=1)
    ends = np.column_stack([np.zeros(rays), ends, np.full(rays, 40)])
    total = 0.0
    for near, far in itertools.pairwise(ends.T):
        inside = occurs(event, along * (near + far)[:, None] / 2 >= system.beta)
        total += np.mean(inside * (np.exp(-(near**2) / 2) - np.exp(-(far**2) / 2)))
    return total


def scipy_parallel(beta, alpha, accuracy):
    """P(all fail) by scipy's code for Genz's method, to the absolute `accuracy`."""
    rho = alpha @ alpha.T
    law = stats.multivariate_normal(cov=rho, allow_singular=True, abseps=accuracy, seed=1)
    return float(law.cdf(-beta))
