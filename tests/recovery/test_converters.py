"""Real units, offsets, one channel, and data on which a careless default would go wrong."""

import jax
import numpy as np
import pytest

import jorka
from benchmarks.reference import probit
from jorka import RecoveryWarning, Status, operators, priors
from tests.cases import case, conditioned_matrix, error_db

REAL_UNITS = {"noise_std": 1.0, "unit_norm": False}
quietly = pytest.mark.filterwarnings("ignore::jorka.RecoveryWarning")


def survey(seed=0, n=1000):
    """An intercept, a year and an income."""
    rng = np.random.default_rng(seed)
    A = np.c_[np.ones(n), rng.normal(2000, 10, n), rng.normal(50_000, 15_000, n)]
    return A, A @ [-101.5, 0.05, 3e-5] + rng.normal(size=n) > 0


@pytest.mark.parametrize("prior", [None, priors.flat()])
@pytest.mark.parametrize("unit", [1.0, 1e-6])
def test_raw_columns_give_the_probit_fit(prior, unit):
    A, signs = survey()
    fit, errors = probit(A, signs)
    estimate = jorka.recover(A, signs, 0.0, prior=prior, noise_std=unit, unit_norm=False)
    assert np.abs((estimate.x / unit - fit) / errors).max() < 0.3
    np.testing.assert_allclose(estimate.std / unit, errors, rtol=0.1)
    assert not estimate.direction_only


def test_a_weak_slope_on_a_year_is_not_overruled():
    for seed in range(12):
        rng = np.random.default_rng(seed)
        A = np.c_[np.ones(600), rng.normal(2000, 10, 600), rng.normal(size=(600, 20))]
        x = np.r_[-10, 0.005, rng.normal(size=20)]
        cells = np.floor(A @ x + 0.5 * rng.normal(size=600))
        estimate = jorka.recover_system(jorka.intervals(A, cells, cells + 1))
        # Cells this fine beside the noise lose nothing by being read at their middles.
        fit, (squares,), *_ = np.linalg.lstsq(A, cells + 0.5)
        error = np.sqrt(squares / (600 - 22) * np.linalg.inv(A.T @ A)[1, 1])
        assert abs(estimate.x[1] - fit[1]) < 0.3 * error
        assert estimate.std[1] == pytest.approx(error, rel=0.15)


def test_one_large_entry_is_not_shrunk_with_the_rest():
    x = np.r_[30, np.random.default_rng(1).normal(size=299)]
    estimate = jorka.recover(*case(450, 300, 1, x=x).data)
    assert abs(estimate.x[0] - 30) < 3 * estimate.std[0]


def test_a_flat_fit_follows_a_change_of_unknowns():
    data, change = case(noise=0.5), np.triu(np.ones((6, 6))) * np.geomspace(1e-3, 1e3, 6)
    plain, changed = (
        jorka.recover(A, *data.data[1:], prior=priors.flat()) for A in (data.A, data.A @ change)
    )
    assert np.abs((change @ changed.x - plain.x) / plain.std).max() < 0.05


def test_a_separated_coefficient_has_a_huge_error_bar_and_spares_the_rest():
    A, signs = survey()
    group = np.arange(1000) < 30
    fit, errors = probit(A[30:], signs[30:])
    estimate = jorka.recover(np.c_[A, group], signs | group, 0.0, prior=priors.flat(), **REAL_UNITS)
    assert estimate.std[3] > 100
    assert np.abs((estimate.x[:3] - fit) / errors).max() < 0.3
    np.testing.assert_allclose(estimate.std[:3], errors, rtol=0.1)


@pytest.mark.parametrize("method", ["exact", "matrix_free"])
def test_an_offset_and_one_channel_give_the_probit_fit(method):
    rng = np.random.default_rng(0)
    A = np.exp(2j * np.pi * np.outer(np.arange(4000), [0.11, 0.23]))
    signs = (A @ [0.5 + 0.3j, -0.4j]).real + rng.normal(size=4000) > 0.6
    fit, errors = probit(np.c_[A.real, -A.imag, -np.ones(4000)], signs)
    sensor = (
        operators.compose(operators.real_part(A), operators.identity(2))
        if method != "exact"
        else operators.real_part(A)
    )
    x = jorka.recover(sensor, signs, 0.0, offset=True, method=method, **REAL_UNITS).x
    assert np.abs((np.r_[x.real, x.imag] - fit[:4]) / errors[:4]).max() < 0.3


def test_an_offset_on_dithered_thresholds_is_learned():
    data = case(400, 20, 8)
    biased = jorka.recover(data.A, data.signs, data.thresholds - 2, offset=True)
    assert data.error_db(biased.x) < data.error_db(jorka.recover(*data.data).x) + 0.5


def test_noise_levels_weigh_the_measurements():
    levels = np.where(np.arange(400) % 2, 0.05, 5.0)
    data = case(400, 8, 16, noise=levels)
    told, pooled = (jorka.recover(*data.data, noise_std=level).x for level in (levels, None))
    assert data.error_db(told) < data.error_db(pooled) - 6


@pytest.mark.parametrize("options", [{"noise": "comparator"}, {"robust": True}])
def test_noise_levels_serve_every_likelihood(options):
    data = case(200, 4, 8, **{"jitter" if "noise" in options else "noise": 0.5})
    each, one = (
        jorka.recover(*data.data, noise_std=v, **options) for v in (np.full(200, 0.5), 0.5)
    )
    np.testing.assert_allclose(each.x, one.x, atol=1e-4)


def test_ditherless_bits_need_units_or_say_that_they_guessed():
    data = case(400, 4, 1, dither=0, noise=0.5)
    with pytest.raises(ValueError, match=r"^unit_norm=False needs"):
        jorka.recover(*data.data, unit_norm=False)
    traced = jax.jit(lambda *data: jorka.recover(*data, unit_norm=False))(*data.data)
    assert traced.status == Status.UNBOUNDED
    level = 0.5 / np.linalg.norm(data.x)
    with pytest.warns(RecoveryWarning, match="unit_norm") as caught:
        guessed = jorka.recover(*data.data, noise_std=level)
    assert caught[0].filename == __file__
    np.testing.assert_array_equal(
        guessed.x, jorka.recover(*data.data, noise_std=level, unit_norm=True).x
    )
    learned = jorka.recover(*data.data)
    assert learned.noise_std == pytest.approx(level, rel=0.3)
    np.testing.assert_allclose(guessed.std, learned.std, rtol=0.2)


@quietly
def test_a_signal_is_found_as_soon_as_the_bits_show_it():
    rng = np.random.default_rng(0)
    A = rng.choice([-1.0, 1.0], (5000, 4))
    statuses = jax.jit(jax.vmap(lambda signs: jorka.recover(A, signs, 0.0).status))
    noise = rng.normal(size=(100, 5000))
    assert np.mean(statuses(noise > 0) == Status.UNBOUNDED) >= 0.99
    # Seven standard errors, and 18 dB under the noise.
    assert np.mean(statuses(0.125 * A[:, 0] + noise > 0) == Status.CONVERGED) >= 0.97


@pytest.mark.parametrize("noise", [0.0, 1.0])
def test_thresholds_that_the_matrix_can_mimic_leave_the_size_free(noise):
    rng = np.random.default_rng(0)
    A = rng.normal(size=(1000, 3))
    thresholds = A @ [2.0, -1, 1]
    signs = A @ [2.5, 2, -1] + noise * rng.normal(size=1000) > thresholds
    with pytest.warns(RecoveryWarning, match="size"):
        assert jorka.recover(A, signs, thresholds).status == Status.UNBOUNDED
    if noise:
        assert error_db(jorka.recover(A, signs, thresholds, noise_std=1).x, [2.5, 2, -1]) < -18


def test_a_narrow_dither_puts_the_doubt_about_size_in_the_error_bars():
    cases = [case(2000, 4, 1, noise=1.0, dither=0.04, seed=i) for i in range(12)]
    estimates = [jorka.recover(*data.data) for data in cases]
    scores = [(e.x - c.x) / e.std for c, e in zip(cases, estimates, strict=True)]
    assert 0.6 < np.sqrt(np.mean(np.square(scores))) < 1.5


def test_a_direction_has_the_error_bars_of_a_sampler_on_the_sphere():
    rng = np.random.default_rng(0)
    A, draws = rng.normal(size=(60, 3)), rng.normal(size=(1_000_000, 3))
    signs = A @ [0.6, 0.8, 0] > 0
    draws = draws[((draws @ A.T > 0) == signs).all(1)]
    draws /= np.linalg.norm(draws, axis=1, keepdims=True)
    np.testing.assert_allclose(jorka.recover(A, signs, 0.0).std, draws.std(0), rtol=0.3)


def test_error_bars_hold_in_float32_at_a_condition_of_ten_thousand():
    A, x = conditioned_matrix(500, 100, 1e4), np.random.default_rng(0).normal(size=100)
    cells = np.floor(A @ x * 500) / 500
    estimate = jorka.recover_system(jorka.intervals(A, cells, cells + 1 / 500))
    assert 0.6 < np.linalg.norm(estimate.x - x) / np.linalg.norm(estimate.std) < 1.5


def test_a_users_key_is_not_the_probes():
    rng = np.random.default_rng(0)
    A = operators.subsampled_dct(2048, rng.integers(0, 2048, 4096), sign_key=jax.random.key(0))
    x = rng.normal(size=2048)
    estimate = jorka.recover(
        A, *jorka.sample(jax.random.key(9), A @ x, jorka.uniform_dither(4.0), sequences=20)
    )
    assert 0.92 < np.mean(np.abs(estimate.x - x) < 1.96 * estimate.std) < 0.98


@quietly
@pytest.mark.parametrize("sparsity", ["auto", 10])
def test_coherent_columns_never_blow_up(sparsity):
    times = np.arange(96)
    angles = 2 * np.pi * np.outer(times, np.arange(192) / 384)
    A = np.c_[np.cos(angles), np.sin(angles)]
    for seed in range(5):
        rng = np.random.default_rng(seed)
        y = np.cos(2 * np.pi * np.outer(times, rng.uniform(0, 0.5, 3))) @ [1, 0.25, 0.1]
        thresholds = rng.uniform(-1.35, 1.35, (2, 96))
        assert (
            error_db(A @ jorka.recover(A, y >= thresholds, thresholds, sparsity=sparsity).x, y) < -7
        )


def test_noise_under_a_square_blur_is_not_taken_for_signal():
    blur = operators.convolution(np.hanning(9), 200).to_dense()
    data = case(A=np.asarray(blur), m=16, noise=0.5)
    estimate = jorka.recover(*data.data)
    assert estimate.noise_std == pytest.approx(0.5, rel=0.3)
    assert data.error_db(estimate.x) < -0.5
