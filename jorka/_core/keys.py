"""PRNG keys whose draws do not depend on how the work is batched."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

_THREEFRY = "threefry2x32"


def batch_invariant(key: Array) -> Array:
    """``key`` if it is Threefry's, and otherwise a Threefry key made from it.

    Under ``vmap`` the ``rbg`` generators draw a whole batch from its first key.
    """
    if _is_threefry(key):
        return key
    derived = own_key()
    for word in jax.random.key_data(key):
        derived = jax.random.fold_in(derived, word)
    return derived


def fold_each(key: Array, counts: Array) -> Array:
    """``jax.random.fold_in(key, count)`` for each count, with any generator."""
    if _is_threefry(key):
        return jax.vmap(jax.random.fold_in, (None, 0))(key, counts)
    return lax.map(lambda count: jax.random.fold_in(key, count), counts)


def own_key() -> Array:
    """The key of jorka's fixed probes. Its bits are arbitrary, so that no user's seed gives it."""
    words = np.array([0x6A6F726B, 0xA5C1E37D], np.uint32)
    return jax.random.wrap_key_data(jnp.asarray(words), impl=_THREEFRY)


def random_signs(key: Array, shape: tuple[int, ...], dtype: Any) -> Array:
    """As ``jax.random.rademacher``, but the same with and without x64."""
    return 2 * jax.random.bernoulli(key, np.float32(0.5), shape).astype(dtype) - 1


def _is_threefry(key: Array) -> bool:
    return str(jax.random.key_impl(key)) == _THREEFRY
