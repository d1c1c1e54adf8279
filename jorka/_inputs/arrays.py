"""The one door through which users' arrays enter."""

import numbers
import sys
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import DTypeLike

from jorka._jax.host import fits_host, in_trace, private, to_host
from jorka._jax.types import ArrayLike

_SCALARS = bool, int, float, complex


class StandsForArray:
    """Another form of an array, which it gives on request."""

    def with_gaps(self) -> tuple[Any, Any]:
        raise NotImplementedError

    def __array__(self, dtype: DTypeLike | None = None, copy: bool | None = None) -> np.ndarray:
        return np.asarray(whole(repr(self), *self.with_gaps()), dtype)


def as_stored(name: str, value: ArrayLike) -> tuple[Any, Any]:
    """As :func:`with_gaps`, but in its own library and type, so that a memory map stays unread."""
    if isinstance(value, jax.Array) or (
        isinstance(value, list | tuple) and _holds_jax_array(value)
    ):
        return with_gaps(name, value)
    return as_numpy(name, _number(value) if type(value) is int else value)


def as_array(name: str, value: ArrayLike) -> Array:
    """``value`` as a JAX array of the same numbers. No entry may be missing."""
    return whole(name, *with_gaps(name, value))


def as_data(name: str, value: ArrayLike) -> Array:
    """As :func:`as_array`, for NumPy to prepare: see :func:`data_with_gaps`."""
    return whole(name, *data_with_gaps(name, value))


def read_mask(where: ArrayLike) -> Any:
    if (mask := as_data("where", where)).dtype != bool:
        raise TypeError(
            f"where must be boolean, got {mask.dtype}; pass a comparison, such as where != 0 or "
            "jnp.arange(rows) < n."
        )
    return mask


def with_gaps(name: str, value: ArrayLike) -> tuple[Array, Array | None]:
    """``value`` as a JAX array, and which entries are masked, ``None`` or ``pd.NA``, if any."""
    if isinstance(value, jax.Array):
        return value, None
    if isinstance(value, StandsForArray):
        return jax.tree.map(jnp.asarray, value.with_gaps())
    if type(value) in _SCALARS:
        # A Python scalar stays weakly typed, and so has no say in the precision.
        return jnp.asarray(_narrowed(name, np.asarray(_number(value))).item()), None
    if isinstance(value, list | tuple) and _holds_jax_array(value):
        return _stacked(name, value)
    numbers, missing = as_numpy(name, value)
    narrow = _narrowed(name, numbers)
    array = jnp.asarray(private(narrow) if narrow is numbers else narrow)
    return array, None if missing is None else jnp.asarray(private(missing))


def data_with_gaps(name: str, value: ArrayLike) -> tuple[Any, Any]:
    """As :func:`with_gaps`, but as NumPy's arrays where those fit the host.

    They are of a type that JAX holds as it is, and may be the user's own: copy what is kept.
    """
    if in_trace() or (isinstance(value, list | tuple) and _holds_jax_array(value)):
        return with_gaps(name, value)
    if isinstance(value, StandsForArray):
        return (to_host(value) if fits_host(value) else value).with_gaps()
    if isinstance(value, jax.Array):
        return to_host(value) if fits_host(value) else value, None
    numbers, missing = as_numpy(name, _number(value) if type(value) is int else value)
    return _narrowed(name, numbers), missing


def is_weak(value: ArrayLike) -> bool:
    """Whether it is a Python scalar or was made from one, and so has no say in the precision."""
    return type(value) in _SCALARS or (isinstance(value, jax.Array) and jax.typeof(value).weak_type)


def whole(name: str, array: Array, missing: Array | None) -> Array:
    """``array``, if none of it is missing."""
    if missing is not None:
        raise ValueError(
            f"{name} has missing entries; drop them, or give them a value with np.ma.filled or "
            "fillna. An open bound is -inf below and +inf above."
        )
    return array


def as_numpy(name: str, value: Any) -> tuple[np.ndarray, np.ndarray | None]:
    """As :func:`with_gaps`, in NumPy and at the given precision. Missing entries hold zero."""
    if value is None:
        raise _not_numbers(name, value)
    if isinstance(value, list | tuple) and value and not _is_flat(value):
        rows = [as_numpy(name, np.ma.masked if row is None else row) for row in value]
        if len({row.shape for row, _ in rows}) > 1:
            raise _not_numbers(name, value)
        gaps = [np.zeros(row.shape, bool) if gap is None else gap for row, gap in rows]
        return _filled(np.stack([row for row, _ in rows]), np.stack(gaps))
    missing = np.ma.getmaskarray(value) if isinstance(value, np.ma.MaskedArray) else None
    try:
        array = np.asarray(value)
    except (TypeError, ValueError, RuntimeError) as error:
        raise _not_numbers(name, value) from error
    if array.dtype.kind == "f" and _may_hide_gaps(value) and np.isnan(array).any():
        array = np.asarray(value.astype(object))
    if array.dtype == object:
        array, missing = _from_objects(name, value, array, missing)
    if not (array.dtype.kind in "biufc" or jnp.issubdtype(array.dtype, jnp.number)):
        raise _not_numbers(name, value)
    return _filled(array, missing)


def as_leaves(name: str, tree: Any) -> Any:
    """A pytree with its array-like leaves brought in; scalars and all else stay as they are."""

    def leaf(value: Any) -> Any:
        wide = type(value) is int and abs(value) >= 2**31
        return as_array(name, value) if wide or hasattr(value, "__array__") else value

    return jax.tree.map(leaf, tree)


def _narrowed(name: str, array: np.ndarray) -> np.ndarray:
    """In a type that JAX holds as it is. JAX itself would wrap integers that do not fit."""
    kind = array.dtype.kind
    if kind not in "iufc":
        return array
    widest = 16 if kind == "c" else 8
    dtype = jax.dtypes.canonicalize_dtype(np.dtype(f"{kind}{min(array.dtype.itemsize, widest)}"))
    if dtype == array.dtype or array.size == 0:
        return array.astype(dtype, copy=False)
    if kind in "iu":
        fits = np.iinfo(dtype).min <= array.min() and array.max() <= np.iinfo(dtype).max
        return array.astype(dtype if fits else np.float32)
    # A huge bound may well become an open one; elsewhere infinity is refused later.
    with np.errstate(over="ignore"):
        narrow = array.astype(dtype)
    tiny = np.finfo(dtype).tiny
    if abs(narrow.flat[0]) < tiny and (abs(narrow) < tiny).all() and array.any():
        raise ValueError(f"{name} is too small for {dtype}; rescale it, or set jax_enable_x64.")
    return narrow


def _filled(array: np.ndarray, missing: np.ndarray | None) -> tuple[np.ndarray, Any]:
    if missing is None or not missing.any():
        return array, None
    return np.where(missing, np.zeros((), array.dtype), array), missing


def _from_objects(
    name: str, value: Any, array: np.ndarray, missing: np.ndarray | None
) -> tuple[np.ndarray, np.ndarray]:
    markers = {id(None), id(np.ma.masked), id(getattr(sys.modules.get("pandas"), "NA", None))}
    absent = np.array([id(entry) in markers for entry in array.flat], bool).reshape(array.shape)
    absent = absent if missing is None else absent | missing
    entries = np.where(absent, False, array).ravel().tolist()
    if array.ndim == 1 and entries and all(np.ndim(entry) for entry in entries):
        rows, gaps = as_numpy(name, entries)
        return rows, np.zeros(rows.shape, bool) if gaps is None else gaps
    if not all(issubclass(kind, numbers.Number | np.bool_) for kind in set(map(type, entries))):
        raise _not_numbers(name, value)
    return np.array([_number(entry) for entry in entries]).reshape(array.shape), absent


def _number(entry: Any) -> Any:
    """Fractions, decimals and integers beyond 64 bits as floats."""
    if isinstance(entry, int):
        return entry if abs(entry) < 2**63 else float(entry)
    return entry if isinstance(entry, float | complex | np.generic) else float(entry)


def _is_flat(values: Any) -> bool:
    return all(issubclass(kind, numbers.Number | np.bool_) for kind in set(map(type, values)))


def _may_hide_gaps(value: ArrayLike) -> bool:
    """pandas turns the NA of a nullable column into NaN on the way to NumPy."""
    pandas = sys.modules.get("pandas")
    return pandas is not None and isinstance(
        value, pandas.DataFrame | pandas.Series | pandas.api.extensions.ExtensionArray
    )


def _holds_jax_array(values: Any) -> bool:
    return not _is_flat(values) and any(
        isinstance(item, jax.Array) or (isinstance(item, list | tuple) and _holds_jax_array(item))
        for item in values
    )


def _stacked(name: str, values: Any) -> tuple[Array, Array | None]:
    rows = [with_gaps(name, np.ma.masked if row is None else row) for row in values]
    if len({row.shape for row, _ in rows}) > 1:
        raise _not_numbers(name, values)
    array = jnp.asarray([row for row, _ in rows])
    if all(gap is None for _, gap in rows):
        return array, None
    return array, jnp.stack([jnp.zeros(r.shape, bool) if gap is None else gap for r, gap in rows])


def _not_numbers(name: str, value: Any) -> TypeError:
    if hasattr(value, "todense"):
        return TypeError(f"{name} must be dense; pass {name}.todense().")
    return TypeError(
        f"{name} must be a rectangular array of numbers, got {type(value).__name__}; pass an "
        "array, a table or nested lists of equal length, with any text or dates made numbers."
    )
