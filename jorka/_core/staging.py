"""A user's closure as a program and its data, so that new data does not compile anew."""

from collections.abc import Callable, Hashable
from typing import Any

import jax
import numpy as np
from jax.extend import core

from jorka._core.fingerprint import Same
from jorka._core.pytree import PyTree, static


def staged(function: Callable[..., Any], *examples: Any) -> Callable[..., Any]:
    """Trace ``function`` now, on arguments like ``examples``; the arrays it read become leaves.

    Two results have one tree structure when they trace to the same operations.
    """
    # The new lambda keeps JAX from reusing a trace that read other data.
    closed, shapes = jax.make_jaxpr(lambda *args: function(*args), return_shape=True)(*examples)
    return _Staged(list(closed.consts), _Program(closed.jaxpr, jax.tree.structure(shapes)))


class _Program:
    def __init__(self, jaxpr: Any, results: Any) -> None:
        self.jaxpr, self.results = jaxpr, results
        self.mesh = jax.sharding.get_abstract_mesh()
        self._description = _describe(jaxpr), results, self.mesh

    def __hash__(self) -> int:
        return hash(self._description)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Program) and self._description == other._description


class _Staged(PyTree):
    constants: list[Any]
    program: _Program = static()

    def __call__(self, *args: Any) -> Any:
        jaxpr, mesh = self.program.jaxpr, self.program.mesh

        def run(constants: list[Any], inputs: list[Any]) -> Any:
            return jax.core.eval_jaxpr(jaxpr, constants, *inputs)

        if mesh.explicit_axes:
            # Back on the kind of axes that it was traced on.
            specs = tuple(
                [v.aval.sharding.spec for v in vs] for vs in (jaxpr.constvars, jaxpr.invars)
            )
            run = jax.sharding.explicit_axes(run, axes=mesh.explicit_axes, in_sharding=specs)
        return jax.tree.unflatten(self.program.results, run(self.constants, jax.tree.leaves(args)))


def _describe(jaxpr: Any) -> Hashable:
    numbers: dict[Any, int] = {}

    def name(atom: Any) -> Hashable:
        if isinstance(atom, core.Literal):
            return atom.aval, np.asarray(atom.val).tobytes()
        return atom.aval, numbers.setdefault(atom, len(numbers))

    inputs = tuple(map(name, [*jaxpr.constvars, *jaxpr.invars]))
    equations = tuple(
        (e.primitive, *map(name, e.invars), _parameter(e.params), *map(name, e.outvars))
        for e in jaxpr.eqns
    )
    return inputs, equations, tuple(map(name, jaxpr.outvars))


def _parameter(value: Any) -> Hashable:
    if isinstance(value, core.ClosedJaxpr):
        return _describe(value.jaxpr), tuple(map(Same, value.consts))
    if isinstance(value, core.Jaxpr):
        return _describe(value)
    if isinstance(value, tuple | list | dict):
        return tuple(map(_parameter, value.items() if isinstance(value, dict) else value))
    try:
        hash(value)
    except TypeError:
        return Same(value)
    return value
