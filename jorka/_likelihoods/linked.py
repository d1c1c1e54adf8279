"""Bits that follow any law, each on its own. A measurement's moments come from quadrature.

Its panels end at even steps across the cavity, and at the likelihood's knots. So they resolve
both, whichever is the sharper.
"""

from typing import NamedTuple, Self

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jorka._factors import Gaussian, Likelihood, Noise, Tilted
from jorka._likelihoods.knots import Counts, Knots
from jorka._numerics import dot, reciprocal, totals

# In standard deviations of the cavity; and the Gauss-Legendre rule within a panel.
_STEPS = np.linspace(-5.4, 5.4, 7)
_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(3)


class Integral(NamedTuple):
    """In standard deviations of the cavity."""

    log_mass: Array
    mean: Array
    variance: Array


class Linked(Likelihood):
    counts: Counts
    knots: Knots
    # What takes a measurement to the link's units.
    unit: Array

    def tilt(self, cavity: Gaussian) -> tuple[Tilted, Self]:
        total = cavity.variance + self.floor
        found = integral(self.counts, self.knots, Gaussian(cavity.mean, total), self.unit)
        # Where the law is not log-concave a bit widens its cavity, which no site can. Leaving those
        # out would overstate the precision, so the weak sites of the others give up as much.
        gained = 1 - found.variance
        wider, narrower = totals(jnp.maximum(-gained, 0), jnp.maximum(gained, 0))
        given_up = jnp.minimum(wider * reciprocal(narrower), 0.8) * found.variance
        gained = jnp.maximum(gained, 0) * (1 - given_up)
        variance = cavity.variance * (
            found.variance + jnp.maximum(1 - found.variance, 0) * given_up
        )
        return Tilted.from_slopes(
            cavity, found.mean * lax.rsqrt(total), gained / total, variance
        ), self

    def log_evidence(self, cavity: Gaussian) -> Array:
        cavity = Gaussian(cavity.mean, cavity.variance + self.floor)
        return totals(integral(self.counts, self.knots, cavity, self.unit).log_mass)[0]

    def noise(self) -> Noise:
        return Noise(self.variance, self.variance)


def integral(counts: Counts, knots: Knots, cavity: Gaussian, unit: Array) -> Integral:
    """Of each measurement's likelihood over its cavity."""
    std, dtype = jnp.sqrt(cavity.variance), cavity.mean.dtype
    points = (knots.points - cavity.mean[None]) / std[None]
    probes = jnp.asarray([[-1], [0], [1]], dtype) * std[None]
    centre = _centre(*lax.stop_gradient((points, counts.logs(cavity.mean, probes, unit))))
    ends = _merged(jnp.clip(points - centre[None], float(_STEPS[0]), float(_STEPS[-1])))
    nodes, weights = (dot(jnp.asarray(rule, dtype), ends) for rule in _rules(len(ends)))
    weights = jnp.maximum(weights, 0) * jnp.exp(-(nodes**2) / 2)
    logs = counts.logs(cavity.mean, (centre[None] + nodes) * std[None], unit) - centre[None] * nodes
    highest = lax.stop_gradient(logs.max(0, where=weights > 0, initial=-np.inf))
    tilted = weights * jnp.exp(jnp.minimum(logs - highest[None], 0))
    mass, mean, variance = _moments(tilted, nodes)
    # The rule's own errors on the normal law would hide the little that a flat link changes.
    own_mass, own_mean, own_variance = _moments(weights, nodes)
    variance = variance / own_variance
    log_mass = jnp.log(mass / own_mass) + highest - centre**2 / 2
    return Integral(log_mass, centre + mean - own_mean * jnp.minimum(variance, 1), variance)


def _centre(points: Array, logs: Array) -> Array:
    """Where the panels must lie, if the likelihood draws the value far from its cavity.

    It is Newton's step, from the ``logs`` at the cavity's mean and one standard deviation to either
    side. It stops short of the likelihood's peak, and a step under 2 needs no move.
    """
    slope, bend = (logs[2] - logs[0]) / 2, jnp.maximum(2 * logs[1] - logs[0] - logs[2], 0)
    step = jnp.clip(slope / (1 + bend), jnp.minimum(points[-3], 0), jnp.maximum(points[2], 0))
    return step - jnp.clip(step, -2, 2)


def _merged(points: Array) -> Array:
    """Increasing ``points`` and the steps, in order. Sorting would take many times as long."""
    places = np.arange(len(points) + len(_STEPS))
    padded = np.r_[np.full(len(points) + 1, -np.inf), _STEPS, np.full(len(points) + 1, np.inf)]
    ends = jnp.asarray(padded[places + len(points) + 1][:, None], points.dtype)
    for i, point in enumerate(points):
        step = jnp.asarray(padded[places + len(points) - i][:, None], points.dtype)
        ends = jnp.minimum(ends, jnp.maximum(point[None], step))
    return ends


def _rules(ends: int) -> tuple[np.ndarray, np.ndarray]:
    """The matrices from the panels' ends to the nodes, and to their weights."""
    lower, widths = np.eye(ends)[:-1], np.diff(np.eye(ends), axis=0)
    nodes = np.kron(lower, np.ones((len(_NODES), 1))) + np.kron(widths, (1 + _NODES[:, None]) / 2)
    return nodes, np.kron(widths, _WEIGHTS[:, None] / 2)


def _moments(weights: Array, nodes: Array) -> tuple[Array, Array, Array]:
    ones = jnp.ones(len(nodes), nodes.dtype)
    mass = dot(ones, weights)
    mean = dot(ones, weights * nodes) / mass
    return mass, mean, dot(ones, weights * jnp.square(nodes - mean[None])) / mass
