"""Rates of convergence.

They put ``1 / sigma_min`` in the place of Hoffman's constant. That is right for equations, and
far too hopeful for one-bit inequalities, of which few are violated near the end.
"""

import jax.numpy as jnp
from jax import Array

from jorka._inputs.arrays import as_array
from jorka._jax.types import Count, MatrixLike, Scalar
from jorka._numerics.arithmetic import norm, norms, reciprocal
from jorka.theory._arguments import at_least, matrix, positive, share


def scaled_condition_number(A: MatrixLike) -> Array:
    """``kappa = |A|_F / sigma_min``: at least ``sqrt(d)``, and infinite if ``A`` is rank-deficient.

    The one-bit matrix ``P`` has the same value (Theorem 8), and orthonormal columns reach the
    least (Theorem 1).

    Args:
        A: The ``(n, d)`` sensing matrix or operator.

    Returns:
        The scalar ``kappa``.

    >>> import jorka, numpy as np
    >>> float(jorka.theory.scaled_condition_number(3 * np.eye(4)))
    2.0
    """
    A = matrix(A)
    values = jnp.linalg.svd(A, compute_uv=False)
    full_rank = (len(A) >= A.shape[1]) & (values[-1] > jnp.finfo(A.dtype).eps * values[0])
    return jnp.where(full_rank, norm(values) / values[-1], jnp.inf)


def rka_bound(kappa: Scalar, steps: Count) -> Array:
    """``(1 - 1 / kappa^2)^steps``: the share of the mean squared error left (equation 14).

    It holds for equations, for RKA and for SKM with equal row norms, and not for inequalities.

    Args:
        kappa: The scaled condition number, from :func:`scaled_condition_number`.
        steps: The number of steps taken.

    Returns:
        The share of the mean squared error that is left.

    >>> import jorka
    >>> round(float(jorka.theory.rka_bound(2.0, 1)), 3)
    0.75
    """
    return _decay(_rate(kappa), steps)


def rka_steps(kappa: Scalar, reduction: Scalar) -> Array:
    """``kappa^2 log(1 / reduction)``: the steps after which :func:`rka_bound` is that small.

    Args:
        kappa: The scaled condition number, from :func:`scaled_condition_number`.
        reduction: The share of the mean squared error that may be left.

    Returns:
        The number of steps, as a float.

    >>> import jorka
    >>> round(float(jorka.theory.rka_steps(10.0, 0.01)))
    461
    """
    return -jnp.log(positive("reduction", reduction)) / _rate(kappa)


def prskm_bound(d: Count, steps: Count, *, sketched: bool = False) -> Array:
    """:func:`rka_bound` after preconditioning: ``kappa^2 = d``, or ``3 d`` with a sketch.

    The latter (Theorem 2) assumes a condition number of ``sqrt(3)``, which takes a sketch of
    about ``16 d`` rows.

    Args:
        d: The number of unknowns.
        steps: The number of steps taken.
        sketched: Whether the preconditioner comes from a sketch.

    Returns:
        The share of the mean squared error that is left.

    >>> import jorka
    >>> round(float(jorka.theory.prskm_bound(10, 2)), 3)
    0.81
    """
    return _decay(1 / (at_least("d", d, 1) * (3 if sketched else 1)), steps)


def block_skm_bound(kappa: Scalar, n: Count, steps: Count, *, c: Scalar = 1.0) -> Array:
    """``(1 - c log(n) / kappa^2)^steps`` (Lemma 1), for blocks of ``n`` rows and ``block_size=1``.

    Its proof mixes inequalities with Gaussian weights, which is valid only for equations.

    Args:
        kappa: The scaled condition number, from :func:`scaled_condition_number`.
        n: The rows in a block.
        steps: The number of steps taken.
        c: The paper's unknown constant.

    Returns:
        The share of the mean squared error that is left.

    >>> import jorka
    >>> round(float(jorka.theory.block_skm_bound(10.0, 100, 50)), 3)
    0.095
    """
    return _decay(positive("c", c) * jnp.log(at_least("n", n, 1)) * _rate(kappa), steps)


def orka_bound(kappa: Scalar, steps: Count, distance: Scalar, radius: Scalar) -> Array:
    """``(1 - 1 / kappa^2)^(steps / 2) distance + radius``: the paper's Proposition 5.

    The paper gives the same bound for SVP-ORKA (Lemma 4) and ST-ORKA (Lemma 5). The first term does
    not hold for one-bit systems, whose error falls far more slowly.

    Args:
        kappa: The scaled condition number, from :func:`scaled_condition_number`.
        steps: The number of steps taken.
        distance: The distance from the start to a feasible point.
        radius: The polyhedron's size, from :func:`error_radius`.

    Returns:
        A bound on the mean error.

    >>> import jorka
    >>> round(float(jorka.theory.orka_bound(2.0, 2, 1.0, 0.1)), 3)
    0.85
    """
    return _error(_rate(kappa), steps, distance, radius)


def ht_orka_bound(kappa: Scalar, steps: Count, distance: Scalar, radius: Scalar) -> Array:
    """:func:`orka_bound` with its first term doubled (Lemma 7), and with the same limits.

    Args:
        kappa: The scaled condition number, from :func:`scaled_condition_number`.
        steps: The number of steps taken.
        distance: The distance from the start to a feasible point.
        radius: The polyhedron's size, from :func:`error_radius`.

    Returns:
        A bound on the mean error.

    >>> import jorka
    >>> round(float(jorka.theory.ht_orka_bound(2.0, 2, 1.0, 0.1)), 3)
    1.6
    """
    return _error(_rate(kappa), steps, 2 * at_least("distance", distance), radius)


def rip_orka_bound(
    n: Count, delta: Scalar, steps: Count, distance: Scalar, radius: Scalar
) -> Array:
    """:func:`orka_bound` with ``kappa^2 = n ((1 + delta) / (1 - delta))^2`` (Lemma 2).

    The paper prints ``n``; the number of columns may be passed, and is tighter.

    Args:
        n: The number of rows, or of columns.
        delta: The restricted isometry constant.
        steps: The number of steps taken.
        distance: The distance from the start to a feasible point.
        radius: The polyhedron's size, from :func:`error_radius`.

    Returns:
        A bound on the mean error.

    >>> import jorka
    >>> round(float(jorka.theory.rip_orka_bound(10, 0.1, 100, 1.0, 0.1)), 3)
    0.131
    """
    delta = share("delta", delta)
    return _error(((1 - delta) / (1 + delta)) ** 2 / at_least("n", n, 1), steps, distance, radius)


def gaussian_orka_bound(
    d: Count, delta: Scalar, steps: Count, distance: Scalar, radius: Scalar
) -> Array:
    """:func:`orka_bound` with ``kappa^2 = 1.0049 d / (1 - delta)^2``, for Gaussian matrices.

    Args:
        d: The number of unknowns.
        delta: The paper's slack on the smallest singular value, from 0 to 1.
        steps: The number of steps taken.
        distance: The distance from the start to a feasible point.
        radius: The polyhedron's size, from :func:`error_radius`.

    Returns:
        A bound on the mean error.

    >>> import jorka
    >>> round(float(jorka.theory.gaussian_orka_bound(10, 0.1, 100, 1.0, 0.1)), 3)
    0.115
    """
    rate = (1 - share("delta", delta)) ** 2 / (1.0049 * at_least("d", d, 1))
    return _error(rate, steps, distance, radius)


def lipschitz_bound(kappa: Scalar, steps: Count, lipschitz: Scalar) -> Array:
    """``lipschitz`` times :func:`rka_bound`, for RKA with a map after each step (Lemma 6).

    It holds for equations when ``lipschitz <= 1`` and the map fixes the solution. A larger
    constant compounds at every step, which the formula leaves out.

    Args:
        kappa: The scaled condition number, from :func:`scaled_condition_number`.
        steps: The number of steps taken.
        lipschitz: The map's Lipschitz constant.

    Returns:
        The share of the mean squared error that is left.

    >>> import jorka
    >>> round(float(jorka.theory.lipschitz_bound(2.0, 1, 1.0)), 3)
    0.75
    """
    return at_least("lipschitz", lipschitz) * rka_bound(kappa, steps)


def noisy_rka_bound(A: MatrixLike, noise: Scalar, steps: Count, distance: Scalar) -> Array:
    """:func:`orka_bound` with the radius ``kappa max |noise_j| / |a_j|`` (Proposition 1).

    It holds for equations.

    Args:
        A: The ``(n, d)`` sensing matrix or operator.
        noise: The noise on each equation, or one value for all.
        steps: The number of steps taken.
        distance: The distance from the start to a feasible point.

    Returns:
        A bound on the mean error.

    >>> import jorka, numpy as np
    >>> round(float(jorka.theory.noisy_rka_bound(np.eye(4), 0.1, 2, 1.0)), 3)
    0.95
    """
    A, noise = matrix(A), as_array("noise", noise).astype(float)
    if noise.shape not in ((), A.shape[:1]):
        raise ValueError(f"noise must be a scalar or have length {len(A)}, got {noise.shape}.")
    kappa, worst = scaled_condition_number(A), (jnp.abs(noise) * reciprocal(norms(A, 1))).max()
    floor = jnp.where(worst == 0, 0, kappa * worst)
    return _error(_rate(kappa), steps, distance, 0) + floor


def _rate(kappa: Scalar) -> Array:
    # An infinite kappa is allowed, and promises nothing.
    kappa = as_array("kappa", kappa).astype(float)
    at_least("kappa", jnp.minimum(kappa, 2), 1)
    return 1 / kappa**2


def _decay(rate: Array, steps: Count) -> Array:
    steps = at_least("steps", steps)
    return jnp.where(steps == 0, 1, jnp.exp(steps * jnp.log1p(-jnp.minimum(rate, 1))))


def _error(rate: Array, steps: Count, distance: Scalar, radius: Scalar) -> Array:
    fading = jnp.sqrt(_decay(rate, steps)) * at_least("distance", distance)
    return fading + at_least("radius", radius)
