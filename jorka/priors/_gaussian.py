"""Normal priors."""

from typing import Any, Self

import jax.numpy as jnp
from jax import Array

from jorka._factors import Belief, Factor, Gaussian, Joined, Normal, Setting, Terms, Tilted
from jorka._inputs import checks
from jorka._inputs.arrays import as_array
from jorka._jax import prints_as_call, xp
from jorka._jax.types import ArrayLike, Scalar
from jorka._numerics import (
    SIGNIFICANT,
    as_inexact,
    average,
    covariance_root,
    norm,
)
from jorka.operators._dense import Dense
from jorka.operators._real_form import real_form
from jorka.priors._base import Prior, Scale, Signal, check_entries, check_real_if
from jorka.priors._fitted import Fitted


@prints_as_call
def gaussian(
    mean: ArrayLike | None = None,
    std: ArrayLike | None = None,
    *,
    covariance: ArrayLike | None = None,
) -> Prior:
    """A normal signal. A ``mean`` or ``std`` that is ``None`` is learned, as one for all entries.

    Args:
        mean: A scalar, or one for each entry. A learned one stays 0 unless the bits reject that.
        std: Likewise. For a complex signal, the root of ``E |x - mean|^2``.
        covariance: In place of ``std``, the matrix ``E (x - mean) (x - mean)^H``. It may be
            singular.

    Returns:
        A :class:`Prior`.

    >>> import jorka
    >>> system = jorka.equations([[1.0, 0.0]], 1.0)
    >>> prior = jorka.priors.gaussian(0.0, covariance=[[1.0, 0.5], [0.5, 1.0]])
    >>> jorka.recover_system(system, prior=prior, noise_std=0.0).x.round(2)
    Array([1. , 0.5], dtype=float32)
    """
    mean = None if mean is None else checks.finite("mean", as_inexact(as_array("mean", mean)))
    if covariance is None:
        if std is not None:
            std = jnp.asarray(checks.numbers_where("std", std, lambda v: v >= 0, "at least 0"))
        return Independent(mean, std)
    if std is not None:
        raise ValueError("std and covariance cannot both be given; choose one.")
    matrix = as_inexact(as_array("covariance", covariance))
    if matrix.ndim != 2 or matrix.shape[0] != matrix.shape[1] or not matrix.size:
        raise ValueError(f"covariance must be a square matrix, got shape {matrix.shape}.")
    root = covariance_root(checks.finite("covariance", matrix))
    checks.require(
        jnp.isfinite(root).all(),
        "covariance must be symmetric (Hermitian) and positive semidefinite; "
        "projections.positive_semidefinite() gives the nearest matrix that is.",
    )
    return Correlated(mean, root)


class Independent(Prior):
    _no_evidence = None
    mean: Array | None
    std: Array | None

    def _for_signal(self, signal: Signal) -> Self:
        check_entries(signal, mean=self.mean, std=self.std)
        return self

    def _scale(self) -> Scale:
        size = xp.hypot(_root_mean_square(self.mean), _root_mean_square(self.std))
        is_valid = xp.isfinite(size) & (self.std is None or (self.std >= 0).all())
        return Scale(size, self.std is not None, is_valid, has_free_mean=self.mean is None)

    def _terms(self, setting: Setting) -> Terms:
        factor = Fitted.standard(setting)
        if self.mean is not None:
            factor = factor.replace(centres=None, mean=setting.entries(self.mean))
        if self.std is not None:
            variance = xp.broadcast_to(setting.variance_of(self.std.ravel()), (setting.unknowns,))
            factor = factor.replace(
                level=None, sizes=xp.maximum(xp.tile(variance, setting.parts), 1e-14)
            )
        start = Gaussian(*map(setting.full, factor.law(setting.size)))
        return Terms(
            factor, start, average(start.variance), steady=True, mimics_noise=self.std is None
        )

    def _learned(self, factors: Any, unknowns: Belief, setting: Setting) -> Prior:
        return Independent(
            setting.for_user(factors[0].centres)[0] if self.mean is None else self.mean,
            setting.std_of(factors[0].level) if self.std is None else self.std,
        )


class Correlated(Prior):
    _on_entries = False
    _no_evidence = None
    mean: Array | None
    root: Array

    def _for_signal(self, signal: Signal) -> Self:
        check_entries(signal, mean=self.mean)
        check_real_if(signal, "covariance", self.root)
        if len(self.root) != (d := signal.size):
            raise ValueError(f"prior's covariance must be {d} x {d}, got {self.root.shape}.")
        return self

    def _scale(self) -> Scale:
        size = xp.hypot(_root_mean_square(self.mean), norm(self.root) / len(self.root) ** 0.5)
        return Scale(size, True, xp.isfinite(size), has_free_mean=self.mean is None)

    def _terms(self, setting: Setting) -> Terms:
        parts, factor = setting.parts, Normal(setting.number(1))
        root: Any = real_form(Dense(self.root), True).to_dense() if parts == 2 else self.root
        basis = setting.number(root) / (setting.unit * parts**0.5)
        if self.mean is not None:
            shift = setting.entries(self.mean)
            return Terms(factor, setting.standard(), basis=Dense(basis), shift=shift, steady=True)
        # An unknown mean is a further coefficient for each part.
        means = xp.repeat(xp.eye(parts, dtype=basis.dtype), setting.unknowns, 0)
        ones = xp.ones(setting.size + parts, basis.dtype)
        joined, basis = Joined(factor, _PerhapsZero(), parts), xp.hstack([basis, means])
        return Terms(joined, Gaussian(0 * ones, ones), basis=Dense(basis), steady=True)

    def _learned(self, factors: Any, unknowns: Belief, setting: Setting) -> Prior | None:
        if self.mean is not None:
            return None
        return self.replace(mean=setting.for_user(unknowns.tilted.mean[-setting.parts :])[0])


class _PerhapsZero(Factor):
    """Zero, unless the cavity rejects that; then of whatever size it shows."""

    def tilt(self, cavity: Gaussian) -> tuple[Tilted, Self]:
        return self._normal(cavity).tilt(cavity)[0], self

    def log_evidence(self, cavity: Gaussian) -> Array:
        return self._normal(cavity).log_evidence(cavity)

    def _normal(self, cavity: Gaussian) -> Normal:
        excess = jnp.maximum(cavity.mean**2 - SIGNIFICANT**2 * cavity.variance, 0)
        # An exact zero would leave the next cavity no digits.
        return Normal(excess + 1e-3 * jnp.minimum(cavity.variance, 1))


def _root_mean_square(values: Array | None) -> Scalar:
    return 0.0 if values is None else norm(values) / values.size**0.5
