"""A first direction for a signal that is known only by magnitudes."""

import jax.numpy as jnp
from jax import Array

from jorka._factors import Rows
from jorka._jax import scan
from jorka._numerics import average, count_kept, norm, reciprocal, root, totals, unit

# Fixed counts, as the iteration needs only a rough start.
_MEAN_STEPS, _POWER_STEPS, _MOMENTUM = 20, 100, 0.3


def rough_intensities(lower: Array, upper: Array, kept: Array | None) -> Array:
    """Each one's mean within its interval, if all are exponential with one mean, found by EM."""
    low = jnp.maximum(jnp.minimum(lower, upper), 0)
    width = jnp.maximum(jnp.maximum(lower, upper), 0) - low

    def within(mean: Array) -> Array:
        ratio = jnp.clip(width * reciprocal(mean), 1e-2, 50)
        return low + jnp.minimum(mean * (1 - ratio / jnp.expm1(ratio)), width / 2)

    first = average(low + jnp.where(jnp.isfinite(width), width / 2, 0), kept)
    mean, _ = scan(lambda mean, _: (average(within(mean), kept), None), first, length=_MEAN_STEPS)
    return within(mean)


def spectral_start(A: Rows, intensities: Array, kept: Array | None, x: Array) -> Array:
    """A unit vector that large measurements see and small ones do not, by power steps from ``x``.

    It is the leading eigenvector of ``A' diag(w) A``, with Mondelli and Montanari's weights.
    """
    parts = A.shape[0] // len(intensities)
    inverse_squares = reciprocal(A.squares.reshape(parts, -1).sum(0))
    relative = intensities * inverse_squares
    relative *= reciprocal(average(relative, kept))
    margin = jnp.sqrt(jnp.maximum(2 * count_kept(kept, relative) / A.shape[1], 1.2)) - 1
    weights = jnp.tile((relative - 1) / (relative + margin) * inverse_squares, parts)
    # Columns are brought to one size, or the largest would lead.
    columns = A.squared().of_columns(jnp.tile(inverse_squares, parts))
    columns = reciprocal(root(columns))

    def step(carry: tuple[Array, Array, Array], _: None) -> tuple[tuple[Array, Array, Array], None]:
        x, before, reach = carry
        image = columns * A.rmatvec(weights * A.matvec(columns * x))
        # The shift keeps a large negative eigenvalue from taking over.
        reach = jnp.maximum(reach, norm(image))
        following = x + image * reciprocal(reach) - _MOMENTUM * before
        size = reciprocal(norm(following))
        return (size * following, size * x, reach), None

    x = scan(step, (x, jnp.zeros_like(x), jnp.zeros((), A.dtype)), length=_POWER_STEPS)[0][0]
    # Of the two signs, this suits a prior that favours positive entries.
    return unit(columns * x) * jnp.where(totals(x)[0] < 0, -1, 1).astype(A.dtype)
