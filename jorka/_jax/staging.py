"""A user's closure as a program and its data, so that new data does not compile anew."""

from collections.abc import Callable, Hashable
from typing import Any

import jax
import numpy as np
from jax.extend import core

from jorka._jax.fingerprint import Same
from jorka._jax.pytree import Compiled, PyTree, static
from jorka._jax.varying import in_shard_map


def staged(function: Callable[..., Any], *examples: Any) -> Callable[..., Any]:
    """Trace ``function`` now, on arguments like ``examples``; the numbers it read become leaves.

    Two results have one tree structure when they trace to the same operations.
    """
    if in_shard_map():
        # The trace would fix which values differ between devices; the caller compiles anyway.
        return Compiled(lambda *args: function(*args))
    # The new lambda keeps JAX from reusing a trace that read other data.
    closed, shapes = jax.make_jaxpr(lambda *args: function(*args), return_shape=True)(*examples)
    jaxpr, numbers = _without_floats(closed.jaxpr)
    return _Staged([*closed.consts, *numbers], _Program(jaxpr, jax.tree.structure(shapes)))


def reads_traced_values(function: Callable[..., Any], *examples: Any) -> bool:
    """Whether ``function`` closes over values that a transformation follows, such as ``grad``."""
    closed = jax.make_jaxpr(lambda *args: function(*args))(*examples)
    return any(isinstance(value, jax.core.Tracer) for value in closed.consts)


def _without_floats(jaxpr: Any) -> tuple[Any, list[Any]]:
    """``jaxpr`` with further constants in place of its floats, such as a noise level; and those."""
    variables, numbers = [], []

    def lifted(atom: Any) -> Any:
        kind: Any = atom.aval
        if not (isinstance(atom, core.Literal) and np.issubdtype(kind.dtype, np.floating)):
            return atom
        variables.append(core.Var(kind))
        is_python = kind.weak_type and not kind.shape
        numbers.append(float(atom.val) if is_python else np.asarray(atom.val, kind.dtype))
        return variables[-1]

    equations = [e.replace(invars=[*map(lifted, e.invars)]) for e in jaxpr.eqns]
    return jaxpr.replace(constvars=[*jaxpr.constvars, *variables], eqns=equations), numbers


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

        def run(*values: Any) -> Any:
            # Newer versions of JAX count the constants among the inputs.
            split = len(jaxpr.constvars)
            return jax.core.eval_jaxpr(jaxpr, list(values[:split]), *values[split:])

        if mesh.explicit_axes:
            # Back on the kind of axes that it was traced on.
            specs = tuple(v.aval.sharding.spec for v in (*jaxpr.constvars, *jaxpr.invars))
            run = jax.sharding.explicit_axes(run, axes=mesh.explicit_axes, in_sharding=specs)
        results = run(*self.constants, *jax.tree.leaves(args))
        return jax.tree.unflatten(self.program.results, results)


def _describe(jaxpr: Any) -> Hashable:
    numbers: dict[Any, int] = {}

    def name(atom: Any) -> Hashable:
        if isinstance(atom, core.Literal):
            return atom.aval, np.asarray(atom.val).tobytes()
        return atom.aval, numbers.setdefault(atom, len(numbers))

    inputs = tuple(map(name, [*jaxpr.constvars, *jaxpr.invars]))
    equations = tuple(
        (e.primitive, *map(name, e.invars), _parameter(_settings(e)), *map(name, e.outvars))
        for e in jaxpr.eqns
    )
    return inputs, equations, tuple(map(name, jaxpr.outvars))


def _settings(equation: Any) -> dict[str, Any]:
    """A custom derivative is a new object at every trace, so it is known by its source line."""
    settings = dict(equation.params)
    if source := getattr(
        getattr(settings.get("jvp_jaxpr_fun"), "debug_info", None), "func_src_info", None
    ):
        settings["jvp_jaxpr_fun"] = source
    return settings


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
