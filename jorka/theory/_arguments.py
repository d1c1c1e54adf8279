"""The formulas' arguments, as float arrays that broadcast."""

import jax.numpy as jnp
from jax import Array

from jorka._inputs import checks
from jorka._inputs.arrays import as_array
from jorka._jax.programs import gathered
from jorka._jax.types import ArrayLike, MatrixLike, Scalar
from jorka.operators import as_operator


def at_least(name: str, value: Scalar, least: float = 0) -> Array:
    checked = checks.numbers_where(name, value, lambda v: v >= least, f"at least {least}")
    return jnp.asarray(checked, float)


def positive(name: str, value: Scalar) -> Array:
    return jnp.asarray(checks.numbers_where(name, value, lambda v: v > 0, "above 0"), float)


def share(name: str, value: Scalar) -> Array:
    checked = checks.numbers_where(name, value, lambda v: (v >= 0) & (v <= 1), "from 0 to 1")
    return jnp.asarray(checked, float)


def matrix(A: MatrixLike) -> Array:
    return checks.finite("A", gathered(as_operator(A).to_dense()))


def sequences_of(thresholds: ArrayLike, n: int) -> Array:
    """Thresholds as ``(m, n)``, or something that broadcasts to it."""
    thresholds = jnp.atleast_2d(
        checks.finite("thresholds", gathered(as_array("thresholds", thresholds)))
    )
    if thresholds.ndim != 2 or thresholds.shape[1] not in (1, n):
        raise ValueError(f"thresholds must have shape (m, {n}), got {thresholds.shape}.")
    return jnp.broadcast_to(thresholds, (len(thresholds), n))
