"""Means by conjugate gradients, and variances from the squared entries: products only.

The squares give each cavity's variance as if the entries had random signs. One factor for each
operator then corrects that, so that its rows fix the degrees of freedom that a probe counts.
"""

from typing import Any, Self

import jax
import jax.numpy as jnp
from jax import Array, lax

from jorka._jax.control import scan
from jorka._jax.keys import own_key, random_signs
from jorka._numerics.arithmetic import reciprocal, root, row_squares, totals
from jorka._recovery.beliefs import Factor, Gaussian, Verdict
from jorka._recovery.couplings.linear import (
    Product,
    conjugate_gradients,
    least_squares,
    precision_product,
)
from jorka._recovery.couplings.protocol import LEAST_RATIO
from jorka._recovery.couplings.sites import SiteCoupling
from jorka._recovery.units import Rows
from jorka.operators._squares import Squares, squares_of

# A solve's relative residual: a tenth of the sweeps' own default tolerance.
_TOLERANCE = 3e-3
# A probe of n entries has a relative error near sqrt(2 / n), so a short one is repeated.
_PROBED_ENTRIES, _MOST_PROBES = 1024, 8


class MatrixFree(SiteCoupling):
    squares: tuple[Squares, ...]
    # The last solution for each probe, from which the next starts.
    responses: Array

    @classmethod
    def start(
        cls,
        operators: tuple[Rows, ...],
        prior: Factor,
        belief: Gaussian,
        rows: tuple[Gaussian, ...],
    ) -> Self:
        squares = tuple(squares_of(B.A, B.gain, B.squares) for B in operators)
        shortest = min(len(belief.mean), *(B.shape[0] for B in operators))
        probes = len(operators) * min(-(-_PROBED_ENTRIES // shortest), _MOST_PROBES)
        responses = jnp.zeros((probes, len(belief.mean)), belief.mean.dtype)
        return cls(
            **cls.first_fields(operators, prior, belief, rows), squares=squares, responses=responses
        )

    def pools_rows(self, block: int) -> bool:
        """Equal sites keep a transform's rows orthogonal, and so its solves short."""
        return not self.squares[block].is_exact

    def least_ratio(self, ratios: Array, used: Array) -> Any:
        """A few sites far stiffer than the rest would each cost the solves a step."""
        total, count = totals(ratios * used, used)
        return jnp.maximum(0.1 * total * reciprocal(count), LEAST_RATIO / 100)

    def pools_unknowns(self, prior: Factor) -> int:
        everything = self.pools_rows(0) and len(self.rows) == 1 and not prior.steady
        return self.pooled or (len(self.variance) if everything else 0)

    def solves_twice(self, prior: Factor) -> bool:
        return bool(self.pooled) or self._is_diagonal

    def solve(self) -> tuple[Array, Self]:
        precision, from_rows = self.for_variances.precision, self._from_rows()
        local = 1 / (precision + from_rows)
        guesses = [*map(_row_cavity, self.squares, self._weights, [local] * len(self.rows))]
        guesses.append(1 / jnp.maximum(from_rows, LEAST_RATIO / 2 * precision))
        if self._is_diagonal:
            change, responses = self.force() / (self.unknowns.precision + from_rows), self.responses
            free, fixed = totals(precision * local, from_rows * local)
            counts = [(fixed, free), (free, fixed)]
        else:
            change, responses, counts = self._probed(jnp.sqrt(local))
        *rows, variance = map(_calibrated, guesses, [*self._weights, precision], counts)
        return change, self.replace(
            row_variances=tuple(rows), variance=variance, responses=responses
        )

    def regress(self, values: Array, verdict: Verdict) -> tuple[Array, Array]:
        scale, weights = lax.rsqrt(self.unknowns.precision + self._from_rows()), self._weights[0]
        target = scale * self.operators[0].rmatvec(weights * values)
        (total,) = totals(weights * values**2)
        return scale * least_squares(self._product(scale), target, total), weights

    @property
    def _weights(self) -> list[Array]:
        return [sites.precision for sites in self.rows]

    @property
    def _is_diagonal(self) -> bool:
        return len(self.rows) == 1 and self.operators[0].A.is_unitary and self.pools_rows(0)

    def _from_rows(self) -> Array:
        pairs = zip(self.squares, self._weights, strict=True)
        return jax.tree.reduce(jnp.add, [squares.of_columns(w) for squares, w in pairs])

    def _product(self, scale: Array, stiffness: Any = 1) -> Product:
        rows = [sites.precision for sites in self.rows]
        return precision_product(self.operators, rows, stiffness * self.unknowns.precision, scale)

    def _probed(self, scale: Array) -> tuple[Array, Array, list[tuple[Array, Array]]]:
        """The change, and for each set of sites the degrees of freedom it fixes and leaves."""
        weights = [*self._weights, self.for_variances.precision]
        adjoints = [*(B.rmatvec for B in self.operators), lambda x: x]
        sizes, d = [len(part) for part in weights], len(scale)
        # The counts add up to d. A probe is least exact for the largest set, which gets the rest.
        largest = max(range(len(sizes)), key=lambda i: (sizes[i], i == 1 < len(self.rows), -i))
        probed = [i for i in range(len(sizes)) if i != largest]
        repeats = len(self.responses) // len(probed)

        def probes(i: int) -> Array:
            signs = random_signs(own_key(), (repeats, sizes[i]), scale.dtype)
            return lax.map(adjoints[i], root(weights[i])[None] * signs)

        targets = jnp.concatenate([self.force()[None], *map(probes, probed)]) * scale[None]
        guesses = jnp.concatenate([targets[:1], self.responses])
        squares = row_squares(targets)
        # The mean's residual must also be small beside the error bars.
        for_mean = jnp.clip(1e-4 * d, 1e-10 * squares[0], _TOLERANCE**2 * squares[0])
        tolerances = (_TOLERANCE**2 * squares).at[0].set(for_mean)
        for_probes = 1 if self.stiffness is None else self.stiffness
        stiffness = jnp.ones_like(tolerances).at[1:].set(for_probes)
        solutions, residuals = lax.map(
            lambda job: conjugate_gradients(
                self._product(scale, job[0]), job[1], job[2], lambda _: job[3]
            ),
            (stiffness, targets, guesses, tolerances),
        )
        # This form's error is of second order in that of the solution.
        fixed = totals(*(solutions * (targets + residuals) / repeats)[1:].reshape(len(probed), -1))
        counts: dict[int, Any] = {
            i: (count, sizes[i] - count) for i, count in zip(probed, fixed, strict=True)
        }
        counts[largest] = d - sum(fixed), sizes[largest] - d + sum(fixed)
        return scale * solutions[0], solutions[1:], [counts[i] for i in range(len(sizes))]


def _row_cavity(squares: Squares, weights: Array, variance: Array) -> Array:
    spread = squares.of_rows(variance)
    # Each of a row's entries is known partly from that row itself.
    return spread / jnp.maximum(1 - weights * spread * squares.inverse_counts, LEAST_RATIO / 2)


def _calibrated(variance: Array, precision: Array, counts: tuple[Array, Array]) -> Array:
    """The multiple of a cavity ``variance`` at which these sites fix and leave ``counts``."""
    least = 1e-7 * len(variance)
    wanted = jnp.log(jnp.maximum(counts[0], 1e-6 * least) / jnp.maximum(counts[1], least))

    def newton(log_gain: Array, _: None) -> tuple[Array, None]:
        odds = jnp.exp(log_gain) * variance * precision
        left = 1 / (1 + odds)
        fixed, free, slope = totals(odds * left, left, odds * left**2)
        fixed, free = jnp.maximum(fixed, 1e-6 * least), jnp.maximum(free, least)
        slope = jnp.maximum(slope / fixed + slope / free, 0.25)
        return jnp.clip(log_gain + (wanted - jnp.log(fixed / free)) / slope, -7, 14), None

    return jnp.exp(scan(newton, jnp.zeros((), variance.dtype), length=4)[0]) * variance
