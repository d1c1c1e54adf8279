"""Doing the work around a compiled loop in NumPy, where it costs no compiling.

:data:`xp` is NumPy within :func:`using_numpy`, and ``jax.numpy`` everywhere else. So one function
prepares a plain call on the host, and is traced inside a user's ``jit``.
"""

import contextlib
import contextvars
import functools
import math
from collections.abc import Callable, Iterator
from typing import Any, TypeVar, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.extend import core
from jax.typing import DTypeLike

from jorka._jax.types import Scalar

F = TypeVar("F", bound=Callable[..., Any])
T = TypeVar("T")

# Over more entries than these, NumPy's passes, or a transfer, take longer than compiling does.
_MOST_ENTRIES_ON_CPU, _MOST_ENTRIES_TO_FETCH = 2**25, 2**20
_SHORT, _ALIGNMENT = 2**16, 64
_ON_HOST = np.ndarray, np.generic, int, float
_SCALARS = np.float32, np.float64, np.int32
_USES_NUMPY = contextvars.ContextVar("uses_numpy", default=False)
uses_numpy = _USES_NUMPY.get

# It moved to jax.extend after the oldest JAX that we support.
_HOME: Any = core if hasattr(core, "get_opaque_trace_state") else jax.core
with jax.core.eval_context():
    _UNTRACED = _HOME.get_opaque_trace_state()


def _clip(values: Array | float, lowest: Scalar, highest: Scalar) -> Any:
    return np.minimum(np.maximum(values, lowest), highest)


def _where(flag: Array | bool, chosen: Any, otherwise: Any) -> Any:
    if type(flag) is np.bool_:
        kind = type(otherwise if type(chosen) in (int, float) else chosen)
        if kind in _SCALARS and {type(chosen), type(otherwise)} <= {kind, int, float}:
            return kind(chosen if flag else otherwise)
    return np.where(flag, chosen, otherwise)[()]


# NumPy's own spend several times as long on their arguments as on a short vector.
_NUMPY = vars(np) | {
    "clip": _clip,
    "where": _where,
    "zeros_like": lambda like: np.zeros(like.shape, like.dtype),
}


class _Namespace:
    def __getattribute__(self, name: str) -> Any:
        if uses_numpy():
            return _NUMPY.get(name) or getattr(np, name)
        return getattr(jnp, name)


xp: Any = _Namespace()


@contextlib.contextmanager
def using_numpy(flag: bool = True) -> Iterator[None]:
    """As in JAX, infinities and NaN then arise without a warning."""
    token = _USES_NUMPY.set(flag)
    try:
        with np.errstate(all="ignore") if flag else contextlib.nullcontext():
            yield
    finally:
        _USES_NUMPY.reset(token)


def with_numpy(twin: Callable[..., Any]) -> Callable[[F], F]:
    """Within :func:`using_numpy`, call ``twin`` in place of the decorated function."""

    def decorate(function: F) -> Any:
        @functools.wraps(function)
        def either(*args: Any) -> Any:
            return twin(*args) if uses_numpy() else function(*args)

        return either

    return decorate


@with_numpy(lambda tree: tree)
def constant(tree: T) -> T:
    """``tree``, without a derivative."""
    return lax.stop_gradient(tree)


def is_traced(value: Any) -> bool:
    return isinstance(value, jax.core.Tracer)


def in_trace() -> bool:
    """Whether ``jit``, ``vmap`` or another transformation is under way."""
    return bool(_HOME.get_opaque_trace_state() != _UNTRACED)


def is_compiling() -> bool:
    """Whether a program is being traced, as it is under ``jit`` but not under ``vmap`` alone."""
    return is_traced(jax.device_put(0))


def jit_is_disabled() -> bool:
    return bool(jax.config.jax_disable_jit)  # type: ignore[attr-defined]


def as_python(value: Any) -> Any:
    """A concrete scalar as a Python one, so that deciding on it dispatches nothing more."""
    return value if value is None or is_traced(value) else np.asarray(value).item()


def fits_host(tree: Any) -> bool:
    """Whether NumPy can read every array of ``tree``, and is the quicker way to prepare them."""
    return not in_trace() and all(map(_fits_host, jax.tree.leaves(tree)))


def is_on_mesh(leaf: Any) -> bool:
    sharding = None if is_traced(leaf) else getattr(leaf, "sharding", None)
    return isinstance(sharding, jax.sharding.NamedSharding)


def _fits_host(leaf: Any) -> bool:
    if isinstance(leaf, _ON_HOST) or not isinstance(leaf, jax.Array):
        return getattr(leaf, "size", 1) <= _MOST_ENTRIES_ON_CPU
    if is_on_mesh(leaf) or leaf.sharding.num_devices > 1:
        return False
    device: Any
    (device,) = leaf.sharding.device_set
    limit = _MOST_ENTRIES_ON_CPU if device.platform == "cpu" else _MOST_ENTRIES_TO_FETCH
    # A result belongs on the device that an argument is committed to.
    is_at_home = not leaf.committed or device == _default_device()
    return is_at_home and leaf.size <= limit and isinstance(leaf.dtype, np.dtype)


def _default_device() -> Any:
    chosen = jax.config.jax_default_device  # type: ignore[attr-defined]
    return jax.devices(chosen)[0] if chosen is None or isinstance(chosen, str) else chosen


def to_host(tree: T) -> T:
    """On CPU it copies nothing."""
    leaves, structure = jax.tree.flatten(tree)
    if all(isinstance(leaf, _ON_HOST) for leaf in leaves):
        return tree
    fetched = [np.asarray(leaf) if isinstance(leaf, jax.Array) else leaf for leaf in leaves]
    return cast(T, jax.tree.unflatten(structure, fetched))


def aligned_empty(shape: tuple[int, ...], dtype: DTypeLike) -> np.ndarray:
    """An array to fill, which ``device_put(..., may_alias=True)`` then takes without a copy."""
    size = math.prod(shape) * np.dtype(dtype).itemsize
    memory = np.empty(size + _ALIGNMENT, np.uint8)
    return memory[-memory.ctypes.data % _ALIGNMENT :][:size].view(dtype).reshape(shape)


def private(array: Any) -> np.ndarray:
    """A copy that no user can change. JAX may keep a NumPy array itself, or read it later."""
    copy = aligned_empty(array.shape, array.dtype)
    copy[...] = array
    return copy


def to_device(tree: T) -> T:
    """NumPy's arrays as JAX's, which is what users get."""
    leaves, structure = jax.tree.flatten(tree)
    places = [i for i, leaf in enumerate(leaves) if isinstance(leaf, np.ndarray | np.generic)]
    # A compiled call takes many short arrays in the time that device_put takes for one.
    short = {i: leaves[i].copy() for i in places if leaves[i].ndim < 2 and leaves[i].size <= _SHORT}
    moved = _copied(short) if short else {}
    for i in places:
        leaves[i] = moved[i] if i in short else jax.device_put(private(leaves[i]), may_alias=True)
    return cast(T, jax.tree.unflatten(structure, leaves))


@jax.jit
def _copied(arrays: dict[int, Any]) -> dict[int, jax.Array]:
    return jax.tree.map(jnp.asarray, arrays)
