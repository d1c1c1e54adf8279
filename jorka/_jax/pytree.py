"""Frozen dataclasses and functions that pass through ``jit`` without recompiling."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, Self, dataclass_transform

import jax

from jorka._jax.display import brief, listing
from jorka._jax.fingerprint import fingerprint


def static(**options: Any) -> Any:
    """Declare a field that is part of the compiled program and not an array."""
    return dataclasses.field(metadata={"static": True}, **options)


@dataclass_transform(frozen_default=True, field_specifiers=(static, dataclasses.field))
class PyTree:
    """Base whose every subclass is a frozen dataclass and a registered pytree."""

    def __init_subclass__(cls) -> None:
        dataclasses.dataclass(frozen=True, eq=False, repr=False)(cls)
        jax.tree_util.register_dataclass(cls)

    def __repr__(self) -> str:
        if call := vars(self).get("_call"):
            return str(call.written(brief))
        fields = (field.name for field in dataclasses.fields(self))  # type: ignore[arg-type]
        shown = {name: getattr(self, name) for name in fields if not name.startswith("_")}
        return listing(type(self).__name__.lstrip("_"), shown)

    def replace(self, **changes: Any) -> Self:
        """A copy with some fields changed."""
        return dataclasses.replace(self, **changes)  # type: ignore[type-var]


def as_pytree_function(function: Callable[..., Any]) -> Callable[..., Any]:
    """Make ``function`` a valid argument of ``jit``; one that is a pytree stays as it is."""
    if not jax.tree_util.all_leaves([function]):
        return function
    return Compiled(function)


def bind(function: Callable[..., Any], *arrays: Any, **options: Any) -> Callable[..., Any]:
    """``function`` with leading ``arrays`` bound as pytree leaves, and ``options`` compiled in."""
    return _Bound(Compiled(functools.partial(function, **options)), arrays)


@jax.tree_util.register_pytree_node_class
class Compiled:
    """A function or object that is compiled in: a pytree without leaves.

    Its fingerprint is taken as it enters a transformation, so that it matches what is traced. From
    there on it is kept, since a loop's carry must not change when tracing has side effects.
    """

    def __init__(self, value: Any, seen: "_Seen | None" = None) -> None:
        self.value, self._seen = value, seen

    def __call__(self, *args: Any) -> Any:
        return self.value(*args)

    def __repr__(self) -> str:
        return brief(self.value)

    def __reduce__(self) -> Any:
        return Compiled, (self.value,)

    def tree_flatten(self) -> tuple[tuple[()], "_Seen"]:
        return (), self._seen or _Seen(self.value)

    @classmethod
    def tree_unflatten(cls, seen: "_Seen", leaves: Any) -> Self:
        return cls(seen.value, seen)


class _Seen:
    def __init__(self, value: Any) -> None:
        self.value, self.fingerprint = value, fingerprint(value)

    def __hash__(self) -> int:
        return hash(self.fingerprint)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Seen) and self.fingerprint == other.fingerprint

    def __reduce__(self) -> Any:
        return _Seen, (self.value,)


class _Bound(PyTree):
    function: Compiled
    arrays: tuple[Any, ...]

    def __call__(self, *args: Any) -> Any:
        return self.function(*self.arrays, *args)
