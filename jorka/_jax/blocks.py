"""Taking vmapped trials a few at a time, on CPU.

A block's data stays in the cache, and a slow trial holds up only its own block.
"""

import functools
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax

from jorka._jax.backend import is_lone_cpu

R = TypeVar("R")
# A kernel's fixed cost is spread thinly enough over so many trials.
_WIDEST = 32


def in_blocks(
    function: Callable[[tuple[Any, Any]], R], room: float, widest: int = _WIDEST
) -> Callable[..., R]:
    """``function`` of a pair: a matrix, and the rest. It cannot be differentiated backwards.

    Under ``vmap``, a block has as many trials as have ``room``, in bytes, for their own matrices.
    """

    def blocked(given: tuple[Any, Any]) -> R:
        if not is_lone_cpu():
            return function(given)
        traced = jax.jit(lambda given: function(given))
        # The trials may be tied together by a named axis.
        if traced.trace(given).jaxpr.effects:
            return traced(given)
        return _with_rule(traced, room, widest)(given)

    return blocked


def _with_rule(function: Callable[[Any], Any], room: float, widest: int) -> Callable[[Any], Any]:
    def rule(size: int, batched: list[Any], given: Any) -> tuple[Any, Any]:
        pairs = zip(*map(jax.tree.leaves, (given[0], batched[0][0])), strict=True)
        own = sum(part.nbytes // size for part, is_own in pairs if is_own) if size else 0
        width = int(min(max(room / max(own, 1), 1), widest))
        each = functools.partial(_by_blocks, function, batched[0], size, width)
        # An outer vmap gets the room that is left.
        result = _with_rule(each, room, max(widest // max(min(width, size), 1), 1))(given)
        return result, jax.tree.map(lambda _: True, result)

    wrapped = jax.custom_batching.custom_vmap(function)
    wrapped.def_vmap(rule)
    return wrapped


def _by_blocks(function: Any, batched: Any, size: int, width: int, given: Any) -> Any:
    together = jax.vmap(function, [jax.tree.map(lambda is_own: 0 if is_own else None, batched)])
    if size <= width and size != 1:
        return together(given)
    blocks = -(-size // width)
    width = -(-size // blocks)

    def run(start: Array) -> Any:
        def part(whole: Array, is_own: bool) -> Array:
            if not is_own:
                return whole
            block = lax.dynamic_slice_in_dim(whole, start, width, allow_negative_indices=False)
            return block[0] if width == 1 else block

        return (function if width == 1 else together)(jax.tree.map(part, given, batched))

    def joined(results: Array) -> Array:
        # The last block ends with the last trial, and so may repeat some.
        last = results[-1, blocks * width - size :]
        return jnp.concatenate([lax.collapse(results[:-1], 0, 2), last])

    results = lax.map(run, width * jnp.arange(blocks, dtype=jnp.int32))
    return results if width == 1 else jax.tree.map(joined, results)
