"""Users' functions as arguments of ``jit``. Each is known by its trace, made anew at every call."""

import functools
import inspect
import weakref
from collections.abc import Callable, Hashable
from contextlib import nullcontext
from typing import Any, Self, TypeVar

import jax

from jorka._jax.display import brief
from jorka._jax.host import in_trace, jit_is_disabled
from jorka._jax.pytree import PyTree
from jorka._jax.stand_ins import Layout, StandIn, Traces, is_placed, shape_of, watched
from jorka._jax.traces import by_value, is_from_numpy
from jorka._jax.varying import in_shard_map

T = TypeVar("T")
# For each code object: the layouts that it was called with in users' programs, and its readings.
_SEEN: Any = weakref.WeakKeyDictionary()


@jax.tree_util.register_pytree_node_class
class UserFunction:
    """``examples`` of its arguments, if they are known, save tracing a program to find them.

    If it ``is_precise``, its products are at full precision, as an operator's must be.
    """

    def __init__(
        self, function: Any, examples: Any = (), is_precise: bool = False, reading: Any = None
    ) -> None:
        self.function, self.is_precise, self._reading = function, is_precise, reading
        self.examples = jax.tree.map(shape_of, examples)

    def __call__(self, *args: Any) -> Any:
        function = self.function
        with jax.default_matmul_precision("highest") if self.is_precise else nullcontext():
            if self._reading is not None and in_trace():
                self._reading.use(Layout.of(args)[0])
                # The user's program must hold copies of its own, or a change would go unseen.
                function = staged(function, *args) if self._reading.reads_numpy else function
            return function(*args)

    def __repr__(self) -> str:
        return brief(self.function)

    def __reduce__(self) -> Any:
        return UserFunction, (self.function, self.examples, self.is_precise)

    def tree_flatten(self) -> tuple[tuple[Any, ...], Any]:
        if self._reading is None and not jax.tree_util.all_leaves([self.function]):
            return (self.function,), (None, self.examples, self.is_precise)
        return (), (self._reading or _Reading(self.function), self.examples, self.is_precise)

    @classmethod
    def tree_unflatten(cls, fixed: Any, parts: Any) -> Self:
        reading, examples, is_precise = fixed
        function = reading.function if reading else parts[0]
        return cls(function, examples, is_precise, reading if in_trace() else None)


class _Reading:
    """How a user's own ``jit`` knows a function: by its traces, constants included, for all the
    arguments that its code has been given there. They are taken as it enters, and kept inside,
    since a loop's carry must not change when tracing has side effects."""

    def __init__(self, function: Any) -> None:
        code = inspect.unwrap(getattr(function, "func", function))
        blank: Any = set(), weakref.WeakValueDictionary()
        self.layouts, self.others = _SEEN.setdefault(getattr(code, "__code__", type(code)), blank)
        self.function, self.others[id(self)], self.reads_numpy = function, self, False
        self.values = {layout: self._read(layout) for layout in list(self.layouts)}

    def use(self, layout: Layout) -> None:
        if self.values.get(layout) is None:
            self.layouts.add(layout)
            value = self._read(layout) or object()
            # JAX reads an argument several times, and may file the program under any of them.
            for other in list(self.others.values()):
                if other.function is self.function and other.values.get(layout) is None:
                    other.values[layout] = value

    def _read(self, layout: Layout) -> Any:
        try:
            constants = (traces := Traces()).add(self.function, layout, owner=self.function)
            self.reads_numpy |= any(map(is_from_numpy, constants))
            return traces.descriptions[layout], [*map(by_value, constants)]
        # Another function with the same code may have had arguments that this one refuses.
        except Exception:
            return None

    def __hash__(self) -> int:
        return 0

    def __eq__(self, other: object) -> bool:
        if not isinstance(other, _Reading) or self.layouts is not other.layouts:
            return False
        pairs = [(self.values[at], other.values[at]) for at in self.values if at in other.values]
        is_known = self.function is other.function or any(own for own, _ in pairs)
        return is_known and all(own == others for own, others in pairs)


def user_function(
    function: Callable[..., Any], *examples: Any, is_precise: bool = False
) -> Callable[..., Any]:
    """Make ``function`` a valid argument of ``jit``. jorka's own are that already."""
    if isinstance(function, UserFunction):
        return UserFunction(function.function, examples, is_precise, function._reading)
    is_own = isinstance(function, PyTree) and type(function).__module__.startswith("jorka.")
    return function if is_own else UserFunction(function, examples, is_precise)


def staged(function: Callable[..., Any], *examples: Any) -> Callable[..., Any]:
    """What ``function`` does now for such arguments. The numbers that it read become leaves."""
    if in_shard_map():
        # The trace would fix which values differ between devices; the caller compiles anyway.
        return UserFunction(function)
    traces = Traces(function if isinstance(function, UserFunction) else None)
    constants = traces.add(function, Layout.of(examples)[0], owner=_unwrapped(function))
    return StandIn([constants], traces, None)


def _unwrapped(function: Any) -> Any:
    return function.function if isinstance(function, UserFunction) else function


def with_staged_functions(tree: T) -> T:
    """For a call that hands the same functions to several programs."""

    def stage(leaf: Any) -> Any:
        is_ready = isinstance(leaf, UserFunction) and leaf.examples
        return staged(leaf, *leaf.examples) if is_ready else leaf

    return jax.tree.map(stage, tree, is_leaf=_is_function) if has_functions(tree) else tree


def _is_function(leaf: Any) -> bool:
    return type(leaf) is UserFunction or is_placed(leaf)


def has_functions(tree: Any) -> bool:
    return any(map(_is_function, jax.tree.leaves(tree, _is_function)))


@functools.lru_cache(256)
def _calls_by(key: Hashable) -> list[Any]:
    """A slot for the layouts of the arguments and results of each function that a program calls."""
    return [None]


def call_with_traces(
    compiled: Callable[[Any], T], plain: Callable[[Any], Any], args: Any, key: Hashable
) -> T:
    """``compiled(args)``, with each function replaced by its traces, whose constants are data.

    ``plain`` does the same without ``jit``, and ``key`` tells it from other programs.
    """
    if in_shard_map() or jit_is_disabled():
        return compiled(args)
    leaves, structure = jax.tree.flatten(args, _is_function)
    given = [leaf for leaf in leaves if _is_function(leaf)]
    examples = [getattr(f, "examples", ()) for f in given]

    def replaced(stand_ins: Any) -> Any:
        parts = [next(stand_ins) if _is_function(leaf) else leaf for leaf in leaves]
        return jax.tree.unflatten(structure, parts)

    def stand_ins(calls: dict[Any, Any]) -> list[StandIn] | None:
        """None if the results differ from those for which ``calls`` was noted."""
        made = [StandIn([], Traces(f), place) for place, f in enumerate(given)]
        for (place, layout), returned in calls.items():
            traces: Any = made[place].call
            # An operator's adjoint is a derivative too; otherwise a plain call takes none.
            owner = _unwrapped(given[place]) if examples[place] or in_trace() else None
            made[place].constants.append(traces.add(given[place], layout, given, owner))
            if returned not in (None, traces.programs[layout][1]):
                return None
        return made

    if all(examples):
        slot = [{(place, Layout.of(own)[0]): None for place, own in enumerate(examples)}]
    else:
        kinds = tuple(None if _is_function(leaf) else jax.typeof(leaf) for leaf in leaves)
        slot = _calls_by((key, structure, kinds))
    if slot[0] is None or (made := stand_ins(slot[0])) is None:
        seen: dict[Any, Any] = {}
        jax.eval_shape(plain, replaced(watched(f, i, seen) for i, f in enumerate(given)))
        slot[0], made = seen, stand_ins(dict.fromkeys(seen))
    returned, arrays, _ = Layout.of(compiled(replaced(iter(made or ()))))
    return returned.filled(arrays, given)
