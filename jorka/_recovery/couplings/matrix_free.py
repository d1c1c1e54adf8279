"""Means by conjugate gradients, and pooled variances by one random probe: products only."""

from typing import ClassVar

import jax
import jax.numpy as jnp
from jax import Array
from jax.scipy.sparse.linalg import cg

from jorka._core.numerics import dot, reciprocal, totals
from jorka._recovery.couplings.sites import SiteCoupling, Sites, Solved

_TOLERANCE, _MOST_STEPS = 3e-3, 100


class MatrixFree(SiteCoupling):
    pools_rows: ClassVar[bool] = True

    def solve(self, rows: Sites, force: Array) -> Solved:
        A, prior = self.A, self.signal.precision[0]
        n, d = A.A.shape
        # Scaled to an average diagonal of 1, so that conjugate gradients' squares stay in range.
        used, from_rows = totals(
            (A.row_squares > 0).astype(A.dtype), rows.precision * A.row_squares
        )
        unit = prior + from_rows / d
        weights, prior = rows.precision / unit, prior / unit

        def hessian(x: Array) -> Array:
            return A.rmatvec(weights * A.matvec(x)) + prior * x

        def inverse(vector: Array, guess: Array) -> Array:
            return cg(hessian, vector, guess, tol=_TOLERANCE, maxiter=_MOST_STEPS)[0]

        # On the shorter side the probed matrix is nearest the identity, and the probe most exact.
        signs = jax.random.rademacher(jax.random.key(0), (min(n, d),), A.dtype)
        probe = A.rmatvec(jnp.sqrt(weights) * signs) if n < d else signs
        vectors, guesses = jnp.stack([force / unit, probe]), jnp.stack([0 * force, self.memory])
        change, response = jax.lax.map(lambda pair: inverse(*pair), (vectors, guesses))
        # This form's error is of second order in that of the response.
        trace = dot(response, 2 * probe - hessian(response))
        # The degrees of freedom that the rows fix, and the rest.
        fixed = trace if n < d else d - prior * trace
        free = d - trace if n < d else prior * trace
        row_variance = jnp.maximum(fixed, 1e-6) / used * reciprocal(rows.precision)
        return Solved(change, free / (d * prior * unit), row_variance, response)
