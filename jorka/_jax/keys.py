"""PRNG keys whose draws do not depend on how the work is batched."""

import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import DTypeLike

from jorka._jax.backend import is_cpu, materialised
from jorka._jax.host import to_device, uses_numpy, xp
from jorka._jax.programs import numpy_or_jit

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
    if not _is_threefry(key):
        return lax.map(lambda count: jax.random.fold_in(key, count), counts)
    # Otherwise each kernel that reads a key would hold a copy of the hash, and compile it again.
    words = map(materialised, _threefry(jnp.asarray(jax.random.key_data(key)), counts))
    return as_keys(jnp.stack([*words], -1), key)


def as_keys(words: Array, like: Array) -> Array:
    """Threefry's ``key_data`` as keys, typed or legacy as ``like`` is."""
    words = to_device(words)
    return words if like.dtype == np.uint32 else jax.random.wrap_key_data(words, impl=_THREEFRY)


def split_words(words: Array, parts: int) -> Array:
    """``jax.random.split`` on the ``key_data`` of Threefry keys; the parts come first."""
    if _is_partitionable():
        return fold_words(words[None], np.arange(parts).reshape(-1, *[1] * (words.ndim - 1)))
    keys = jax.random.wrap_key_data(words.reshape(-1, 2), impl=_THREEFRY)
    split = jax.vmap(lambda key: jax.random.split(key, parts), out_axes=1)(keys)
    return jax.random.key_data(split).reshape(parts, *words.shape)


@numpy_or_jit()
def fold_words(words: Array, counts: Any) -> Array:
    """``jax.random.fold_in`` on ``key_data``, which on CPU is otherwise a loop of small kernels."""
    words = xp.stack(_threefry(words, counts), -1)
    # Without the barrier, each kernel that reads a key would compute it again.
    return words if uses_numpy() else lax.optimization_barrier(words)


def _threefry(words: Array, counts: Array) -> tuple[Array, Array]:
    schedule = [words[..., 0], words[..., 1]]
    schedule.append(schedule[0] ^ schedule[1] ^ np.uint32(0x1BD11BDA))
    left, right = schedule[0], schedule[1] + counts.astype(np.uint32)
    for group in range(1, 6):
        for turn in (13, 15, 26, 6) if group % 2 else (17, 29, 16, 24):
            left = left + right
            right = (right << turn | right >> (32 - turn)) ^ left
        left, right = left + schedule[group % 3], right + schedule[(group + 1) % 3] + group
    return left, right


def normal(key: Array, shape: tuple[int, ...]) -> Array:
    """``jax.random.normal``, which on CPU holds four more arrays of this size, in one kernel."""
    is_usual = _is_partitionable() and jax.dtypes.canonicalize_dtype(float) == np.float32
    if not (is_cpu() and is_usual and _is_threefry(key) and math.prod(shape) < 2**32):
        return jax.random.normal(key, shape)
    places = jnp.arange(math.prod(shape), dtype=np.uint32).reshape(shape)
    left, right = _threefry(jax.random.key_data(key), places)
    # From 1 to 2, and then strictly between -1 and 1.
    uniform = lax.bitcast_convert_type((left ^ right) >> 9 | np.uint32(0x3F800000), np.float32)
    lowest = np.nextafter(np.float32(-1), np.float32(0))
    return np.float32(2**0.5) * lax.erf_inv(jnp.maximum(lowest, (uniform - 1) * 2 + lowest))


def own_key() -> Array:
    """The key of jorka's fixed probes. Its bits are arbitrary, so that no user's seed gives it."""
    words = np.array([0x6A6F726B, 0xA5C1E37D], np.uint32)
    return jax.random.wrap_key_data(jnp.asarray(words), impl=_THREEFRY)


def random_signs(key: Array, shape: tuple[int, ...], dtype: DTypeLike) -> Array:
    """As ``jax.random.rademacher``, but the same with and without x64."""
    return 2 * jax.random.bernoulli(key, np.float32(0.5), shape).astype(dtype) - 1


def scrambled_words(words: Array) -> Array:
    """MurmurHash3's finaliser, on ``uint32``."""
    words = (words ^ (words >> 16)) * np.uint32(0x85EBCA6B)
    words = (words ^ (words >> 13)) * np.uint32(0xC2B2AE35)
    return words ^ (words >> 16)


def fixed_noise(shape: tuple[int, ...], dtype: DTypeLike, draw: Array | int = 0) -> Array:
    """Arbitrary numbers, uniform on (-1, 1), for probes; another ``draw`` gives others.

    They are hashed from their places, which XLA does within the kernel that reads them. Threefry
    would be a loop of some thirty kernels.
    """
    places = xp.arange(math.prod(shape), dtype=np.uint32).reshape(shape)
    seed = scrambled_words(xp.asarray(draw).astype(np.uint32) + np.uint32(0x6A6F726B))
    words = scrambled_words(scrambled_words(places * np.uint32(0x9E3779B9)) ^ seed)
    return ((words >> 9).astype(dtype) + 0.5) * 2.0**-22 - 1


def fixed_signs(shape: tuple[int, ...], dtype: DTypeLike, draw: Any = 0) -> Array:
    """The signs of :func:`fixed_noise`."""
    return xp.sign(fixed_noise(shape, dtype, draw))


def fixed_normal(shape: tuple[int, ...], dtype: DTypeLike) -> Array:
    """As :func:`fixed_noise`, standard normal."""
    return 2**0.5 * lax.erf_inv(fixed_noise(shape, dtype))


def _is_partitionable() -> bool:
    return getattr(jax.config, "jax_threefry_partitionable", True)


def _is_threefry(key: Array) -> bool:
    return str(jax.random.key_impl(key)) == _THREEFRY
