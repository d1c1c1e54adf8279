"""Types inside a user's ``jax.shard_map``, where loops must say what differs between devices."""

from typing import Any, TypeVar

import jax
from jax import lax

T = TypeVar("T")


def in_shard_map() -> bool:
    return bool(jax.sharding.get_abstract_mesh().manual_axes)


def varying_axes(tree: Any) -> frozenset[Any]:
    """The mesh axes along which any array, or any result of ``eval_shape``, differs."""

    def axes(leaf: Any) -> frozenset[Any]:
        if not isinstance(leaf, jax.Array | jax.ShapeDtypeStruct):
            return frozenset()
        kind = leaf if isinstance(leaf, jax.ShapeDtypeStruct) else jax.typeof(leaf)
        if hasattr(kind, "manual_axis_type"):
            return getattr(kind.manual_axis_type, "varying", frozenset())
        return getattr(kind, "vma", None) or frozenset()

    return frozenset().union(*map(axes, jax.tree.leaves(tree)))


def vary(tree: T, axes: frozenset[Any]) -> T:
    """``tree``, with every array marked as differing along ``axes``."""

    def mark(leaf: Any) -> Any:
        if not (missing := tuple(axes - varying_axes(leaf))):
            return leaf
        if hasattr(lax, "pcast"):
            return lax.pcast(leaf, missing, to="varying")
        return getattr(lax, "pvary")(leaf, missing)  # noqa: B009

    return jax.tree.map(mark, tree) if axes else tree
