"""Derivatives that do not come from running the computation backwards."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.custom_derivatives import SymbolicZero
from jax.flatten_util import ravel_pytree

from jorka._jax.control import repeat_while

T = TypeVar("T")
R = TypeVar("R")
Product = Callable[[Array], Array]

# Under 1, so that a mode which the iteration only just damps as it swings dies out too.
_RELAXATION = 0.85
# For each part of the state, the residual as a share of its early size.
_TOLERANCE = 1e-3
# A change reaches every part of the state within this many steps; growth after that is unstable.
_SPREADING_STEPS, _UNSTABLE_GROWTH = 8, 100


def differentiated_as(
    plain: Callable[[T], R], smooth: Callable[[T], R], succeeded: Callable[[R], Array] | None = None
) -> Callable[[T], R]:
    """``plain``, with the derivatives of ``smooth``. Neither may close over traced values.

    A trial whose result has not ``succeeded`` has derivative zero, even if it holds NaN.
    """

    def rule(primals: tuple[T], tangents: tuple[Any]) -> Any:
        leaves, structure = jax.tree.flatten(primals[0])
        changes = jax.tree.leaves(tangents[0])
        moving = {i: c for i, c in enumerate(changes) if not isinstance(c, SymbolicZero)}

        def of_moving(values: dict[int, Array]) -> R:
            return smooth(with_leaves(structure, leaves, values))

        if succeeded is None:
            return jax.jvp(of_moving, ({i: leaves[i] for i in moving},), (moving,))
        result, linear = jax.linearize(of_moving, {i: leaves[i] for i in moving})
        # Gated at both ends, since the derivative may be run forwards or backwards.
        gated = functools.partial(_only_where, succeeded(result))
        return result, jax.tree.map(gated, linear(jax.tree.map(gated, moving)))

    function = jax.custom_jvp(lambda tree: plain(tree))
    function.defjvp(rule, symbolic_zeros=True)
    return function


def _only_where(flag: Array, change: Any) -> Any:
    return change if change.dtype == jax.dtypes.float0 else jnp.where(flag, change, 0)


def with_leaves(structure: Any, leaves: list[Any], replaced: dict[int, Array]) -> Any:
    return jax.tree.unflatten(structure, [replaced.get(*pair) for pair in enumerate(leaves)])


def at_fixed_point(step: Callable[[T], T], state: T, most_steps: Array) -> T:
    """``state``, as the fixed point of ``step``: a function of whatever ``step`` closes over.

    The linear equation of the implicit function theorem is solved by the linearised iteration
    itself. That needs no common scale for the parts of the state, converges wherever ``step``
    does, and keeps nothing of earlier steps. If it grows instead, the derivative is zero.
    """

    flat, unravel = ravel_pytree(state)
    edges = np.cumsum([leaf.size for leaf in jax.tree.leaves(state)])[:-1]

    def solve(matrix: Product, target: Array) -> Array:
        return _by_iteration(matrix, target, edges, most_steps)

    return unravel(
        lax.custom_root(
            lambda flat: flat - ravel_pytree(step(unravel(flat)))[0],
            flat,
            lambda _, known: known,
            lambda matrix, target: lax.custom_linear_solve(matrix, target, solve, solve),
        )
    )


class _Series(NamedTuple):
    solution: Array
    residual: Array
    # For each part, the size of its residual now, and the most that it was at first.
    sizes: Array
    early: Array
    steps: Array

    @property
    def is_stable(self) -> Array:
        return ((self.sizes <= _UNSTABLE_GROWTH * self.early) | (self.early == 0)).all()


def _by_iteration(matrix: Product, target: Array, edges: np.ndarray, most_steps: Array) -> Array:
    def sizes_of(flat: Array) -> Array:
        return jnp.stack([jnp.abs(part).sum() for part in jnp.split(flat, edges)])

    def step(last: _Series) -> _Series:
        change = _RELAXATION * last.residual
        residual = last.residual - matrix(change)
        sizes = sizes_of(residual)
        early = jnp.where(last.steps < _SPREADING_STEPS, jnp.maximum(last.early, sizes), last.early)
        return _Series(last.solution + change, residual, sizes, early, last.steps + 1)

    def running(last: _Series) -> Array:
        unsettled = ((last.sizes > _TOLERANCE * last.early) & (last.early > 0)).any()
        return unsettled & last.is_stable & (last.steps < most_steps)

    sizes = sizes_of(target)
    first = _Series(jnp.zeros_like(target), target, sizes, sizes, jnp.int32(0))
    last = repeat_while(running, step, first)
    return jnp.where(last.is_stable, last.solution, 0)
