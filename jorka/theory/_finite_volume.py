"""The finite volume property: how many bits confine the signal, and how closely.

``scale`` is the paper's ``lambda``, the half-width of uniform dither; ``samples`` is ``m n``.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jorka._inputs import checks
from jorka._inputs.arrays import as_array
from jorka._jax.functions import staged
from jorka._jax.programs import jit_on_any_mesh
from jorka._jax.types import ArrayLike, MatrixLike, Scalar
from jorka._numerics.arithmetic import norm
from jorka.operators import Operator, as_operator
from jorka.theory._arguments import at_least, positive, sequences_of, share


def average_distance(A: MatrixLike, x: ArrayLike, thresholds: ArrayLike) -> Array:
    """``T_ave``: the mean of ``|a_j . x - threshold|`` over all ``(m, n)`` bits (equation 43).

    Args:
        A: The ``(n, d)`` sensing matrix or operator.
        x: The signal.
        thresholds: The ``(m, n)`` thresholds.

    Returns:
        A scalar.

    >>> import jorka
    >>> float(jorka.theory.average_distance([[1.0]], [2.0], [[0.0], [3.0]]))
    1.5
    """
    y = as_operator(A) @ as_array("x", x).ravel()
    return jnp.abs(y[None] - sequences_of(thresholds, len(y))).mean()


def mean_average_distance(
    signal_norm: Scalar,
    scale: Scalar,
    *,
    model: str = "isotropic",
    outside: Scalar = 0.0,
    outside_mean: Scalar = 0.0,
) -> Array:
    """The paper's mean of ``T_ave``: ``scale / 2 + signal_norm^2 / (2 scale)`` (Theorem 3).

    Args:
        signal_norm: The norm of the signal.
        scale: The dither's range, which must cover the measurements.
        model: ``"isotropic"``, which includes ``problems.dct_rows``; or ``"dct"``, which halves the
            second term (Theorem 6). That holds for the paper's cosine rows only if ``x[0]`` and the
            correlation of ``x[t]`` with ``x[d - t]`` are negligible.
        outside: The share of rows beyond the dither's range: ``1 / n`` in Theorem 7.
        outside_mean: The mean size of those rows' measurements.

    Returns:
        A scalar.

    >>> import jorka
    >>> float(jorka.theory.mean_average_distance(2.0, 4.0))
    2.5
    """
    halved = checks.one_of("model", model, ("isotropic", "dct")) == "dct"
    scale, outside = positive("scale", scale), share("outside", outside)
    inside = scale / 2 + at_least("signal_norm", signal_norm) ** 2 / ((4 if halved else 2) * scale)
    return (1 - outside) * inside + outside * at_least("outside_mean", outside_mean)


def expected_average_distance(y: ArrayLike, scale: Scalar) -> Array:
    """The exact mean of ``T_ave`` over the dither, for measurements ``y`` in range or not.

    Args:
        y: The measurements.
        scale: The half-width of uniform dither: the paper's ``lambda``.

    Returns:
        A scalar.

    >>> import jorka
    >>> float(jorka.theory.expected_average_distance([2.0], 4.0))
    2.5
    """
    size, scale = jnp.abs(checks.finite("y", as_array("y", y))), positive("scale", scale)
    return jnp.where(size <= scale, (scale + size * (size / scale)) / 2, size).mean()


def failure_probability(
    distortion: Scalar, samples: Scalar, scale: Scalar, *, K: Scalar = 1.0, c: Scalar = 1.0
) -> Array:
    """The bound on the chance that ``T_ave`` is ``distortion`` or more from its mean (equation 46).

    It treats all samples as independent. Sequences share ``A``, so it fails for large ``m`` at
    fixed ``n``.

    Args:
        distortion: The allowed gap between ``T_ave`` and its mean.
        samples: The number of bits, ``m n``.
        scale: The half-width of uniform dither: the paper's ``lambda``.
        K: The rows' largest sub-Gaussian norm.
        c: The paper's unknown constant.

    Returns:
        A bound on the chance, at most 1.

    >>> import jorka
    >>> round(float(jorka.theory.failure_probability(0.1, 5000, 1.0)), 3)
    0.011
    """
    width = positive("K", K) + positive("scale", scale) / jnp.sqrt(jnp.log(2.0))
    return _tail(positive("c", c) / (2 * width**2), distortion, samples)


def dct_failure_probability(distortion: Scalar, samples: Scalar, scale: Scalar) -> Array:
    """:func:`failure_probability` for DCT rows (equation 56), with the same limit.

    Args:
        distortion: The allowed gap between ``T_ave`` and its mean.
        samples: The number of bits, ``m n``.
        scale: The half-width of uniform dither: the paper's ``lambda``.

    Returns:
        A bound on the chance, at most 1.

    >>> import jorka
    >>> round(float(jorka.theory.dct_failure_probability(0.1, 2000, 1.0)), 3)
    0.013
    """
    return _tail(1 / (4 * positive("scale", scale) ** 2), distortion, samples)


def required_samples(
    complexity: Scalar, distortion: Scalar, radius: Scalar, *, C: Scalar = 1.0
) -> Array:
    """``C (complexity / (distortion radius))^2`` bits, for any set (Theorem 3).

    Args:
        complexity: The set's Gaussian complexity, as from :func:`gaussian_complexity`.
        distortion: The allowed gap between ``T_ave`` and its mean.
        radius: The radius of the balls that cover the set.
        C: The paper's unknown constant.

    Returns:
        The number of bits.

    >>> import jorka
    >>> round(float(jorka.theory.required_samples(3.0, 0.1, 0.5)))
    3600
    """
    size = at_least("complexity", complexity) / positive("radius", radius)
    return positive("C", C) * (size / positive("distortion", distortion)) ** 2


def low_rank_samples(
    shape: tuple[int, int], rank: int, distortion: Scalar, radius: Scalar, *, C: Scalar = 1.0
) -> Array:
    """``C rank (n1 + n2) log(1 + 1 / radius) / distortion^2`` bits (Theorem 4).

    Args:
        shape: The matrix's rows and columns.
        rank: The rank.
        distortion: The allowed gap between ``T_ave`` and its mean.
        radius: The radius of the balls that cover the set.
        C: The paper's unknown constant.

    Returns:
        The number of bits.

    >>> import jorka
    >>> round(float(jorka.theory.low_rank_samples((30, 30), 2, 0.5, 1.0)))
    333
    """
    shape = checks.matrix_shape(shape)
    return _covering_samples(checks.matrix_rank(rank, shape) * sum(shape), distortion, radius, C)


def sparse_samples(
    d: int, sparsity: int, distortion: Scalar, radius: Scalar, *, C: Scalar = 1.0
) -> Array:
    """``C s log(d / s) log(1 + 1 / radius) / distortion^2`` bits (Theorem 5), if s << d.

    Args:
        d: The number of unknowns.
        sparsity: The number of non-zero entries.
        distortion: The allowed gap between ``T_ave`` and its mean.
        radius: The radius of the balls that cover the set.
        C: The paper's unknown constant.

    Returns:
        The number of bits.

    >>> import jorka
    >>> round(float(jorka.theory.sparse_samples(100, 5, 0.1, 1.0)))
    1038
    """
    sparsity = checks.sparsity_level(sparsity, checks.count("d", d))
    return _covering_samples(sparsity * jnp.log(d / sparsity), distortion, radius, C)


def gaussian_complexity(
    key: Array,
    shape: int | tuple[int, ...],
    cone: Callable[[Array], Array] | None = None,
    *,
    points: Array | None = None,
    trials: int = 1000,
) -> Array:
    """Estimate a set's Gaussian complexity, ``E sup |<g, x>|``, by Monte Carlo.

    With neither ``cone`` nor ``points``, the set is the unit ball.

    Args:
        key: A PRNG key.
        shape: The shape of the set's members.
        cone: A projection on a symmetric cone, such as ``projections.hard_threshold(s)``. The set
            is that cone's unit vectors.
        points: A matrix whose rows are the set.
        trials: The number of draws.

    Returns:
        A scalar.

    >>> import jax, jorka
    >>> round(float(jorka.theory.gaussian_complexity(jax.random.key(0), 100)))
    10
    """
    shape = checks.sides(shape)
    keys = jax.random.split(checks.prng_key(key), checks.count("trials", trials))
    if cone is not None and points is not None:
        raise ValueError("cone and points cannot both be given; choose one.")
    rows = None if points is None else as_operator(points)

    cone = None if cone is None else staged(cone, jnp.zeros(shape))
    return _mean_supremum(keys, rows, cone, shape)


@jit_on_any_mesh(3, keep=16)
def _mean_supremum(keys: Array, rows: Operator | None, cone: Any, shape: tuple[int, ...]) -> Array:
    def supremum(key: Array) -> Array:
        g = jax.random.normal(key, shape)
        if rows is not None:
            return jnp.abs(rows @ g.ravel()).max()
        return norm(g if cone is None else cone(g))

    return jax.lax.map(supremum, keys, batch_size=min(len(keys), 50)).mean()


def error_radius(
    distortion: Scalar, scale: Scalar, *, hamming: Scalar = 0.0, outside: Scalar = 0.0
) -> Array:
    """The bound on ``|estimate - x|``: ``4 sqrt(distortion scale)`` if consistent (Proposition 2).

    A ``hamming`` share of wrong bits adds ``2 sqrt((1 + scale^2) hamming)`` (Proposition 3), which
    is meant for signals in the unit ball. A share ``outside = L / n`` of rows beyond the dither's
    range divides the first term by ``sqrt(1 - outside)`` (Proposition 4, Corollary 2).

    Args:
        distortion: The allowed gap between ``T_ave`` and its mean.
        scale: The half-width of uniform dither: the paper's ``lambda``.
        hamming: The share of bits that the estimate gets wrong.
        outside: The share of rows beyond the dither's range.

    Returns:
        The bound.

    >>> import jorka
    >>> round(float(jorka.theory.error_radius(0.01, 4.0)), 3)
    0.8
    """
    scale = positive("scale", scale)
    consistent = 4 * jnp.sqrt(
        at_least("distortion", distortion) * scale / (1 - share("outside", outside))
    )
    return consistent + 2 * jnp.sqrt((1 + scale**2) * share("hamming", hamming))


def dither_scale(samples: Scalar, *, K: Scalar = 1.0, C: Scalar = 2.0) -> Array:
    """``C K sqrt(log(samples))``: a dither range that covers ``K``-sub-Gaussian measurements.

    For normal measurements of standard deviation ``K``, the default ``C`` leaves any of them out
    of range with a chance below ``1 / samples``.

    Args:
        samples: The number of bits, ``m n``.
        K: The measurements' sub-Gaussian norm.
        C: The paper's constant.

    Returns:
        The half-width of uniform dither.

    >>> import jorka
    >>> round(float(jorka.theory.dither_scale(1000)), 2)
    5.26
    """
    return positive("C", C) * positive("K", K) * jnp.sqrt(jnp.log(at_least("samples", samples, 1)))


def _tail(rate: Array, distortion: Scalar, samples: Scalar) -> Array:
    exponent = rate * at_least("distortion", distortion) ** 2 * at_least("samples", samples)
    return jnp.minimum(2 * jnp.exp(-exponent), 1)


def _covering_samples(
    dimension: Array | float, distortion: Scalar, radius: Scalar, C: Scalar
) -> Array:
    entropy = dimension * jnp.log1p(1 / positive("radius", radius))
    return positive("C", C) * entropy / positive("distortion", distortion) ** 2
