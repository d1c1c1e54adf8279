"""A sweep's arguments as text that is the same in every process. It is part of the format."""

import dataclasses
import dis
import enum
import functools
import hashlib
import inspect
import numbers
import sys
import types
from pathlib import PurePath
from typing import Any

import jax
import numpy as np

from jorka._jax.display import Call
from jorka._jax.functions import UserFunction
from jorka._jax.pytree import PyTree

_PLAIN = type(None), numbers.Number, str, bytes, range, np.dtype, np.generic
_JITTED = type(jax.jit(abs))
_DEPTH = 24


def identity(value: Any) -> str | None:
    """None unless all that ``value`` holds is of a kind whose meaning is certain."""
    try:
        return _text(value, ())
    except (LookupError, ValueError):
        return None


def identities(values: list[Any]) -> list[str | None]:
    """Objects that read alike may differ in what was not read, and so have none."""
    texts, found = [*map(identity, values)], dict[str | None, set[int]]()
    for text, value in zip(texts, values, strict=True):
        found.setdefault(text, set()).add(0 if isinstance(value, (*_PLAIN, tuple)) else id(value))
    return [text if len(found[text]) == 1 else None for text in texts]


def _text(value: Any, outer: tuple[int, ...]) -> str:
    def inner(part: Any) -> str:
        return _text(part, (*outer, id(value)))

    if id(value) in outer:
        return f"^{outer.index(id(value))}"
    if isinstance(value, enum.Enum):
        return f"{type(value).__name__}.{value.name}({inner(value.value)})"
    if isinstance(value, _PLAIN) and _is_installed(type(value)):
        return repr(value.item() if isinstance(value, np.generic) else value)
    if isinstance(value, jax.Array) or type(value) in (np.ndarray, np.memmap):
        return inner(value.tolist()) if value.dtype == object else digest(value)
    if type(value) is list:
        return f"[{', '.join(map(inner, value))}]"
    if type(value) in (set, frozenset):
        return f"{{{', '.join(sorted(map(inner, value)))}}}"
    if type(value) is UserFunction:
        return inner(value.function)
    if len(outer) > _DEPTH:
        raise LookupError
    return _as_call(value).written(inner)


def _as_call(value: Any) -> Call:
    name = type(value).__name__
    if isinstance(call := getattr(value, "_call", None), Call):
        return call._replace(keywords=dict(sorted(call.keywords.items())))
    if isinstance(value, PurePath):
        return Call("Path", (value.as_posix(),), {})
    if isinstance(value, tuple) or type(value) is dict:
        return Call(name, tuple(value.items() if isinstance(value, dict) else value), {})
    if isinstance(value, functools.partial):
        return Call("partial", (value.func, *value.args), value.keywords)
    if isinstance(value, types.MethodType):
        return Call(name, (value.__func__, value.__self__), {})
    if type(value) is types.SimpleNamespace:
        return Call(name, (), vars(value))
    if dataclasses.is_dataclass(value) and not inspect.isclass(value):
        fields = {field.name: getattr(value, field.name) for field in dataclasses.fields(value)}
        fields |= getattr(value, "__dict__", {})
        if isinstance(value, PyTree):
            # So that a later release can add a field.
            fields = {n: part for n, part in fields.items() if part is not None}
        return Call(name, (), fields)
    if hasattr(value, "tocoo") and _is_installed(type(value)):
        entries = value.tocoo()
        return Call(name, (entries.shape, entries.row, entries.col, entries.data), {})
    if inspect.ismodule(value) and _is_installed(value):
        return Call("module", (value.__name__,), {})
    home = sys.modules.get(getattr(value, "__module__", ""))
    if getattr(home, getattr(value, "__name__", ""), None) is value and _is_installed(value):
        return Call(_public_name(value), (), {})
    if isinstance(value, types.FunctionType):
        return _function(value)
    if isinstance(value, _JITTED):
        return Call("jit", (inspect.unwrap(value, stop=inspect.isfunction),), {})
    raise LookupError


def _function(function: types.FunctionType) -> Call:
    """By its code, unless that is a library's, and by all the values that the code can read."""
    code, cells = function.__code__, function.__closure__ or ()
    read = {n: cell.cell_contents for n, cell in zip(code.co_freevars, cells, strict=True)}
    is_installed = _is_installed(function)
    name = _public_name(function) if is_installed else function.__name__
    if not is_installed or function.__name__ == "<lambda>":
        name += f"#{hashlib.sha256(repr(_parts(code)).encode()).hexdigest()[:16]}"
    if not is_installed:
        read |= _globals(code, function.__globals__)
    read |= function.__kwdefaults__ or {}
    return Call(name, function.__defaults__ or (), dict(sorted(read.items())))


def _public_name(value: Any) -> str:
    """Without the private files, which a new release may rename."""
    module = str(value.__module__).replace("._src.", ".")
    module = module.partition("._")[0] if module.startswith("jorka.") else module
    return f"{module}.{getattr(value, '__qualname__', value.__name__)}"


def _parts(code: types.CodeType) -> Any:
    constants = (
        _parts(c) if isinstance(c, types.CodeType) else identity(c) or repr(c)
        for c in code.co_consts
    )
    return code.co_code, code.co_names, code.co_freevars, tuple(constants)


def _globals(code: types.CodeType, scope: dict[str, Any]) -> dict[str, Any]:
    found = {}
    for line in dis.get_instructions(code):
        if line.opname == "IMPORT_NAME":
            found[line.argval] = sys.modules[line.argval]
        elif line.opname in ("LOAD_GLOBAL", "LOAD_NAME") and line.argval in scope:
            found[line.argval] = scope[line.argval]
        elif isinstance(line.argval, types.CodeType):
            found |= _globals(line.argval, scope)
    return found


def _is_installed(value: Any) -> bool:
    """Whether it comes from Python, jorka or an installed package, and not from the user."""
    name = value.__name__ if inspect.ismodule(value) else value.__module__
    if isinstance(value, types.FunctionType):
        name = value.__globals__.get("__name__")
    file = getattr(sys.modules.get(name), "__file__", None) or ""
    is_standard = str(name).partition(".")[0] in {*sys.stdlib_module_names, "jorka", "jax", "numpy"}
    return is_standard or "site-packages" in file or "dist-packages" in file


def digest(value: Any) -> str:
    if isinstance(value, jax.Array) and jax.dtypes.issubdtype(value.dtype, jax.dtypes.prng_key):
        value = jax.random.key_data(value)
    array = np.asarray(value)
    digits = hashlib.sha256(np.ascontiguousarray(array).tobytes()).hexdigest()[:16]
    return f"{array.dtype.name}{list(array.shape)} #{digits}"
