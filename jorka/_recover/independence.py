"""A quick test of whether message passing can be trusted on a dense matrix."""

import numpy as np
from jax import Array

from jorka._factors import Rows
from jorka._jax import each, fixed_signs, run_if, xp
from jorka._jax.host import with_numpy
from jorka._numerics import cholesky, dot, peaks, row_squares, totals

# Up to this width the Gram matrix costs no more than a few iterations.
_GRAM_WIDTH = 128
# In all probes together, for a scatter well inside what the test allows.
_PROBE_ENTRIES = 1024


def looks_independent(A: Rows) -> Array:
    """Whether ``A`` has the spectrum, the even columns and the light tails of i.i.d. entries."""
    n, d = A.count, A.shape[1]
    typical_gain, columns = (_by_gram if d <= _GRAM_WIDTH else _by_probes)(A)
    entries = (A.A.to_dense()[:, :: d // 4].ravel() * A.gain) ** 2
    (of_rows,), (second, fourth) = totals(A.squares**2), totals(entries, entries**2)
    spectrum, weakest = typical_gain / (n / d + of_rows / n), -peaks(-columns)[0] * d / n
    has_light_tails = len(entries) / A.shape[0] * n * fourth < 8 * second**2
    return (abs(spectrum - 1) < 0.15) & (weakest > 0.25) & has_light_tails


def _by_gram(A: Rows) -> tuple[Array, Array]:
    """``tr(G^2) / tr(G)``, and the square of each column that those before it do not explain."""
    n, d, matrix = A.count, A.shape[1], A.to_dense()
    gram = dot(matrix.T, matrix)

    def unexplained() -> Array:
        return xp.diag(cholesky(gram)) ** 2 * n / (n - xp.arange(d, dtype=A.dtype))

    return totals(row_squares(gram))[0] / n, run_if(n > 1.2 * d, unexplained, xp.diag(gram))


def _by_probes(A: Rows) -> tuple[Array, Array]:
    """The same from a few products. It sees a faint column, but not a few dependent ones."""
    probes = fixed_signs((_PROBE_ENTRIES // min(A.shape) + 2, A.shape[1]), A.dtype)
    # One at a time: a product with a few vectors would first repack the matrix.
    images = each(A.matvec, probes)
    returned = each(A.rmatvec, images)
    gain = totals(returned.ravel() ** 2)[0] / totals(images.ravel() ** 2)[0]
    return gain, _column_squares(A.to_dense())


@with_numpy(lambda matrix: np.einsum("ij,ij->j", matrix, matrix))
def _column_squares(matrix: Array) -> Array:
    return xp.square(matrix).sum(0)
