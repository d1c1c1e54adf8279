"""Branches, gathers and transfers, each in the form that costs least where it runs."""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import jaxlib
import numpy as np
from jax import Array

from jorka._jax.control import any_trial, run_if, select, while_loop
from jorka._jax.host import is_traced, jit_is_disabled
from jorka._jax.implicit import differentiated_as
from jorka._jax.varying import in_shard_map

T = TypeVar("T")
JAXLIB = tuple(map(int, jaxlib.__version__.split(".")[:2]))


def is_cpu() -> bool:
    """Whether work goes to a CPU by default, as it also does within ``jax.default_device``."""
    chosen = jax.config.jax_default_device  # type: ignore[attr-defined]
    return bool(getattr(chosen, "platform", chosen or jax.default_backend()) == "cpu")


def is_lone_cpu() -> bool:
    """Whether compiled work stays on one CPU device, where trials may be taken in turn."""
    return is_cpu() and jax.device_count() == 1 and not (in_shard_map() or jit_is_disabled())


def cheaply_if(flag: Array | None, compute: Callable[[], T], otherwise: T) -> T:
    """:func:`run_if` for little work, which a GPU does sooner than it can ask the host."""
    if is_cpu() or flag is None or not is_traced(flag):
        return run_if(flag, compute, otherwise)
    return select(flag, compute(), otherwise)


def materialised(vector: Array) -> Array:
    """``vector``, computed once. On CPU a gather would compute an entry anew each time it reads it.

    XLA fuses across an optimisation barrier there, but not across a scatter.
    """
    vector = jnp.asarray(vector)
    return vector.at[np.zeros(2, np.int32)].add(0) if is_cpu() else vector


def in_place_if(flag: Array, update: Callable[[Array, Any], Array], x: Array, data: Any) -> Array:
    """``update(x, data)`` where ``flag`` holds. A ``cond`` would copy ``x`` even where it does not.

    ``update`` must not close over traced values.
    """

    def selected(given: Any) -> Array:
        flag, x, data = given
        return jnp.where(flag, update(x, data), x)

    def looped(given: Any) -> Array:
        flag, x, data = given
        return while_loop(
            lambda carry: carry[0],
            lambda carry: (jnp.bool_(False), selected((flag, carry[1], data))),
            (any_trial(flag), x),
        )[1]

    return differentiated_as(looped, selected)((flag, x, data))
