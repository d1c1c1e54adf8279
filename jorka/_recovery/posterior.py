"""More of the posterior than its mean."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.special import ndtr

from jorka._core import checks
from jorka._core.arrays import as_array
from jorka._core.keys import batch_invariant, fold_each, own_key
from jorka._core.numerics import (
    dot,
    is_complex,
    join_parts,
    reciprocal,
    root,
    split_parts,
    unit,
)
from jorka._core.pytree import PyTree
from jorka._core.sharding import jit_on_any_mesh
from jorka._recovery import methods
from jorka._recovery.couplings.exact import summed_squares
from jorka._recovery.estimate import Estimate
from jorka._recovery.graph import graph_of, units_for
from jorka._recovery.model import Model
from jorka._recovery.recover import fit_model, model_of
from jorka._recovery.spread import FactorSpread, NormalSpread
from jorka._recovery.summary import Precisions, Summary
from jorka._status import Status
from jorka._systems.system import System
from jorka.operators import Operator
from jorka.operators._base import refuse_huge
from jorka.operators._convert import with_precision, wrap
from jorka.operators._real_form import real_form
from jorka.operators._real_part import RealPart, has_two_channels
from jorka.operators._transforms import Selection, Transform
from jorka.priors import Prior

# A prediction's spread then has a standard error of 9%, and its probability one of at most 0.02.
_DRAWS_FOR_PREDICTIONS = 64


def posterior(system: System, **options: Any) -> "Posterior":
    """As :func:`recover_system`, whose options it takes, with more to ask of the result.

    >>> import jorka
    >>> prior = jorka.priors.gaussian(0.0, 1.0)
    >>> found = posterior(jorka.one_bit([[1.0]], [1], [0.5]), prior=prior, noise_std=0.0)
    >>> round(float(jnp.exp(found.log_evidence)), 2)  # the chance that x >= 0.5
    0.31
    >>> round(float(found.covariance()[0, 0]), 2)
    0.27
    """
    model = model_of(system, options)
    estimate, summary = fit_model(system, model, summarised=True)
    assert summary is not None
    return Posterior(estimate, summary, system.tighten(), model)


class Posterior(PyTree):
    """What the bits and the prior say of the signal, as :func:`posterior` gives it.

    Covariance, draws and predictions are of a normal approximation, which has the posterior's mean
    and covariance: draws are not sparse, in a box or from an alphabet. Under ``vmap``, use the
    methods inside the mapped function, or map over the batch of posteriors.

    Attributes:
        estimate: The result of :func:`recover_system`. Check its status.
    """

    estimate: Estimate
    _summary: Summary
    _system: System
    _model: Model

    def __repr__(self) -> str:
        return f"Posterior(estimate={self.estimate!r})"

    def covariance(self) -> Array:
        """``E (x - mean) (x - mean)^H``, of the entries in C order. Refused above 2**27 entries."""
        size = self._one()._system.A.shape[1]
        alternative = "use .estimate.std, or draws from .sample(key, count)"
        refuse_huge("covariance()", (size, size), self._system.A.dtype, alternative)
        return _covariance(self)

    def sample(self, key: Array, count: int) -> Array:
        """``count`` draws of the signal, along a first axis; of unit norm if it is a direction."""
        count, size = checks.count("count", count), self._one()._system.A.shape[1]
        refuse_huge("sample()", (count, size), self._system.A.dtype, "draw fewer at a time")
        return _draws(self, checks.prng_key(key), count)

    def predict(self, A: Any, thresholds: Any = 0.0, *, noise_std: Any = None) -> Array:
        """The chance of +1 when the measurements ``A x`` are compared with ``thresholds``.

        It allows for the doubt in the signal, the noise, and any offset, flips and impulses.

        Args:
            A: A matrix or operator for the same signal.
            thresholds: A scalar, one for each row, or ``(m, n)``.
            noise_std: The noise of the new measurements, if it is not the estimate's.

        Returns:
            The broadcast shape; for complex measurements, the chances for I plus ``1j`` times
            those for Q.
        """
        operator, system = wrap(A, "A"), self._one()._system
        if operator.shape[1] != system.unknowns:
            raise ValueError(
                f"A must have a column for each of the {system.unknowns} unknowns, got shape "
                f"{operator.shape}."
            )
        n, thresholds = operator.shape[0], as_array("thresholds", thresholds)
        if thresholds.ndim > 2 or thresholds.shape[-1:] not in ((), (1,), (n,)):
            raise ValueError(
                f"thresholds must be a scalar or have shape ({n},) or (m, {n}), got "
                f"{thresholds.shape}."
            )
        checks.require(~jnp.isnan(thresholds).any(), "thresholds holds NaN; replace those entries.")
        return _chances(self, operator, thresholds, self._noise_for(n, noise_std))

    @property
    def log_evidence(self) -> Array:
        """The log probability of the bits under the prior, at the estimated noise level.

        What the prior learns is integrated out, so priors of different freedom can be compared.
        A trial whose input was invalid, or that diverged, gets ``-inf``.
        """
        method, _ = methods.choose_method(self._one()._system, self._model, False)
        if (reason := self._model.prior._without_evidence(method)) is not None:
            raise ValueError(
                f"This prior has no log evidence: {reason}. Compare priors by what .predict gives "
                "for held-out bits."
            )
        return _log_evidence(self)

    @property
    def offset(self) -> Array:
        """The bias that is added to every threshold; 0 unless ``offset=True``."""
        return _offset(self._one())

    @property
    def prior(self) -> Prior:
        """The prior, with what was learned now stated. It can be passed again."""
        return self._model.prior._having_learned(self._summary.learned)

    def _one(self) -> "Posterior":
        if self.estimate.status.ndim:
            raise ValueError(
                "This is a batch of posteriors; map over it, as in "
                "jax.vmap(lambda one: one.covariance())(posteriors)."
            )
        return self

    def _noise_for(self, n: int, noise_std: Any) -> Array:
        if noise_std is None and self.estimate.noise_std.ndim:
            raise ValueError("noise_std must be given, as each measurement had its own level.")
        if noise_std is None:
            return self.estimate.noise_std
        levels = checks.numbers_where("noise_std", noise_std, lambda v: v >= 0, "at least 0")
        if np.shape(levels) not in ((), (n,)):
            raise ValueError(f"noise_std must be a scalar or one level for each of the {n} rows.")
        return jnp.asarray(levels, self._system.A.dtype)

    @property
    def _is_usable(self) -> Array:
        status = self.estimate.status
        failed = (status == Status.INVALID_INPUT.value) | (status == Status.DIVERGED.value)
        return ~failed & jnp.isfinite(self.estimate.std).all()


def _spread(found: Posterior, is_dense: bool | None = None) -> NormalSpread | FactorSpread:
    system, model, shape = found._system, found._model, found._summary.shape
    if not isinstance(shape, Precisions):
        return FactorSpread(*shape)
    graph = graph_of(system, model, units_for(system, model), "matrix_free", False)
    return NormalSpread(
        graph, shape, methods.is_affordable(system) if is_dense is None else is_dense
    )


def _joint_covariance(found: Posterior) -> Array:
    doubt = found._summary.doubt
    return _spread(found, True).covariance() + doubt[:, None] * doubt[None]


def _joint_draws(found: Posterior, key: Array, count: int, read: Any) -> Array:
    """``read`` of each draw of the signal and the offset."""
    spread, summary = _spread(found), found._summary

    def one(key: Array) -> Array:
        for_shape, for_size = jax.random.split(key)
        stretch = summary.doubt * jax.random.normal(for_size, (), summary.doubt.dtype)
        return read(summary.mean + spread.draw(for_shape) + stretch)

    keys = fold_each(batch_invariant(key), jnp.arange(count, dtype=jnp.int32))
    return lax.map(one, keys, batch_size=min(count, max(2**16 // max(found._system.A.shape), 1)))


@jit_on_any_mesh(keep=16)
def _covariance(found: Posterior) -> Array:
    summary, covariance = found._summary, _joint_covariance(found)[:-1, :-1]
    if found._model.direction_only(found._system) is not None:
        u = unit(summary.mean[:-1])
        across = covariance - u[:, None] * dot(u, covariance)[None]
        across -= dot(across, u)[:, None] * u[None]
        # As for the error bars: the signal is longer than its mean.
        across *= lax.rsqrt(1 + jnp.trace(across) * summary.unit**2)
        covariance = jnp.where(found.estimate.direction_only, across, covariance)
    covariance = (covariance + covariance.T) / 2 * summary.unit * summary.unit
    unknown = jnp.diag(jnp.full(len(covariance), jnp.inf, covariance.dtype))
    covariance = jnp.where(found._is_usable, covariance, unknown)
    if not found._system._complex_signal:
        return covariance
    (real, mixed), (_, imaginary) = (jnp.split(half, 2, 1) for half in jnp.split(covariance, 2))
    return lax.complex(real + imaginary, mixed.T - mixed)


@jit_on_any_mesh(2, keep=16)
def _draws(found: Posterior, key: Array, count: int) -> Array:
    def signal(joint: Array) -> Array:
        x, u = joint[:-1], unit(mean := found._summary.mean[:-1])
        turned = unit(x - u * dot(u, x - mean))
        x = jnp.where(found.estimate.direction_only, turned, x * found._summary.unit)
        x = jnp.where(found._is_usable, x, 0)
        return (join_parts(x) if found._system._complex_signal else x).reshape(found._model.shape)

    return _joint_draws(found, key, count, signal)


@jit_on_any_mesh(keep=16)
def _log_evidence(found: Posterior) -> Array:
    assert found._summary.local_evidence is not None
    total = found._summary.local_evidence + _spread(found).log_volume()
    return jnp.where(found._is_usable, total, -jnp.inf)


@jit_on_any_mesh(keep=16)
def _offset(found: Posterior) -> Array:
    return jnp.where(found._is_usable, found._summary.mean[-1] * _measurement_unit(found), 0)


def _measurement_unit(found: Posterior) -> Array:
    return found._summary.unit * units_for(found._system, found._model).row


@jit_on_any_mesh(keep=16)
def _chances(found: Posterior, given: Operator, thresholds: Array, noise: Array) -> Array:
    system, summary, dtype = found._system, found._summary, found._system.A.dtype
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

    scale, row = _measurement_unit(found), units_for(system, found._model).row
    mean, variance = _measurements(found, A, row)
    away = mean.reshape((1,) * (thresholds.ndim - 1) + (-1,)) - thresholds.astype(dtype) / scale
    variance = jnp.broadcast_to(variance + jnp.square(noise / scale), away.shape)

    def above(variance: Array) -> Array:
        return jnp.where(
            variance > 0, ndtr(away * reciprocal(root(variance))), (away >= 0).astype(dtype)
        )

    chance = above(variance)
    chance += summary.impulse_rate * (above(variance + summary.impulse_variance) - chance)
    chance = jnp.where(found._is_usable, chance + summary.flip_rate * (1 - 2 * chance), 0.5)
    return join_parts(chance) if two_channels else chance


def _measurements(found: Posterior, A: Operator, row: Array) -> tuple[Array, Array]:
    """The mean and variance of ``A x`` less the offset, in the engine's units."""
    summary = found._summary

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
