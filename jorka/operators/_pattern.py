"""The places at which a matrix is seen, and products with its factors that touch only those."""

from typing import Any, Self

import jax.numpy as jnp
from jax import Array, lax

from jorka._jax.control import scan
from jorka._jax.host import xp
from jorka._jax.pytree import PyTree, static
from jorka._numerics.arithmetic import dot, reciprocal
from jorka.operators._transforms import Selection

# A matrix product does this many entries in the time that a gather takes for one.
_GATHER_COST = 64
# Entries gathered at a time, so that memory does not grow with entries times rank.
_CHUNK = 4096


class Pattern(PyTree):
    rows: Array
    columns: Array
    shape: tuple[int, int] = static()

    @classmethod
    def of(cls, indices: Array, shape: tuple[int, int]) -> Self:
        """From indices in C order."""
        return cls(indices // shape[1], indices % shape[1], shape)

    @property
    def T(self) -> "Pattern":
        return Pattern(self.columns, self.rows, (self.shape[1], self.shape[0]))

    @property
    def size(self) -> int:
        return self.shape[0] * self.shape[1]

    def sample(self, left: Array, right: Array) -> Array:
        """The seen entries of ``left @ right.T``."""
        if self._is_crowded:
            return dot(left, right.T)[self.rows, self.columns]
        places = self.rows, self.columns
        return lax.map(lambda at: dot(left[at[0]], right[at[1]]), places, batch_size=_CHUNK)

    def times(self, values: Array, right: Array) -> Array:
        """``W @ right``, where ``W`` holds ``values`` at the seen entries and 0 elsewhere."""
        if self._is_crowded:
            whole = jnp.zeros(self.shape, values.dtype).at[self.rows, self.columns].add(values)
            return dot(whole, right)

        def add(total: Array, chunk: Any) -> tuple[Array, None]:
            rows, columns, weights = chunk
            return total.at[rows].add(weights[:, None] * right[columns]), None

        parts, size = (self.rows, self.columns, values), min(_CHUNK, len(values))
        chunks = [jnp.pad(part, (0, -len(part) % size)).reshape(-1, size) for part in parts]
        return scan(add, jnp.zeros((self.shape[0], right.shape[1]), values.dtype), chunks)[0]

    def additive_fit(self, values: Array, weights: Array) -> Array:
        """Roughly, the sum of a term for each row and one for each column that is nearest."""
        fitted = xp.zeros_like(values)
        for places, count in zip((self.rows, self.columns), self.shape, strict=True):
            each = Selection(places, count, values.dtype)
            terms = each.rmatvec(weights * (values - fitted)) * reciprocal(each.rmatvec(weights))
            fitted = fitted + each.matvec(terms)
        return fitted

    @property
    def _is_crowded(self) -> bool:
        return self.size <= _GATHER_COST * len(self.rows)
