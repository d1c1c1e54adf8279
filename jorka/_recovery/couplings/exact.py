"""The full covariance, by a Cholesky factorisation each sweep: right for any matrix."""

from typing import ClassVar

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.linalg import solve_triangular

from jorka._core.control import repeat_while, scan
from jorka._core.numerics import dot, row_squares
from jorka._recovery.couplings.sites import SiteCoupling, Sites, Solved
from jorka._recovery.units import Normalised
from jorka.operators._dense import Dense

_COLUMNS_AT_ONCE = 16


class Exact(SiteCoupling):
    pools_rows: ClassVar[bool] = False

    def solve(self, rows: Sites, force: Array) -> Solved:
        gram = _weighted_gram(self.A, rows.precision)
        d = len(force)
        factor = _cholesky(gram + jnp.diag(self.signal.precision))
        # The covariance is root.T @ root.
        root = solve_triangular(factor, jnp.eye(d, dtype=force.dtype), lower=True)
        change = dot(dot(root, force), root)
        return Solved(change, (root**2).sum(0), _row_variances(self.A, root), self.memory)


def _cholesky(matrix: Array) -> Array:
    """The factor, with the least margin on the diagonal that rounding leaves positive definite."""

    def attempt(last: tuple[Array, Array]) -> tuple[Array, Array]:
        margin = last[1]
        return jnp.linalg.cholesky(matrix + margin * jnp.diag(jnp.diag(matrix))), 8 * margin

    start = jnp.full_like(matrix, jnp.nan), jnp.asarray(jnp.finfo(matrix.dtype).eps)
    return repeat_while(lambda last: jnp.isnan(last[0][-1, -1]) & (last[1] < 1), attempt, start)[0]


def _weighted_gram(A: Normalised, weights: Array) -> Array:
    if isinstance(A.A, Dense):
        weighted = A.A.matrix * (A.gain * jnp.sqrt(weights))[:, None]
        return dot(weighted.T, weighted)
    columns = jnp.eye(A.A.shape[1], dtype=A.dtype)
    return lax.map(lambda e: A.rmatvec(weights * A.matvec(e)), columns, batch_size=_COLUMNS_AT_ONCE)


def _row_variances(A: Normalised, root: Array) -> Array:
    if isinstance(A.A, Dense):
        return row_squares(dot(A.A.matrix, root.T * A.gain))

    def add(total: Array, columns: Array) -> tuple[Array, None]:
        return total + (jax.vmap(A.matvec)(columns) ** 2).sum(0), None

    padded = jnp.pad(root, ((0, -len(root) % _COLUMNS_AT_ONCE), (0, 0)))
    batches = padded.reshape(-1, _COLUMNS_AT_ONCE, len(root))
    return scan(add, jnp.zeros_like(A.row_squares), batches)[0]
