"""Order statistics by counting, which is quicker than sorting and gathers no sharded array."""

import jax.numpy as jnp
from jax import Array, lax

from jorka._jax.control import scan
from jorka._jax.types import Count
from jorka._numerics.arithmetic import totals


def leading(count: Count, values: Array) -> Array:
    """``values`` with all but the first ``count`` made zero; NaN if a traced count is."""
    if isinstance(count, int):
        return values.at[count:].set(0)
    return values * jnp.clip(count - jnp.arange(len(values), dtype=count.dtype), 0, 1).astype(
        values.dtype
    )


def kth_smallest(sizes: Array, k: Count) -> Array:
    """The ``k``-th smallest of non-negative ``sizes``, counted from 1; up to 0.4% too high."""
    sizes = lax.stop_gradient(sizes)
    width = jnp.finfo(sizes.dtype).bits
    patterns = as_ranks(sizes)
    # Bisection on the exponent and 8 bits of the mantissa.
    searched = jnp.finfo(sizes.dtype).nexp + 8
    places = jnp.array([1 << (width - 2 - place) for place in range(searched)], patterns.dtype)
    wanted = jnp.asarray(k).astype(sizes.dtype)

    def try_place(level: Array, place: Array) -> tuple[Array, None]:
        too_low = totals((patterns < level + place).astype(sizes.dtype).ravel())[0] < wanted
        return jnp.where(too_low, level + place, level), None

    level, _ = scan(try_place, jnp.zeros((), patterns.dtype), places)
    return lax.bitcast_convert_type(level + places[-1], sizes.dtype)


def as_ranks(values: Array) -> Array:
    """Integers, which compare faster, with the signs of ``values`` and their order above 0."""
    return lax.bitcast_convert_type(values, f"int{8 * values.dtype.itemsize}")
