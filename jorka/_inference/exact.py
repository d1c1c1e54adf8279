"""The full covariance, by a Cholesky factorisation each iteration: right for any matrix.

Each iteration factors the precision in the coordinates that whitened the last one. There it is near
the identity, so float32 serves for condition numbers whose square it could not hold.
"""

from collections.abc import Callable
from typing import Any, Self

import jax
import jax.numpy as jnp
from jax import Array, lax

from jorka._factors import Belief, Gaussian, Rows, Terms, Tilted
from jorka._inference.sites import Sites, SiteStep, without_site
from jorka._jax import constant, scan
from jorka._numerics import dot, inverse_factor, row_squares, totals
from jorka.operators._dense import Dense

# Products taken together, so that an operator never has its whole n x d image in memory.
_COLUMNS_AT_ONCE = 16
# The rounding error of the precision that one step adds, as a share of the precision before it.
_MOST_GROWTH = 0.003


class Exact(SiteStep):
    # The covariance is root @ root.T.
    root: Array
    # Each dense operator times the root.
    images: tuple[Array | None, ...]

    @classmethod
    def start(
        cls, operators: tuple[Rows, ...], rows: tuple[Gaussian, ...], terms: Terms, *own: Any
    ) -> Self:
        operators = tuple(B.dense_if_small() for B in operators)
        root = jnp.eye(len(terms.start.mean), dtype=terms.start.mean.dtype)
        images = tuple(B.to_dense() if isinstance(B.A, Dense) else None for B in operators)
        return super().start(operators, rows, terms, root, images)

    def careful_if(self, is_careful: Array) -> Self:
        # A softer site for the means takes a second factorisation, which only denoisers need.
        return self if self.stiffest is None else super().careful_if(is_careful)

    def refitted(self, rows: tuple[Belief, ...], damping: Array) -> Self:
        """Precise rows are let in by stages, or they would drown the directions that they miss."""
        cavity, before = self.row_variances[0], self.rows[0].precision
        (growth,) = totals(self.row_precision(0, rows[0]) * (cavity / (1 + before * cavity)))
        most = _MOST_GROWTH * len(self.root) ** 0.5 / float(jnp.finfo(growth.dtype).eps)
        return super().refitted(rows, damping * most / jnp.maximum(constant(growth), most))

    def solve(self) -> tuple[Array, Self]:
        own, force = _quadratic(self.unknowns, self.root)
        precision = self.stiffness * own
        for B, sites, image in zip(self.operators, self.rows, self.images, strict=True):
            gram, pull = self._by_products(B, sites) if image is None else _quadratic(sites, image)
            precision, force = precision + gram, force + pull
        inverse = inverse_factor(precision)
        root = dot(self.root, inverse.T)
        change = dot(root, dot(inverse, force))
        if self.stiffest is not None:
            for_means = inverse_factor(precision + (1 - self.stiffness) * own)
            change = dot(self.root, dot(dot(for_means, force), for_means))
        images = self._images_of(root)
        marginals = (
            summed_squares(B.matvec, root, B.squares) if image is None else row_squares(image)
            for B, image in zip(self.operators, images, strict=True)
        )
        of_rows = tuple(map(without_site, marginals, (sites.precision for sites in self.rows)))
        variance = without_site(row_squares(root), self.prior_precision)
        return change, self.replace(
            root=root, images=images, row_variances=of_rows, variance=variance
        )

    def posterior(self, tilted: Tilted) -> tuple[Gaussian, Array]:
        return super().posterior(tilted)[0], self.root

    def anchored(self) -> Self:
        # The last root only sets the coordinates in which the next is found.
        root = lax.stop_gradient(self.root)
        return super().anchored().replace(root=root, images=self._images_of(root))

    def _images_of(self, root: Array) -> tuple[Array | None, ...]:
        pairs = zip(self.operators, self.images, strict=True)
        return tuple(None if Z is None else dot(B.A.to_dense(), root * B.gain) for B, Z in pairs)

    def _by_products(self, B: Rows, sites: Sites) -> tuple[Array, Array]:
        def column(direction: Array) -> Array:
            return dot(B.rmatvec(sites.precision * B.matvec(direction)), self.root)

        gram = lax.map(column, self.root.T, batch_size=_COLUMNS_AT_ONCE)
        return gram, dot(B.rmatvec(sites.pull), self.root)


def _quadratic(sites: Sites, image: Array) -> tuple[Array, Array]:
    """The sites' precision matrix and pull, in the coordinates that ``image`` acts on."""
    return dot(image.T * sites.precision[None], image), dot(sites.pull, image)


def summed_squares(product: Callable[[Array], Array], root: Array, like: Array) -> Array:
    """The squared row norms of a matrix times ``root``, a few of its columns at a time."""

    def add(total: Array, columns: Array) -> tuple[Array, None]:
        return total + (jax.vmap(product)(columns) ** 2).sum(0), None

    padded = jnp.pad(root.T, ((0, -root.shape[1] % _COLUMNS_AT_ONCE), (0, 0)))
    return scan(add, jnp.zeros_like(like), padded.reshape(-1, _COLUMNS_AT_ONCE, len(root)))[0]
