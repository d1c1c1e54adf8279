"""A trial's trace, and the programs that are kept for traces.

The function is traced at every call, and the numbers and arrays that it reads are arguments of the
program. So a kept program is used only if it does what the function does now.
"""

import collections
import functools
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import jax
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from jorka._jax.programs import quick_compiling
from jorka._jax.traces import Program, trace
from jorka._sweep.grid import Group

# Each holds hundreds of memory maps, of which a process has a limited number.
_MOST_KEPT = 32
# The other cores have other groups to work on. The lower level takes 40% off the compiling, and
# adds under 10% to a run.
_SOONER = {"xla_cpu_parallel_codegen_split_count": 1, "xla_backend_optimization_level": 1}
# With a batch on every core, a kernel that is split between threads only waits for them.
_ONE_THREAD = {"xla_disable_hlo_passes": "cpu-parallel-task-assigner"}
_KEPT: collections.OrderedDict[Any, "Batched"] = collections.OrderedDict()


class Trace(NamedTuple):
    program: Program
    # What it reads beside a job, and the structure of its outputs.
    data: list[Any]
    structure: Any

    def largest_array(self) -> int:
        """The bytes of the largest array that a trial makes for itself."""
        shared = {jax.typeof(part).size for part in self.data}
        own = (kind for kind in _arrays(self.program.jaxpr) if kind.size not in shared)
        return max((kind.size * kind.dtype.itemsize for kind in own), default=1)


def trace_of(group: Group, common: Any, mesh: Mesh | None) -> Trace:
    first = group.take(0)
    try:
        return _trace(first.trial, common, first.jobs, mesh)
    except Exception as error:
        if name := _needed_as_shape(first, common):
            raise TypeError(
                f"traced names {name!r}, but function needs it as a Python integer, as for a "
                "shape, a slice or an if. Make the arrays at their largest size and pass "
                f"where=jnp.arange(size) < {name}, or leave it out of traced."
            ) from error
        raise


def _trace(trial: Callable[..., Any], common: Any, job: Any, mesh: Mesh | None) -> Trace:
    (leaves, structure), found = jax.tree.flatten((common, job)), []

    def flat(*leaves: Any) -> list[Any]:
        outputs, returned = jax.tree.flatten(trial(*jax.tree.unflatten(structure, leaves)))
        found.append(returned)
        return outputs

    def record(leaves: list[Any]) -> None:
        found.extend(trace(flat, leaves, None, counts=True))

    if mesh is None:
        record(leaves)
    else:
        jax.eval_shape(_on_each_device(record, mesh, PartitionSpec(), None), leaves)
    returned, program, constants = found
    return Trace(program, [*constants, *jax.tree.leaves(common)], returned)


def _needed_as_shape(first: Group, common: Any) -> str | None:
    """A traced integer with which the function fails, though it works with plain ones."""
    number, varying = first.jobs
    plain = {name: value.item() for name, value in varying.items() if value.dtype.kind != "f"}

    def works(traced: str | None) -> bool:
        fixed = {name: value for name, value in plain.items() if name != traced}
        rest = {name: value for name, value in varying.items() if name not in fixed}
        try:
            jax.eval_shape(first._replace(fixed=first.fixed | fixed).trial, common, (number, rest))
        except Exception:
            return False
        return True

    return (
        next((name for name in plain if not works(name)), None) if plain and works(None) else None
    )


def _arrays(jaxpr: Any) -> Iterator[Any]:
    for equation in jaxpr.eqns:
        yield from (v.aval for v in equation.outvars if hasattr(v.aval, "dtype"))
        if equation.primitive.name == "jit":
            yield from _arrays(equation.params["jaxpr"].jaxpr)


class Batched(NamedTuple):
    """A function of a trace's data and a batch of jobs, of which each device takes ``width``."""

    function: Callable[..., Any]
    width: int


def kept(traced: Trace, mesh: Mesh | None) -> Batched | None:
    if (key := (traced.program.description, mesh)) in _KEPT:
        _KEPT.move_to_end(key)
    return _KEPT.get(key)


def batched(traced: Trace, mesh: Mesh | None, width: int, fills_cores: bool) -> Batched:
    """A new one, which is kept in place of any other for this trace."""
    each = functools.partial(_each, traced.program)
    placement: dict[str, Any] = {}
    if mesh is not None:
        # Each device runs its own loops to their end, and the results meet only afterwards.
        split = PartitionSpec(mesh.axis_names)
        each = _on_each_device(each, mesh, (PartitionSpec(), split), split)
        placement["out_shardings"] = NamedSharding(mesh, PartitionSpec())
    if options := quick_compiling():
        options |= _SOONER | (_ONE_THREAD if fills_cores else {})
    function = jax.jit(each, compiler_options=options, **placement)
    _KEPT[traced.program.description, mesh] = made = Batched(function, width)
    while len(_KEPT) > _MOST_KEPT:
        _KEPT.popitem(last=False)
    return made


def _each(program: Program, data: list[Any], jobs: list[Any]) -> list[Any]:
    if len(jobs[0]) == 1:
        # Without vmap it compiles sooner, and skips every branch that it does not take.
        return [jax.numpy.asarray(part)[None] for part in program(*data, *(j[0] for j in jobs))]
    return jax.vmap(functools.partial(program, *data))(*jobs)


def _on_each_device(function: Callable[..., Any], mesh: Mesh, inputs: Any, outputs: Any) -> Any:
    return jax.shard_map(function, mesh=mesh, in_specs=inputs, out_specs=outputs, check_vma=False)
