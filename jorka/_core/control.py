"""Control flow that stays cheap under ``vmap``."""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax

from jorka._core.checks import is_traced

T = TypeVar("T")


@jax.custom_batching.custom_vmap
def any_trial(flag: Array) -> Array:
    """Whether ``flag`` holds in any vmapped trial, as one unbatched value.

    A batched predicate makes ``cond`` run both branches and makes ``while_loop`` copy its whole
    carry for each trial. This one does neither.
    """
    return flag


@any_trial.def_vmap
def _any_trial_batched(size: int, batched: list[bool], flags: Array) -> tuple[Array, bool]:
    return any_trial(flags.any()), False


@jax.custom_batching.custom_vmap
def _this_trial(flag: Array) -> Array:
    """``flag``, given that it holds in some trial: outside ``vmap``, a constant."""
    return jnp.ones_like(flag)


@_this_trial.def_vmap
def _this_trial_batched(size: int, batched: list[bool], flags: Array) -> tuple[Array, bool]:
    return flags, batched[0]


def select(flag: Array, chosen: T, otherwise: T) -> T:
    """``jnp.where`` over pytrees. Leaves common to both stay unbatched."""
    return jax.tree.map(lambda a, b: a if a is b else jnp.where(flag, a, b), chosen, otherwise)


def run_if(flag: Array | None, compute: Callable[[], T], otherwise: T) -> T:
    """``compute()`` in the trials where ``flag`` holds; it does not run if there are none."""
    if flag is None or not is_traced(flag):
        return compute() if flag else otherwise
    return lax.cond(
        any_trial(flag), lambda: select(_this_trial(flag), compute(), otherwise), lambda: otherwise
    )


def repeat_while(running: Callable[[T], Array], body: Callable[[T], T], start: T) -> T:
    """A ``while_loop`` in which each trial stops alone and shared data stays shared."""

    def guarded(carry: Any) -> Any:
        return select(_this_trial(running(carry)), body(carry), carry)

    return lax.while_loop(lambda carry: any_trial(running(carry)), guarded, start)
