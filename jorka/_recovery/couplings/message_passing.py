"""Generalised approximate message passing: two products a sweep, right for i.i.d. matrices."""

from typing import ClassVar, Self

import jax.numpy as jnp
from jax import Array, lax

from jorka._numerics.arithmetic import totals
from jorka._recovery.beliefs import Factor, Gaussian, Verdict, average, blend
from jorka._recovery.couplings.linear import least_squares
from jorka._recovery.couplings.protocol import Coupling
from jorka._recovery.units import Rows


class MessagePassing(Coupling):
    creep: ClassVar[float] = 0.5
    A: Rows
    score: Array
    precision: Array
    x: Array
    variance: Array

    @classmethod
    def start(
        cls,
        operators: tuple[Rows, ...],
        prior: Factor,
        belief: Gaussian,
        rows: tuple[Gaussian, ...],
    ) -> Self:
        (A,) = operators
        blank = jnp.zeros_like(A.squares)
        return cls(A, blank, jnp.zeros((), A.dtype), belief.mean, average(belief.variance))

    def to_unknowns(
        self, cavities: tuple[Gaussian, ...], verdicts: tuple[Verdict, ...], damping: Array
    ) -> tuple[Gaussian, Self]:
        (verdict,) = verdicts
        weighted = verdict.curvature * self.A.squares
        net, gross = totals(weighted, jnp.abs(weighted))
        # Outlier models can have negative curvature, and uninformative bits have none.
        precision = jnp.maximum(jnp.maximum(net, 0.2 * gross) / len(self.x), 1e-12)
        score = blend(self.score, verdict.score, damping)
        precision = blend(self.precision, precision, damping)
        mean = self.x + self.A.rmatvec(score) / precision
        seen = Gaussian(mean, jnp.broadcast_to(1 / precision, mean.shape))
        return seen, self.replace(score=score, precision=precision)

    def to_rows(
        self, cavity: Gaussian, verdict: Verdict, prior: Factor, damping: Array
    ) -> tuple[tuple[Gaussian, ...], Self]:
        variance = blend(self.variance, average(verdict.variance), damping)
        spread = variance * self.A.squares
        # The Onsager term takes each row's own influence back out of its prediction.
        predicted = Gaussian(self.A.matvec(verdict.mean) - spread * self.score, spread)
        return (predicted,), self.replace(x=blend(self.x, verdict.mean, damping), variance=variance)

    def row_variance(self) -> Array:
        return self.variance

    def regress(self, values: Array, verdict: Verdict) -> tuple[Array, Array]:
        A, weights = self.A, jnp.abs(verdict.curvature)
        prior = 1 / (average(self.x**2) + self.variance)
        scale = lax.rsqrt(prior + self.precision)

        def product(x: Array) -> Array:
            return (A.rmatvec(weights * A.matvec(x)) + prior * x) * scale**2

        target, (total,) = scale * A.rmatvec(weights * values), totals(weights * values**2)
        return scale * least_squares(product, target, total), weights
