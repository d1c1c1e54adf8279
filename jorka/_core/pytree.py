"""Frozen dataclasses and functions that pass through ``jit`` without recompiling."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, Self, dataclass_transform

import jax
from jax.tree_util import Partial


def static(**options: Any) -> Any:
    """Declare a field that is part of the compiled program and not an array."""
    return dataclasses.field(metadata={"static": True}, **options)


@dataclass_transform(frozen_default=True, field_specifiers=(static, dataclasses.field))
class PyTree:
    """Base whose every subclass is a frozen dataclass and a registered pytree."""

    def __init_subclass__(cls) -> None:
        dataclasses.dataclass(frozen=True, eq=False)(cls)
        jax.tree_util.register_dataclass(cls)

    def replace(self, **changes: Any) -> Self:
        """A copy with some fields changed."""
        return dataclasses.replace(self, **changes)  # type: ignore[type-var]


def as_pytree_function(function: Callable[..., Any]) -> Callable[..., Any]:
    """Make ``function`` a valid argument of ``jit``; one that is a pytree stays as it is."""
    if not jax.tree_util.all_leaves([function]):
        return function
    return Partial(_ComparedByValue(function))


def bind(function: Callable[..., Any], *arrays: Any, **options: Any) -> Callable[..., Any]:
    """``function`` with leading ``arrays`` bound as pytree leaves, and ``options`` compiled in."""
    return Partial(_ComparedByValue(functools.partial(function, **options)), *arrays)


class _ComparedByValue:
    """A function that equals its rebuilt twin, so that building it again does not recompile."""

    def __init__(self, function: Callable[..., Any]) -> None:
        self.function = function
        self.fingerprint = _fingerprint(function)

    def __call__(self, *args: Any) -> Any:
        return self.function(*args)

    def __hash__(self) -> int:
        return hash(self.fingerprint)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _ComparedByValue) and self.fingerprint == other.fingerprint


def _fingerprint(value: Any) -> Any:
    if value is None or isinstance(value, bool | int | float | str):
        return type(value), value
    if isinstance(value, tuple | list):
        return tuple(map(_fingerprint, value))
    if isinstance(value, functools.partial):
        return _fingerprint((value.func, value.args, sorted(value.keywords.items())))
    # Only optax's closures are opened: a user's may read globals that change between calls.
    if getattr(value, "__closure__", None) and value.__module__.startswith("optax."):
        return value.__code__, _fingerprint([cell.cell_contents for cell in value.__closure__])
    return id(value)
