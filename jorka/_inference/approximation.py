"""The normal approximation that the sites make, of the signal and the offset as one vector."""

from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jorka._factors import Anything, Belief, Coordinates, Gaussian, Rows, Terms
from jorka._inference.exact import Exact
from jorka._inference.matrix_free import precision_product
from jorka._inference.sites import pool
from jorka._jax import PyTree, jit_on_any_mesh, own_key, repeat_while, xp
from jorka._numerics import (
    Product,
    average,
    conjugate_gradients,
    dot,
    log_determinant,
    peaks,
    reciprocal,
    root,
    totals,
)

# A draw is solved for until its residual is this share of what it was, or for so many steps.
_TOLERANCE, _MOST_STEPS = 1e-5, 2000
# Once in 10^9 entries, so few draws have this many times their variance. So many give it to 9%.
_FEW_DRAWS, _REFUTING, _MANY_DRAWS = 8, 7.5, 64


class NormalApproximation(PyTree):
    operators: tuple[Rows, ...]
    coordinates: Coordinates
    # The sites' precisions.
    of_rows: tuple[Array, ...]
    of_unknowns: Array
    # The variance that sites cannot hold, as they can only narrow a belief.
    extra: Array
    # W, where W W' is the unknowns' covariance; None if it is to be worked with by products.
    root: Array | None = None

    @classmethod
    def of(
        cls, operators: tuple[Rows, ...], coordinates: Any, beliefs: Sequence[Belief], pooled: int
    ) -> "NormalApproximation":
        """From the rows' beliefs, and last the unknowns'."""
        *rows, (cavity, tilted) = beliefs
        shared = type(tilted)(*(pool(part, pooled) for part in tilted))
        # As in the iteration, a site stays barely positive.
        size = tilted.mean**2 + tilted.variance
        precision = xp.maximum(
            Belief(cavity, shared).site_precision(), 1e-4 / (size + average(size))
        )
        extra = xp.maximum(shared.variance - cavity.variance / (1 + cavity.variance * precision), 0)
        return cls(
            operators, coordinates, tuple(row.site_precision() for row in rows), precision, extra
        )

    def factored(self) -> "NormalApproximation":
        blanks = tuple(Gaussian(0 * part, 0 * part) for part in self.of_rows)
        start = Gaussian(0 * self.of_unknowns, 1 / self.of_unknowns)
        exact = Exact.start(self.operators, blanks, Terms(Anything(), start))
        pairs = zip(exact.rows, self.of_rows, strict=True)
        exact = exact.replace(rows=tuple(sites._replace(precision=part) for sites, part in pairs))
        # The second factorisation is of a matrix that the first has whitened.
        rough = lax.stop_gradient(exact.solve()[1].root)
        return self.replace(root=exact.replace(root=rough).anchored().solve()[1].root)

    def joint_root(self) -> Array:
        assert self.root is not None
        columns = jnp.hstack([self.root, jnp.diag(root(self.extra))])
        return jax.vmap(self.joint, 1, 1)(columns)

    def joint(self, unknowns: Array) -> Array:
        """What ``unknowns`` add to the signal, and then to the offset."""
        return xp.append(self.coordinates.change(unknowns), self.coordinates.offset(unknowns))

    def covariance(self) -> Array:
        columns = self.joint_root()
        return dot(columns, columns.T)

    def draw(self, key: Array) -> Array:
        """Less the mean."""
        *keys, for_own, for_extra = jax.random.split(key, len(self.of_rows) + 2)
        extra = _scatter(for_extra, self.extra)
        if self.root is not None:
            normal = jax.random.normal(for_own, extra.shape, extra.dtype)
            return self.joint(dot(self.root, normal) + extra)
        # The mean that sites would give whose centres were drawn from themselves.
        blocks = zip(self.operators, keys, self.of_rows, strict=True)
        pulls = (B.rmatvec(_scatter(key, precision)) for B, key, precision in blocks)
        product, scale = _scaled_product(self.operators, self.of_rows, self.of_unknowns)
        force = scale * sum(pulls, _scatter(for_own, self.of_unknowns))
        allowed = _TOLERANCE**2 * totals(force**2)[0]
        solution, _ = conjugate_gradients(product, force, lambda _: allowed, None, _MOST_STEPS)
        return self.joint(scale * solution + extra)

    def log_volume(self) -> Array:
        """Half the log determinant of the unknowns' covariance."""
        if self.root is not None:
            return jnp.log(jnp.abs(jnp.diag(self.root))).sum()
        product, scale = _scaled_product(self.operators, self.of_rows, self.of_unknowns)
        return totals(jnp.log(scale))[0] - log_determinant(product, scale) / 2


@jit_on_any_mesh(keep=16)
def redrawn_variance(normal: NormalApproximation, stated: Array) -> Array:
    """The signal's variances from many draws, if a few refute one that is ``stated``; else NaN."""

    def is_refuted(squares: Array, count: Array) -> Array:
        return peaks(squares * reciprocal(stated + 1e-3 * average(stated)))[0] > _REFUTING * count

    def is_short(state: tuple[Array, Array]) -> Array:
        squares, count = state
        is_tested = count == _FEW_DRAWS
        return jnp.where(is_tested, is_refuted(squares, count), count < _MANY_DRAWS)

    def add(state: tuple[Array, Array]) -> tuple[Array, Array]:
        squares, count = state
        draw = normal.draw(jax.random.fold_in(own_key(), count.astype(jnp.int32)))[:-1]
        return squares + draw**2, count + 1

    squares, count = repeat_while(
        is_short, add, (jnp.zeros_like(stated), jnp.zeros_like(stated[0]))
    )
    return jnp.where(count > _FEW_DRAWS, squares / count, jnp.nan)


def least_squares(B: Rows, weights: Array, values: Array) -> Array:
    """A weighted fit to ``values``, good to a small share of the chi-square that it leaves."""
    product, scale = _scaled_product([B], [weights], 0)
    (total,) = totals(weights * values**2)

    def allowed(explained: Array) -> Array:
        return 0.01 * xp.maximum(total - explained, 1)

    return scale * conjugate_gradients(product, scale * B.rmatvec(weights * values), allowed)[0]


def _scaled_product(
    operators: Sequence[Rows], of_rows: Sequence[Array], of_unknowns: Any
) -> tuple[Product, Array]:
    pairs = zip(operators, of_rows, strict=True)
    scale = root(reciprocal(sum((B.squared().of_columns(part) for B, part in pairs), of_unknowns)))
    return precision_product(operators, of_rows, of_unknowns, scale), scale


def _scatter(key: Array, variance: Array) -> Array:
    return root(variance) * jax.random.normal(key, variance.shape, variance.dtype)
