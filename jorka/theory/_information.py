"""The least error that an unbiased estimate can have."""

from typing import Any

import jax.numpy as jnp
from jax import Array

from jorka._inputs import checks
from jorka._inputs.arrays import as_array
from jorka._jax.programs import jit_on_any_mesh
from jorka._numerics.arithmetic import dot, is_complex, norm
from jorka._numerics.truncated_normal import truncated_normal
from jorka.operators._base import refuse_huge
from jorka.theory._arguments import matrix, sequences_of


def cramer_rao(
    A: Any, x: Any, thresholds: Any, noise_std: Any, *, noise: str = "measurement"
) -> Array:
    """The Cramér-Rao bound on the covariance of ``x``, ``(d, d)``, for planned thresholds.

    Its trace bounds the mean squared error of an unbiased estimate that knows the noise level.
    ``noise`` is ``"measurement"`` or ``"comparator"``, as in ``recover``. For a known support or
    subspace, pass those columns of ``A``. It is infinite if the bits leave a direction free, and
    it is loose when the noise is far below the gaps between thresholds.

    >>> round(float(cramer_rao([[1.0]], [0.0], 0.0, 1.0)[0, 0]), 3)  # pi / 2
    1.571
    """
    A, x = matrix(A), checks.finite("x", as_array("x", x)).ravel()
    if is_complex(A.dtype) or is_complex(x.dtype) or x.shape != A.shape[1:]:
        raise ValueError(f"A and x must be real, and x of length {A.shape[1]}; stack I and Q rows.")
    refuse_huge("cramer_rao", (len(x), len(x)), A.dtype, "pass fewer columns of A")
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
    weighted = A / noise_std * jnp.sqrt(information)[:, None]
    size = norm(weighted)
    _, values, axes = jnp.linalg.svd(weighted / size, full_matrices=False)
    free = (len(A) < len(x)) | ~(values[-1] > 10 * jnp.finfo(A.dtype).eps * values[0])
    root = axes / (values[:, None] * size)
    return jnp.where(free, jnp.inf, dot(root.T, root))


def _information(edges: Array) -> Array:
    """The Fisher information on a unit normal's mean, from its cell among ``edges``."""
    end = jnp.full_like(edges[:1], jnp.inf)
    cells = truncated_normal(jnp.concatenate([-end, edges]), jnp.concatenate([edges, end]))
    return (jnp.exp(cells.log_mass) * cells.mean**2).sum(0)
