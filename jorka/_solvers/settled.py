"""Derivatives of an iterate that has stopped moving.

Step sizes that are computed from residuals are noise once those residuals are, and so are their
derivatives. There the iterate's derivative comes from the conditions that it satisfies.
"""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jorka._numerics.krylov import shortest_solution
from jorka._systems.system import shortfall
from jorka.operators import Operator


def activity(values: Array, lower: Array, upper: Array) -> Array:
    """How much of a change in ``values`` the bounds push back: 1 outside or on an equation."""
    return -jax.jvp(lambda v: shortfall(v, lower, upper), (values,), (jnp.ones_like(values),))[1]


def newton_step(A: Operator, weights: Array, descent: Array) -> Array:
    """``pinv(B' B) @ descent`` for ``B = weights * A``; linear in ``descent``, and free if 0."""

    def forward(x: Array) -> Array:
        return weights * A.matvec(x)

    def backward(y: Array) -> Array:
        return A.rmatvec(weights * y)

    def solve(_: Any, vector: Array) -> Array:
        # Two least-squares solves, as a cotangent need not lie in the range of B' B.
        limit = 10 * min(A.shape) + 20
        rows = shortest_solution(backward, forward, vector, limit)
        return shortest_solution(forward, backward, rows, limit)

    return lax.custom_linear_solve(lambda x: backward(forward(x)), descent, solve, symmetric=True)
