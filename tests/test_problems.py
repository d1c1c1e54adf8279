import numpy as np
import pytest
import scipy.fft

from jorka import problems
from tests.cases import KEY


def test_dct_rows_are_scaled_rows_of_the_orthonormal_transform():
    rows = np.array(problems.dct_rows(KEY, 4000, 16))
    overlaps = rows @ scipy.fft.dct(np.eye(16), norm="ortho", axis=0).T
    np.testing.assert_allclose(
        np.sort(overlaps, axis=1), np.tile(4 * np.eye(16)[-1], (4000, 1)), atol=1e-4
    )
    np.testing.assert_allclose(rows.T @ rows / 4000, np.eye(16), atol=0.1)


def test_a_low_rank_matrix_has_its_rank_and_unit_norm():
    X = np.array(problems.low_rank_matrix(KEY, (6, 9), 2))
    assert (X.shape, np.linalg.matrix_rank(X)) == ((6, 9), 2)
    assert np.linalg.norm(X) == pytest.approx(1)


def test_impulses_have_their_rate_and_size():
    noise = np.array(problems.impulses(KEY, 40_000, 0.05, 10))
    assert np.mean(noise != 0) == pytest.approx(0.05, rel=0.1)
    assert noise[noise != 0].std() == pytest.approx(10, rel=0.1)
