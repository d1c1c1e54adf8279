"""Means by conjugate gradients, and variances from the squared entries: products only.

The squares give each cavity's variance as if the entries had random signs. One factor for each
operator then corrects that, so that its rows fix the degrees of freedom that a probe counts.
"""

from collections.abc import Sequence
from typing import Any, Self

import jax
import jax.numpy as jnp
from jax import Array, lax

from jorka._factors import LEAST_RATIO, Belief, Gaussian, Rows, Terms
from jorka._inference.sites import SiteStep
from jorka._jax import fixed_signs, scan
from jorka._numerics import Product, conjugate_gradients, reciprocal, root, row_squares, totals
from jorka.operators._squares import Squares

# A solve's relative residual: a tenth of the iteration's own default tolerance.
_TOLERANCE = 3e-3
# A probe of n entries has a relative error near sqrt(2 / n), so a short one is repeated.
_PROBED_ENTRIES, _MOST_PROBES = 1024, 8


class MatrixFree(SiteStep):
    squares: tuple[Squares, ...]
    # The last solution for each probe, from which the next starts.
    responses: Array

    @classmethod
    def start(
        cls, operators: tuple[Rows, ...], rows: tuple[Gaussian, ...], terms: Terms, *own: Any
    ) -> Self:
        mean = terms.start.mean
        shortest = min(len(mean), *(B.shape[0] for B in operators))
        probes = len(operators) * min(-(-_PROBED_ENTRIES // shortest), _MOST_PROBES)
        squares = tuple(B.squared() for B in operators)
        return super().start(
            operators, rows, terms, squares, jnp.zeros((probes, len(mean)), mean.dtype)
        )

    @property
    def shared_sites(self) -> int:
        everything = len(self.rows) == 1 and not (self.squares[0].is_exact or self.steady)
        return self.pooled or (len(self.variance) if everything else 0)

    @property
    def solves_twice(self) -> bool:
        return bool(self.pooled)

    def row_precision(self, block: int, belief: Belief) -> Array:
        squares = self.operators[block].squares
        used = (squares > 0).astype(squares.dtype)
        ratio, curvature, count = totals(
            belief.ratio * used, belief.tilted.curvature * squares, used
        )
        if self.squares[block].is_exact:
            # A few sites far stiffer than the rest would each cost the solves a step.
            least = jnp.maximum(0.1 * ratio * reciprocal(count), LEAST_RATIO / 100)
            return used * belief.site_precision(least)
        # Equal sites keep a transform's rows orthogonal, and so its solves short.
        ratio = jnp.maximum(ratio, LEAST_RATIO / 100 * count)
        return jnp.maximum(curvature, 0) * reciprocal(ratio) * reciprocal(squares)

    def solve(self) -> tuple[Array, Self]:
        precision, weights = self.prior_precision, [sites.precision for sites in self.rows]
        pairs = list(zip(self.squares, weights, strict=True))
        from_rows = jax.tree.reduce(jnp.add, [squares.of_columns(w) for squares, w in pairs])
        local = 1 / (precision + from_rows)
        guesses = [_row_cavity(squares, w, local) for squares, w in pairs]
        guesses.append(1 / jnp.maximum(from_rows, LEAST_RATIO / 2 * precision))
        change, responses, counts = self._probed([*weights, precision], jnp.sqrt(local))
        *rows, variance = map(_calibrated, guesses, [*weights, precision], counts)
        return change, self.replace(
            row_variances=tuple(rows), variance=variance, responses=responses
        )

    def _probed(self, weights: list[Array], scale: Array) -> tuple[Array, Array, list[Any]]:
        """The change, and for each set of sites the degrees of freedom it fixes and leaves."""
        adjoints = [*(B.rmatvec for B in self.operators), lambda x: x]
        sizes, d = [len(part) for part in weights], len(scale)
        # The counts add up to d. A probe is least exact for the largest set, which gets the rest.
        largest = max(range(len(sizes)), key=lambda i: (sizes[i], i == 1 < len(self.rows), -i))
        probed = [i for i in range(len(sizes)) if i != largest]
        repeats = len(self.responses) // len(probed)

        def probes(i: int) -> Array:
            signs = fixed_signs((repeats, sizes[i]), scale.dtype)
            return lax.map(adjoints[i], root(weights[i])[None] * signs)

        def solved(job: Any) -> tuple[Array, Array]:
            stiffness, target, guess, tolerance = job
            own = stiffness * self.unknowns.precision
            product = precision_product(self.operators, weights[:-1], own, scale)
            return conjugate_gradients(product, target, lambda _: tolerance, guess)

        pulls = (B.rmatvec(sites.pull) for B, sites in zip(self.operators, self.rows, strict=True))
        force = sum(pulls, self.unknowns.pull)
        targets = jnp.concatenate([force[None], *map(probes, probed)]) * scale[None]
        guesses, squares = jnp.concatenate([targets[:1], self.responses]), row_squares(targets)
        # The mean's residual must also be small beside the error bars.
        for_mean = jnp.clip(1e-4 * d, 1e-10 * squares[0], _TOLERANCE**2 * squares[0])
        tolerances = (_TOLERANCE**2 * squares).at[0].set(for_mean)
        stiffness = jnp.ones_like(tolerances).at[1:].set(self.stiffness)
        solutions, residuals = lax.map(solved, (stiffness, targets, guesses, tolerances))
        # This form's error is of second order in that of the solution.
        fixed = totals(*(solutions * (targets + residuals) / repeats)[1:].reshape(len(probed), -1))
        counts: Any = {i: (count, sizes[i] - count) for i, count in zip(probed, fixed, strict=True)}
        rest: Any = d - sum(fixed)
        counts[largest] = rest, sizes[largest] - d + sum(fixed)
        return scale * solutions[0], solutions[1:], [counts[i] for i in range(len(sizes))]


def precision_product(
    operators: Sequence[Rows], of_rows: Sequence[Array], of_unknowns: Array | float, scale: Array
) -> Product:
    """That of the sites' precision matrix, scaled on both sides to a diagonal near 1."""

    def product(z: Array) -> Array:
        x = scale * z
        pairs = zip(operators, of_rows, strict=True)
        return scale * sum((B.rmatvec(part * B.matvec(x)) for B, part in pairs), of_unknowns * x)

    return product


def _row_cavity(squares: Squares, weights: Array, variance: Array) -> Array:
    total = squares.of_rows(variance)
    # Each of a row's entries is known partly from that row itself.
    return total / jnp.maximum(1 - weights * total * squares.inverse_counts, LEAST_RATIO / 2)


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
