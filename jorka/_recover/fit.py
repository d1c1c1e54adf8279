"""One run of the inference. Outside ``jit`` it is all that is compiled, and it never sees ``m``."""

import math
from typing import Any, NamedTuple, cast

import jax
import jax.numpy as jnp
from jax import Array

from jorka._factors import Belief, Coordinates, Gaussian, Likelihood, Noise, Setting
from jorka._factors.moments import site_share
from jorka._inference.approximation import NormalApproximation
from jorka._inference.completion import Completion
from jorka._inference.exact import Exact
from jorka._inference.fixed_point import iterate, iterate_smoothly
from jorka._inference.loop import ExpectationPropagation, State
from jorka._inference.matrix_free import MatrixFree
from jorka._inference.message_passing import MessagePassing
from jorka._inference.sides import entry_variances
from jorka._inference.stopping import StoppingRule
from jorka._inference.unitary import Unitary
from jorka._jax import PyTree, differentiated_as, jit_on_any_mesh, static, uses_numpy, xp
from jorka._jax.packed import Packed
from jorka._numerics import dot, reciprocal, row_squares, totals
from jorka._recover.frame import Frame, pattern_of
from jorka.priors import Prior


class Fit(NamedTuple):
    """In the frame's units. Every method that is tried on one problem gives the same fields."""

    signal: Gaussian
    # The share of each variance that lies across the signal, if only its direction may be sought.
    across: Array | None
    rows: tuple[Belief, ...]
    # The unknowns' belief; for completion, the two sides.
    unknowns: Any
    noise: Noise
    steps: Array
    change: Array
    is_exact: Array
    # The log evidence, but for the volume of the normal approximation; only if it was asked for.
    local_evidence: Array | None
    # With what it has learned; None if that is nothing.
    prior: Prior | None

    @property
    def settled(self) -> Array:
        return self.change <= 1


class Job(PyTree):
    algorithm: ExpectationPropagation | Completion
    budget: Array
    prior: Prior
    # Without its operator, which the algorithm holds.
    setting: Setting
    coordinates: Coordinates
    with_evidence: bool = static()


def algorithm_of(
    frame: Frame, prior: Any, likelihood: Likelihood, rule: StoppingRule, method: str
) -> ExpectationPropagation | Completion:
    terms, B = frame.terms, frame.operators[0].A
    if method == "factors":
        pattern, most = pattern_of(frame, prior.shape), prior._most
        return Completion(
            pattern, likelihood, rule, most, prior.capacity, prior._chooses, 2 * prior.biases
        )
    if method != frame.setting.method:
        own = prior._terms(frame.setting.replace(method=method))
        terms = own.replace(start=own.start._replace(mean=terms.start.mean), typical=terms.typical)
    is_diagonal = B.is_unitary and terms.rows is None and B._widths is None
    steps = {"exact": Exact, "message_passing": MessagePassing}
    step = steps.get(method, Unitary if is_diagonal else MatrixFree)
    factors = (likelihood,) if terms.rows is None else (likelihood, terms.rows[1])
    terms = terms.replace(basis=None, shift=None, rows=None)
    return ExpectationPropagation(frame.operators, factors, frame.first_rows, terms, rule, step)


def run(job: Job) -> Fit:
    """Derivatives are those of the fixed point, and zero if it was not reached."""
    return cast(Fit, _for_host(job).unpacked() if uses_numpy() else _differentiable(job))


def _plainly(job: Job) -> Fit:
    return _read(job, iterate(job.algorithm, job.budget))


def _smoothly(job: Job) -> Fit:
    return _read(job, iterate_smoothly(job.algorithm, job.budget))


@jit_on_any_mesh(keep=32)
def _for_host(job: Job) -> Packed:
    return Packed.of(_plainly(job))


@jit_on_any_mesh(keep=32)
def _differentiable(job: Job) -> Fit:
    return differentiated_as(_plainly, _smoothly, lambda fit: fit.settled)(job)


def _read(job: Job, state: Any) -> Fit:
    algorithm, root, evidence = job.algorithm, None, None
    prior: Prior | None
    if isinstance(algorithm, Completion):
        sides = state.left, state.right
        mean = dot(state.left.mean, state.right.mean.T).ravel()
        signal, unknowns = Gaussian(mean, entry_variances(*sides).ravel()), sides
        prior = job.prior.replace(found=algorithm.rank(state))
        if job.with_evidence:
            evidence = state.row_factors[0].log_evidence(state.cavity) + state.free_energy()
    else:
        (signal, root), unknowns = signal_of(state, job.coordinates), state.unknowns
        own = jax.tree.map(lambda part: part[: job.coordinates.count], unknowns)
        has_offset = job.coordinates.count < len(unknowns.tilted.mean)
        factor = state.prior.main if has_offset else state.prior
        prior = job.prior._learned((factor, *state.row_factors[1:]), own, job.setting)
        evidence = _local_evidence(state, algorithm) if job.with_evidence else None
    across = None if algorithm.rule.direction_only is None else _across(signal, root)
    noise = jax.tree.map(lambda v: jnp.asarray(v, signal.mean.dtype), state.row_factors[0].noise())
    outcome = state.progress.steps, state.progress.change, jnp.bool_(root is not None)
    return Fit(signal, across, state.rows, unknowns, noise, *outcome, evidence, prior)


def signal_of(state: State, coordinates: Coordinates) -> tuple[Gaussian, Array | None]:
    """Its moments; and ``W``, if its covariance is known to be ``W W'``."""
    unknowns, root = state.linear.posterior(state.unknowns.tilted)
    mean, variance = coordinates.signal(*unknowns)
    if root is not None:
        root = jax.vmap(coordinates.change, 1, 1)(root)
        variance = variance if coordinates.basis is None else row_squares(root)
    return Gaussian(mean, variance), root


def _across(signal: Gaussian, root: Array | None) -> Array:
    x, variance = signal
    square, along = totals(x**2, x**2 * variance)
    if root is not None:
        across = root - x[:, None] * (dot(x, root) * reciprocal(square))[None]
        return row_squares(across) * reciprocal(row_squares(root))
    others = x**2 * xp.maximum(along - x**2 * variance, 0)
    return (xp.square(square - x**2) * variance + others) * reciprocal(square**2 * variance)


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
