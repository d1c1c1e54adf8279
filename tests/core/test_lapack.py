import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jorka._numerics import lapack

RNG = np.random.default_rng(0)
WIDE, CHANGE = (RNG.normal(size=(3, 5, 2)) @ [1, 1j] for _ in range(2))
SQUARE, TURN = ((M @ M.conj().T).real for M in (WIDE, CHANGE))


def leading_part(svd):
    def part(X):
        left, values, right = svd(X)
        return left[:, :2] * values[:2] ** 2 @ right[:2]

    return part


def weighted(eigh):
    return lambda M: (lambda values, vectors: vectors * values**2 @ vectors.T)(*eigh(M))


CASES = {
    "inverse_factor": (
        lapack.inverse_factor,
        lambda M: np.linalg.inv(np.linalg.cholesky(M)),
        SQUARE,
        TURN,
    ),
    "eigh": (weighted(lapack.eigh), weighted(np.linalg.eigh), SQUARE, TURN),
    "wide svd": (leading_part(lapack.svd), leading_part(np.linalg.svd), WIDE, CHANGE),
    "tall svd": (leading_part(lapack.svd), leading_part(np.linalg.svd), WIDE.T, CHANGE.T),
}


@pytest.mark.parametrize("name", CASES)
def test_derivatives_match_differences(name):
    ours, theirs, M, change = CASES[name]
    value, slope = jax.jvp(ours, (jnp.asarray(M),), (jnp.asarray(change),))
    np.testing.assert_allclose(value, theirs(M), atol=1e-3)
    wanted = (theirs(M + 1e-6 * change) - theirs(M - 1e-6 * change)) / 2e-6
    np.testing.assert_allclose(slope, wanted, atol=2e-3)


@pytest.mark.cpu
@pytest.mark.parametrize("name", CASES)
def test_batches_go_in_turn(name):
    ours, _, M, _ = CASES[name]
    gradient = jax.jit(jax.vmap(jax.grad(lambda M: abs(ours(M)).sum())))
    calls = [
        line
        for line in gradient.lower(np.stack([M] * 77)).as_text().splitlines()
        if "@lapack" in line
    ]
    assert calls and not any("<77x" in line for line in calls)
