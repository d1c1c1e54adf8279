"""One run of the inference. Outside ``jit`` it is all that is compiled, and it never sees ``m``."""

from typing import Any, ClassVar, NamedTuple, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jorka._factors import Belief, Coordinates, Gaussian, Likelihood, Noise, Setting
from jorka._inference.fixed_point import iterate, iterate_smoothly
from jorka._inference.stopping import StoppingRule
from jorka._jax import (
    PyTree,
    differentiated_as,
    jit_on_any_mesh,
    run_if,
    scan,
    select,
    static,
    uses_numpy,
    xp,
)
from jorka._jax.packed import Packed
from jorka._jax.types import Flag
from jorka._numerics import dot, reciprocal, row_squares, totals
from jorka._recover.certify import Fault
from jorka._recover.frame import Frame
from jorka._recover.model import Model
from jorka.priors import Prior


class Fit(NamedTuple):
    """In the frame's units. Every method that is tried on one problem gives the same fields."""

    signal: Gaussian
    # The share of each variance that lies across the signal, if only its direction may be sought.
    across: Array | None
    rows: tuple[Belief, ...]
    # In a form that only the kind of job that made it reads.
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


class Finished(NamedTuple):
    """What is added to the last fit, outside its compiled loop."""

    signal: Gaussian
    offset: Array
    faults: dict[Fault, Any]
    # For a posterior.
    approximation: Any
    probabilities: Array | None = None


class Job(PyTree):
    """A subclass sets up one algorithm, and reads its state."""

    # Whether a run that does not settle is repeated with careful steps.
    retries: ClassVar[bool] = True
    # As a quick attempt, it makes way for the surer one if it has not settled by then.
    quick_steps: ClassVar[int] = 60

    algorithm: Any
    budget: Array
    prior: Prior
    # Without its operator, which the algorithm holds.
    setting: Setting
    coordinates: Coordinates
    learns_noise: bool = static()
    with_posterior: bool = static()

    @staticmethod
    def algorithm_for(
        frame: Frame, prior: Any, likelihood: Likelihood, rule: StoppingRule, method: str
    ) -> Any:
        raise NotImplementedError

    def read(self, state: Any) -> Fit:
        raise NotImplementedError

    @staticmethod
    def finish(fit: Fit, frame: Frame, model: Model, with_posterior: bool) -> Finished:
        raise NotImplementedError

    @staticmethod
    def absorb(frame: Frame, model: Model, thresholds: Array, weights: Array) -> Array:
        """The part of the thresholds that a change of the unknowns could fit."""
        return frame.absorbed

    def run(self) -> Fit:
        """If it does not settle, the same program runs again with careful steps.

        Derivatives are those of the fixed point, and zero if it was not reached.
        """
        if not uses_numpy():
            return _differentiable(self)
        fit = cast(Fit, _for_host(self).unpacked())
        if self.algorithm.rule.is_careful is None or fit.settled or not self.budget:
            return fit
        return _better(fit, _for_host(self.careful_if(np.True_)).unpacked())

    def careful_if(self, is_careful: Flag) -> "Job":
        rule = self.algorithm.rule.replace(is_careful=is_careful)
        return self.replace(algorithm=self.algorithm.replace(rule=rule))

    def fit_of(self, state: Any, signal: Gaussian, root: Array | None, *rest: Any) -> Fit:
        """``root`` is ``W``, if the covariance is known to be ``W W'``."""
        unknowns, evidence, prior = rest
        across = None if self.algorithm.rule.direction_only is None else _across(signal, root)
        noise = state.row_factors[0].noise()
        noise = jax.tree.map(lambda part: jnp.asarray(part, signal.mean.dtype), noise)
        outcome = state.progress.steps, state.progress.change, jnp.bool_(root is not None)
        return Fit(signal, across, state.rows, unknowns, noise, *outcome, evidence, prior)


def _plainly(job: Job) -> Fit:
    return job.read(iterate(job.algorithm, job.budget))


def _smoothly(job: Job) -> Fit:
    return job.read(iterate_smoothly(job.algorithm, job.budget))


@jit_on_any_mesh(keep=32)
def _for_host(job: Job) -> Packed:
    return Packed.of(_plainly(job))


@jit_on_any_mesh(keep=32)
def _differentiable(job: Job) -> Fit:
    if job.algorithm.rule.is_careful is None:
        return _once(job)

    def attempt(found: Fit, is_careful: Array) -> tuple[Fit, None]:
        is_needed = ~is_careful | (~found.settled & (job.budget > 0))
        again = job.careful_if(is_careful).replace(budget=jnp.where(is_needed, job.budget, 0))
        return run_if(is_needed, lambda: _better(found, _once(again)), found), None

    blank = jax.tree.map(jnp.zeros_like, jax.eval_shape(_once, job))
    return scan(attempt, blank._replace(change=blank.change + np.nan), np.array([False, True]))[0]


@jax.jit
def _once(job: Job) -> Fit:
    return differentiated_as(_plainly, _smoothly, lambda fit: fit.settled)(job)


def _better(first: Fit, second: Fit) -> Fit:
    return select(second.settled | xp.isnan(first.change), second, first)


def _across(signal: Gaussian, root: Array | None) -> Array:
    x, variance = signal
    square, along = totals(x**2, x**2 * variance)
    if root is not None:
        across = root - x[:, None] * (dot(x, root) * reciprocal(square))[None]
        return row_squares(across) * reciprocal(row_squares(root))
    others = x**2 * xp.maximum(along - x**2 * variance, 0)
    return (xp.square(square - x**2) * variance + others) * reciprocal(square**2 * variance)
