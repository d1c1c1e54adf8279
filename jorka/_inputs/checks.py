"""Argument checks: shapes and options always, values when they are concrete."""

import math
import numbers
import os
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jorka._inputs import arrays
from jorka._jax.host import fits_host, is_traced
from jorka._jax.pytree import Fixed
from jorka._jax.types import ArrayLike, Count, Flag, Scalar
from jorka._numerics.arithmetic import as_inexact

# Steps are counted in 32 bits, with room for a chunk to overshoot.
MOST_STEPS = 2**31 - 2**16


def count(name: str, value: Any, minimum: int = 1) -> int:
    """``value`` as a Python integer of at least ``minimum``."""
    if is_traced(value):
        raise TypeError(
            f"{name} fixes the size of the compiled program and cannot be traced; pass a Python "
            "integer (under jit, list it in static_argnames). For a number of rows or sequences, "
            "pad to the largest and leave the rest out with where=."
        )
    if isinstance(value, jax.Array | np.ndarray) and value.ndim == 0:
        value = value.item()
    if isinstance(value, bool) or not isinstance(value, numbers.Integral):
        raise TypeError(f"{name} must be an integer, got {value!r}.")
    if int(value) < minimum:
        raise ValueError(f"{name} must be at least {minimum}, got {value}.")
    return int(value)


def level(name: str, value: Any, most: float = math.inf) -> Any:
    """A sparsity or a rank. A traced one becomes a float: NaN unless it is from 1 to ``most``."""
    if not is_traced(value):
        return Fixed(count(name, value))
    if value.ndim or not jnp.issubdtype(value.dtype, jnp.integer):
        raise TypeError(
            f"{name} must be an integer, got {value.dtype} of shape {value.shape}; round it and "
            "use .astype(int), or jax.vmap for many."
        )
    return at_most(most, jnp.where(value >= 1, value.astype(np.float32), np.nan))


class Entries(NamedTuple):
    """A traced count of the signal's entries, which a solver checks once it knows how many."""

    number: Array


def at_most(most: Scalar, level: Array) -> Array:
    return jnp.where(level <= most, level, np.nan)


def step_limit(name: str, value: Any, minimum: int = 1) -> int:
    """As :func:`count`. A limit too large to be counted to stands for none."""
    return min(count(name, value, minimum), MOST_STEPS)


def fits_memory(name: str, size: float, remedy: str) -> None:
    """Raise if ``size`` bytes are more than this machine has, on the host or on its devices."""
    if size < 2**30:
        return
    host = (
        os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")
        if hasattr(os, "sysconf")
        else 2**40
    )
    devices = (jax.local_devices()[0].memory_stats() or {}).get("bytes_limit", 0)
    if size > max(host * jax.process_count(), devices * jax.device_count()):
        raise ValueError(
            f"{name} needs {size / 1e9:,.0f} GB, which is more than there is; {remedy}."
        )


def optional_count(name: str, value: Any) -> int | None:
    return None if value is None else count(name, value)


def numbers_where(
    name: str, value: ArrayLike, holds: Callable[[Any], Any], expected: str
) -> Scalar:
    """A real scalar or array, for which ``holds`` is checked unless it is traced."""
    if type(value) is float and math.isfinite(value) and holds(value):
        return value
    if any(map(is_traced, jax.tree.leaves(value))):
        traced = arrays.as_array(name, value)
        return traced if traced.dtype in (np.float32, np.float64) else as_inexact(traced)
    values, missing = arrays.as_numpy(name, value)
    if values.dtype.kind in "bc" or missing is not None:
        raise TypeError(f"{name} must be a real number, with none missing; got {value!r}.")
    values = values if values.dtype.kind == "f" else values.astype(float)
    if not (np.isfinite(values) & holds(values)).all():
        raise ValueError(f"{name} must be finite and {expected}, got {value}.")
    return float(values) if values.ndim == 0 else arrays.as_array(name, values)


def number_where(name: str, value: Any, holds: Callable[[Any], Any], expected: str) -> Any:
    """As :func:`numbers_where`, for a scalar."""
    if type(value) is float and math.isfinite(value) and holds(value):
        return value
    if np.ndim(value) != 0:
        raise ValueError(
            f"{name} must be a scalar, got shape {np.shape(value)}; use jax.vmap for many values."
        )
    return numbers_where(name, value, holds, expected)


def non_negative(name: str, value: Any) -> Any:
    return number_where(name, value, lambda v: v >= 0, "at least 0")


def positive(name: str, value: Any) -> Any:
    return number_where(name, value, lambda v: v > 0, "above 0")


def fraction(name: str, value: Any) -> Any:
    return number_where(name, value, lambda v: (v > 0) & (v < 1), "strictly between 0 and 1")


def probability(name: str, value: Any) -> Any:
    return number_where(name, value, lambda v: (v >= 0) & (v <= 1), "from 0 to 1")


def flag(name: str, value: Any) -> bool:
    if type(value) is not bool and (is_traced(value) or np.ndim(value) or value not in (0, 1)):
        raise TypeError(f"{name} must be True or False, and not traced; got {value!r}.")
    return bool(value)


def one_of(name: str, value: Any, options: Sequence[Any]) -> Any:
    if not (value is None or isinstance(value, str)) or value not in options:
        raise ValueError(f"{name} must be one of {', '.join(map(repr, options))}; got {value!r}.")
    return value


def require(holds: Flag, message: str) -> None:
    """Raise unless ``holds`` is true or traced."""
    if not is_traced(holds) and not holds:
        raise ValueError(message)


def finite(name: str, value: Array) -> Array:
    is_finite = np.isfinite(value) if fits_host(value) else jnp.isfinite(value)
    message = f"{name} holds NaN or infinity; remove or replace those entries."
    require(is_finite.all(), message)
    return value


def prng_key(key: Array) -> Array:
    """One typed or legacy PRNG key."""
    dtype = getattr(key, "dtype", None)
    typed = dtype is not None and jax.dtypes.issubdtype(dtype, jax.dtypes.prng_key)
    if not typed and dtype != np.uint32:
        raise TypeError(f"key must be a PRNG key such as jax.random.key(0), got {key!r}.")
    if key.ndim != (0 if typed else 1):
        raise ValueError(f"key must be one key, got shape {key.shape}; use jax.vmap for many.")
    return key


def sides(shape: int | Sequence[int]) -> tuple[int, ...]:
    """A length or a shape, as a tuple."""
    listed = shape if isinstance(shape, tuple | list) else [shape]
    return tuple(count("shape", side) for side in listed)


def matrix_shape(shape: int | Sequence[int]) -> tuple[int, int]:
    if not isinstance(shape, tuple | list) or len(shape) != 2:
        raise ValueError(f"shape must be a pair (rows, columns), got {shape!r}.")
    return count("shape", shape[0]), count("shape", shape[1])


def matrix_rank(rank: Count, shape: tuple[int, ...]) -> int:
    if count("rank", rank) > min(shape):
        raise ValueError(f"rank must be at most {min(shape)} for shape {shape}, got {rank}.")
    return int(rank)


def shape_holds(shape: tuple[int, ...], unknowns: int) -> None:
    if np.prod(shape) != unknowns:
        raise ValueError(
            f"shape {shape} has {np.prod(shape)} entries but there are {unknowns} unknowns; "
            "each row of A must be one sensing matrix of that shape, flattened in C order."
        )


def sparsity_level(sparsity: Count, unknowns: int) -> int:
    if count("sparsity", sparsity) > unknowns:
        raise ValueError(
            f"sparsity counts non-zeros and must be at most the {unknowns} unknowns, "
            f"got {sparsity}."
        )
    return int(sparsity)
