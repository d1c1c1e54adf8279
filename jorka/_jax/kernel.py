"""Compiling a loop as one kernel on CPU, where XLA would launch several for each of its turns."""

import contextvars
import functools
import os
import re
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.experimental.xla_metadata import set_xla_metadata

from jorka._jax.backend import JAXLIB, is_lone_cpu
from jorka._jax.host import is_compiling
from jorka._jax.implicit import differentiated_as

T = TypeVar("T")
# The mark is XLA's own and undocumented, so it is used only where its test has passed.
_TESTED = {(0, 7), (0, 8), (0, 9), (0, 10), (0, 11), (0, 12)}
_INSIDE = contextvars.ContextVar("in_one_kernel", default=False)
in_one_kernel = _INSIDE.get


def has_one_kernel() -> bool:
    # A user's flags can hand more operations to libraries, which a kernel cannot call.
    asks_for_libraries = re.search("[xy]nn|onednn", os.environ.get("XLA_FLAGS", ""))
    is_usual = jax.sharding.get_abstract_mesh().empty and not asks_for_libraries
    return JAXLIB in _TESTED and is_lone_cpu() and is_usual and is_compiling()


def one_kernel(function: Callable[[T], Array], data: T) -> Array:
    """``function(data)``, during which :func:`in_one_kernel` holds if it is compiled as one.

    Derivatives and ``vmap`` get the plain function. It must not close over arrays, and as a kernel
    must hold nothing that XLA leaves to a library: no scatter, sort, FFT, LAPACK call, product of
    two matrices, or plain reduction of a long array. So a user's code is never inside.
    """
    if in_one_kernel() or not has_one_kernel():
        return function(data)

    def plain_trials(size: int, batched: list[Any], data: T) -> tuple[Array, bool]:
        axes = jax.tree.map(lambda is_own: 0 if is_own else None, batched)
        return jax.vmap(function, axes)(data), True

    marked = jax.custom_batching.custom_vmap(functools.partial(_marked, function))
    marked.def_vmap(plain_trials)
    return differentiated_as(marked, function)(data)


def _marked(function: Callable[[T], Array], data: T) -> Array:
    def kernel(data: T, always: Array) -> Array:
        token = _INSIDE.set(True)
        try:
            result = function(data)
        finally:
            _INSIDE.reset(token)
        # XLA aborts the process if it finds an argument unused. It cannot see through this use.
        firsts = (leaf[(0,) * leaf.ndim] for leaf in jax.tree.leaves(data) if leaf.size)
        return jnp.where(always, result, sum(first.astype(result.dtype) for first in firsts))

    # Without the barrier it would move constants inside, and leave their arguments unused.
    call = jax.jit(kernel)(*lax.optimization_barrier((data, True)))
    return set_xla_metadata(call, xla_cpu_small_call="true", inlineable="false")
