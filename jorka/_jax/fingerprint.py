"""When two calls may share a compiled program: their functions, and all that those read, agree."""

import functools
import sysconfig
import types
from collections.abc import Hashable
from pathlib import Path
from typing import Any

import jax
import numpy as np

# Anything deeper or larger is known by its identity alone, as it is to ``jax.jit``.
_DEPTH, _ITEMS, _BYTES = 12, 1024, 2**16
_PATHS = sysconfig.get_paths()
_INSTALLED = (
    _PATHS["stdlib"],
    _PATHS["purelib"],
    _PATHS["platlib"],
    str(Path(__file__).parents[1]),
)


class Same:
    """Equal only for one object. It holds the object, so that no other can take its ``id``."""

    def __init__(self, value: Any) -> None:
        self.value = value

    def __hash__(self) -> int:
        return id(self.value)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Same) and self.value is other.value


def fingerprint(value: Any) -> Hashable:
    """The identity of ``value``, with the present contents of its variables and attributes."""
    return _walk(value, _DEPTH, {})


def _walk(value: Any, depth: int, met: dict[int, int]) -> Any:
    def each(values: Any) -> Hashable:
        return tuple(_walk(item, depth - 1, met) for item in values)

    if value is None or isinstance(value, int | float | complex | str | bytes | np.generic):
        return type(value), repr(value)
    if isinstance(value, np.ndarray) and value.nbytes <= _BYTES and value.dtype != object:
        return value.dtype, value.shape, value.tobytes()
    if depth == 0 or isinstance(value, np.ndarray | jax.Array | types.ModuleType | type):
        return Same(value)
    if isinstance(value, tuple | list | dict):
        items = value.items() if isinstance(value, dict) else value
        return (type(value), each(items)) if len(value) <= _ITEMS else Same(value)
    if isinstance(value, functools.partial):
        return type(value), each((value.func, value.args, value.keywords))
    if isinstance(value, types.MethodType):
        return each((value.__func__, value.__self__))
    if id(value) in met:
        return met[id(value)]
    met[id(value)] = len(met)
    if not isinstance(value, types.FunctionType):
        attributes = getattr(value, "__dict__", {})
        methods = [m for m in vars(type(value)).values() if isinstance(m, types.FunctionType)]
        own = each([*attributes.items(), *methods]) if _is_users(type(value)) else None
        return type(value), value if _by_value(value) else Same(value), own
    # optax's schedules are pure closures, so a rebuilt one is its twin. Other functions are not
    # known to be: they may read what this walk does not see.
    if (value.__module__ or "").startswith("optax."):
        return value.__code__, each(_bound_values(value))
    if value.__code__.co_filename.startswith(_INSTALLED):
        return Same(value)
    return Same(value), each([*_bound_values(value), *_globals(value.__code__, value.__globals__)])


def _by_value(value: Any) -> bool:
    """Whether ``value`` defines its own equality, as a frozen dataclass does, and can be hashed."""
    try:
        hash(value)
    except TypeError:
        return False
    return type(value).__eq__ is not object.__eq__


def _is_users(kind: type) -> bool:
    return kind.__module__.partition(".")[0] not in ("jax", "jaxlib", "numpy", "logging")


def _bound_values(function: types.FunctionType) -> list[Any]:
    values: list[Any] = [function.__defaults__, function.__kwdefaults__]
    for cell in function.__closure__ or ():
        try:
            values.append(cell.cell_contents)
        except ValueError:
            values.append(None)
    return values


def _globals(code: types.CodeType, scope: dict[str, Any]) -> list[Any]:
    inner = (part for part in code.co_consts if isinstance(part, types.CodeType))
    named = [scope[name] for name in code.co_names if name in scope]
    return named + [value for part in inner for value in _globals(part, scope)]
