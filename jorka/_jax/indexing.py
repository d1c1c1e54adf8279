"""Gathers and scatters on indices that are known not to be negative."""

from jax import Array, lax

_UNCHECKED = {"mode": "promise_in_bounds", "wrap_negative_indices": False}


def take(values: Array, indices: Array) -> Array:
    return values.at[indices].get(**_UNCHECKED)  # type: ignore[arg-type]


def entry(values: Array, index: Array) -> Array:
    """``values[index]`` for one index."""
    return lax.dynamic_index_in_dim(values, index, keepdims=False, allow_negative_indices=False)


def add_at(values: Array, indices: Array, changes: Array) -> Array:
    return values.at[indices].add(changes, **_UNCHECKED)  # type: ignore[arg-type]


def set_within(values: Array, indices: Array, new: Array) -> Array:
    """An index past the end sets nothing."""
    return values.at[indices].set(new, mode="drop", wrap_negative_indices=False)
