"""Solving with a symmetric matrix that is known by its products."""

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
from jax import Array

from jorka._core.control import repeat_while
from jorka._core.numerics import reciprocal, totals

_MOST_STEPS = 100


def conjugate_gradients(
    product: Callable[[Array], Array], target: Array, guess: Array, tolerance: Array | float
) -> tuple[Array, Array]:
    """The solution and its residual, for a positive definite matrix with a diagonal near 1."""
    image = product(guess)
    along, square, size = totals(guess * target, guess * image, target**2)
    # The best multiple of the guess is never worse than zero.
    gain = along * reciprocal(square)
    residual = target - gain * image

    def step(carry: Any) -> Any:
        x, residual, direction, square, count = carry
        image = product(direction)
        length = square * reciprocal(totals(direction * image)[0])
        residual -= length * image
        (new,) = totals(residual**2)
        return x + length * direction, residual, residual + new / square * direction, new, count + 1

    start = gain * guess, residual, residual, totals(residual**2)[0], jnp.int32(0)
    return repeat_while(lambda c: (c[3] > tolerance**2 * size) & (c[4] < _MOST_STEPS), step, start)[
        :2
    ]
