"""A quick test of whether message passing can be trusted on a dense matrix."""

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jorka._numerics.arithmetic import dot, peaks, row_squares, totals
from jorka._recovery.units import Rows
from jorka.operators._dense import Dense

# Up to this width the Gram matrix costs no more than a few sweeps.
_GRAM_WIDTH = 128
# In all probes together, for a scatter well inside what the test allows.
_PROBE_ENTRIES = 1024


def looks_independent(A: Rows) -> Array:
    """Whether ``A`` has the spectrum, the even columns and the light tails of i.i.d. entries."""
    assert isinstance(A.A, Dense)
    n, d = A.A.shape
    typical_gain, weakest_column = (_by_gram if d <= _GRAM_WIDTH else _by_probes)(A, A.A.matrix)
    entries = (A.A.matrix[:, :: d // 4] * A.gain) ** 2
    row_spread, second, fourth = totals(A.squares**2, entries.mean(1), (entries**2).mean(1))
    spectrum = typical_gain / (n / d + row_spread / n)
    return (jnp.abs(spectrum - 1) < 0.15) & (weakest_column > 0.25) & (n * fourth < 8 * second**2)


def _by_gram(A: Rows, matrix: Array) -> tuple[Array, Array]:
    """``tr(G^2) / tr(G)``, and the least share of a column that those before it do not explain."""
    n, d = matrix.shape
    scaled = matrix * A.gain
    gram = dot(scaled.T, scaled)
    own = jnp.diag(gram)
    if n > 1.2 * d:
        own = jnp.diag(jnp.linalg.cholesky(gram)) ** 2 * n / (n - jnp.arange(d, dtype=A.dtype))
    return totals(row_squares(gram))[0] / n, -peaks(-own)[0] * d / n


def _by_probes(A: Rows, matrix: Array) -> tuple[Array, Array]:
    """The same from a few products. It sees a faint column, but not a few dependent ones."""
    n, d = matrix.shape
    count = _PROBE_ENTRIES // min(n, d) + 2
    probes = jnp.asarray(np.random.default_rng(0).choice([-1, 1], (count, d)), A.dtype)
    # One at a time: a product with a few vectors would first repack the matrix.
    images = lax.map(A.matvec, probes)
    returned = lax.map(A.rmatvec, images)
    columns = jnp.square(matrix * A.gain).sum(0)
    return (returned**2).sum() / (images**2).sum(), -peaks(-columns)[0] * d / n
