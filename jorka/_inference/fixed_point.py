"""Running an algorithm to its fixed point, and differentiating that point."""

from typing import Any, Protocol

import jax
import jax.numpy as jnp
from jax import Array

from jorka._jax import at_fixed_point, constant, repeat_while, with_leaves

# A derivative may take this many steps for each iteration: it is asked for more digits.
_DERIVATIVE_STEPS = 5


class Algorithm(Protocol):
    """A pytree. A step must hand on its data untouched: that tells data from state."""

    def init(self) -> Any: ...

    def step(self, last: Any) -> Any: ...

    def is_done(self, state: Any) -> Array: ...


def iterate(algorithm: Algorithm, budget: Array) -> Any:
    """The state after at most ``budget`` iterations."""

    def running(state: Any) -> Array:
        return ~algorithm.is_done(state) & (state.progress.steps < budget)

    return repeat_while(running, algorithm.step, algorithm.init())


def iterate_smoothly(algorithm: Algorithm, budget: Array) -> Any:
    """The same, as a function of the data by the implicit function theorem."""
    last = iterate(constant(algorithm), budget)
    leaves, structure = jax.tree.flatten(last._replace(progress=None))
    data = jax.tree.leaves(algorithm.init()._replace(progress=None))
    held = [
        new if jnp.issubdtype(jnp.result_type(old), jnp.inexact) else old
        for old, new in zip(leaves, data, strict=True)
    ]

    def assembled(values: dict[int, Array]) -> Any:
        return with_leaves(structure, held, values)._replace(progress=last.progress)

    def step(values: dict[int, Array]) -> dict[int, Array]:
        after = algorithm.step(assembled(values).anchored())
        return {i: jax.tree.leaves(after._replace(progress=None))[i] for i in values}

    most = jnp.where(last.progress.change <= 1, _DERIVATIVE_STEPS * (last.progress.steps + 4), 0)
    computed = {i: leaves[i] for i in _computed_leaves(algorithm, last)}
    return assembled(at_fixed_point(step, computed, most))


def _computed_leaves(algorithm: Algorithm, last: Any) -> list[int]:
    found: list[int] = []

    def compare(before: Any) -> None:
        states = before, algorithm.step(before)
        olds, news = (jax.tree.leaves(state._replace(progress=None)) for state in states)
        for i, (old, new) in enumerate(zip(olds, news, strict=True)):
            if old is not new and jnp.issubdtype(old.dtype, jnp.floating):
                found.append(i)

    jax.eval_shape(compare, last)
    return found
