"""Fits of a few symbols, which list candidates and weigh each by its exact likelihood.

Expectation propagation settles on one peak of such a posterior, and cannot see the others. So here
it only proposes the candidates.
"""

import math
from typing import Any, Self

import jax
import jax.numpy as jnp
from jax import Array, lax

from jorka._factors import Belief, Factor, Gaussian, Joined, Likelihood, Rows, Tilted
from jorka._factors.moments import times_normal
from jorka._inference.candidates import Candidates, beam_search, neighbours, pairs_of, values_of
from jorka._inference.listed import ListedApproximation
from jorka._inference.loop import ExpectationPropagation, State
from jorka._inference.stopping import StoppingRule
from jorka._jax import constant, scan, xp
from jorka._jax.types import Flag, Scalar
from jorka._numerics import dot, inverse_factor, root, row_squares, totals
from jorka._recover.fit import Finished, Fit, Job
from jorka._recover.frame import Frame
from jorka._recover.model import Model
from jorka._recover.propagation import Propagation
from jorka._systems.system import System
from jorka.priors._discrete import Discrete

# Beyond so many bits in all, a list costs a hundred times the iteration and gains little on it.
_MOST_BITS = 64
# For each symbol of the alphabet and each entry, as each entry adds to the error of sampling.
_CANDIDATES, _MOST_CANDIDATES = 8, 2**12
# To weigh so many measurements of candidates costs no more than to search for a few.
_CHEAP = 2**17
# The measurements of as many candidates as are weighed together, which fit in the cache.
_AT_ONCE = 2**15
# A proposal need not be as exact as an answer.
_LOOSER = 8
# The correlation from which two columns may trade their symbols.
_ALIKE = 0.6
# A decision stands if it has this chance among its neighbours, and no measurement is so many
# standard deviations against it.
_LIKELY, _SURPRISING = 0.65, 3.5
# A rival that differs in two entries nearly always joins two of so many likeliest neighbours.
_DOUBTFUL = 6


def is_listed(system: System, model: Model) -> bool:
    if not isinstance(model.prior, Discrete):
        return False
    size = len(model.prior.values)
    return 1 < size <= _MOST_CANDIDATES and system.unknowns * math.log2(size) <= _MOST_BITS


def has_rows_to_decide(n: Scalar, d: int) -> Flag:
    """Whether a rival that differs in two entries has 14 bits against it, so that it is rare.

    For signs, it is at an angle of about ``sqrt(8 / d)``.
    """
    return n >= 16 * d**0.5


def has_near_rivals(A: Rows, prior: Any) -> Array:
    """Whether rivals are neighbours: the symbols are evenly on a ring, and no columns are alike."""
    sizes, matrix = abs(prior.values), A.to_dense()
    gaps = xp.diff(xp.sort(xp.angle(prior.values))) * (len(sizes) / (2 * math.pi))
    is_ring = (sizes.min() > 0.99 * sizes.max()) & (abs(gaps - 1) < 0.1).all()
    gram = dot(matrix.T, matrix)
    squares = xp.diag(gram)
    is_alike = gram**2 >= _ALIKE**2 * squares[:, None] * squares[None]
    # Each column is like itself.
    (pairs,) = totals(is_alike.ravel().astype(A.dtype))
    return (pairs <= len(squares)) & is_ring


class _Weighing(Job):
    """``Fit.unknowns`` holds the offset, the approximation and the symbols' probabilities."""

    retries = False

    @staticmethod
    def algorithm_for(
        frame: Frame, prior: Discrete, likelihood: Likelihood, rule: StoppingRule, method: str
    ) -> ExpectationPropagation:
        rule = rule.replace(tol=_LOOSER * rule.tol, fewest_steps=2)
        return Propagation.algorithm_for(frame, prior, likelihood, rule, method)

    @staticmethod
    def finish(fit: Fit, frame: Frame, model: Model, with_posterior: bool) -> Finished:
        offset, approximation, probabilities = fit.unknowns
        return Finished(fit.signal, offset, {}, approximation, probabilities)

    @property
    def points(self) -> Array:
        assert isinstance(self.prior, Discrete)
        return self.prior._points(self.setting)

    def log_likelihoods(self, state: State, unknowns: Array, blur: Scalar = 0.0) -> Array:
        """``blur`` is a variance that is added to each measurement."""
        B, likelihood = self.algorithm.operators[0], state.row_factors[0]
        blurs = blur + jnp.zeros_like(B.squares)

        def of(x: Array) -> Array:
            informed = likelihood.informed(Belief.untilted(Gaussian(x, jnp.zeros_like(x))))
            return informed.log_evidence(Gaussian(B.matvec(x), blurs))

        # A power of two divides most lists, and a remainder would be compiled apart.
        together = 2 ** max(_AT_ONCE // B.shape[0], 2).bit_length() // 2
        if together >= len(unknowns):
            return jax.vmap(of)(unknowns)
        return lax.map(of, unknowns, batch_size=together)

    def weighed(
        self, state: State, candidates: Candidates, unknowns: Array, logs: Array
    ) -> tuple[Fit, Array]:
        """The fit and the weights, from the candidates' log-likelihoods."""
        B, likelihood = self.algorithm.operators[0], state.row_factors[0]
        count, logs = self.coordinates.count, logs + candidates.boosts
        weights = jax.nn.softmax(logs)
        mean = dot(weights, unknowns)
        columns = (unknowns - mean[None]).T * root(weights)[None]
        variance = row_squares(columns)
        likelihood = likelihood.informed(Belief.untilted(Gaussian(mean, variance)))
        measured = Gaussian(B.matvec(mean), B.squares * variance.mean())
        if self.learns_noise:
            # The symbols leave less to be taken for noise than a normal signal did.
            likelihood, _ = scan(
                lambda last, _: (last.tilt(measured)[1], None), likelihood, length=8
            )
        state = state._replace(rows=(_rows(likelihood, measured),), row_factors=(likelihood,))
        approximation = probabilities = evidence = None
        if self.with_posterior:
            size, symbols = len(self.points), candidates.symbols
            joint = jnp.pad(columns, ((0, count + 1 - len(mean)), (0, 0)))
            approximation = ListedApproximation(dot(joint, joint.T))
            is_sent = jax.nn.one_hot(symbols.T, size, dtype=weights.dtype, axis=1)
            probabilities = dot(is_sent, weights)
            if self.learns_noise:
                logs = self.log_likelihoods(state, unknowns) + candidates.boosts
            evidence = jax.nn.logsumexp(logs) - symbols.shape[1] * math.log(size)
        signal = Gaussian(mean[:count], variance[:count])
        found = self.coordinates.offset(mean), approximation, probabilities
        return self.fit_of(state, signal, columns[:count], found, evidence, None), weights


class Deciding(_Weighing):
    """The decision of message passing, and its neighbours. It is settled only if it stands."""

    quick_steps = 12

    def read(self, state: State) -> Fit:
        candidates = neighbours(*constant((state.unknowns.tilted.mean, self.points)))
        logs = self.log_likelihoods(state, values_of(candidates.symbols, self.points))
        n, d = self.algorithm.operators[0].shape
        if len(logs) > 2 and not has_rows_to_decide(n / 2, d):
            pairs = pairs_of(candidates, constant(logs), _DOUBTFUL)
            theirs = self.log_likelihoods(state, values_of(pairs.symbols, self.points))
            both = (candidates, logs), (pairs, theirs)
            candidates, logs = jax.tree.map(lambda *parts: jnp.concatenate(parts), *both)
        unknowns = values_of(candidates.symbols, self.points)
        fit, weights = self.weighed(state, candidates, unknowns, logs)
        _, _, score, curvature = fit.rows[0].tilted
        (against,) = totals((score**2 > _SURPRISING**2 * abs(curvature)).astype(score.dtype))
        stands = (weights[0] > _LIKELY) & (against == 0)
        return fit._replace(change=jnp.where(stands, fit.change, 2))


class Listing(_Weighing):
    """A beam search, from the posterior under the normal prior that has the alphabet's moments."""

    @staticmethod
    def algorithm_for(
        frame: Frame, prior: Discrete, likelihood: Likelihood, rule: StoppingRule, method: str
    ) -> ExpectationPropagation:
        algorithm = _Weighing.algorithm_for(frame, prior, likelihood, rule, method)
        terms, normal = algorithm.terms, _Relaxed(prior._moments_in(frame.setting))
        factor = terms.factor.replace(main=normal) if isinstance(terms.factor, Joined) else normal
        return algorithm.replace(terms=terms.replace(factor=factor, steady=True))

    def read(self, state: State) -> Fit:
        (mean, _), columns = state.linear.posterior(state.unknowns.tilted)
        assert columns is not None
        covariance, count = dot(columns, columns.T), self.coordinates.count
        normal = getattr(state.prior, "main", state.prior).moments  # type: ignore[union-attr]
        proposal = constant((mean[:count], covariance[:count, :count], normal, self.points))
        candidates = beam_search(*proposal, self.width())
        unknowns = values_of(candidates.symbols, self.points)
        if count < len(mean):
            # Each candidate gets the offset that suits it.
            last = inverse_factor(covariance)[-1]
            offsets = mean[-1] - dot(unknowns - mean[None, :-1], last[:-1]) / last[-1]
            unknowns = jnp.column_stack([unknowns, offsets])
        # Noise that is too weak to be learned may still be as large as what the fit leaves open.
        blur = state.rows[0].tilted.variance if self.learns_noise else 0.0
        logs = self.log_likelihoods(state, unknowns, blur)
        return self.weighed(state, candidates, unknowns, logs)[0]

    def width(self) -> int:
        size, parts = self.points.shape
        entries = self.coordinates.count // parts
        if size**entries * self.algorithm.operators[0].shape[0] <= _CHEAP:
            return int(size**entries)
        return min(_CANDIDATES * size * max(entries, _CANDIDATES), _MOST_CANDIDATES)


class _Relaxed(Factor):
    moments: Gaussian

    def tilt(self, cavity: Gaussian) -> tuple[Tilted, Self]:
        return times_normal(cavity, *self.moments), self


def _rows(likelihood: Likelihood, posterior: Gaussian) -> Belief:
    """To first order, each measurement's cavity is its posterior less the pull of its own bits."""
    tilted, _ = likelihood.tilt(posterior)
    cavity = Gaussian(posterior.mean - posterior.variance * tilted.score, posterior.variance)
    return Belief(cavity, tilted)
