"""A result of many short arrays as few buffers, since fetching each one has a fixed cost."""

import math
from typing import Any, Self

import jax
import jax.numpy as jnp

from jorka._jax.pytree import PyTree, static


class Packed(PyTree):
    # One for each type.
    buffers: dict[str, Any]
    structure: Any = static()
    kinds: tuple[tuple[str, tuple[int, ...]], ...] = static()

    @classmethod
    def of(cls, tree: Any) -> Self:
        leaves, structure = jax.tree.flatten(tree)
        parts: dict[str, list[Any]] = {}
        for leaf in leaves:
            parts.setdefault(leaf.dtype.name, []).append(leaf.ravel())
        buffers = {name: jnp.concatenate(own) for name, own in parts.items()}
        return cls(buffers, structure, tuple((leaf.dtype.name, leaf.shape) for leaf in leaves))

    def unpacked(self) -> Any:
        """From NumPy's buffers, as views."""
        starts, leaves = dict.fromkeys(self.buffers, 0), []
        for name, shape in self.kinds:
            start, starts[name] = starts[name], starts[name] + math.prod(shape)
            leaves.append(self.buffers[name][start : starts[name]].reshape(shape)[()])
        return jax.tree.unflatten(self.structure, leaves)
