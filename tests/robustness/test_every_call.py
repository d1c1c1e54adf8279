"""What holds for every public function."""

import inspect
import re
import subprocess
import sys
from pathlib import Path

import jax
import numpy as np
import pytest

import jorka
from tests.robustness import calls
from tests.test_package import surface

TABLE = calls.CALLS | calls.DRAWS


def test_the_table_calls_every_public_function():
    source = inspect.getsource(calls)
    functions = [line.partition("(")[0].split(".") for line in surface(jorka) if "(" in line]
    names = {path[-1] for path in functions if path[-2][0].islower() and path[1] != "plot"}
    # A sweep runs on the host, so no transformation applies to it.
    assert {name for name in names if not re.search(rf"\.{name}\(", source)} == {"sweep"}


@pytest.mark.exhaustive
@pytest.mark.cpu
@pytest.mark.parametrize("share", range(3))
def test_new_data_compiles_nothing_and_settings_change_no_answer(share, monkeypatch):
    # Neighbours in the table share many of their small programs.
    monkeypatch.setenv("CALLS", f"^({'|'.join(np.array_split(list(TABLE), 3)[share])})$")
    command = [sys.executable, "-m", "tests.robustness.under_settings"]
    faults = subprocess.check_output(command, text=True, cwd=Path(__file__).parents[2])
    assert not faults, faults


@pytest.mark.parametrize("generator", ["rbg", "unsafe_rbg"])
def test_draws_are_paired_with_any_generator(generator):
    key, d = jax.random.key(1, impl=generator), calls.data(0)

    def swept(key, size):
        options = {"trials": 3, "batch_size": size, "progress": False}
        return jorka.sweep(
            lambda k, _: jax.random.normal(k), key, {"_": [1.0, 2.0]}, **options
        ).values

    values = swept(key, None)
    np.testing.assert_array_equal(values, [swept(key, 2)[0]] * 2)
    assert len({*values[0], *swept(jax.random.key(2, impl=generator), None)[0]}) == 6

    dither = jorka.uniform_dither(8.0)
    whole = jorka.one_bit(d.A, *jorka.sample(key, d.y, dither, sequences=5))
    folded = jorka.streams.sample(key, d.A, d.y, dither, sequences=5)
    np.testing.assert_allclose(folded.lower, whole.lower, atol=1e-6)

    solver = jorka.rka()
    state, take_step = jax.jit(solver.init)(whole, key), jax.jit(solver.step)
    for step in range(9):
        state, _ = take_step(state, jax.random.fold_in(key, step))
    np.testing.assert_allclose(jorka.solve(solver, whole, key, max_steps=9).x, state.x, atol=1e-5)
