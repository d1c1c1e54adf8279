"""Expectation propagation (Minka, 2001), with parameters learned as it goes.

The posterior is a product of factors: the likelihood on ``A x``, and the prior on ``x`` and perhaps
on further rows. Each iteration approximates the factors by Gaussians, and solves the linear problem
that results. With ``MessagePassing`` as the linear step, this is Rangan's GAMP.
"""

from typing import Any, NamedTuple, Self, TypeVar

import jax
import jax.numpy as jnp
from jax import Array

from jorka._factors import Belief, Factor, Gaussian, Rows, Terms, blend
from jorka._inference.linear_step import LinearStep
from jorka._inference.stopping import Progress, StoppingRule
from jorka._jax import PyTree, static

F = TypeVar("F", bound=Factor)


class State(NamedTuple):
    # The likelihood, and then any factor that the prior puts on rows.
    row_factors: tuple[Any, ...]
    prior: Factor
    linear: LinearStep
    rows: tuple[Belief, ...]
    unknowns: Belief
    progress: Progress

    def anchored(self) -> Self:
        return self._replace(linear=self.linear.anchored())


class ExpectationPropagation(PyTree):
    operators: tuple[Rows, ...]
    row_factors: tuple[Factor, ...]
    first_rows: tuple[Gaussian, ...]
    terms: Terms
    rule: StoppingRule
    linear_step: type[LinearStep] = static()

    def init(self) -> State:
        linear = self.linear_step.start(self.operators, self.first_rows, self.terms)
        if self.rule.is_careful is not None:
            linear = linear.careful_if(self.rule.is_careful)
        rows = tuple(map(Belief.untilted, self.first_rows))
        unknowns = Belief.untilted(Gaussian(self.terms.start.mean, self.terms.typical))
        progress = self.rule.start(self.terms.start.mean)
        return State(self.row_factors, self.terms.factor, linear, rows, unknowns, progress)

    def step(self, last: State) -> State:
        damping = last.progress.damping
        (likelihood, *ties), cavities = last.row_factors, last.linear.row_cavities()
        updated = [update(likelihood, cavities[0], last.unknowns, damping)]
        for tie, cavity in zip(ties, cavities[1:], strict=True):
            tie = tie.hearing(updated[0][0], updated[0][1].noise())
            updated.append(update(tie, cavity, last.unknowns, damping))
        rows, row_factors = zip(*updated, strict=True)
        cavity, linear = last.linear.with_rows(rows, damping)
        unknowns, prior = update(last.prior, cavity, rows[0], damping)
        linear = linear.with_prior(unknowns, damping)
        state = State(row_factors, prior, linear, rows, unknowns, last.progress)
        return state._replace(progress=self.rule.measure(last, state, linear.lag))

    def is_done(self, state: State) -> Array:
        return self.rule.is_met(state.progress)


def update(factor: F, cavity: Gaussian, other: Belief, damping: Array) -> tuple[Belief, F]:
    """One factor's tilted moments. What it learns is damped, as it can swing as the sites do."""

    def damped(old: Array, new: Array) -> Array:
        is_learned = old is not new and jnp.issubdtype(new.dtype, jnp.floating)
        return blend(old, new, damping) if is_learned else new

    tilted, learned = factor.informed(other).tilt(cavity)
    return Belief(cavity, tilted), jax.tree.map(damped, factor, learned)
