"""Covariance, draws, evidence and predictions, from the summary of a last sweep."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.special import ndtr

from jorka._jax.keys import batch_invariant, fold_each, own_key
from jorka._jax.programs import jit_on_any_mesh
from jorka._numerics.arithmetic import (
    dot,
    is_complex,
    join_parts,
    reciprocal,
    root,
    split_parts,
    unit,
)
from jorka._recovery import methods
from jorka._recovery.couplings.exact import summed_squares
from jorka._recovery.estimate import Estimate
from jorka._recovery.graph import graph_of, units_for
from jorka._recovery.model import Model
from jorka._recovery.spread import FactorSpread, NormalSpread
from jorka._recovery.summary import Precisions, Summary
from jorka._status import Status
from jorka._systems.system import System
from jorka.operators import Operator
from jorka.operators._convert import with_precision
from jorka.operators._real_form import real_form
from jorka.operators._real_part import RealPart, has_two_channels
from jorka.operators._transforms import Selection, Transform

# A prediction's spread then has a standard error of 9%, and its probability one of at most 0.02.
_DRAWS_FOR_PREDICTIONS = 64


class Found(NamedTuple):
    estimate: Estimate
    summary: Summary
    system: System
    model: Model

    @property
    def is_usable(self) -> Array:
        status = self.estimate.status
        failed = (status == Status.INVALID_INPUT.value) | (status == Status.DIVERGED.value)
        return ~failed & jnp.isfinite(self.estimate.std).all()


def _spread(found: Found, is_dense: bool | None = None) -> NormalSpread | FactorSpread:
    system, model, shape = found.system, found.model, found.summary.shape
    if not isinstance(shape, Precisions):
        return FactorSpread(*shape)
    graph = graph_of(system, model, units_for(system, model), "matrix_free", False)
    return NormalSpread(
        graph, shape, methods.is_affordable(system) if is_dense is None else is_dense
    )


def _joint_covariance(found: Found) -> Array:
    doubt = found.summary.doubt
    return _spread(found, True).covariance() + doubt[:, None] * doubt[None]


def _joint_draws(found: Found, key: Array, count: int, read: Any) -> Array:
    """``read`` of each draw of the signal and the offset."""
    spread, summary = _spread(found), found.summary

    def one(key: Array) -> Array:
        for_shape, for_size = jax.random.split(key)
        stretch = summary.doubt * jax.random.normal(for_size, (), summary.doubt.dtype)
        return read(summary.mean + spread.draw(for_shape) + stretch)

    keys = fold_each(batch_invariant(key), jnp.arange(count, dtype=jnp.int32))
    return lax.map(one, keys, batch_size=min(count, max(2**16 // max(found.system.A.shape), 1)))


@jit_on_any_mesh(keep=16)
def covariance_of(found: Found) -> Array:
    summary, covariance = found.summary, _joint_covariance(found)[:-1, :-1]
    if found.model.direction_only(found.system) is not None:
        u = unit(summary.mean[:-1])
        across = covariance - u[:, None] * dot(u, covariance)[None]
        across -= dot(across, u)[:, None] * u[None]
        # As for the error bars: the signal is longer than its mean.
        across *= lax.rsqrt(1 + jnp.trace(across) * summary.unit**2)
        covariance = jnp.where(found.estimate.direction_only, across, covariance)
    covariance = (covariance + covariance.T) / 2 * summary.unit * summary.unit
    unknown = jnp.diag(jnp.full(len(covariance), jnp.inf, covariance.dtype))
    covariance = jnp.where(found.is_usable, covariance, unknown)
    if not found.system._complex_signal:
        return covariance
    (real, mixed), (_, imaginary) = (jnp.split(half, 2, 1) for half in jnp.split(covariance, 2))
    return lax.complex(real + imaginary, mixed.T - mixed)


@jit_on_any_mesh(2, keep=16)
def draws_from(found: Found, key: Array, count: int) -> Array:
    def signal(joint: Array) -> Array:
        x, u = joint[:-1], unit(mean := found.summary.mean[:-1])
        turned = unit(x - u * dot(u, x - mean))
        x = jnp.where(found.estimate.direction_only, turned, x * found.summary.unit)
        x = jnp.where(found.is_usable, x, 0)
        return (join_parts(x) if found.system._complex_signal else x).reshape(found.model.shape)

    return _joint_draws(found, key, count, signal)


@jit_on_any_mesh(keep=16)
def log_evidence_of(found: Found) -> Array:
    assert found.summary.local_evidence is not None
    total = found.summary.local_evidence + _spread(found).log_volume()
    return jnp.where(found.is_usable, total, -jnp.inf)


@jit_on_any_mesh(keep=16)
def offset_of(found: Found) -> Array:
    return jnp.where(found.is_usable, found.summary.mean[-1] * _measurement_unit(found), 0)


def _measurement_unit(found: Found) -> Array:
    return found.summary.unit * units_for(found.system, found.model).row


@jit_on_any_mesh(keep=16)
def chances_of(found: Found, given: Operator, thresholds: Array, noise: Array) -> Array:
    system, summary, dtype = found.system, found.summary, found.system.A.dtype
    A = with_precision(given, dtype)
    two_channels = has_two_channels(A) or (system._complex_signal and not isinstance(A, RealPart))
    if two_channels or isinstance(A, RealPart):
        A = real_form(A, system._complex_signal)
    if is_complex(thresholds.dtype) and not two_channels:
        raise TypeError("thresholds is complex but the measurements are real; pass its real part.")
    thresholds = jnp.broadcast_to(thresholds, (*thresholds.shape[:-1], given.shape[0]))
    if two_channels:
        both = is_complex(thresholds.dtype)
        thresholds = split_parts(thresholds) if both else jnp.concatenate([thresholds] * 2, -1)
        noise = jnp.tile(noise, 2) if noise.ndim else noise

    scale, row = _measurement_unit(found), units_for(system, found.model).row
    mean, variance = _measurements(found, A, row)
    away = mean.reshape((1,) * (thresholds.ndim - 1) + (-1,)) - thresholds.astype(dtype) / scale
    variance = jnp.broadcast_to(variance + jnp.square(noise / scale), away.shape)

    def above(variance: Array) -> Array:
        return jnp.where(
            variance > 0, ndtr(away * reciprocal(root(variance))), (away >= 0).astype(dtype)
        )

    chance = above(variance)
    chance += summary.impulse_rate * (above(variance + summary.impulse_variance) - chance)
    chance = jnp.where(found.is_usable, chance + summary.flip_rate * (1 - 2 * chance), 0.5)
    return join_parts(chance) if two_channels else chance


def _measurements(found: Found, A: Operator, row: Array) -> tuple[Array, Array]:
    """The mean and variance of ``A x`` less the offset, in the engine's units."""
    summary = found.summary

    def measured(joint: Array) -> Array:
        return A.matvec(joint[:-1].astype(A.dtype)).astype(joint.dtype) / row - joint[-1]

    mean = measured(summary.mean)
    picks_entries = isinstance(A, Selection) or (isinstance(A, Transform) and A.kind == "identity")
    spread = _spread(found)
    if picks_entries and isinstance(spread, FactorSpread):
        variance = spread.variances() + summary.doubt[:-1] ** 2
        return mean, measured(jnp.pad(variance, (0, 1))) / row
    if isinstance(spread, NormalSpread) and spread.root is not None:
        columns = jnp.hstack([spread.joint_root(), summary.doubt[:, None]])
        return mean, summed_squares(measured, columns, mean)
    deviations = _joint_draws(found, own_key(), _DRAWS_FOR_PREDICTIONS, measured) - mean[None]
    return mean, jnp.square(deviations).mean(0)
