"""The table of calls under JAX's settings, on four CPU devices: prints what goes wrong.

Each is first made plainly, and again with new data, which must compile nothing.

python -m tests.robustness.under_settings [SETTINGS ...]; $CALLS is a pattern that picks calls.
"""

import contextlib
import os
import re
import sys
import traceback
import warnings

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import AxisType, NamedSharding
from jax.sharding import PartitionSpec as P

from tests.backend import compiled_names, release_programs_if_many, start_quick_backend


def within(*settings):
    def run(call, d):
        with contextlib.ExitStack() as stack:
            for setting in settings:
                stack.enter_context(setting())
            return call(d)

    return run


def together(outer, inner):
    return lambda call, d: outer(lambda d: inner(call, d), d)


def with_generator(name):
    def run(call, d):
        with jax.default_prng_impl(name):
            return call(d._replace(key=jax.random.PRNGKey(0)))

    return run


def in_bfloat16(call, d):
    floats = ("A", "x", "y", "thresholds", "level")
    return call(d._replace(**{name: jnp.asarray(getattr(d, name), "bfloat16") for name in floats}))


def on_mesh(kind, is_set):
    def run(call, d):
        mesh = jax.make_mesh((4,), ("rows",), (kind,))
        specs = {"A": P("rows"), "y": P("rows"), "signs": P(None, "rows")}
        specs["thresholds"] = specs["signs"]
        placed = {
            name: jax.device_put(getattr(d, name), NamedSharding(mesh, spec))
            for name, spec in specs.items()
        }
        with jax.set_mesh(mesh) if is_set else contextlib.nullcontext():
            return call(d._replace(**placed))

    return run


def in_shard_map(call, d):
    """The data differs along one axis of the mesh only; ``A`` and the key are shared."""
    mesh = jax.make_mesh((2, 2), ("trials", "idle"), (AxisType.Auto,) * 2)
    own = {name: getattr(d, name) for name in ("x", "y", "signs", "thresholds")}

    def each(own):
        result = call(d._replace(**{name: part[0] for name, part in own.items()}))
        return jax.tree.map(lambda part: jnp.asarray(part)[None], result)

    spread = jax.shard_map(each, mesh=mesh, in_specs=P("trials"), out_specs=P("trials"))
    results = jax.jit(spread)(jax.tree.map(lambda part: np.stack([part, part]), own))
    return jax.tree.map(lambda part: part[1], results)


@contextlib.contextmanager
def x64():
    jax.config.update("jax_enable_x64", True)
    try:
        yield
    finally:
        jax.config.update("jax_enable_x64", False)


STRICT = within(
    lambda: jax.numpy_dtype_promotion("strict"), lambda: jax.numpy_rank_promotion("raise")
)
# In JAX 0.7.2, jax.random itself fails on an rbg key that differs between devices.
ACROSS_DEVICES = "unsafe_rbg" if jax.__version_info__ >= (0, 10) else "threefry2x32"
# Settings that do not touch each other share a run, since each run compiles every call anew.
SETTINGS = {
    "explicit mesh, strict": together(on_mesh(AxisType.Explicit, True), STRICT),
    "explicit mesh that is not set, x64": together(within(x64), on_mesh(AxisType.Explicit, False)),
    "automatic mesh, bfloat16, rbg": together(
        with_generator("rbg"), together(in_bfloat16, on_mesh(AxisType.Auto, True))
    ),
    f"shard_map, {ACROSS_DEVICES}": together(with_generator(ACROSS_DEVICES), in_shard_map),
    "disable_jit": within(jax.disable_jit),
}


def check(run, call, d, expected):
    found = jax.tree.leaves(run(call, d))
    assert all(np.isfinite(part).all() for part in found)
    assert all(part.dtype != jnp.bfloat16 for part in found)
    for part, wanted in zip(found, expected or found, strict=True):
        np.testing.assert_allclose(part, wanted, rtol=2e-3, atol=2e-3)


if __name__ == "__main__":
    jax.config.update("jax_num_cpu_devices", 4)
    start_quick_backend()
    from tests.robustness.calls import CALLS, DRAWS, data

    warnings.simplefilter("error")
    for name, call in (CALLS | DRAWS).items():
        if not re.search(os.environ.get("CALLS", ""), name):
            continue
        plain, again = jax.tree.leaves(call(data(0))), data(1)
        with compiled_names() as compiled:
            call(again)
        if compiled:
            print(f"{name}, with new data, compiled {compiled}", flush=True)
        expected = plain if name in CALLS else None
        for setting in sys.argv[1:] or SETTINGS:
            try:
                check(SETTINGS[setting], call, data(0), expected)
            except Exception:
                print(f"{name}, under {setting}:\n{traceback.format_exc(-7)}", flush=True)
        release_programs_if_many()
