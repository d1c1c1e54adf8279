"""Letting the compiler place the work, whichever kind of mesh the arguments are on."""

import functools
from collections.abc import Callable
from typing import Any, TypeVar

import jax
from jax.sharding import AxisType, PartitionSpec

F = TypeVar("F", bound=Callable[..., Any])


def jit_on_any_mesh(*static_argnums: int) -> Callable[[F], F]:
    """``jax.jit`` for a function of positional arguments, under automatic sharding.

    Explicit mesh axes, the default of ``jax.make_mesh``, refuse a product over a sharded axis.
    On them, a result is split wherever it has as many rows as a split argument.
    """

    def decorate(function: F) -> Any:
        @functools.wraps(function)
        def placed(*args: Any) -> Any:
            arrays = [None if i in static_argnums else arg for i, arg in enumerate(args)]
            types = [jax.typeof(leaf) for leaf in jax.tree.leaves(arrays)]
            explicit = [t for t in types if AxisType.Explicit in t.sharding.mesh.axis_types]
            if not explicit:
                return function(*args)

            def of_arrays(arrays: list[Any]) -> Any:
                return function(
                    *(a if i in static_argnums else arrays[i] for i, a in enumerate(args))
                )

            splits = {
                size: axis
                for t in explicit
                for size, axis in zip(t.shape, t.sharding.spec, strict=False)
                if axis is not None
            }
            with jax.sharding.use_abstract_mesh(explicit[0].sharding.mesh):
                whole = jax.sharding.auto_axes(of_arrays, out_sharding=PartitionSpec())
                specs = jax.tree.map(
                    lambda r: _spec(r.shape, splits), jax.eval_shape(whole, arrays)
                )
                return jax.sharding.auto_axes(of_arrays, out_sharding=specs)(arrays)

        return jax.jit(placed, static_argnums=static_argnums)

    return decorate


def _spec(shape: tuple[int, ...], splits: dict[int, Any]) -> PartitionSpec:
    for position, size in enumerate(shape):
        # Complex measurements have twice the rows in real form.
        if axis := splits.get(size) or splits.get(size / 2):  # type: ignore[call-overload]
            return PartitionSpec(*[None] * position, axis)
    return PartitionSpec()
