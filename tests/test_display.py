"""What results and settings print."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import jorka
from jorka import baselines, priors, projections, rules
from tests.cases import KEY, case

NAMES = (
    {"optax": optax}
    | vars(priors)
    | vars(projections)
    | vars(rules)
    | vars(baselines)
    | vars(jorka)
)


@pytest.mark.parametrize(
    "call",
    [
        "rka()",
        "prskm(50, 400, sketch='gaussian', relaxation=1.5)",
        "projected(preconditioned(conjugate_cimmino(normalize=False)), box(0.0, 1.0), every=2)",
        "averaged(kaczmarz(greedy(0.25)), 10)",
        "svp_orka((3, 4), 2, solver=skm(5))",
        "nbiht(3)",
        "total_variation((4,), lower=0.0)",
    ],
)
def test_a_setting_prints_as_its_call(call):
    made = eval(call, NAMES)
    assert repr(made) == call
    rebuilt = repr(jax.tree.map(lambda leaf: leaf, made))
    assert "0x" not in rebuilt
    assert len(rebuilt) < 500


def test_functions_and_arrays_print_by_name_and_shape():
    assert repr(jorka.rka(relaxation=optax.linear_schedule(1, 0, 9))) == "rka(relaxation=schedule)"
    assert repr(jorka.projected(jorka.rka(), jnp.abs)).startswith("projected(rka(), abs")
    assert repr(priors.discrete(np.ones(99))) == "discrete(float64[99])"


def test_a_system_prints_its_sizes():
    data = case()
    assert repr(data.system) == "System(measurements=60, unknowns=6, sequences=8, dtype='float32')"
    assert repr(data.system.A) == "Dense(shape=(60, 6), dtype=float32)"
    batch = jax.vmap(lambda b: jorka.equations(1j * data.A, b))(np.ones((3, 60)))
    assert repr(batch) == (
        "System(trials=(3,), measurements=60, unknowns=6, sequences=1, dtype='complex64')"
    )
    assert len(repr(jorka.rka().init(data.system, KEY))) < 300


def test_a_result_prints_its_status_by_name_and_a_batch_its_counts():
    x = jnp.ones((30, 40))
    estimate = jorka.Estimate(x, jnp.int32(0), x, jnp.float32(0.1), x[0, 0], x[0, 0] < 0, None, 7)
    assert repr(estimate) == (
        "Estimate(status=CONVERGED, x=float32[30,40], std=float32[30,40], noise_std=0.1,\n"
        "    comparator_std=1, direction_only=False, steps=7)"
    )
    batch = repr(jorka.Solution(x, jnp.array([[0, 4], [0, 0]]), x[0], x[0], None))
    assert batch.startswith("Solution(status={CONVERGED: 3, INVALID_INPUT: 1}, x=float32[30,40]")
    assert "outside jit" in batch.splitlines()[-1]
    texts = []
    jax.jit(lambda estimate: texts.append(repr(estimate)))(estimate)
    assert texts[0].startswith("Estimate(status=int32[], x=float32[30,40]")
    assert repr(jorka.Solution(0, None, 0, 0, 0)).startswith("Solution(status=None, x=0")
