"""How results and settings print: short, and with no array in full."""

import copy
import functools
import inspect
import textwrap
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple, TypeVar, cast

import jax
import numpy as np

from jorka._status import Status

F = TypeVar("F", bound=Callable[..., Any])
_WIDTH, _MOST_ITEMS = 88, 6
_MEANINGS = {
    Status.MAX_STEPS: "the tolerance was not met, or none was set; the result may still be good",
    Status.INFEASIBLE: "the data contradict each other, or the stated noise",
    Status.DIVERGED: "the iteration blew up; do not use the result",
    Status.INVALID_INPUT: "make the same call outside jit and vmap to see what is wrong",
    Status.UNBOUNDED: "the bits leave part of the answer open; outside jit a warning says which",
}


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


def result_text(result: Any) -> str:
    """A named tuple with a ``status``: that by name, or for a batch how often each occurs."""
    fields, status, notes = result._asdict(), brief(result.status), []
    if is_known(result.status) and np.isin(codes := np.asarray(result.status), list(Status)).all():
        seen = dict(zip(*np.unique(codes.astype(int), return_counts=True), strict=True))
        counts = [f"{Status(code).name}: {count}" for code, count in seen.items()]
        status = "{" + ", ".join(counts) + "}" if codes.ndim else Status(int(codes)).name
        notes = [f"{code.name}: {text}." for code, text in _MEANINGS.items() if code in seen]
    lines = [f"{type(result).__name__}(status={status}"]
    for name, value in fields.items():
        if name != "status" and value is not None:
            item = f"{name}={brief(value)}"
            fits = len(lines[-1]) + len(item) < _WIDTH
            lines[-1:] = [f"{lines[-1]}, {item}"] if fits else [f"{lines[-1]},", f"    {item}"]
    return "\n".join([*lines[:-1], f"{lines[-1]})", *notes])
