"""Control flow that stays cheap under ``vmap``, and well typed under ``shard_map``."""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jorka._jax.host import is_traced, with_numpy, xp
from jorka._jax.varying import in_shard_map, vary, varying_axes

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
    return jax.tree.map(lambda a, b: a if a is b else xp.where(flag, a, b), chosen, otherwise)


# As ``select``, but in NumPy the two may differ in shape.
either = with_numpy(lambda flag, chosen, otherwise: chosen if flag else otherwise)(select)


def run_if(flag: Array | None, compute: Callable[[], T], otherwise: T) -> T:
    """``compute()`` in the trials where ``flag`` holds; it does not run if there are none."""
    if flag is None or not is_traced(flag):
        return compute() if flag else otherwise
    return cond(
        any_trial(flag), lambda: select(_this_trial(flag), compute(), otherwise), lambda: otherwise
    )


def _repeat_in_python(running: Callable[[T], Any], body: Callable[[T], T], carry: T) -> T:
    while running(carry):
        carry = body(carry)
    return carry


@with_numpy(_repeat_in_python)
def repeat_while(running: Callable[[T], Array], body: Callable[[T], T], start: T) -> T:
    """A ``while_loop`` in which each trial stops alone and shared data stays shared."""

    def guarded(carry: Any) -> Any:
        return select(_this_trial(running(carry)), body(carry), carry)

    return while_loop(lambda carry: any_trial(running(carry)), guarded, start)


@with_numpy(lambda function, items: np.stack([function(item) for item in items]))
def each(function: Callable[[Array], Array], items: Array) -> Array:
    """``function`` of one item after another."""
    return lax.map(function, items)


def cond(flag: Array, if_true: Callable[[], T], if_false: Callable[[], T]) -> T:
    """``lax.cond``, whose branches may differ in what varies between devices."""
    if not in_shard_map():
        return lax.cond(flag, if_true, if_false)
    first, second = jax.jit(if_true), jax.jit(if_false)
    axes = varying_axes((flag, jax.eval_shape(first), jax.eval_shape(second)))
    return lax.cond(flag, lambda: vary(first(), axes), lambda: vary(second(), axes))


def scan(
    step: Callable[[T, Any], tuple[T, Any]], start: T, inputs: Any = None, length: int | None = None
) -> tuple[T, Any]:
    """``lax.scan``, whose carry may start from constants and come to vary between devices."""
    if not in_shard_map():
        return lax.scan(step, start, inputs, length)
    traced = jax.jit(step)
    start = vary(start, varying_axes((start, inputs)))
    first = jax.tree.map(lambda part: part[0], inputs)
    axes = varying_axes((start, jax.eval_shape(traced, start, first)))
    return lax.scan(lambda *args: vary(traced(*args), axes), vary(start, axes), inputs, length)


def while_loop(running: Callable[[T], Array], body: Callable[[T], T], start: T) -> T:
    """``lax.while_loop``, as :func:`scan`."""
    if not in_shard_map():
        return lax.while_loop(running, body, start)
    traced = jax.jit(body)
    start = vary(start, varying_axes(start))
    axes = varying_axes((start, jax.eval_shape(traced, start)))
    return lax.while_loop(running, lambda carry: vary(traced(carry), axes), vary(start, axes))
