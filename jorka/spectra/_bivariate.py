"""The bivariate normal distribution function."""

import math
from typing import NamedTuple

import numpy as np
from jax import Array

from jorka._jax.control import scan
from jorka._jax.host import uses_numpy, xp

# The nodes and weights of a Gauss-Legendre rule that gives chances to about 1e-6.
_RULE = np.polynomial.legendre.leggauss(14)


class Quadrature(NamedTuple):
    """For the bivariate normal distribution of correlation ``sin(angle)``.

    Its slope in the angle is integrated over the logarithm of the distance to a right angle.
    There it is smooth, however close the correlation comes to 1.
    """

    sine: Array
    inverse_cosine: Array
    # For each node, and last for the angle itself.
    apart: Array
    together: Array
    weights: Array

    @classmethod
    def at(cls, angle: Array) -> "Quadrature":
        nodes, weights = (
            xp.asarray(np.append(part, 1), angle.dtype).reshape(-1, *[1] * angle.ndim)
            for part in _RULE
        )
        half = xp.log1p(-xp.abs(angle[None]) / (math.pi / 2)) / 2
        distances = math.pi / 2 * xp.exp(half * (1 + nodes))
        return cls(
            xp.sin(angle),
            1 / xp.cos(angle),
            0.5 / xp.sin(distances) ** 2,
            1 / (1 + xp.cos(distances)),
            -xp.sign(angle[None]) * half * weights * distances,
        )

    def excess(self, h: Array, k: Array) -> tuple[Array, Array]:
        """``P(X < h, Y < k) - P(X < h) P(Y < k)``, and its slope in the angle."""
        k = xp.where(self.sine < 0, -k, k)
        gap, product = xp.square(h - k), h * k

        def slope(apart: Array, together: Array) -> Array:
            return xp.exp(-apart * gap - together * product) / (2 * math.pi)

        def add(total: Array, node: tuple[Array, ...]) -> tuple[Array, None]:
            return total + node[2] * slope(*node[:2]), None

        inside = tuple(part[:-1] for part in (self.apart, self.together, self.weights))
        own = slope(self.apart[-1], self.together[-1])
        if uses_numpy():
            nodes = zip(*inside, strict=True)
            return sum((node[2] * slope(*node[:2]) for node in nodes), 0 * own), own
        return scan(add, xp.zeros_like(own), inside)[0], own
