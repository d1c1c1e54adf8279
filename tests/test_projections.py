import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from jorka import projections


def singular_values(X):
    return np.linalg.svd(X, compute_uv=False)


def is_symmetric(X):
    return np.allclose(X, X.T, atol=1e-5)


SETS = {
    "hard": (projections.hard_threshold(3), lambda X: np.count_nonzero(X) == 3),
    "l1": (projections.l1_ball(2), lambda X: np.abs(X).sum() < 2.0001),
    "box": (projections.box(-0.5, np.inf), lambda X: X.min() >= -0.5),
    "sphere": (projections.sphere(2), lambda X: np.isclose(np.linalg.norm(X), 2)),
    "rank": (projections.rank((4, 4), 2), lambda X: singular_values(X)[2] < 1e-5),
    "nuclear": (projections.nuclear_ball((4, 4), 2), lambda X: singular_values(X).sum() < 2.0001),
    "symmetric": (projections.symmetric(), is_symmetric),
    "semidefinite": (
        projections.positive_semidefinite(),
        lambda X: is_symmetric(X) and np.linalg.eigvalsh(X)[0] > -1e-5,
    ),
    "eigenvalues": (
        projections.bounded_eigenvalues((4, 4), -1, 1),
        lambda X: is_symmetric(X) and singular_values(X)[0] < 1.0001,
    ),
    "upper": (projections.triangular(), lambda X: not np.tril(X, -1).any()),
    "lower": (projections.triangular(lower=True), lambda X: not np.triu(X, 1).any()),
    "hessenberg": (projections.hessenberg(), lambda X: not np.tril(X, -2).any() and X[1, 0] != 0),
}
apply = jax.jit(jax.vmap(lambda projection, x: projection(x), (None, 0)))


@pytest.mark.parametrize("name", SETS)
@given(seed=st.integers(0, 2**31))
def test_the_result_is_the_nearest_member(name, seed):
    projection, contains = SETS[name]
    rng = np.random.default_rng(seed)
    x = rng.normal(size=16)
    nearby = x + np.geomspace(1e-3, 3, 50)[:, None] * rng.normal(size=(50, 16))
    nearest, *rivals = np.array(apply(projection, np.vstack([x, nearby])))
    assert contains(nearest.reshape(4, 4))
    assert np.linalg.norm(nearest - x) <= np.linalg.norm(rivals - x, axis=1).min() + 1e-5


def test_shrinkage_has_its_closed_form(strict):
    np.testing.assert_allclose(projections.soft_threshold(1)([3.0, -0.5, -2.0]), [2, 0, -1])
    np.testing.assert_allclose(projections.soft_threshold(1)([3 + 4j]), [2.4 + 3.2j], rtol=1e-6)
    shrunk = projections.singular_value_threshold((2, 3), 1)([[0, 3.0, 0], [0.5, 0, 0]])
    np.testing.assert_allclose(shrunk, [[0, 2, 0], [0, 0, 0]], atol=1e-6)


def test_the_sphere_holds_at_zero_and_at_any_scale():
    for x in ([0.0, 0.0], [1e-25, 1e-25], [1e25, 1e25]):
        np.testing.assert_allclose(projections.sphere()(x), [0.5**0.5] * 2, rtol=1e-6)


@pytest.mark.parametrize(
    ("build", "named"),
    [
        (lambda: projections.box(1, 0), "lower"),
        (lambda: projections.box(np.zeros(2), 1), "lower"),
        (lambda: projections.l1_ball(0), "radius"),
        (lambda: projections.symmetric((2, 3)), "shape"),
        (projections.triangular, "shape"),
    ],
)
def test_bad_arguments_are_named(build, named):
    with pytest.raises(ValueError, match=f"^{named}"):
        build()(np.ones(6))
