import jax
import numpy as np
import pytest

from jorka import metrics
from tests.cases import case


@pytest.mark.parametrize("scale", [1e-20, 1, 1e20])
def test_errors_have_their_closed_forms_at_any_scale(scale, strict):
    signal, estimate = np.array([3.0, 4.0]) * scale, np.array([3.0, 4.5]) * scale
    assert metrics.nmse(estimate, signal) == pytest.approx(0.01, rel=1e-5)
    assert metrics.nmse_db(estimate, signal) == pytest.approx(-20, abs=1e-4)
    assert metrics.direction_error([4 * scale, -3 * scale], signal) == pytest.approx(2**0.5)
    assert metrics.psnr(signal + scale, signal, 100 * scale) == pytest.approx(40, abs=1e-4)


def test_imaginary_parts_count():
    assert metrics.nmse([1 + 1j], [1.0]) == pytest.approx(1)
    assert metrics.hamming([1 + 1j, 1 - 1j], [1 + 1j, 1 + 1j]) == 0.25


def test_consistency_counts_the_bits_reproduced():
    A, x, signs, thresholds = case()
    assert metrics.consistency(A, x, signs, thresholds) == 1
    expected = np.mean((A @ (x / 2) >= thresholds) == (signs > 0))
    assert metrics.consistency(A, x / 2, signs.T, thresholds.T) == pytest.approx(expected)


def test_scores_compile_nothing_and_are_jax_arrays(compilations):
    x, signs = np.linspace(1, 2, 37), np.arange(37) % 2
    scores = (
        metrics.nmse_db(2 * x, x),
        metrics.psnr(2 * x, x, 3),
        metrics.direction_error(x + 1, x),
        metrics.hamming(signs, x > 1.5),
    )
    assert compilations == []
    assert all(isinstance(score, jax.Array) and score.dtype == np.float32 for score in scores)


def test_undefined_errors_are_refused():
    with pytest.raises(ValueError, match="signal is zero"):
        metrics.nmse([1.0], [0.0])
    with pytest.raises(ValueError, match="one shape"):
        metrics.nmse(np.ones((5, 3)), np.ones(3))


def test_symbol_errors_count_the_nearest_values():
    values = np.array([1, 1j, -1, -1j])
    estimate = [[0.1, 0.4 + 0.5j, np.nan], [-3, 0.2 - 0.1j, 1j]]
    sent = values[[[0, 1, 0], [2, 3, 1]]]
    assert metrics.symbol_error_rate(estimate, sent, values) == pytest.approx(2 / 6)
    with pytest.raises(ValueError, match="indices"):
        metrics.symbol_error_rate([1, 1j], [0, 1], values)
    with pytest.raises(ValueError, match="values must be a non-empty vector"):
        metrics.symbol_error_rate([1], [1], [])
