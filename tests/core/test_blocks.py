"""Vmapped trials that are taken in blocks give what they give alone."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jorka
from jorka._jax.blocks import in_blocks
from jorka._jax.control import any_trial, repeat_while
from tests.cases import KEY

RNG = np.random.default_rng(0)


def doubled(given):
    matrix, start = given
    return repeat_while(lambda value: value < 100, lambda value: 2 * value, matrix.sum() + start)


@pytest.mark.parametrize(("shape", "room"), [((70,), 1e9), ((7,), 40), ((3,), 1), ((5, 9), 1e9)])
@pytest.mark.parametrize("is_shared", [False, True])
def test_any_count_of_trials_and_any_nesting(shape, room, is_shared):
    matrices = RNG.uniform(0.1, 9, (2, 2) if is_shared else (*shape, 2, 2))
    starts, mapped = RNG.uniform(0, 9, shape), in_blocks(doubled, room)
    for _ in shape:
        mapped = jax.vmap(mapped, [(None if is_shared else 0, 0)])
    first = matrices.sum((-2, -1)) + starts
    wanted = first * 2 ** np.ceil(np.log2(100 / first))
    np.testing.assert_allclose(jax.jit(mapped)((matrices, starts)), wanted, rtol=1e-5)


@pytest.mark.cpu
def test_a_slow_trial_holds_up_only_its_own_block():
    def steps_of_block(given):
        def step(carry):
            return carry[0] - 1, carry[1] + 1

        return jax.lax.while_loop(lambda c: any_trial(c[0] > 0), step, (given[1], 0))[1]

    lengths = np.r_[1000, np.ones(127, int)]
    steps = jax.vmap(in_blocks(steps_of_block, 1e9))((np.ones((128, 1)), lengths))
    assert steps.tolist() == [1000] * 32 + [1] * 96


def test_trials_tied_by_a_named_axis_stay_together():
    def centred(given):
        return given[1] - jax.lax.pmean(given[1], "trials")

    values = np.arange(70.0)
    found = jax.vmap(in_blocks(centred, 1e9), axis_name="trials")((values, values))
    np.testing.assert_allclose(found, values - values.mean())


def test_a_batch_of_solves_has_the_derivatives_of_each():
    A, b = RNG.normal(size=(40, 6, 2)), RNG.normal(size=(40, 6))

    def first(A, b):
        solver = jorka.conjugate_cimmino(normalize=False)
        return jorka.solve(solver, jorka.equations(A, b), KEY, max_steps=6, tol=None).x[0]

    slopes = jax.grad(lambda b: jnp.sum(jax.vmap(first)(A, b)))(b)
    np.testing.assert_allclose(slopes, np.linalg.pinv(A)[:, 0], atol=2e-3)
