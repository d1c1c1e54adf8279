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
