import jax
import numpy as np
import pytest

import jorka
from jorka import baselines
from tests.cases import KEY, case, low_rank_matrix, scan_steps, sparse_vector

X = sparse_vector(40, 3) / np.linalg.norm(sparse_vector(40, 3))


@pytest.mark.parametrize("name", ["biht", "nbiht", "dithered_biht"])
def test_biht_against_a_numpy_loop(name, strict):
    dithered = name == "dithered_biht"
    A, _, signs, thresholds = data = case(400, 40, 2, x=X, dither=float(dithered), noise=0.1)
    solver = getattr(baselines, name)(3)
    gain = 2 * np.abs(thresholds).mean() if dithered else np.sqrt(np.pi / 2 * np.mean(A**2))
    x = np.array(solver.init(data.system, KEY).x, float)
    for step in range(5):
        wrong = np.where(signs * (A @ x - thresholds) < 0, 2 * signs, 0).mean(0)
        x += gain / (1 + step / 10) * A.T @ wrong / np.sum(A**2) * 40
        x[np.argsort(np.abs(x))[:-3]] = 0
        x /= np.linalg.norm(x) if name == "nbiht" else 1
    expected = x if dithered else x / np.linalg.norm(x)
    np.testing.assert_allclose(scan_steps(solver, data.system, 5)[0].x, expected, atol=1e-4)
    assert data.error_db(jorka.solve(solver, data.system, KEY, max_steps=300).x) < -18


def test_hsvt_is_the_truncated_back_projection():
    A, _, signs, thresholds = data = case(2000, 40, 10, x=low_rank_matrix((5, 8), 1))
    left, values, right = np.linalg.svd(
        (np.abs(thresholds).max() * signs.mean(0) @ A / 2000).reshape(5, 8)
    )
    x = jorka.solve(baselines.hsvt((5, 8), 1), data.system, KEY, max_steps=1).x
    np.testing.assert_allclose(
        x, values[0] * np.outer(left[:, 0], right[0]).ravel(), rtol=0.03, atol=1e-3
    )


def test_unsuitable_systems_are_refused():
    with pytest.raises(ValueError, match="dithered_biht"):
        baselines.nbiht(2).init(case().system, KEY)
    with pytest.raises(ValueError, match="untightened"):
        baselines.dithered_biht(2).init(case().system.tighten(), KEY)


@pytest.mark.parametrize("is_complex", [False, True])
def test_bussgang_is_the_regression_of_the_signal_on_the_signs(is_complex):
    rng, parts = np.random.default_rng(0), np.array([1, 1j][: 1 + is_complex])

    def normal(*shape):
        return rng.normal(size=(*shape, len(parts))) @ parts

    A, root = 100 * normal(5, 3), normal(3, 3)
    x = normal(200_000, 3) @ root.T / len(parts) ** 0.5
    y = x @ A.T + 150 * normal(len(x), 5)
    signs = np.stack([np.sign(y.real), np.sign(y.imag)][: len(parts)], -1) @ parts
    fitted = signs[:20] @ np.linalg.lstsq(signs, x, rcond=None)[0]
    options = {"noise_std": 150.0, "covariance": root @ root.conj().T}
    found = jax.vmap(lambda one: baselines.bussgang(A, one, **options))(signs[:20])
    assert jorka.metrics.nmse_db(found, fitted) < -35
    assert np.allclose(baselines.bussgang(A, signs[0], **options), found[0], atol=1e-3)


def test_bussgang_takes_repeated_rows_and_lost_bits():
    signs = np.ma.array([1, 1, 1, -1], mask=[0, 0, 0, 1])
    found = baselines.bussgang(np.ones((4, 1)), signs)
    assert found[0] == pytest.approx((2 / np.pi) ** 0.5, rel=1e-3)


@pytest.mark.parametrize(
    ("signs", "options", "message"),
    [
        (np.ones((3, 2)), {}, "vmap"),
        (np.ones(2), {"covariance": np.eye(3)}, "covariance must be a scalar"),
        (np.ones(2), {"covariance": -1.0}, "semidefinite"),
        (np.ones(2), {"noise_std": -1.0}, "noise_std"),
    ],
)
def test_bussgang_refuses_bad_input(signs, options, message):
    with pytest.raises(ValueError, match=message):
        baselines.bussgang(np.eye(2), signs, **options)
