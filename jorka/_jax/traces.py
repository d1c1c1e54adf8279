"""What a function does now: a program that can be compared, and the constants that it read."""

import types
from collections.abc import Callable, Hashable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend import core

from jorka._jax.pytree import Same

_WITH_RULES = "custom_jvp_call", "custom_vjp_call"
# JAX wraps a custom rule anew at every trace, so only these parameters can be compared.
_PLAIN = dict.fromkeys(_WITH_RULES, "call_jaxpr") | {"custom_vmap_call": "call"}


class Program:
    """Two have equal descriptions if they apply the same operations, whatever their constants."""

    def __init__(self, jaxpr: Any, description: Hashable) -> None:
        self.jaxpr, self.mesh = jaxpr, jax.sharding.get_abstract_mesh()
        self.description = description, self.mesh

    def __call__(self, *constants_and_inputs: Any) -> list[Any]:
        jaxpr, axes = self.jaxpr, self.mesh.explicit_axes

        def run(*values: Any) -> Any:
            # Newer versions of JAX count the constants among the inputs.
            split = len(jaxpr.constvars)
            return jax.core.eval_jaxpr(jaxpr, list(values[:split]), *values[split:])

        if axes:
            # Back on the kind of axes that it was traced on.
            specs = tuple(v.aval.sharding.spec for v in (*jaxpr.constvars, *jaxpr.invars))
            run = jax.sharding.explicit_axes(run, axes=axes, in_sharding=specs)
        return list(run(*constants_and_inputs))


def trace(
    function: Callable[..., list[Any]], inputs: Sequence[Any], owner: Any, counts: bool = False
) -> tuple[Program, list[Any]]:
    """For a new ``function`` of arrays, so that JAX has no earlier trace of it to reuse.

    A trace does not show the rule of a custom derivative. So if there is one, and an ``owner``,
    the derivative is traced too; where that fails, the owner's identity stands for the rule.

    Its floats become constants; with ``counts``, so do the integers that it passes to a ``jit``.
    """
    closed, names = jax.make_jaxpr(function)(*inputs), set[str]()
    jaxpr, numbers = _without_numbers(closed.jaxpr, counts)
    # JAX reuses its float32 copy of a float64 array for as long as anything holds that copy.
    own = [np.array(c) if is_from_numpy(c) else c for c in closed.consts]
    constants, description = [*own, *numbers], _describe(jaxpr, names)
    if owner is not None and names.intersection(_WITH_RULES):
        try:
            slopes = jax.make_jaxpr(_pulled_back(Program(jaxpr, None)))(*constants, *inputs)
            description = description, _parameter(slopes, names)
        except Exception:
            description = description, Same(owner)
    return Program(jaxpr, description), constants


def is_from_numpy(constant: Any) -> bool:
    return not isinstance(constant, jax.Array) and np.ndim(constant) > 0


def _pulled_back(program: Program) -> Callable[..., Any]:
    def inexact(*values: Any) -> list[Any]:
        return [r for r in program(*values) if jnp.issubdtype(jax.typeof(r).dtype, jnp.inexact)]

    def slopes(*values: Any) -> Any:
        results, backwards = jax.vjp(inexact, *values)
        return backwards(results)

    return slopes


def by_value(array: Any) -> Hashable:
    """An array that cannot change, and is costly or impossible to read, by its identity."""
    if isinstance(array, jax.core.Tracer) or (isinstance(array, jax.Array) and array.size > 2**12):
        return Same(array)
    is_key = jax.dtypes.issubdtype(jax.typeof(array).dtype, jax.dtypes.prng_key)
    return hash(np.asarray(jax.random.key_data(array) if is_key else array).tobytes())


def _without_numbers(jaxpr: Any, counts: bool) -> tuple[Any, list[Any]]:
    """``jaxpr`` with further constants in place of numbers such as a noise level; and those."""
    variables, numbers = [], []

    def lifted(atom: Any, is_passed: bool = False) -> Any:
        kind: Any = atom.aval
        wanted = np.number if is_passed and counts else np.floating
        if not (isinstance(atom, core.Literal) and np.issubdtype(kind.dtype, wanted)):
            return atom
        variables.append(core.Var(kind))
        is_python = kind.weak_type and not kind.shape
        numbers.append(
            np.asarray(atom.val).item() if is_python else np.asarray(atom.val, kind.dtype)
        )
        return variables[-1]

    equations = [
        e.replace(invars=[lifted(atom, e.primitive.name == "jit") for atom in e.invars])
        for e in jaxpr.eqns
    ]
    results = [*map(lifted, jaxpr.outvars)]
    constants = [*jaxpr.constvars, *variables]
    return jaxpr.replace(constvars=constants, eqns=equations, outvars=results), numbers


def _describe(jaxpr: Any, names: set[str]) -> Hashable:
    """It adds the primitives that it meets to ``names``."""
    numbers: dict[Any, int] = {}

    def name(atom: Any) -> Hashable:
        if isinstance(atom, core.Literal):
            return atom.aval, np.asarray(atom.val).tobytes()
        return atom.aval, numbers.setdefault(atom, len(numbers))

    def line(equation: Any) -> Hashable:
        names.add(primitive := equation.primitive.name)
        settings = _parameter(equation.params.get(_PLAIN.get(primitive), equation.params), names)
        return equation.primitive, *map(name, [*equation.invars, *equation.outvars]), settings

    inputs = tuple(map(name, [*jaxpr.constvars, *jaxpr.invars]))
    return inputs, tuple(map(line, jaxpr.eqns)), tuple(map(name, jaxpr.outvars))


def _parameter(value: Any, names: set[str]) -> Hashable:
    if isinstance(value, core.ClosedJaxpr | core.Jaxpr):
        constants = tuple(map(by_value, getattr(value, "consts", ())))
        return _describe(getattr(value, "jaxpr", value), names), constants
    if isinstance(value, types.FunctionType) and value.__module__.startswith("jax."):
        # JAX's wrapper of a callback.
        value = [value.__code__, *(cell.cell_contents for cell in value.__closure__ or ())]
    if isinstance(value, tuple | list | dict):
        items = value.items() if isinstance(value, dict) else value
        return tuple(_parameter(item, names) for item in items)
    try:
        hash(value)
    except TypeError:
        return Same(value)
    return value
