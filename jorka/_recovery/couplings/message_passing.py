"""Generalised approximate message passing: two products a sweep, right for i.i.d. matrices."""

from typing import Self

import jax.numpy as jnp
from jax import Array

from jorka._core.numerics import totals
from jorka._recovery.beliefs import Coupling, Gaussian, Verdict, average, blend
from jorka._recovery.units import Normalised


class MessagePassing(Coupling):
    A: Normalised
    score: Array
    precision: Array
    x: Array
    variance: Array

    @classmethod
    def start(cls, A: Normalised, pooled_prior: bool) -> Self:
        n, d = A.A.shape
        one = jnp.ones((), A.dtype)
        return cls(A, jnp.zeros(n, A.dtype), 0 * one, jnp.zeros(d, A.dtype), one)

    def to_signal(
        self, cavity: Gaussian, verdict: Verdict, damping: Array
    ) -> tuple[Gaussian, Self]:
        weighted = verdict.curvature * self.A.row_squares
        net, gross = totals(weighted, jnp.abs(weighted))
        # Outlier models can have negative curvature, and uninformative bits have none.
        precision = jnp.maximum(jnp.maximum(net, 0.2 * gross) / len(self.x), 1e-12)
        score = blend(self.score, verdict.score, damping)
        precision = blend(self.precision, precision, damping)
        seen = Gaussian(self.x + self.A.rmatvec(score) / precision, 1 / precision)
        return seen, self.replace(score=score, precision=precision)

    def to_rows(self, cavity: Gaussian, signal: Gaussian, damping: Array) -> tuple[Gaussian, Self]:
        variance = blend(self.variance, average(signal.variance), damping)
        spread = variance * self.A.row_squares
        # The Onsager term takes each row's own influence back out of its prediction.
        predicted = Gaussian(self.A.matvec(signal.mean) - spread * self.score, spread)
        return predicted, self.replace(x=blend(self.x, signal.mean, damping), variance=variance)
