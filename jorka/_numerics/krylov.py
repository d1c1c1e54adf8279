"""Solving with a symmetric matrix that is known by its products."""

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jorka._jax.control import repeat_while, scan
from jorka._jax.host import uses_numpy, xp
from jorka._jax.keys import fixed_signs
from jorka._jax.pytree import bind
from jorka._jax.types import Scalar
from jorka._numerics.arithmetic import norm, reciprocal, totals
from jorka._numerics.spectral import map_eigenvalues

Product = Callable[[Array], Array]
# A solve may stop short: the next iteration starts from what it leaves.
_MOST_STEPS = 100
# The relative residual of a derivative's solve.
_FOR_DERIVATIVES = 1e-3
_LANCZOS_STEPS, _LANCZOS_PROBES = 60, 16


def conjugate_gradients(
    product: Product,
    target: Array,
    allowed: Callable[[Array], Array],
    guess: Array | None = None,
    most_steps: int = _MOST_STEPS,
) -> tuple[Array, Array]:
    """The solution and its residual, for a positive definite matrix with a diagonal near 1.

    It stops once the residual's square is what ``allowed`` gives for ``solution @ target``.
    Derivatives are those of the exact solution.
    """
    if uses_numpy():
        return _iterate(product, target, guess, allowed, most_steps)

    def solve(matrix: Product, vector: Array) -> Array:
        size = norm(vector)
        unit = vector * reciprocal(size)
        return size * _iterate(matrix, unit, None, lambda _: _FOR_DERIVATIVES**2, most_steps)[0]

    return lax.custom_root(
        lambda x: product(x) - target,
        target,
        lambda *_: _iterate(product, target, guess, allowed, most_steps),
        lambda matrix, vector: lax.custom_linear_solve(matrix, vector, solve, symmetric=True),
        has_aux=True,
    )


def shortest_solution(
    forward: Product, backward: Product, target: Array, most_steps: int, enough: Scalar = 0.0
) -> Array:
    """Of a least-squares problem, by CGLS, for a matrix whose norm is of order 1.

    It stops early once the residual's norm is under ``enough``.
    """
    size = norm(target)
    unit, share = target * reciprocal(size), enough * reciprocal(size)
    floor = jnp.square(10 * jnp.finfo(unit.dtype).eps) * jnp.maximum(norm(backward(unit)), 1) ** 2

    def allowed(explained: Array) -> Array:
        return jnp.where(jnp.maximum(1 - explained, 0) < share**2, jnp.inf, floor)

    return size * _iterate(forward, unit, None, allowed, most_steps, backward)[0]


def _iterate(
    product: Product,
    target: Array,
    guess: Array | None,
    allowed: Callable[[Array], Any],
    most_steps: int,
    adjoint: Product | None = None,
) -> tuple[Array, Array]:
    """With an ``adjoint``, it solves the normal equations without squaring their rounding."""
    descent_of = adjoint or (lambda residual: residual)
    residual, explained = target, xp.zeros((), target.dtype)
    if guess is not None:
        image = product(guess)
        along, square = totals(guess * target, guess * image)
        # The best multiple of the guess is never worse than zero.
        gain = along * reciprocal(square)
        guess, residual, explained = gain * guess, target - gain * image, gain * along

    def step(carry: Any) -> Any:
        x, residual, direction, square, explained, count = carry
        image = product(direction)
        length = square * reciprocal(totals((image if adjoint else direction) * image)[0])
        descent = descent_of(residual := residual - length * image)
        (new,) = totals(descent**2)
        following, explained = descent + new / square * direction, explained + length * square
        return x + length * direction, residual, following, new, explained, count + 1

    descent = descent_of(residual)
    x = xp.zeros_like(descent) if guess is None else guess
    start = x, residual, descent, totals(descent**2)[0], explained, np.int32(0)
    return repeat_while(lambda c: (c[3] > allowed(c[4])) & (c[5] < most_steps), step, start)[:2]


def log_determinant(product: Product, like: Array) -> Array:
    """That of a positive definite matrix with a diagonal near 1, by Lanczos' quadrature.

    Its standard error is about a third of the norm of the logarithm's off-diagonal part.
    """

    def step(carry: Any, _: None) -> tuple[Any, Any]:
        vector, before, link = carry
        image = product(vector) - link * before
        (own,) = totals(vector * image)
        image -= own * vector
        link = norm(image)
        # Once only rounding is left, further vectors are zero and have no weight.
        link = jnp.where(link > 100 * jnp.finfo(like.dtype).eps * own, link, 0)
        return (image * reciprocal(link), vector, link), (own, link)

    def probed(draw: Array) -> Array:
        vector = fixed_signs(like.shape, like.dtype, draw) / len(like) ** 0.5
        start = vector, jnp.zeros_like(vector), jnp.zeros((), like.dtype)
        _, (own, links) = scan(step, start, length=_LANCZOS_STEPS)
        small = jnp.diag(own) + jnp.diag(links[:-1], 1) + jnp.diag(links[:-1], -1)
        return len(like) * map_eigenvalues(bind(_log), small)[0, 0]

    return lax.map(probed, jnp.arange(_LANCZOS_PROBES)).mean()


def _log(values: Array) -> Array:
    return jnp.log(jnp.maximum(values, jnp.finfo(values.dtype).eps))
