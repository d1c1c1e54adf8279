"""Frozen dataclasses and functions that pass through ``jit`` without recompiling."""

import dataclasses
from collections.abc import Callable
from typing import Any, Self, dataclass_transform

import jax

from jorka._jax.display import brief, listing


def static(**options: Any) -> Any:
    """Declare a field that is part of the compiled program and not an array."""
    return dataclasses.field(metadata={"static": True}, **options)


def _register(cls: Any) -> None:
    """As ``register_dataclass``, whose structures are equal for any two classes with like fields.

    With that, ``jit`` now and then runs the program of one class for the other.
    """
    fields = dataclasses.fields(cls)
    arrays = [field.name for field in fields if not field.metadata.get("static")]
    options = [field.name for field in fields if field.metadata.get("static")]
    keys, names = [*map(jax.tree_util.GetAttrKey, arrays)], arrays + options

    def flatten(tree: Any) -> tuple[list[Any], tuple[Any, ...]]:
        return [getattr(tree, n) for n in arrays], tuple([getattr(tree, n) for n in options])

    def flatten_with_keys(tree: Any) -> tuple[list[tuple[Any, Any]], tuple[Any, ...]]:
        children, values = flatten(tree)
        return list(zip(keys, children, strict=True)), values

    def unflatten(values: tuple[Any, ...], children: Any) -> Any:
        return cls(**dict(zip(names, (*children, *values), strict=True)))

    jax.tree_util.register_pytree_with_keys(cls, flatten_with_keys, unflatten, flatten)


@dataclass_transform(frozen_default=True, field_specifiers=(static, dataclasses.field))
class PyTree:
    """Base whose every subclass is a frozen dataclass and a registered pytree."""

    def __init_subclass__(cls) -> None:
        dataclasses.dataclass(frozen=True, eq=False, repr=False)(cls)
        _register(cls)

    def __repr__(self) -> str:
        if call := vars(self).get("_call"):
            return str(call.written(brief))
        fields = (field.name for field in dataclasses.fields(self))  # type: ignore[arg-type]
        shown = {name: getattr(self, name) for name in fields if not name.startswith("_")}
        return listing(type(self).__name__.lstrip("_"), shown)

    def replace(self, **changes: Any) -> Self:
        """A copy with some fields changed."""
        return dataclasses.replace(self, **changes)  # type: ignore[type-var]


def bind(function: Callable[..., Any], *arrays: Any, **options: Any) -> Callable[..., Any]:
    """One of jorka's functions with leading ``arrays`` as leaves, and ``options`` compiled in."""
    return Bound(function, arrays, tuple(options.items()))


class Bound(PyTree):
    function: Callable[..., Any] = static()
    arrays: tuple[Any, ...]
    options: tuple[tuple[str, Any], ...] = static()

    def __call__(self, *args: Any) -> Any:
        return self.function(*self.arrays, *args, **dict(self.options))


@jax.tree_util.register_static
class Fixed(int):
    """An integer that is compiled in, at a place in a pytree that can also hold a traced one."""


class Same:
    """Equal only for one object. It holds the object, so that no other can take its ``id``."""

    def __init__(self, value: Any) -> None:
        self.value = value

    def __hash__(self) -> int:
        return id(self.value)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Same) and self.value is other.value
