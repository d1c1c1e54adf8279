"""``jit`` for jorka's entry points: on any kind of mesh, and with a bounded store of programs."""

import functools
import inspect
import os
from collections.abc import Callable, Sequence
from typing import Any, TypeVar, cast

import jax
import jax.numpy as jnp
from jax import lax
from jax.sharding import AxisType, NamedSharding, PartitionSpec

from jorka._jax.backend import JAXLIB, is_cpu
from jorka._jax.functions import call_with_traces, has_functions
from jorka._jax.host import fits_host, in_trace, is_on_mesh, to_host, uses_numpy, using_numpy
from jorka._jax.varying import in_shard_map, vary, varying_axes

F = TypeVar("F", bound=Callable[..., Any])
# XLA folds smaller constants in no time.
_FOLDED_ENTRIES = 2**12


def jit_on_any_mesh(
    *static_argnums: int, keep: int | None = None, quick: bool = True
) -> Callable[[F], F]:
    """``jax.jit`` for a function of positional arguments, under automatic sharding.

    Explicit mesh axes, the default of ``jax.make_mesh``, refuse a product over a sharded axis.
    On them, a result is split wherever it has as many rows as a split argument. Users' functions
    among the arguments are traced at each call, and the program is looked up by their traces.

    ``keep`` limits the programs kept for different tree structures. Each holds hundreds of memory
    maps, so a loop over users' new functions would otherwise end the process.

    ``quick`` compiles a little sooner. Passes that gather from long arrays then take twice as long.
    """

    def decorate(function: F) -> Any:
        def jitted(structure: Any, is_outermost: bool, on_mesh: bool) -> Any:
            placed = functools.wraps(function)(functools.partial(_placed, function, static_argnums))
            options = quick_compiling() if is_outermost and quick else None
            # A result that needs none of the arguments must still find their devices.
            return jax.jit(
                placed, static_argnums=static_argnums, compiler_options=options, keep_unused=on_mesh
            )

        recent = functools.lru_cache(keep)(jitted)

        def compiled(args: Any) -> Any:
            leaves, structure = jax.tree.flatten(args)
            return recent(keep and structure, not in_trace(), any(map(is_on_mesh, leaves)))(*args)

        def run(args: Any) -> Any:
            if not has_functions(args):
                return compiled(args)
            fixed = tuple(args[i] for i in static_argnums)
            arrays, whole = _without_static(args, static_argnums)

            def plain(arrays: list[Any]) -> Any:
                return _placed(function, static_argnums, *whole(arrays))

            return call_with_traces(lambda a: compiled(whole(a)), plain, arrays, (function, fixed))

        def call(*args: Any) -> Any:
            if not uses_numpy():
                return run(args)
            with using_numpy(False):
                return to_host(run(args))

        return call

    return decorate


def numpy_or_jit(*static_argnums: int, keep: int | None = None) -> Callable[[F], F]:
    """For work that is done once a call, and is written with ``xp``.

    It runs in NumPy, and gives NumPy's arrays, if its arguments fit the host. Otherwise it is as
    :func:`jit_on_any_mesh`.
    """

    def decorate(function: F) -> Any:
        jitted = jit_on_any_mesh(*static_argnums, keep=keep)(function)

        def call(*args: Any) -> Any:
            if uses_numpy():
                return function(*args)
            if not fits_host(args):
                return jitted(*args)
            with using_numpy():
                return function(*to_host(args))

        return call

    return decorate


def quick_compiling() -> dict[str, Any] | None:
    """Options for one program, which leave the user's flags alone. Only an outermost ``jit`` can
    take them, and XLA refuses any that its version does not know."""
    if not is_cpu() or JAXLIB > (0, 12):
        return None
    # XLA's default is 32 parts, each at a fixed cost, however few cores there are to share them.
    options: dict[str, Any] = {"xla_cpu_parallel_codegen_split_count": min(os.cpu_count() or 1, 32)}
    return options | ({"xla_cpu_use_fusion_emitters": False} if JAXLIB <= (0, 10) else {})


def on_any_mesh(function: F, may_use_numpy: bool = True) -> F:
    """As :func:`jit_on_any_mesh`, but a plain call unless a mesh makes that fail.

    Among NumPy's arrays, the method is compiled unless its object ``_works_in_numpy``.
    """
    jitted = jit_on_any_mesh(keep=64)(function)
    signature = inspect.signature(function)

    @functools.wraps(function)
    def placed(*args: Any, **keywords: Any) -> Any:
        if uses_numpy():
            return (function if may_use_numpy and args[0]._works_in_numpy else jitted)(*args)
        if not (varying_axes((args, keywords)) or _explicit_mesh((args, keywords))):
            return function(*args, **keywords)
        result = jitted(*signature.bind(*args, **keywords).args)
        return vary(result, varying_axes((args, keywords)))

    return cast(F, placed)


def methods_on_any_mesh(cls: type, *names: str, may_use_numpy: bool = True) -> None:
    """Apply :func:`on_any_mesh` to those of the methods that ``cls`` itself defines."""
    for name in names:
        if inspect.isfunction(method := vars(cls).get(name)):
            setattr(cls, name, on_any_mesh(method, may_use_numpy))


def gathered(array: jax.Array) -> jax.Array:
    """``array``, whole on each device if explicit axes split it: they refuse reshapes and SVDs."""
    sharding = jax.typeof(array).sharding
    if not any(sharding.spec):
        return array
    mesh = sharding.mesh if isinstance(array, jax.core.Tracer) else array.sharding.mesh  # type: ignore[attr-defined]
    return jax.sharding.reshard(array, NamedSharding(mesh, PartitionSpec()))


def _explicit_mesh(tree: Any) -> Any:
    arrays = (leaf for leaf in jax.tree.leaves(tree) if isinstance(leaf, jax.Array))
    meshes = [*(jax.typeof(a).sharding.mesh for a in arrays), jax.sharding.get_abstract_mesh()]
    return next((mesh for mesh in meshes if AxisType.Explicit in mesh.axis_types), None)


def _without_static(
    args: Sequence[Any], static_argnums: tuple[int, ...]
) -> tuple[list[Any], Callable[[list[Any]], list[Any]]]:
    """With None in their places; and the function that puts them back."""

    def whole(arrays: list[Any]) -> list[Any]:
        return [args[i] if i in static_argnums else array for i, array in enumerate(arrays)]

    return [None if i in static_argnums else arg for i, arg in enumerate(args)], whole


def _placed(function: Callable[..., Any], static_argnums: tuple[int, ...], *args: Any) -> Any:
    def of_arrays(arrays: list[Any]) -> Any:
        return function(*whole(jax.tree.map(_unfolded, arrays)))

    arrays, whole = _without_static(args, static_argnums)
    # Under jax.disable_jit, Python scalars arrive as they are.
    arrays = jax.tree.map(jnp.asarray, arrays)
    if in_shard_map():
        arrays = vary(arrays, varying_axes(arrays))
    if (mesh := _explicit_mesh(arrays)) is None:
        return of_arrays(arrays)
    types = [jax.typeof(leaf) for leaf in jax.tree.leaves(arrays)]
    splits = {
        size: axis
        for t in types
        for size, axis in zip(t.shape, t.sharding.spec, strict=False)
        if axis is not None
    }
    with jax.sharding.use_abstract_mesh(mesh):
        unsplit = jax.sharding.auto_axes(of_arrays, out_sharding=PartitionSpec())
        specs = jax.tree.map(lambda r: _spec(r.shape, splits), jax.eval_shape(unsplit, arrays))
        return jax.sharding.auto_axes(of_arrays, out_sharding=specs)(arrays)


def _unfolded(leaf: Any) -> Any:
    """XLA would run all set-up work on a user's closed-over matrix in its slow interpreter."""
    return lax.optimization_barrier(leaf) if leaf.size > _FOLDED_ENTRIES else leaf


def _spec(shape: tuple[int, ...], splits: dict[int, Any]) -> PartitionSpec:
    for position, size in enumerate(shape):
        # Complex measurements have twice the rows in real form.
        if axis := splits.get(size) or splits.get(size / 2):  # type: ignore[call-overload]
            return PartitionSpec(*[None] * position, axis)
    return PartitionSpec()
