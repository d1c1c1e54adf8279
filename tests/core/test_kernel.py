"""A run of updates as one kernel."""

import subprocess
import sys
from pathlib import Path

import jax
import jax.numpy as jnp
import pytest
from scipy import sparse

import jorka
from jorka._jax import kernel
from tests.kernel_cases import CASE, GROUPS, solved

pytestmark = pytest.mark.skipif(
    kernel.JAXLIB not in kernel._TESTED or not kernel.is_lone_cpu(), reason="takes the plain scan"
)


@pytest.mark.parametrize(
    "group",
    [g if g == "contexts" else pytest.param(g, marks=pytest.mark.exhaustive) for g in GROUPS],
)
def test_it_agrees_with_the_plain_scan(group):
    command = [sys.executable, "-m", "tests.kernel_cases", group]
    run = subprocess.run(command, cwd=Path(__file__).parents[2], capture_output=True, text=True)
    assert run.returncode == 0, run.stdout + run.stderr


def is_marked(function, *args):
    return "xla_cpu_small_call" in jax.jit(function).lower(*args).as_text()


class Sorting(jorka.RowSolver):
    def update(self, state, constraint):
        return state.replace(iterate=jnp.sort(state.iterate + constraint.move(state.iterate))), None


def test_everything_else_takes_the_plain_scan():
    assert is_marked(solved, jorka.rka(), CASE.system)
    own_rule = jorka.kaczmarz(lambda state, key: jnp.argsort(state.x)[0])
    for solver in Sorting(), own_rule, jorka.quantile_orka():
        assert not is_marked(lambda system, solver=solver: solved(solver, system), CASE.system)
    assert not is_marked(solved, jorka.rka(), jorka.inequalities(sparse.csr_array(CASE.A), 1.0))
    assert not is_marked(
        jax.grad(lambda A: solved(jorka.rka(), jorka.equations(A, 1.0))[0]), CASE.A
    )
    with jax.set_mesh(jax.make_mesh((1,), ("rows",), (jax.sharding.AxisType.Auto,))):
        assert not is_marked(solved, jorka.rka(), CASE.system)
