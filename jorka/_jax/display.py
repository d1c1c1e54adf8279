"""How values and settings print: short, and with no array in full."""

import copy
import functools
import inspect
import textwrap
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple, TypeVar, cast

import jax
import numpy as np

F = TypeVar("F", bound=Callable[..., Any])
_MOST_ITEMS = 6


class Call(NamedTuple):
    """The public call that made an object. It is no part of the pytree."""

    name: str
    arguments: tuple[Any, ...]
    keywords: dict[str, Any]

    def written(self, write: Callable[[Any], str]) -> str:
        named = (f"{name}={write(value)}" for name, value in self.keywords.items())
        return f"{self.name}({', '.join([*map(write, self.arguments), *named])})"


def prints_as_call(factory: F) -> F:
    """For a function that makes a :class:`PyTree`."""

    @functools.wraps(factory)
    def recorded(*arguments: Any, **keywords: Any) -> Any:
        made = copy.copy(factory(*arguments, **keywords))
        object.__setattr__(made, "_call", Call(factory.__name__, arguments, keywords))
        return made

    return cast(F, recorded)


def brief(value: Any) -> str:
    if isinstance(value, jax.Array | np.ndarray | np.generic | jax.ShapeDtypeStruct):
        if value.ndim == 0 and is_known(value):
            number = np.asarray(value).item()
            return f"{number:.4g}" if isinstance(number, float | complex) else repr(number)
        return f"{value.dtype}[{','.join(map(str, value.shape))}]"
    if type(value) in (list, tuple):
        items = ", ".join([*map(brief, value[:_MOST_ITEMS]), *["..."] * (len(value) > _MOST_ITEMS)])
        return f"[{items}]" if type(value) is list else f"({items}{',' * (len(value) == 1)})"
    if type(value) is dict:
        return "{" + ", ".join(f"{key!r}: {brief(item)}" for key, item in value.items()) + "}"
    if isinstance(value, tuple) and hasattr(value, "_fields"):
        return listing(type(value).__name__, value._asdict())  # type: ignore[attr-defined]
    if isinstance(value, functools.partial):
        return Call("partial", (value.func, *value.args), value.keywords).written(brief)
    if inspect.isroutine(value) or " at 0x" in (text := repr(value)):
        return getattr(value, "__name__", f"<{type(value).__name__}>")
    return textwrap.shorten(text, 400, placeholder=" ...")


def is_known(value: Any) -> bool:
    """Whether it is numbers that this process can read."""
    if isinstance(value, jax.core.Tracer) or not isinstance(value, jax.Array):
        return isinstance(value, np.ndarray | np.generic)
    is_key = jax.dtypes.issubdtype(value.dtype, jax.dtypes.prng_key)
    return not is_key and not value.is_deleted() and value.is_fully_addressable


def listing(name: str, fields: Mapping[str, Any]) -> str:
    return Call(name, (), dict(fields)).written(brief)
