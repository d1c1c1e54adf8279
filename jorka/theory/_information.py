"""The least error that an unbiased estimate can have."""

import jax
import jax.numpy as jnp
from jax import Array

from jorka._inputs import checks
from jorka._inputs.arrays import as_array
from jorka._inputs.link import NOT_A_CHANCE, are_chances, chances_at, checked_link, staged_link
from jorka._jax.programs import jit_on_any_mesh
from jorka._jax.types import ArrayLike, Link, MatrixLike
from jorka._numerics.arithmetic import dot, is_complex, norm, norms, reciprocal, root
from jorka._numerics.truncated_normal import truncated_normal
from jorka.operators._base import refuse_huge
from jorka.theory._arguments import matrix, sequences_of


def cramer_rao(
    A: MatrixLike,
    x: ArrayLike,
    thresholds: ArrayLike,
    noise_std: ArrayLike | None = None,
    *,
    noise: str = "measurement",
    link: Link | None = None,
) -> Array:
    """The Cramér-Rao bound on the covariance of ``x``, for thresholds that you plan to use.

    Its trace bounds the mean squared error of an unbiased estimate that knows the noise level. It
    is loose when the noise is far below the gaps between thresholds.

    Args:
        A: The sensing matrix. For a known support or subspace, pass only those columns.
        x: The signal.
        thresholds: The planned thresholds, ``(m, n)`` or anything that broadcasts to one row.
        noise_std: The noise level.
        noise: ``"measurement"`` or ``"comparator"``, as for ``recover``.
        link: A differentiable law for a bit, in place of the noise.

    Returns:
        A ``(d, d)`` matrix. It is infinite if the bits leave a direction free.

    >>> import jorka
    >>> round(float(jorka.theory.cramer_rao([[1.0]], [0.0], 0.0, 1.0)[0, 0]), 3)  # pi / 2
    1.571
    """
    A, x = matrix(A), checks.finite("x", as_array("x", x)).ravel()
    if is_complex(A.dtype) or is_complex(x.dtype) or x.shape != A.shape[1:]:
        raise ValueError(f"A and x must be real, and x of length {A.shape[1]}; stack I and Q rows.")
    refuse_huge("cramer_rao", (len(x), len(x)), A.dtype, "pass fewer columns of A")
    if (link is None) == (noise_std is None) or (link is not None and noise != "measurement"):
        raise ValueError("noise_std or link must be given, and link takes no noise; choose one.")
    if link is not None:
        link = staged_link(checked_link(link, A.dtype))
        bound, is_sound = _through_link(A, x, sequences_of(thresholds, len(A)), link)
        checks.require(is_sound, f"{NOT_A_CHANCE}, and have a finite slope.")
        return bound
    noise_std = checks.positive("noise_std", noise_std)
    noise = checks.one_of("noise", noise, ("measurement", "comparator"))
    return _cramer_rao(A, x, sequences_of(thresholds, len(A)), noise_std, noise)


@jit_on_any_mesh(4)
def _cramer_rao(A: Array, x: Array, thresholds: Array, noise_std: Array, noise: str) -> Array:
    edges = (thresholds.astype(A.dtype) - dot(A, x.astype(A.dtype))[None]) / noise_std
    if noise == "measurement":
        information = _information(jnp.sort(edges, axis=0))
    else:
        information = _information(edges[None]).sum(0)
    return _inverse_gram(A / noise_std * jnp.sqrt(information)[:, None])


@jit_on_any_mesh(keep=16)
def _through_link(A: Array, x: Array, thresholds: Array, link: Link) -> tuple[Array, Array]:
    u = dot(A, x.astype(A.dtype))[None] - thresholds.astype(A.dtype)
    chances, slopes = jax.jvp(lambda u: chances_at(link, u), (u,), (jnp.ones_like(u),))
    # A bit that is certain says nothing.
    scores = slopes * reciprocal(root(jnp.maximum(chances * (1 - chances), 0)))
    is_sound = (are_chances(chances) & jnp.isfinite(slopes)).all()
    return jnp.where(is_sound, _inverse_gram(A * norms(scores, 0)[:, None]), jnp.nan), is_sound


def _inverse_gram(weighted: Array) -> Array:
    size = norm(weighted)
    _, values, axes = jnp.linalg.svd(weighted / size, full_matrices=False)
    free = (len(weighted) < weighted.shape[1]) | ~(
        values[-1] > 10 * jnp.finfo(size.dtype).eps * values[0]
    )
    factor = axes / (values[:, None] * size)
    return jnp.where(free, jnp.inf, dot(factor.T, factor))


def _information(edges: Array) -> Array:
    """The Fisher information on a unit normal's mean, from its cell among ``edges``."""
    end = jnp.full_like(edges[:1], jnp.inf)
    cells = truncated_normal(jnp.concatenate([-end, edges]), jnp.concatenate([edges, end]))
    return (jnp.exp(cells.log_mass) * cells.mean**2).sum(0)
