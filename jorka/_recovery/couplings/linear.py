"""Solving with a symmetric matrix that is known by its products."""

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
from jax import Array

from jorka._core.control import repeat_while
from jorka._core.numerics import reciprocal, totals

Product = Callable[[Array], Array]
_MOST_STEPS = 100


def conjugate_gradients(
    product: Product, target: Array, guess: Array, allowed: Callable[[Array], Array]
) -> tuple[Array, Array]:
    """The solution and its residual, for a positive definite matrix with a diagonal near 1.

    It stops once the residual's square is what ``allowed`` gives for ``solution @ target``.
    """
    image = product(guess)
    along, square = totals(guess * target, guess * image)
    # The best multiple of the guess is never worse than zero.
    gain = along * reciprocal(square)
    residual = target - gain * image

    def step(carry: Any) -> Any:
        x, residual, direction, square, explained, count = carry
        image = product(direction)
        length = square * reciprocal(totals(direction * image)[0])
        residual -= length * image
        (new,) = totals(residual**2)
        following = residual + new / square * direction
        return (
            x + length * direction,
            residual,
            following,
            new,
            explained + length * square,
            count + 1,
        )

    start = gain * guess, residual, residual, totals(residual**2)[0], gain * along, jnp.int32(0)
    return repeat_while(lambda c: (c[3] > allowed(c[4])) & (c[5] < _MOST_STEPS), step, start)[:2]


def least_squares(product: Product, target: Array, total: Array) -> Array:
    """A fit to values of chi-square ``total``, good to a small share of what it leaves."""
    return conjugate_gradients(
        product, target, target, lambda explained: 0.01 * jnp.maximum(total - explained, 1)
    )[0]
