"""A fit by expectation propagation, which serves every prior."""

import math
from typing import Any

import jax
from jax import Array

from jorka._factors import Belief, Coordinates, Findings, Gaussian, Likelihood
from jorka._factors.moments import site_share
from jorka._inference.approximation import NormalApproximation, redrawn_variance
from jorka._inference.exact import Exact
from jorka._inference.loop import ExpectationPropagation, State
from jorka._inference.matrix_free import MatrixFree
from jorka._inference.message_passing import MessagePassing
from jorka._inference.stopping import StoppingRule
from jorka._inference.unitary import Unitary
from jorka._jax import constant, xp
from jorka._numerics import reciprocal, row_squares, totals
from jorka._recover.fit import Finished, Fit, Job
from jorka._recover.frame import Frame
from jorka._recover.model import Model


class Propagation(Job):
    @staticmethod
    def algorithm_for(
        frame: Frame, prior: Any, likelihood: Likelihood, rule: StoppingRule, method: str
    ) -> ExpectationPropagation:
        terms, B = frame.terms, frame.operators[0].A
        if method != frame.setting.method:
            own = prior._terms(frame.setting.replace(method=method))
            terms = own.replace(
                start=own.start._replace(mean=terms.start.mean), typical=terms.typical
            )
        is_diagonal = B.is_unitary and terms.rows is None and B._widths is None
        steps = {"exact": Exact, "message_passing": MessagePassing}
        step = steps.get(method, Unitary if is_diagonal else MatrixFree)
        factors = (likelihood,) if terms.rows is None else (likelihood, terms.rows[1])
        terms = terms.replace(basis=None, shift=None, rows=None)
        return ExpectationPropagation(frame.operators, factors, frame.first_rows, terms, rule, step)

    def read(self, state: State) -> Fit:
        has_offset = self.coordinates.count < len(state.unknowns.tilted.mean)
        factors = (state.prior.main if has_offset else state.prior, *state.row_factors[1:])  # type: ignore[attr-defined]
        prior = self.prior._learned(factors, _own(state.unknowns, self.coordinates), self.setting)
        has_evidence = self.with_posterior and not self.prior._no_evidence
        evidence = _local_evidence(state, self.algorithm) if has_evidence else None
        return self.fit_of(
            state, *signal_of(state, self.coordinates), state.unknowns, evidence, prior
        )

    @staticmethod
    def finish(fit: Fit, frame: Frame, model: Model, with_posterior: bool) -> Finished:
        coordinates, (cavity, tilted) = frame.coordinates, fit.rows[0]
        offset = coordinates.offset(fit.unknowns.tilted.mean)
        measurements = Belief(cavity, tilted._replace(mean=tilted.mean + offset))
        signal, beliefs, normal = fit.signal, (*fit.rows, fit.unknowns), None
        if (is_rough := _is_rough(frame)) or with_posterior:
            normal = NormalApproximation.of(
                frame.operators, coordinates, beliefs, frame.terms.pooled
            )
        if normal is not None and is_rough:
            drawn = xp.asarray(redrawn_variance(constant(normal), constant(signal.variance)))
            signal = Gaussian(signal.mean, xp.where(xp.isnan(drawn), signal.variance, drawn))
        findings = Findings(signal, measurements, _own(fit.unknowns, coordinates), fit.is_exact)
        learned, probabilities = fit.prior or model.prior, None
        final = learned._moments(findings, frame.setting)
        if with_posterior:
            probabilities = model.prior._probabilities(learned, findings, final, frame.setting)
        if normal is not None and coordinates.basis is None:
            extra = xp.pad(xp.maximum(final.variance - signal.variance, 0), (0, int(model.offset)))
            normal = normal.replace(extra=normal.extra + extra)
        return Finished(final, offset, {}, normal, probabilities)


def _is_rough(frame: Frame) -> bool:
    """Whether variances come from the squares of ``A`` alone, which can miss a weak direction."""
    terms, is_free = frame.terms, frame.setting.method == "matrix_free"
    is_plain = not terms.pooled and terms.rows is None and terms.basis is None
    return is_free and is_plain and not frame.operators[0].A.is_unitary


def signal_of(state: State, coordinates: Coordinates) -> tuple[Gaussian, Array | None]:
    """Its moments; and ``W``, if its covariance is known to be ``W W'``."""
    unknowns, root = state.linear.posterior(state.unknowns.tilted)
    mean, variance = coordinates.signal(*unknowns)
    if root is not None:
        root = jax.vmap(coordinates.change, 1, 1)(root)
        variance = variance if coordinates.basis is None else row_squares(root)
    return Gaussian(mean, variance), root


def _own(unknowns: Belief, coordinates: Coordinates) -> Belief:
    """Without the offset."""
    return jax.tree.map(lambda part: part[: coordinates.count], unknowns)


def _local_evidence(state: State, algorithm: ExpectationPropagation) -> Array:
    """Each factor's mean over its cavity, over that of its site."""
    (cavity, *_), unknowns = state.linear.row_cavities(), state.unknowns
    sites = NormalApproximation.of((), None, (state.rows[0], unknowns), algorithm.terms.pooled)
    # With this in place of the tilted score, what the iteration left undone is of second order.
    away = algorithm.operators[0].matvec(unknowns.tilted.mean) - cavity.mean
    of_rows = site_share(sites.of_rows[0], cavity.variance, away * reciprocal(cavity.variance))
    of_unknowns = site_share(sites.of_unknowns, unknowns.cavity.variance, unknowns.tilted.score)
    total = state.row_factors[0].log_evidence(cavity) + state.prior.log_evidence(unknowns.cavity)
    return total + totals(of_rows)[0] + totals(of_unknowns + math.log(2 * math.pi) / 2)[0]
