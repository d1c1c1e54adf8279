"""Kaczmarz with any row rule."""

from collections.abc import Callable
from typing import Any, ClassVar

import jax.numpy as jnp
from jax import Array

from jorka._jax.display import prints_as_call
from jorka._jax.functions import user_function
from jorka._jax.pytree import PyTree
from jorka._jax.types import ArrayLike
from jorka._solvers.protocol import Solver, State
from jorka._solvers.relaxation import Schedule, as_relaxation
from jorka._solvers.rka import RKA
from jorka._solvers.row_action import Constraints, RowInfo, SingleRow, look_up, residual_of
from jorka._systems.system import System

RowRule = Callable[[State, Array], Array]


@prints_as_call
def kaczmarz(rule: RowRule, *, relaxation: Schedule = 1.0) -> Solver:
    """Kaczmarz's method with any rule for choosing the next constraint.

    The update is that of :func:`rka`, the paper's equation 13, on the constraint that the rule
    names::

        x += relaxation * r * a / |a|^2

    Constraints are numbered ``sequence * n + row``, and the number wraps around. A step on one that
    ``where`` leaves out does nothing; the rules of :mod:`jorka.rules` pass over those.

    Args:
        rule: One of :mod:`jorka.rules`, or a function from the state and a key to a constraint's
            number. If yours ignores the estimate, ``rules.blind`` speeds it up.
        relaxation: Scales each move. A number between 0 and 2, or a function of the step count,
            such as an optax schedule.

    Returns:
        A :class:`Solver`. A step's info is that of :func:`rka`.

    >>> import jax, jorka
    >>> cyclic = jorka.kaczmarz(lambda state, key: state.count)
    >>> system = jorka.equations([[2.0, 0.0], [0.0, 1.0]], [2.0, 3.0])
    >>> jorka.solve(cyclic, system, jax.random.key(0), max_steps=2).x
    Array([1., 3.], dtype=float32)
    """
    return Kaczmarz(as_relaxation(relaxation), None, as_rule(rule))


class Rule(PyTree):
    # Whether it never reads the estimate, so that many steps' choices can be made together.
    is_blind: ClassVar[bool] = False

    def __call__(self, state: State, key: Array) -> Array:
        raise NotImplementedError

    def prepared(self, state: State, key: Array) -> State:
        """The first state, with what the rule wants to find in its ``memory``."""
        return state


class FunctionRule(Rule):
    function: RowRule

    def __call__(self, state: State, key: Array) -> Array:
        return self.function(state, key)


def as_rule(rule: Any) -> Rule:
    if not callable(rule):
        raise TypeError(f"rule must be a function of a state and a key, got {rule!r}.")
    if (
        getattr(rule, "__module__", None) == "jorka.rules"
        and getattr(rule, "__name__", "_")[0].isalpha()
    ):
        raise TypeError(f"rule must be given with its call, as in rules.{rule.__name__}().")
    return rule if isinstance(rule, Rule) else FunctionRule(user_function(rule))


class _Unseen(State):
    iterate: Any

    @property
    def x(self) -> Array:
        raise TypeError("rule reads the estimate, and so cannot be wrapped in rules.blind.")


class Kaczmarz(SingleRow):
    rule: Rule

    def init(self, system: System, key: Array, x0: ArrayLike | None = None) -> State:
        return self.rule.prepared(super().init(system, key, x0), key)

    def draw(self, state: State, key: Array, count: Array) -> Any:
        relaxation = self._relaxation_at(state, count)
        if self.rule.is_blind:
            unseen = _Unseen(state.system, None, count, state.memory)
            return self._chosen(unseen, key, count), relaxation
        return (key, count), relaxation

    def update(self, state: State, drawn: Any) -> tuple[State, RowInfo]:
        constraint = drawn[0] if self.rule.is_blind else self._chosen(state, *drawn[0])
        return self.project(state, constraint, residual_of(state, constraint), drawn[1])

    def _updates(self, state: State, draws: Any, first: Array, last: Array) -> State:
        if not self.rule.is_blind:
            return super()._updates(state, draws, first, last)
        # Once the rule has drawn, the rest is RKA's, and the rule stays out of its kernel.
        return RKA(self.relaxation, self.box)._updates(state, draws, first, last)

    def _fits_kernel(self, system: System) -> bool:
        return self.rule.is_blind and super()._fits_kernel(system)

    def _chosen(self, state: State, key: Array, count: Array) -> Constraints:
        system, n = state.system, state.system.A.shape[0]
        chosen = jnp.asarray(self.rule(state.replace(count=count), key), jnp.int32)
        return look_up(system, chosen // n % system.sequences, chosen % n)
