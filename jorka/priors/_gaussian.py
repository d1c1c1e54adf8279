"""Normal priors."""

from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jorka._inputs import checks
from jorka._inputs.arrays import as_array
from jorka._jax.display import prints_as_call
from jorka._numerics.arithmetic import as_inexact, dot, norm, norms, reciprocal
from jorka._recovery.beliefs import SIGNIFICANT, Factor, Gaussian, Verdict
from jorka._recovery.factors import (
    Joined,
    Normal,
)
from jorka._recovery.terms import Lesson, Setting, Terms
from jorka.operators._dense import Dense
from jorka.operators._real_form import real_form
from jorka.priors._base import Prior, check_entries, check_real_unless
from jorka.priors._fitted import Fitted


@prints_as_call
def gaussian(mean: Any = None, std: Any = None, *, covariance: Any = None) -> Prior:
    """A normal signal. A ``mean`` or ``std`` that is ``None`` is learned, as one for all entries.

    Args:
        mean: A scalar, or one for each entry. A learned one stays 0 unless the bits reject that.
        std: Likewise. For a complex signal, the root of ``E |x - mean|^2``.
        covariance: In place of ``std``, the matrix ``E (x - mean) (x - mean)^H``. It may be
            singular.

    >>> import jorka
    >>> system = jorka.equations([[1.0, 0.0]], 1.0)
    >>> prior = gaussian(0.0, covariance=[[1.0, 0.5], [0.5, 1.0]])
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
    root = _root(checks.finite("covariance", matrix))
    checks.require(
        jnp.isfinite(root).all(),
        "covariance must be symmetric (Hermitian) and positive semidefinite; "
        "projections.positive_semidefinite() gives the nearest matrix that is.",
    )
    return Correlated(mean, root)


@jax.custom_jvp
def _root(covariance: Array) -> Array:
    """``L`` with ``L L^H = covariance``; NaN if there is none."""
    # As correlations, so that entries in small units are not lost in the others' rounding.
    sizes = jnp.sqrt(jnp.diag(covariance).real)
    scales = reciprocal(jnp.where(sizes == 0, sizes.max(), sizes)).astype(covariance.dtype)
    correlation = covariance * scales[:, None] * scales[None]
    values, vectors = jnp.linalg.eigh(correlation)
    # The matrix may have been computed in float32, whatever type it has now.
    rounding = 100 * float(np.finfo(np.float32).eps) * jnp.abs(values).max()
    valid = (values[0] >= -rounding) & (
        jnp.abs(correlation - correlation.conj().T).max() <= rounding
    )
    root = sizes[:, None] * jnp.sqrt(jnp.maximum(values, 0))[None]
    return jnp.where(valid, vectors * root.astype(vectors.dtype), jnp.nan)


@_root.defjvp
def _root_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    """Eigenvectors have no derivative at a tie. Any root will do, so this one does not turn."""
    root, (change,) = _root(*primals), tangents
    scales = reciprocal(norms(root, 1)).astype(root.dtype)
    cutoff = float(np.finfo(np.float32).eps) ** 0.5
    inverse = jnp.linalg.pinv(root * scales[:, None], rtol=cutoff) * scales[None]
    half = dot((change + change.conj().T) / 2, inverse.conj().T)
    return root, half - dot(root, dot(inverse, half)) / 2


class Independent(Prior):
    mean: Array | None
    std: Array | None

    @property
    def _mimics_noise(self) -> bool:
        return self.std is None

    def _fixes_scale(self) -> Any:
        return self.std is not None

    def _size(self) -> Any:
        return jnp.hypot(_root_mean_square(self.mean), _root_mean_square(self.std))

    def _is_valid(self) -> Any:
        return jnp.isfinite(self._size()) & (self.std is None or (self.std >= 0).all())

    def _for_signal(self, shape: tuple[int, ...], complex_signal: bool, dtype: np.dtype) -> Self:
        check_entries(shape, complex_signal, mean=self.mean, std=self.std)
        return self

    def _terms(self, setting: Setting) -> Terms:
        start = setting.first_belief()
        factor = Fitted.near(start, setting.parts)
        if self.mean is not None:
            factor = factor.replace(centres=None, mean=setting.entries(self.mean))
        if self.std is not None:
            variance = jnp.square(setting.entries(self.std, for_each_part=True)) / setting.parts
            factor = factor.replace(level=None, spreads=jnp.maximum(variance, 1e-14))
        return Terms(factor, Gaussian(*map(setting.full, factor.belief(setting.size))))

    def _learned(self, lesson: Lesson) -> dict[str, Any]:
        factor = lesson.factor
        mean = self.mean if self.mean is not None else lesson.in_users_units(factor.centres)[0]
        return {"mean": mean, "std": lesson.std_of(factor.level) if self.std is None else self.std}


class Correlated(Prior):
    mean: Array | None
    root: Array

    @property
    def _on_entries(self) -> bool:
        return False

    def _fixes_scale(self) -> Any:
        return True

    def _size(self) -> Any:
        return jnp.hypot(_root_mean_square(self.mean), norm(self.root) / len(self.root) ** 0.5)

    def _is_valid(self) -> Any:
        return jnp.isfinite(self._size())

    def _for_signal(self, shape: tuple[int, ...], complex_signal: bool, dtype: np.dtype) -> Self:
        check_entries(shape, complex_signal, mean=self.mean)
        check_real_unless(complex_signal, "covariance", self.root)
        if len(self.root) != (d := np.prod(shape)):
            raise ValueError(f"prior's covariance must be {d} x {d}, got {self.root.shape}.")
        return self

    def _terms(self, setting: Setting) -> Terms:
        parts, dtype = setting.parts, setting.A.dtype
        root: Any = real_form(Dense(self.root), True).to_dense() if parts == 2 else self.root
        basis = root.astype(dtype) / (setting.unit * parts**0.5)
        factor: Factor = Normal(jnp.ones((), dtype))
        if self.mean is not None:
            return Terms(factor, setting.standard(), Dense(basis), setting.entries(self.mean))
        # An unknown mean is a further coefficient for each part.
        basis = jnp.hstack([basis, jnp.repeat(jnp.eye(parts, dtype=dtype), setting.unknowns, 0)])
        start = Gaussian(*(jnp.full(basis.shape[1], value, dtype) for value in (0, 1)))
        return Terms(Joined(factor, _PerhapsZero(), parts), start, Dense(basis))

    def _learned(self, lesson: Lesson) -> dict[str, Any]:
        if self.mean is not None:
            return {}
        return {"mean": lesson.in_users_units(lesson.mean[-lesson.parts :])[0]}


class _PerhapsZero(Factor):
    """Zero, unless the cavity rejects that; then of whatever size it shows."""

    def judge(self, cavity: Gaussian) -> tuple[Verdict, Self]:
        return self._normal(cavity).judge(cavity)[0], self

    def log_evidence(self, cavity: Gaussian) -> Array:
        return self._normal(cavity).log_evidence(cavity)

    def _normal(self, cavity: Gaussian) -> Normal:
        excess = jnp.maximum(cavity.mean**2 - SIGNIFICANT**2 * cavity.variance, 0)
        # An exact zero would leave the next cavity no digits.
        return Normal(excess + 1e-3 * jnp.minimum(cavity.variance, 1))


def _root_mean_square(values: Array | None) -> Any:
    return 0.0 if values is None else norm(values) / values.size**0.5
