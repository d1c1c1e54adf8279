"""A sweep's arguments as text that is the same in every process. It is part of the format."""

import dataclasses
import functools
import hashlib
import inspect
from typing import Any

import jax
import numpy as np

from jorka._jax.display import Call
from jorka._jax.pytree import Compiled

_DEPTH = 12


def call_of(key: Any, grid: dict[str, list[Any]], shared: dict[str, Any]) -> dict[str, str]:
    call = {"key": str(np.asarray(jax.random.key_data(key)).tolist()), "grid": _text(list(grid))}
    call |= {f"grid[{name!r}]": _text(values) for name, values in grid.items()}
    return call | {f"shared[{name!r}]": _text(value) for name, value in shared.items()}


def _text(value: Any, depth: int = _DEPTH) -> str:
    inner = functools.partial(_text, depth=depth - 1)
    if value is None or isinstance(value, int | float | complex | str | bytes | np.dtype):
        return repr(value.item() if isinstance(value, np.generic) else value)
    if inspect.isclass(value) or inspect.ismodule(value) or depth == 0:
        return getattr(value, "__name__", "...")
    if hasattr(value, "__array__"):
        return _digest(value)
    if isinstance(value, tuple | list):
        return f"[{', '.join(map(inner, value))}]"
    if isinstance(value, set | frozenset | dict):
        items = value.items() if isinstance(value, dict) else value
        return f"{{{', '.join(sorted(map(inner, items)))}}}"
    if isinstance(value, Compiled):
        return inner(value.value)
    return _as_call(value).written(inner)


def _as_call(value: Any) -> Call:
    if isinstance(call := getattr(value, "_call", None), Call):
        return call._replace(keywords=dict(sorted(call.keywords.items())))
    if isinstance(value, functools.partial):
        return Call("partial", (value.func, *value.args), value.keywords)
    if inspect.isfunction(value := inspect.unwrap(value)):
        # A function is known by its name and the values that it closes over, not by its code.
        bound = inspect.getclosurevars(value).nonlocals
        return Call(value.__name__, value.__defaults__ or (), dict(sorted(bound.items())))
    if dataclasses.is_dataclass(value):
        fields = {field.name: getattr(value, field.name) for field in dataclasses.fields(value)}
    else:
        fields = {k: v for k, v in sorted(getattr(value, "__dict__", {}).items()) if k[0] != "_"}
    return Call(getattr(value, "__name__", type(value).__name__), (), fields)


def _digest(value: Any) -> str:
    if isinstance(value, jax.Array) and jax.dtypes.issubdtype(value.dtype, jax.dtypes.prng_key):
        value = jax.random.key_data(value)
    array = np.asarray(value)
    if array.ndim == 0 or array.dtype == object:
        return _text(array.tolist())
    digest = hashlib.sha256(np.ascontiguousarray(array).tobytes()).hexdigest()[:16]
    return f"{array.dtype.name}{list(array.shape)} #{digest}"
