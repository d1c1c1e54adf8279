"""Laws for a bit, for ``link=``: each maps ``A x - threshold`` to the chance of +1.

Any JAX function that does so for each entry on its own serves as well.
"""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jorka._inputs import checks
from jorka._inputs.arrays import as_array
from jorka._inputs.link import LEAST_CHANCE, LOG_FORMS, chances_at, checked_link, log_chances_at
from jorka._jax.display import prints_as_call
from jorka._jax.pytree import bind
from jorka._jax.types import ArrayLike, Flag, Link, Scalar
from jorka._numerics.arithmetic import as_inexact
from jorka._numerics.truncated_normal import half_open_normal, normal_cdf

__all__ = ["lapsing", "logistic", "photons", "probit"]


@prints_as_call
def probit(scale: ArrayLike = 1.0) -> Link:
    """The normal distribution function of ``u / scale``: a comparator with its own noise.

    Args:
        scale: The noise's standard deviation.

    Returns:
        A function from an array ``u`` to chances.

    >>> import jorka
    >>> round(float(jorka.links.probit(2.0)(2.0)), 3)
    0.841
    """
    return bind(_probit, checks.positive("scale", scale))


@prints_as_call
def logistic(scale: ArrayLike = 1.0) -> Link:
    """``1 / (1 + exp(-u / scale))``, as in logistic regression and one-bit matrix completion.

    Args:
        scale: The change of ``u`` that multiplies the odds by ``e``.

    Returns:
        A function from an array ``u`` to chances.

    >>> import jorka
    >>> float(jorka.links.logistic()(0.0))
    0.5
    """
    return bind(_logistic, checks.positive("scale", scale))


@prints_as_call
def lapsing(link: Link, *, guess: Scalar = 0.0, lapse: Scalar = 0.0) -> Link:
    """``guess + (1 - guess - lapse) * link(u)``: a psychometric function.

    Args:
        link: The law of an attentive observer who never guesses.
        guess: The chance of +1 far below the threshold; a half for a choice between two.
        lapse: The chance of -1 far above it.

    Returns:
        A function from an array ``u`` to chances.

    >>> import jorka
    >>> float(jorka.links.lapsing(jorka.links.probit(), guess=0.5)(0.0))
    0.75
    """
    guess, lapse = checks.probability("guess", guess), checks.probability("lapse", lapse)
    checks.require(guess + lapse < 1, "guess and lapse must add up to less than 1.")
    return bind(_lapsing, checked_link(link), guess, lapse)


@prints_as_call
def photons(dark: Scalar = 0.0) -> Link:
    """``1 - exp(-(max(u, 0) + dark))``: the chance that a detector sees at least one photon.

    ``u`` is the expected number of photons in one frame.

    Args:
        dark: The expected number of counts without any light.

    Returns:
        A function from an array ``u`` to chances.

    >>> import jorka
    >>> round(float(jorka.links.photons()(1.0)), 3)
    0.632
    """
    return bind(_photons, checks.non_negative("dark", dark))


def _read(u: Scalar) -> Array:
    return as_inexact(as_array("u", u))


def _if_valid(holds: Array | bool, value: Scalar, u: Array) -> Array:
    """A traced parameter cannot raise, so an impossible one makes the link NaN."""
    return jnp.where(holds, jnp.asarray(value, u.dtype), jnp.nan)


def _scaled(scale: Any, u: Array, is_up: Flag = True) -> Array:
    return jnp.where(is_up, u, -u) / _if_valid(scale > 0, scale, u)


def _probit(scale: ArrayLike, u: Scalar) -> Array:
    return normal_cdf(_scaled(scale, _read(u)))


def _log_probit(scale: ArrayLike, u: Array, is_up: Array | bool) -> Array:
    return half_open_normal(jnp.minimum(-_scaled(scale, u, is_up), 1e12), jnp.inf).log_mass


def _logistic(scale: Scalar, u: Scalar) -> Array:
    return jax.nn.sigmoid(_scaled(scale, _read(u)))


def _log_logistic(scale: ArrayLike, u: Array, is_up: Array | bool) -> Array:
    return jax.nn.log_sigmoid(jnp.maximum(_scaled(scale, u, is_up), -1e24))


def _lapsing(link: Link, guess: Scalar, lapse: Scalar, u: Any) -> Array:
    chances = chances_at(link, u := _read(u))
    return (
        jnp.asarray(guess, u.dtype) + _if_valid(guess + lapse < 1, 1 - guess - lapse, u) * chances
    )


def _log_lapsing(link: Link, guess: Scalar, lapse: Scalar, u: Array, is_up: Array | bool) -> Array:
    blind = jnp.where(is_up, jnp.asarray(guess, u.dtype), jnp.asarray(lapse, u.dtype))
    logs, attentive = log_chances_at(link, u, is_up), jnp.asarray(1 - guess - lapse, u.dtype)
    mixed = jnp.log(jnp.where(blind > 0, blind, 1) + attentive * jnp.exp(logs))
    return jnp.where(blind > 0, mixed, jnp.log(attentive) + logs)


def _photons(dark: Any, u: Any) -> Array:
    return -jnp.expm1(-(jnp.maximum(u := _read(u), 0) + _if_valid(dark >= 0, dark, u)))


def _log_photons(dark: Scalar, u: Array, is_up: Array | bool) -> Array:
    mean = jnp.clip(u, 0, 1e24) + jnp.asarray(dark, u.dtype)
    return jnp.where(is_up, jnp.log(-jnp.expm1(-jnp.maximum(mean, LEAST_CHANCE))), -mean)


LOG_FORMS |= {
    _probit: _log_probit,
    _logistic: _log_logistic,
    _lapsing: _log_lapsing,
    _photons: _log_photons,
}
