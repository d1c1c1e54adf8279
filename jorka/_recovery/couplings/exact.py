"""The full covariance, by a Cholesky factorisation each sweep: right for any matrix.

Each sweep factors the precision in the coordinates that whitened the last one. There it is near
the identity, so float32 serves for condition numbers whose square it could not hold.
"""

from collections.abc import Callable
from typing import Self

import jax
import jax.numpy as jnp
from jax import Array, lax

from jorka._jax.control import scan
from jorka._numerics import arithmetic as numerics
from jorka._numerics.arithmetic import dot, row_squares
from jorka._numerics.lapack import inverse_factor
from jorka._recovery.beliefs import Factor, Gaussian, Quadratic, Verdict
from jorka._recovery.couplings.sites import SiteCoupling, Sites
from jorka._recovery.units import Rows
from jorka.operators._dense import Dense

# Products taken together, so that an operator never has its whole n x d image in memory.
_COLUMNS_AT_ONCE = 16
# Other operators are made dense up to this many entries.
_DENSE_ENTRIES = 2**24


class Exact(SiteCoupling):
    # The covariance is root @ root.T.
    root: Array
    # Each dense operator times the root.
    images: tuple[Array | None, ...]

    @classmethod
    def start(
        cls,
        operators: tuple[Rows, ...],
        prior: Factor,
        belief: Gaussian,
        rows: tuple[Gaussian, ...],
    ) -> Self:
        operators = tuple(map(dense_if_small, operators))
        root = jnp.eye(len(belief.mean), dtype=belief.mean.dtype)
        images = tuple(B.to_dense() if isinstance(B.A, Dense) else None for B in operators)
        return cls(**cls.first_fields(operators, prior, belief, rows), root=root, images=images)

    def solve(self) -> tuple[Array, Self]:
        blocks = list(zip(self.operators, self.rows, self.images, strict=True))
        own, force = _quadratic(self.unknowns, self.root)
        precision = own if self.stiffness is None else self.stiffness * own
        for B, sites, image in blocks:
            gram, pull = self._by_products(B, sites) if image is None else _quadratic(sites, image)
            precision, force = precision + gram, force + pull
        stacked = jnp.concatenate([self.root, force[None]])
        solved = dot(stacked, inverse_factor(precision).T)
        root, change = solved[:-1], dot(solved[:-1], solved[-1])
        if self.stiffness is not None:
            for_means = inverse_factor(precision + (1 - self.stiffness) * own)
            change = dot(self.root, dot(dot(for_means, force), for_means))
        images = self._images_of(root)
        row_variances = tuple(
            sites.without_own(
                summed_squares(B.matvec, root, B.squares) if image is None else row_squares(image)
            )
            for B, sites, image in zip(self.operators, self.rows, images, strict=True)
        )
        variance = self.for_variances.without_own(row_squares(root))
        return change, self.replace(
            root=root, images=images, row_variances=row_variances, variance=variance
        )

    def anchored(self) -> Self:
        # The last root only sets the coordinates in which the next is found.
        root = lax.stop_gradient(self.root)
        return super().anchored().replace(root=root, images=self._images_of(root))

    def _images_of(self, root: Array) -> tuple[Array | None, ...]:
        pairs = zip(self.operators, self.images, strict=True)
        return tuple(None if Z is None else dot(B.A.to_dense(), root * B.gain) for B, Z in pairs)

    def regress(self, values: Array, verdict: Verdict) -> tuple[Array, Array]:
        weights, image = self.rows[0].precision, self.images[0]
        if image is None:
            whitened = dot(self.operators[0].rmatvec(weights * values), self.root)
        else:
            whitened = dot(weights * values, image)
        return dot(self.root, whitened), weights

    def covariance_root(self) -> Array:
        return self.root

    def likelihood_terms(self) -> Quadratic | None:
        if self.images[0] is None:
            return None
        at_zero = self.rows[0].moved(-self.rows[0].mean)
        return Quadratic(*_quadratic(at_zero, self.operators[0].to_dense()))

    def _by_products(self, B: Rows, sites: Sites) -> tuple[Array, Array]:
        def column(direction: Array) -> Array:
            return dot(B.rmatvec(sites.precision * B.matvec(direction)), self.root)

        gram = lax.map(column, self.root.T, batch_size=_COLUMNS_AT_ONCE)
        return gram, dot(B.rmatvec(sites.pull), self.root)


def dense_if_small(B: Rows) -> Rows:
    return B.replace(A=Dense(B.A.to_dense())) if B.shape[0] * B.shape[1] <= _DENSE_ENTRIES else B


def _quadratic(sites: Sites, image: Array) -> tuple[Array, Array]:
    """The sites' precision matrix and pull, in the coordinates that ``image`` acts on."""
    weighted = image * numerics.root(sites.precision)[:, None]
    return dot(weighted.T, weighted), dot(sites.pull, image)


def summed_squares(product: Callable[[Array], Array], root: Array, like: Array) -> Array:
    """The squared row norms of a matrix times ``root``, a few of its columns at a time."""

    def add(total: Array, columns: Array) -> tuple[Array, None]:
        return total + (jax.vmap(product)(columns) ** 2).sum(0), None

    padded = jnp.pad(root.T, ((0, -root.shape[1] % _COLUMNS_AT_ONCE), (0, 0)))
    return scan(add, jnp.zeros_like(like), padded.reshape(-1, _COLUMNS_AT_ONCE, len(root)))[0]
