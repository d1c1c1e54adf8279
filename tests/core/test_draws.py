import jax
import numpy as np
import pytest

from jorka import problems
from jorka._solvers.draws import Lottery
from tests.cases import KEY

RNG = np.random.default_rng(0)


@pytest.mark.parametrize(
    "sizes",
    [
        np.ones(1),
        np.ones(500),
        np.geomspace(1e-6, 1, 300),
        RNG.random(1000) * (RNG.random(1000) < 0.1),
        np.r_[0, 0, 1e3, RNG.random(70_000), 0],
    ],
    ids=["one", "equal", "uneven", "gaps", "many"],
)
def test_the_guide_finds_the_row_that_a_search_does(sizes):
    words = np.r_[0, 2**32 - 1, RNG.integers(0, 2**32, 20_000)].astype(np.uint32)
    lottery = jax.jit(Lottery.by_squares)(np.float32(sizes))
    found = jax.jit(jax.vmap(lottery._winner))(words)
    tickets = words.astype(np.uint64) * np.uint64(lottery.totals[-1]) >> np.uint64(32)
    np.testing.assert_array_equal(found, np.searchsorted(lottery.totals, tickets, side="right"))
    assert (sizes[found] > 0).all()


def test_a_gaussian_matrix_is_jaxs_own_draw():
    wanted = jax.random.normal(KEY, (301, 77))
    np.testing.assert_allclose(problems.gaussian_matrix(KEY, 301, 77), wanted, rtol=1e-6)
