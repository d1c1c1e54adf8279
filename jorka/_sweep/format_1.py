"""The texts by which a checkpoint of version 1 knows its sweep. They must never change."""

import dataclasses
import functools
import inspect
from typing import Any

import jax
import numpy as np

from jorka._jax.display import Call
from jorka._jax.functions import UserFunction
from jorka._jax.stand_ins import StandIn
from jorka._sweep.identity import digest


def text(value: Any, vague: list[Any], depth: int = 12) -> str:
    """It adds to ``vague`` the objects of which it reads only the public attributes."""
    inner = functools.partial(text, vague=vague, depth=depth - 1)
    if value is None or isinstance(value, int | float | complex | str | bytes | np.dtype):
        return repr(value.item() if isinstance(value, np.generic) else value)
    if inspect.isclass(value) or inspect.ismodule(value) or depth == 0:
        return getattr(value, "__name__", "...")
    if hasattr(value, "__array__"):
        is_key = "key<" in str(getattr(value, "dtype", ""))
        is_listed = not is_key and (np.ndim(value) == 0 or np.asarray(value).dtype == object)
        return text(np.asarray(value).tolist(), vague) if is_listed else digest(value)
    if isinstance(value, tuple | list):
        return f"[{', '.join(map(inner, value))}]"
    if isinstance(value, set | frozenset | dict):
        items = value.items() if isinstance(value, dict) else value
        return f"{{{', '.join(sorted(map(inner, items)))}}}"
    if isinstance(value, UserFunction):
        return inner(value.function)
    if isinstance(value, StandIn):
        mesh = inner(jax.sharding.get_abstract_mesh())
        program = f"_Program(jaxpr=Jaxpr(), mesh={mesh}, results=PyTreeDef())"
        return f"_Staged(constants={inner(value.constants[0])}, program={program})"
    return _as_call(value, vague).written(inner)


def _as_call(value: Any, vague: list[Any]) -> Call:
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
        for later in "_takes_real", "_kept", "_has_cells", "_is_repeated":
            fields.pop(later, None)
    else:
        vague.append(value)
        fields = {k: v for k, v in sorted(getattr(value, "__dict__", {}).items()) if k[0] != "_"}
    return Call(getattr(value, "__name__", type(value).__name__), (), fields)
