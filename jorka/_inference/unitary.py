"""A unitary operator whose rows share one site precision: VAMP (Rangan, Schniter and Fletcher)."""

from typing import Self

import jax.numpy as jnp
from jax import Array

from jorka._factors import LEAST_RATIO, Belief, Gaussian
from jorka._inference.sites import SiteStep
from jorka._numerics import totals


class Unitary(SiteStep):
    """The precision matrix is diagonal, so an iteration takes two products and no solve."""

    # What the rows pull the unknowns with.
    force: Array | None = None

    @property
    def shared_sites(self) -> int:
        return self.pooled or (0 if self.steady else len(self.variance))

    @property
    def solves_twice(self) -> bool:
        return True

    def row_precision(self, block: int, belief: Belief) -> Array:
        ratio, curvature = totals(belief.ratio, belief.tilted.curvature)
        precision = jnp.maximum(curvature, 0) / jnp.maximum(
            ratio, LEAST_RATIO / 100 * len(self.variance)
        )
        return jnp.broadcast_to(precision, self.variance.shape)

    def with_rows(self, rows: tuple[Belief, ...], damping: Array) -> tuple[Gaussian, Self]:
        refitted = self.refitted(rows, damping)
        (sites,), (B,) = refitted.rows, self.operators
        force, variance = B.rmatvec(sites.pull), 1 / jnp.maximum(sites.precision, 1e-12)
        cavity = Gaussian(self.unknowns.mean + variance * force, variance)
        return cavity, refitted.replace(force=force, variance=variance)

    def solve(self) -> tuple[Array, Self]:
        assert self.force is not None
        of_rows = self.rows[0].precision
        marginal = 1 / (self.prior_precision + of_rows)
        total, free = totals(marginal, marginal * self.prior_precision)
        change = (self.force + self.unknowns.pull) / (self.unknowns.precision + of_rows)
        variance = jnp.broadcast_to(total / free, marginal.shape)
        return change, self.replace(row_variances=(variance,), force=None)
