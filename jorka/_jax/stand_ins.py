"""A function's traces as a pytree that can be called in its place."""

import weakref
from collections.abc import Callable, Hashable
from typing import Any, NamedTuple, Self

import jax

from jorka._jax.pytree import PyTree, static
from jorka._jax.traces import trace


class Layout(NamedTuple):
    """A pytree's structure; and each array's shape and type, or each function's place."""

    structure: Any
    leaves: tuple[Any, ...]

    @classmethod
    def of(cls, tree: Any) -> tuple[Self, list[Any], dict[int, Any]]:
        """With the arrays, and the functions by their places."""
        leaves, structure = jax.tree.flatten(tree, is_placed)
        kinds = (f.place if is_placed(f) else shape_of(f) for f in leaves)
        arrays = [leaf for leaf in leaves if not is_placed(leaf)]
        return cls(structure, tuple(kinds)), arrays, {f.place: f for f in leaves if is_placed(f)}

    def filled(self, arrays: Any, functions: Any) -> Any:
        rest = iter(arrays)
        leaves = (functions[kind] if isinstance(kind, int) else next(rest) for kind in self.leaves)
        return jax.tree.unflatten(self.structure, leaves)


def shape_of(leaf: Any) -> jax.ShapeDtypeStruct:
    kind = jax.typeof(leaf)
    return jax.ShapeDtypeStruct(kind.shape, kind.dtype)


class StandIn(PyTree):
    """What takes the place of a user's function inside a program."""

    constants: Any
    call: Callable[..., Any] = static()
    # Its number among the functions that the program was given.
    place: int | None = static()

    def __call__(self, *args: Any) -> Any:
        return self.call(self.constants, *args)


def is_placed(leaf: Any) -> bool:
    return isinstance(leaf, StandIn) and leaf.place is not None


def watched(function: Any, place: int, calls: dict[Any, Any]) -> StandIn:
    """It notes its ``calls``. JAX's caches outlive it, and must not keep the function alive."""
    reference: Any = weakref.ref(function)

    def call(_: None, *args: Any) -> Any:
        result = reference()(*args)
        calls[place, Layout.of(args)[0]] = Layout.of(result)[0]
        return result

    return StandIn(None, call, place)


class Traces:
    """A function's program and the layout of its results, for each layout of its arguments."""

    def __init__(self, fallback: Any = None) -> None:
        # For any other layout. A cached program must not keep alive what the function holds.
        self._fallback = fallback and weakref.ref(fallback)
        self.programs: dict[Layout, Any] = {}

    @property
    def descriptions(self) -> dict[Layout, Hashable]:
        return {
            layout: (p.description, returned) for layout, (p, returned, _) in self.programs.items()
        }

    def add(self, function: Any, layout: Layout, others: Any = (), owner: Any = None) -> list[Any]:
        """Trace it now, and return the constants that it read. For ``owner``, see ``trace``."""
        layouts, others = [], [watched(f, place, {}) for place, f in enumerate(others)]

        def of_arrays(*arrays: Any) -> list[Any]:
            returned, results, _ = Layout.of(function(*layout.filled(arrays, others)))
            layouts.append(returned)
            return results

        inputs = [kind for kind in layout.leaves if not isinstance(kind, int)]
        program, constants = trace(of_arrays, inputs, owner)
        self.programs[layout] = program, layouts[0], len(self.programs)
        return constants

    def __call__(self, constants: list[Any], *args: Any) -> Any:
        layout, arrays, others = Layout.of(args)
        if layout not in self.programs:
            if self._fallback and (function := self._fallback()):
                return function(*args)
            raise TypeError(f"The function was traced for other arguments than {layout.leaves}.")
        program, returned, number = self.programs[layout]
        return returned.filled(program(*constants[number], *arrays), others)

    def __hash__(self) -> int:
        return len(self.programs)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Traces) and self.descriptions == other.descriptions
