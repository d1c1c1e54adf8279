"""Generalised approximate message passing: two products an iteration, right for i.i.d. matrices."""

from typing import ClassVar, Self

import jax.numpy as jnp
from jax import Array

from jorka._factors import Belief, Gaussian, Rows, Terms, blend
from jorka._inference.linear_step import LinearStep
from jorka._numerics import average, totals


class MessagePassing(LinearStep):
    lag: ClassVar[float] = 0.5
    A: Rows
    # The last tilted mean; and the damped mean, variance, score and cavity precision.
    latest: Array
    x: Array
    variance: Array
    score: Array
    precision: Array

    @classmethod
    def start(cls, operators: tuple[Rows, ...], rows: tuple[Gaussian, ...], terms: Terms) -> Self:
        (A,), x = operators, terms.start.mean
        return cls(A, x, x, terms.typical, jnp.zeros_like(A.squares), jnp.zeros((), A.dtype))

    def row_cavities(self) -> tuple[Gaussian, ...]:
        variance = self.variance * self.A.squares
        # The Onsager term takes each row's own influence back out of its prediction.
        return (Gaussian(self.A.matvec(self.latest) - variance * self.score, variance),)

    def with_rows(self, rows: tuple[Belief, ...], damping: Array) -> tuple[Gaussian, Self]:
        tilted = rows[0].tilted
        weighted = tilted.curvature * self.A.squares
        net, gross = totals(weighted, jnp.abs(weighted))
        # Outlier models can have negative curvature, and uninformative bits have none.
        precision = jnp.maximum(jnp.maximum(net, 0.2 * gross) / len(self.x), 1e-12)
        score = blend(self.score, tilted.score, damping)
        precision = blend(self.precision, precision, damping)
        variance = jnp.broadcast_to(1 / precision, self.x.shape)
        cavity = Gaussian(self.x + variance * self.A.rmatvec(score), variance)
        return cavity, self.replace(score=score, precision=precision)

    def with_prior(self, unknowns: Belief, damping: Array) -> Self:
        mean, variance, *_ = unknowns.tilted
        variance = blend(self.variance, average(variance), damping)
        return self.replace(latest=mean, x=blend(self.x, mean, damping), variance=variance)
