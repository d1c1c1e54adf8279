"""Derivatives of an iterate that has stopped moving.

Step sizes that are computed from residuals are noise once those residuals are, and so are their
derivatives. There the iterate's derivative comes from the conditions that it satisfies.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jorka._jax.control import repeat_while
from jorka._numerics.arithmetic import dot, norm, reciprocal
from jorka._systems.system import shortfall
from jorka.operators import Operator

Product = Callable[[Array], Array]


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
        rows = _least_squares(backward, forward, vector, limit)
        return _least_squares(forward, backward, rows, limit)

    return lax.custom_linear_solve(lambda x: backward(forward(x)), descent, solve, symmetric=True)


def _least_squares(forward: Product, backward: Product, target: Array, limit: int) -> Array:
    """The shortest least-squares solution, by CGLS, for a matrix whose norm is of order 1."""
    size = norm(target)
    residual = target * reciprocal(size)
    descent = backward(residual)
    square = dot(descent, descent)
    floor = jnp.square(10 * jnp.finfo(target.dtype).eps) * jnp.maximum(square, 1)

    def step(carry: Any) -> Any:
        x, residual, direction, square, count = carry
        image = forward(direction)
        length = square * reciprocal(dot(image, image))
        residual -= length * image
        descent = backward(residual)
        new = dot(descent, descent)
        following = descent + new * reciprocal(square) * direction
        return x + length * direction, residual, following, new, count + 1

    start = jnp.zeros_like(descent), residual, descent, square, jnp.int32(0)
    return size * repeat_while(lambda c: (c[3] > floor) & (c[4] < limit), step, start)[0]
