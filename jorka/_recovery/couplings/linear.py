"""Solving with a symmetric matrix that is known by its products."""

from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jorka._jax.control import repeat_while, scan
from jorka._jax.keys import own_key, random_signs
from jorka._jax.pytree import bind
from jorka._numerics.arithmetic import norm, reciprocal, totals
from jorka._numerics.spectral import map_eigenvalues
from jorka._recovery.units import Rows

Product = Callable[[Array], Array]
# A solve may stop short: the next sweep starts from what it leaves.
_MOST_STEPS = 100
# The relative residual of a derivative's solve.
_FOR_DERIVATIVES = 1e-3
_LANCZOS_STEPS, _LANCZOS_PROBES = 60, 16


def precision_product(
    operators: Sequence[Rows], of_rows: Sequence[Array], of_unknowns: Array, scale: Array
) -> Product:
    """That of the sites' precision matrix, scaled on both sides to a diagonal near 1."""

    def product(z: Array) -> Array:
        x = scale * z
        pairs = zip(operators, of_rows, strict=True)
        return scale * sum((B.rmatvec(part * B.matvec(x)) for B, part in pairs), of_unknowns * x)

    return product


def conjugate_gradients(
    product: Product,
    target: Array,
    guess: Array,
    allowed: Callable[[Array], Array],
    most_steps: int = _MOST_STEPS,
) -> tuple[Array, Array]:
    """The solution and its residual, for a positive definite matrix with a diagonal near 1.

    It stops once the residual's square is what ``allowed`` gives for ``solution @ target``.
    Derivatives are those of the exact solution.
    """

    def solve(matrix: Product, vector: Array) -> Array:
        size = norm(vector)
        unit = vector * reciprocal(size)
        return size * _iterate(matrix, unit, unit, lambda _: _FOR_DERIVATIVES**2, most_steps)[0]

    return lax.custom_root(
        lambda x: product(x) - target,
        guess,
        lambda *_: _iterate(product, target, guess, allowed, most_steps),
        lambda matrix, vector: lax.custom_linear_solve(matrix, vector, solve, symmetric=True),
        has_aux=True,
    )


def _iterate(
    product: Product, target: Array, guess: Array, allowed: Callable[[Array], Any], most_steps: int
) -> tuple[Array, Array]:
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
    return repeat_while(lambda c: (c[3] > allowed(c[4])) & (c[5] < most_steps), step, start)[:2]


def least_squares(product: Product, target: Array, total: Array) -> Array:
    """A fit to values of chi-square ``total``, good to a small share of what it leaves."""
    return conjugate_gradients(
        product, target, target, lambda explained: 0.01 * jnp.maximum(total - explained, 1)
    )[0]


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

    def probed(key: Array) -> Array:
        vector = random_signs(key, like.shape, like.dtype) / len(like) ** 0.5
        start = vector, jnp.zeros_like(vector), jnp.zeros((), like.dtype)
        _, (own, links) = scan(step, start, length=_LANCZOS_STEPS)
        small = jnp.diag(own) + jnp.diag(links[:-1], 1) + jnp.diag(links[:-1], -1)
        return len(like) * map_eigenvalues(bind(_log), small)[0, 0]

    return lax.map(probed, jax.random.split(own_key(), _LANCZOS_PROBES)).mean()


def _log(values: Array) -> Array:
    return jnp.log(jnp.maximum(values, jnp.finfo(values.dtype).eps))
