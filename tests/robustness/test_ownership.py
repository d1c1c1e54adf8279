"""What jorka returns does not change with the user's arrays, and what it reads is current."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jorka
from jorka import operators, priors
from jorka._jax.host import private

KEEPERS = {
    "one_bit": lambda A: jorka.one_bit(A, np.ones(40), A[0]),
    "intervals": lambda A: jorka.intervals(A, A[0], np.inf),
    "inequalities": lambda A: jorka.inequalities(A, A[0]),
    "as_operator": operators.as_operator,
    "from_function": lambda A: operators.from_function(lambda x, A: A @ x, 40, A),
    "gaussian": lambda A: priors.gaussian(A[0], A[1]),
    "discrete": lambda A: priors.discrete(A[0]),
    "uniform_dither": lambda A: jorka.uniform_dither(A[0]),
    "posterior": lambda A: jorka.posterior(jorka.equations(A, 1.0), noise_std=A[0]),
}


@pytest.mark.parametrize("name", KEEPERS)
def test_a_result_keeps_no_buffer_of_the_users(name):
    # JAX would take an aligned float32 array as it is.
    buffer = private(np.eye(40, dtype=np.float32) + 1)
    kept = jax.tree.leaves(KEEPERS[name](buffer))
    before = [np.array(leaf) for leaf in kept]
    buffer[...] = 7
    assert all(map(np.array_equal, kept, before))


def test_a_system_outlives_a_change_to_its_file(tmp_path):
    mapped = np.lib.format.open_memmap(tmp_path / "A.npy", "w+", np.float32, (64, 64))
    mapped[...] = 1
    system = jorka.equations(np.load(tmp_path / "A.npy", mmap_mode="r"), 1.0)
    mapped[...] = 2
    assert (system.A.to_dense() == 1).all()


def test_a_users_program_sees_a_float64_array_change():
    taps = np.arange(5.0)
    A, total = operators.from_function(lambda x: x * taps, 5), jax.jit(lambda A: A @ jnp.ones(5))
    for _ in range(3):
        np.testing.assert_array_equal(total(A), taps)
        taps += 1
