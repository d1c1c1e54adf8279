"""A matrix as the product of two sides, each a normal belief about every one of its rows.

With biases the left side's columns are ``[a, 1, U]`` and the right's ``[1, b, V]``. A constant,
like a factor that has been dropped, is a column whose prior variance is zero.
"""

from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
from jax import Array, lax

from jorka._factors.moments import fitted_variance
from jorka._jax.types import Scalar
from jorka._numerics import (
    cholesky_factors,
    dot,
    eigh,
    inverse_factor,
    inverses,
    packed,
    reciprocal,
    root,
)


class Side(NamedTuple):
    mean: Array
    covariance: Array
    prior_mean: Array
    prior_variance: Array

    @property
    def outer(self) -> Array:
        return self.mean[:, :, None] * self.mean[:, None, :]

    @property
    def second_moment(self) -> Array:
        """Averaged over the rows."""
        return dot(self.mean.T, self.mean) / len(self.mean) + self.covariance.mean(0)

    def refitted(self, stiffness: Array, precision: Array, pull: Array) -> Self:
        """After a Newton step on the prior, and on data with this ``stiffness`` and slope.

        The covariance is that under the prior and data of the given ``precision``.
        """
        scale = root(self.prior_variance)
        scales, identity = (scale[:, None] * scale[None])[None], _identity(scale)[None]
        margin = 1 + 8 * len(scale) * jnp.finfo(scale.dtype).eps * identity
        both = identity + scales * jnp.concatenate([stiffness, precision]) * margin
        compliance, covariance = jnp.split(scales * inverses(both), 2)
        force = pull - (self.mean - self.prior_mean[None]) * reciprocal(self.prior_variance)[None]
        step = (compliance * force[:, None, :]).sum(2)
        return self._replace(mean=self.mean + step, covariance=covariance)

    def mapped(self, matrix: Array) -> Self:
        """With each row ``u`` replaced by ``u @ matrix``."""
        half = dot(self.covariance, matrix).mT
        return self._replace(mean=dot(self.mean, matrix), covariance=dot(half, matrix))

    def with_bias_refitted(self, column: int, learns_mean: bool) -> Self:
        bias, variance = self.mean[:, column], self.covariance[:, column, column]
        centre = bias.mean() if learns_mean else jnp.zeros_like(bias[0])
        determined = (1 - variance / self.prior_variance[column]).sum()
        fitted = fitted_variance(jnp.square(bias - centre).sum(), determined, variance.sum())
        return self._replace(
            prior_mean=self.prior_mean.at[column].set(centre),
            prior_variance=self.prior_variance.at[column].set(fitted),
        )

    def deviations(self, key: Array) -> Array:
        """One draw for each row, less its mean."""
        normal = jax.random.normal(key, self.mean.shape, self.mean.dtype)
        factor, scale = self._whitened_factor()
        return scale[None] * (factor * normal[:, None, :]).sum(2)

    def divergence(self) -> Array:
        """Kullback and Leibler's, from the prior."""
        factor, scale = self._whitened_factor()
        away = (self.mean - self.prior_mean[None]) * reciprocal(scale)[None]
        logs = jnp.log(jnp.diagonal(factor, axis1=1, axis2=2))
        return ((away**2 + (factor**2).sum(2) - 1) / 2 - logs).sum()

    def worth(self) -> tuple[Array, Array]:
        """For each column, the log evidence that it gains over zeros, and its own divergence."""
        inverse = reciprocal(self.prior_variance)[None]
        dropped = (inverse == 0).astype(inverse.dtype)
        left = jnp.diagonal(self.covariance, axis1=1, axis2=2) * inverse + dropped
        squares, logs = self.mean**2 * inverse, jnp.log(left)
        return (squares / left + logs).sum(0) / 2, (squares + left - 1 - logs).sum(0) / 2

    def resized(self, width: int) -> Self:
        """With columns cut from the end, or dropped ones added there."""
        ends = (0, width - len(self.prior_mean), 0)

        def fitted(part: Array, leading: int) -> Array:
            axes = [(0, 0, 0)] * leading + [ends] * (part.ndim - leading)
            return lax.pad(part, jnp.zeros((), part.dtype), axes)

        return type(self)(*map(fitted, self, (1, 1, 0, 0)))

    def keeping(self, columns: Array) -> Self:
        mask = columns.astype(self.mean.dtype)
        covariance = self.covariance * (mask[:, None] * mask[None])[None]
        return type(self)(
            self.mean * mask[None], covariance, self.prior_mean, self.prior_variance * mask
        )

    def _whitened_factor(self) -> tuple[Array, Array]:
        scale = root(self.prior_variance)
        inverse = reciprocal(scale)
        whitened = self.covariance * (inverse[:, None] * inverse[None])[None]
        return cholesky_factors(whitened + jnp.diag((scale == 0).astype(scale.dtype))[None]), scale


def entry_variances(left: Side, right: Side) -> Array:
    """Those of the product of the two."""
    of_left = [packed(part, twice=True) for part in (left.covariance, left.outer)]
    of_right = [packed(part) for part in (right.outer + right.covariance, right.covariance)]
    return jnp.maximum(dot(jnp.hstack(of_left), jnp.hstack(of_right).T), 0)


def aligned(left: Side, right: Side, first: int) -> tuple[Side, Side]:
    """The same product, and priors fitted to it, from column ``first`` on.

    The right factors get unit second moments, and the left ones diagonal, falling ones. Iterations
    alone would take hundreds of steps to turn them so (Ilin and Raiko's transformation).
    """
    factors, dtype = slice(first, None), left.mean.dtype
    live = left.prior_variance[factors] > 0
    dead = jnp.diag((~live).astype(dtype))
    inverse = inverse_factor(of_right := right.second_moment[factors, factors] + dead)
    whitening = dot(of_right, inverse.T)
    moment = dot(dot(whitening.T, left.second_moment[factors, factors]), whitening)
    # Distinct values keep the dropped factors last, and the derivative finite.
    apart = dead * jnp.trace(moment) * jnp.arange(1, len(dead) + 1, dtype=dtype)[None]
    values, turn = eigh(apart - moment)
    turn *= jnp.where(jnp.diag(turn) < 0, -1, 1)[None].astype(dtype)
    maps = dot(whitening, turn), dot(inverse.T, turn)
    kept = (values < 0).astype(dtype)

    def turned(side: Side, matrix: Array, variance: Array) -> Side:
        whole = _identity(side.prior_mean).at[factors, factors].set(matrix * kept[None])
        return side.mapped(whole)._replace(
            prior_variance=side.prior_variance.at[factors].set(variance * kept)
        )

    return turned(left, maps[0], -values), turned(right, maps[1], jnp.ones_like(values))


def is_worth(left: Side, right: Side, strictness: Scalar) -> Array:
    """Which columns gain more log evidence than ``strictness`` times what they cost."""
    (gain, _), (_, cost) = left.worth(), right.worth()
    return gain > strictness * cost


def _identity(like: Array) -> Array:
    return jnp.eye(len(like), dtype=like.dtype)
