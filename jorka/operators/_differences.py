"""Differences between neighbours, for the total variation prior."""

import math
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from jorka._jax.pytree import static
from jorka._jax.types import Scalar
from jorka.operators._base import Operator


class Differences(Operator):
    """Along each axis but the first, in turn. An entry with no next neighbour gives a zero row."""

    # What the next neighbour and the entry itself are multiplied by.
    next_weight: Scalar
    own_weight: Scalar
    sides: tuple[int, ...] = static()
    element: np.dtype = static()

    @property
    def shape(self) -> tuple[int, int]:
        return (len(self.sides) - 1) * math.prod(self.sides), math.prod(self.sides)

    @property
    def dtype(self) -> np.dtype:
        return self.element

    def matvec(self, x: Array) -> Array:
        parts = []
        for axis in range(1, len(self.sides)):
            along = jnp.moveaxis(x.reshape(self.sides), axis, 0)
            steps = self.next_weight * along[1:] + self.own_weight * along[:-1]
            padded = jnp.concatenate([steps, jnp.zeros_like(along[:1])])
            parts.append(jnp.moveaxis(padded, 0, axis).ravel())
        return jnp.concatenate(parts)

    def row_norms(self) -> Array:
        return jnp.sqrt(self._squared(1.0)[0].matvec(jnp.ones(self.shape[1], self.dtype)))

    def _squared(self, gain: Scalar) -> tuple[Operator, Any]:
        first, second = (
            jnp.asarray(gain * w, self.dtype) ** 2 for w in (self.next_weight, self.own_weight)
        )
        return self.replace(next_weight=first, own_weight=second), 0.5
