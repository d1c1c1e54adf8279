"""Compiling one trial into a batch, sized to memory and spread over devices."""

from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from jorka._jax.host import jit_is_disabled

# A batch runs until its slowest trial stops, and is lost if it is interrupted.
_LARGEST_BATCH = 256
_HOST_MEMORY = 2**29


class Runner:
    """Runs ``trial(shared, job)`` on batches of jobs; a job is a pytree of scalars."""

    def __init__(self, trial: Callable[[Any, Any], Any], shared: Any, mesh: Mesh | None) -> None:
        self._devices = 1 if mesh is None else mesh.size
        self._mesh = mesh
        self._split = PartitionSpec(None if mesh is None else mesh.axis_names)
        self._shared = self._place(shared, PartitionSpec())
        batched = jax.vmap(trial, (None, 0))
        if self._mesh is None:
            self._function = jax.jit(batched)
            return
        # Each device runs its own loops to their end, and the results meet only afterwards.
        spread = jax.shard_map(
            batched,
            mesh=self._mesh,
            in_specs=(PartitionSpec(), self._split),
            out_specs=self._split,
            check_vma=False,
        )
        self._function = jax.jit(spread, out_shardings=NamedSharding(self._mesh, PartitionSpec()))

    def compile(self, jobs: Any, count: int, batch_size: int | None, memory: int | None) -> int:
        """Choose the batch size for ``count`` jobs, and compile for it."""
        each = -(-(batch_size or _LARGEST_BATCH * self._devices) // self._devices)
        while True:
            batches = -(-count // (each * self._devices))
            each = -(-count // (batches * self._devices))
            self._size = each * self._devices
            if jit_is_disabled():
                self._compiled: Any = self._function
                return self._size
            self._compiled = self._function.lower(self._shared, self._batch(jobs, 0)).compile()
            usage = self._compiled.memory_analysis()
            if batch_size or each == 1 or usage is None:
                return self._size
            needed, limit = usage.temp_size_in_bytes + usage.output_size_in_bytes, memory or _free()
            if needed <= limit:
                return self._size
            each = max(1, int(0.9 * each * limit / needed))

    def run(self, jobs: Any, start: int, count: int) -> Any:
        """The outputs of ``count`` jobs from ``start``, in NumPy."""
        outputs = self._compiled(self._shared, self._batch(jobs, start))
        return jax.tree.map(lambda part: np.asarray(part.addressable_data(0))[:count], outputs)

    def _batch(self, jobs: Any, start: int) -> Any:
        # The last batch repeats its last job, so that one program serves all.
        chosen = np.arange(start, start + self._size)
        batch = jax.tree.map(lambda part: part.take(chosen, mode="clip"), jobs)
        return self._place(batch, self._split)

    def _place(self, tree: Any, spec: PartitionSpec) -> Any:
        if self._mesh is None:
            return jax.device_put(tree)
        sharding = NamedSharding(self._mesh, spec)

        def place(leaf: Any) -> jax.Array:
            if isinstance(leaf, jax.Array) and jax.dtypes.issubdtype(
                leaf.dtype, jax.dtypes.prng_key
            ):
                data = place(jax.random.key_data(leaf))
                return jax.random.wrap_key_data(data, impl=jax.random.key_impl(leaf))
            if jax.typeof(leaf).weak_type:
                # NumPy would give a Python number a type of its own.
                return jax.device_put(leaf, sharding)
            host = np.asarray(leaf)
            return jax.make_array_from_callback(host.shape, sharding, lambda part: host[part])

        return jax.tree.map(place, tree)


def _free() -> int:
    """A quarter of an accelerator's memory. Not what is free now: hosts must agree on it."""
    limit = (jax.local_devices()[0].memory_stats() or {}).get("bytes_limit")
    return limit // 4 if limit else _HOST_MEMORY
