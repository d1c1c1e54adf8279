"""A traced sparsity or rank gives what the plain integer does."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jorka
from jorka import Status, baselines, operators, priors, problems, projections
from tests.cases import KEY, case, low_rank_matrix, sparse_vector

SHAPE = 4, 6
DATA = case(90, 24, 12, x=sparse_vector(24, 3), noise=0.1)
MATRIX = case(90, 24, 12, x=low_rank_matrix(SHAPE, 2), noise=0.02)
ENTRIES = operators.entry_sampling(SHAPE, *np.divmod(np.arange(24), 6))
SEEN = case(A=np.eye(24), x=low_rank_matrix(SHAPE, 2), m=40, noise=0.02)
TIED = np.array([1.0, -2.0, 2.0, 2.0, 0.5])
MAPS = {
    "sparse_signal": lambda level: problems.sparse_signal(KEY, 5, level),
    "low_rank_matrix": lambda level: problems.low_rank_matrix(KEY, SHAPE, level),
    "hard_threshold": lambda level: projections.hard_threshold(level)(TIED),
    "rank": lambda level: projections.rank(SHAPE, level)(DATA.A[0]),
}


def solving(build):
    return lambda level: jorka.solve(build(level), DATA.system, KEY, max_steps=9)


METHODS = {
    "recover": lambda level: jorka.recover(*DATA.data, sparsity=level),
    "ht_orka": solving(jorka.ht_orka),
    "svp_orka": solving(lambda level: jorka.svp_orka(SHAPE, level)),
    "biht": solving(baselines.dithered_biht),
    "hsvt": solving(lambda level: baselines.hsvt(SHAPE, level)),
    "groups": lambda level: jorka.recover(
        *DATA.data, prior=priors.sparse(level, groups=np.arange(24) // 2)
    ),
    "low rank": lambda level: jorka.recover(*MATRIX.data, rank=level, shape=SHAPE),
    "completion": lambda level: jorka.recover(ENTRIES, *SEEN.data[1:], rank=level, shape=SHAPE),
}


@pytest.mark.parametrize("name", MAPS)
def test_problems_and_projections(name, strict):
    found = jax.jit(jax.vmap(MAPS[name]))(jnp.array([1, 2, 4, 0]))
    np.testing.assert_allclose(found[:3], [MAPS[name](level) for level in (1, 2, 4)], atol=1e-5)
    assert np.isnan(found[3]).all()


@pytest.mark.parametrize(
    "name",
    [
        pytest.param(name, marks=[pytest.mark.exhaustive] * (i > 1))
        for i, name in enumerate(METHODS)
    ],
)
def test_recovery_and_solvers(name, strict):
    found, expected = jax.jit(jax.vmap(METHODS[name]))(jnp.array([2, 0, 25])), METHODS[name](2)
    assert found.status[0] == expected.status
    np.testing.assert_allclose(found.x[0], expected.x, atol=5e-3)
    assert (found.status[1:] == Status.INVALID_INPUT).all()


def test_a_shape_cannot_be_traced_and_a_sparsity_must_be_whole():
    with pytest.raises(TypeError, match=r"^n fixes the size.*where="):
        jax.vmap(lambda n: problems.gaussian_matrix(KEY, n, 3))(jnp.arange(2))
    with pytest.raises(TypeError, match=r"^rank fixes the size"):
        jax.vmap(lambda rank: jorka.factored_orka(SHAPE, rank))(jnp.arange(2))
    with pytest.raises(TypeError, match=r"^sparsity must be an integer.*astype"):
        jax.vmap(priors.sparse)(jnp.ones(2))


def test_a_padded_problem_begins_with_the_plain_one():
    def bits(rows, sequences, where):
        y = problems.gaussian_matrix(KEY, rows, 5) @ jnp.ones(5)
        dither = problems.range_dither(y, where=where)
        return jorka.sample(KEY, y, dither, sequences=sequences, noise_std=0.5)

    for padded, plain in zip(bits(90, 7, np.arange(90) < 4), bits(4, 3, None), strict=True):
        np.testing.assert_allclose(padded[:3, :4], plain, rtol=1e-5)
