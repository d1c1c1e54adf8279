"""One script for four CPU devices: in one process, or in two (with a port and a process number)."""

import contextlib
import re
import sys

import jax
import numpy as np
from jax.sharding import AxisType, NamedSharding, PartitionSpec

import jorka


def results(mesh=None):
    """What the mesh must not change. Without one, it is computed on a single device."""
    # Importing this makes a key, which must wait until the devices are set up.
    from tests.cases import case

    key = jax.random.key(0)

    def trial(key, noise):
        A = jorka.problems.gaussian_matrix(key, 40, 4)
        bits = jorka.sample(key, A.sum(1), jorka.uniform_dither(6.0), sequences=8, noise_std=noise)
        return jorka.solve(jorka.conjugate_cimmino(), jorka.one_bit(A, *bits), key).x

    def feasible(*data):
        return jorka.solve(jorka.conjugate_cimmino(), jorka.one_bit(*data), key).x

    def centre(*data):
        return jorka.recover(*data).x

    found = {
        "sweep": jorka.sweep(
            trial, key, {"noise": [0.0, 0.01]}, trials=7, mesh=mesh, progress=False
        ).values
    }
    data = case(800, 64, 6).data
    if mesh is not None:
        specs = PartitionSpec("rows"), PartitionSpec(None, "rows"), PartitionSpec(None, "rows")
        data = [
            jax.make_array_from_callback(part.shape, NamedSharding(mesh, spec), part.__getitem__)
            for part, spec in zip(data, specs, strict=True)
        ]
    explicit = mesh is not None and AxisType.Explicit in mesh.axis_types
    with jax.set_mesh(mesh) if explicit else contextlib.nullcontext():
        for method in (feasible, centre):
            if explicit:
                compiled = jax.jit(method).lower(*data).compile()
                assert "all-reduce" in compiled.as_text()
                assert not re.search(r"all-gather|all-to-all|\[800,64\]", compiled.as_text())
            found[method.__name__] = np.asarray(
                (compiled if explicit else method)(*data).addressable_data(0)
            )
    return found


if __name__ == "__main__":
    output, *cluster = sys.argv[1:]
    jax.config.update("jax_num_cpu_devices", 2 if cluster else 4)
    if cluster:
        address = f"127.0.0.1:{cluster[0]}"
        jax.distributed.initialize(
            address,
            2,
            int(cluster[1]),
            coordinator_bind_address=address,
            cluster_detection_method="deactivate",
            initialization_timeout=120,
        )
    else:
        with jax.default_device(jax.devices()[1]):
            committed = jax.device_put(np.eye(2), jax.devices()[0])
            assert jorka.equations(committed, 1.0).lower.devices() == committed.devices()
    kind = AxisType.Auto if cluster else AxisType.Explicit
    np.savez(output, **results(jax.make_mesh((4,), ("rows",), (kind,))))
