"""Running a group's trials in batches, sized to memory and spread over cores or devices."""

import os
import re
from concurrent.futures import Future, ThreadPoolExecutor
from typing import Any, NamedTuple
from weakref import WeakKeyDictionary

import jax
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from jorka._jax.backend import is_cpu
from jorka._jax.host import jit_is_disabled
from jorka._sweep import programs
from jorka._sweep.grid import Group

# A batch is lost if it is interrupted.
_LARGEST_BATCH = 256
_HOST_MEMORY = 2**29
# On CPU, the bytes that one array of all a batch's trials may take, so that it stays in the cache.
_CACHE = 2**19
# Fewer trials gain less from vmap than they lose by taking each other's branches.
_FEWEST_VMAPPED = 8
# A kept program with narrower batches serves for so many of them, on CPU and on an accelerator.
_MOST_ON_CPU, _MOST_ON_DEVICE = 1024, 32
# Batched LAPACK calls side by side can deadlock XLA, and a user's callback may not bear it either.
_MUST_RUN_ALONE = re.compile(r"custom_call @(\w*callback|lapack_.*: \(tensor<(\d+x){3})")
CORES = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


class Limits(NamedTuple):
    batch_size: int | None
    memory: int | None
    mesh: Mesh | None


class Pool(ThreadPoolExecutor):
    """Threads for one sweep. Groups that share a program wait for one compiling of it."""

    def __init__(self) -> None:
        super().__init__(2 * CORES + 1)
        self._started: WeakKeyDictionary[Any, tuple[Future[Any], bool]] = WeakKeyDictionary()

    def compiling(self, function: Any, *args: Any) -> tuple[Future[Any], bool]:
        """The compiled function, and whether two of its calls may run side by side."""
        if function not in self._started:
            lowered = function.lower(*args)
            compiled = self.submit(lowered.compile)
            self._started[function] = compiled, not _MUST_RUN_ALONE.search(lowered.as_text())
        return self._started[function]

    @property
    def has_idle_cores(self) -> bool:
        """Whether it is compiling, on fewer cores than there are."""
        return 0 < sum(not compiled.done() for compiled, _ in self._started.values()) < CORES


class Runner:
    """Making one traces the group's trial, and starts compiling it on the ``pool``."""

    def __init__(self, group: Group, common: Any, limits: Limits, pool: Pool) -> None:
        self.group, self._limits, self._pool = group, limits, pool
        self._devices = 1 if limits.mesh is None else limits.mesh.size
        self._shares_cores = is_cpu() and limits.mesh is None
        self.side_by_side = 1
        if jit_is_disabled():
            self._common, self.size = common, limits.batch_size or _LARGEST_BATCH
            return
        self._trace = programs.trace_of(group, common, limits.mesh)
        self._data = self._place(self._trace.data, PartitionSpec())
        most = self._widest()
        found, wanted = programs.kept(self._trace, limits.mesh), self._evened(most)
        if found is None or not self._serves(found.width, wanted):
            found = self._new_program(wanted)
        self._start_compiling(found)

    @property
    def is_brief(self) -> bool:
        """Whether its batches take no more than two turns on the cores."""
        return not jit_is_disabled() and self._batches(self._widest()) <= 2 * CORES

    def wait(self) -> None:
        """Until it is compiled, for batches that fit the memory."""
        while not jit_is_disabled():
            width = self.size // self._devices
            try:
                usage = self._compiled.result().memory_analysis()
                needed = usage.temp_size_in_bytes + usage.output_size_in_bytes if usage else 0
                fitting = (self._limits.memory or _free()) / max(needed, 1)
            except jax.errors.JaxRuntimeError as error:
                # A TPU's compiler refuses what will not fit, and a batch may take a quarter.
                if "RESOURCE_EXHAUSTED" not in str(error) or width == 1 or self._limits.batch_size:
                    raise
                fitting = 1 / 4
            if fitting >= 1 or width == 1 or self._limits.batch_size:
                self.side_by_side = max(min(int(fitting), self.side_by_side), 1)
                return
            width = self._evened(max(int(0.9 * width * fitting), 1))
            self._start_compiling(self._new_program(width))

    def run(self, start: int, count: int) -> Future[Any]:
        """The outputs of ``count`` trials from ``start``, in NumPy."""

        def fetched(outputs: Any) -> Any:
            return jax.tree.map(lambda part: np.asarray(part.addressable_data(0))[:count], outputs)

        if jit_is_disabled():
            jobs = self.group.take(slice(start, start + count)).jobs
            outputs = jax.vmap(self.group.trial, (None, 0))(*jax.device_put((self._common, jobs)))
            return self._pool.submit(fetched, outputs)
        # JAX's settings belong to this thread, so the other gets arrays that are ready.
        compiled, jobs = self._compiled.result(), self._batch(start)
        structure = self._trace.structure
        return self._pool.submit(lambda: structure.unflatten(fetched(compiled(self._data, jobs))))

    def _new_program(self, width: int) -> programs.Batched:
        # A trial holds a few arrays of its largest size.
        fits = 3 * CORES * width * self._trace.largest_array() <= (self._limits.memory or _free())
        fills_cores = self._shares_cores and fits and self._batches(width) >= CORES
        return programs.batched(self._trace, self._limits.mesh, width, fills_cores)

    def _widest(self) -> int:
        if self._limits.batch_size:
            return -(-self._limits.batch_size // self._devices)
        fitting = _CACHE // max(self._trace.largest_array(), 1) if is_cpu() else _LARGEST_BATCH
        fitting = fitting if fitting >= _FEWEST_VMAPPED else 1
        share = -(-len(self.group.positions) // CORES) if self._shares_cores else _LARGEST_BATCH
        return max(min(fitting, share, _LARGEST_BATCH), 1)

    def _batches(self, width: int) -> int:
        return -(-len(self.group.positions) // (width * self._devices))

    def _evened(self, width: int) -> int:
        return -(-len(self.group.positions) // (self._batches(width) * self._devices))

    def _serves(self, width: int, wanted: int) -> bool:
        """Whether to use a kept program, though its batches are not those that are wanted."""
        most = max(_MOST_ON_CPU if is_cpu() else _MOST_ON_DEVICE, 2 * self._batches(wanted))
        is_allowed = not self._limits.batch_size or width <= self._widest()
        return is_allowed and self._batches(width) <= most

    def _start_compiling(self, batched: programs.Batched) -> None:
        self.size = batched.width * self._devices
        self._compiled, is_safe = self._pool.compiling(batched.function, self._data, self._batch(0))
        self.side_by_side = CORES if is_safe and self._shares_cores else 1

    def _batch(self, start: int) -> Any:
        # The last batch repeats its last job, so that one program serves all.
        chosen = np.minimum(np.arange(start, start + self.size), len(self.group.positions) - 1)
        mesh = self._limits.mesh
        split = PartitionSpec(None if mesh is None else mesh.axis_names)
        return self._place(jax.tree.leaves(self.group.take(chosen).jobs), split)

    def _place(self, tree: Any, spec: PartitionSpec) -> Any:
        if self._limits.mesh is None:
            return jax.device_put(tree)
        sharding = NamedSharding(self._limits.mesh, spec)

        def place(leaf: Any) -> Any:
            if isinstance(leaf, jax.Array) and jax.dtypes.issubdtype(
                leaf.dtype, jax.dtypes.prng_key
            ):
                data = place(jax.random.key_data(leaf))
                return jax.random.wrap_key_data(data, impl=jax.random.key_impl(leaf))
            if jax.typeof(leaf).weak_type:
                # NumPy would give a Python number a type of its own, and device_put would refuse
                # a NaN as differing between hosts.
                return leaf if np.isscalar(leaf) else jax.device_put(leaf, sharding)
            host = np.asarray(leaf)
            return jax.make_array_from_callback(host.shape, sharding, lambda part: host[part])

        return jax.tree.map(place, tree)


def _free() -> int:
    """A quarter of an accelerator's memory. Not what is free now: hosts must agree on it."""
    limit = (jax.local_devices()[0].memory_stats() or {}).get("bytes_limit")
    return limit // 4 if limit else _HOST_MEMORY
