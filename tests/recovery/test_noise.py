import numpy as np
import pytest
from scipy import optimize, stats

import jorka
from tests.cases import case, mean_db

SIZE = (1000, 20, 10)


@pytest.mark.parametrize(("shared", "per_bit"), [(0.5, 0), (0, 0.8), (1.0, 1.0)])
def test_the_two_kinds_are_told_apart_and_measured(shared, per_bit):
    estimate = jorka.recover(*case(*SIZE, noise=shared, jitter=per_bit).data)
    assert float(estimate.comparator_std) == pytest.approx(per_bit, rel=0.15)
    assert float(estimate.noise_std) == pytest.approx(np.hypot(shared, per_bit), rel=0.15)


def test_a_given_level_and_kind_are_kept():
    data = case(*SIZE, jitter=0.8)
    estimate = jorka.recover(*data.data, noise_std=0.8, noise="comparator")
    np.testing.assert_allclose([estimate.noise_std, estimate.comparator_std], 0.8, rtol=1e-5)
    assert data.error_db(estimate.x) < -24


def test_one_unknown_gives_the_probit_fit():
    rng = np.random.default_rng(0)
    ages = rng.uniform(9, 17, 3000)
    signs = np.where(13 + 1.1 * rng.normal(size=3000) >= ages, 1, -1)
    fit = optimize.minimize(
        lambda p: -stats.norm.logcdf(signs * (p[0] - ages) / p[1]).sum(), [12, 1]
    ).x
    for data in (
        (np.ones((3000, 1)), signs, ages),
        (np.ones((1, 1)), signs[:, None], ages[:, None]),
    ):
        estimate = jorka.recover(*data)
        np.testing.assert_allclose([estimate.x[0], estimate.noise_std], fit, atol=0.01)


def test_impulses_are_survived_and_reported():
    cases = [case(*SIZE, seed=i, impulses=0.05) for i in range(6)]
    estimates = [jorka.recover(*data.data, robust=True) for data in cases]
    assert mean_db([c.error_db(e.x) for c, e in zip(cases, estimates, strict=True)]) < -36
    A, x, signs, thresholds = cases[0]
    missed_by = np.max(signs * (thresholds - A @ x), axis=0)
    assert estimates[0].suspect[missed_by > 0.3].all()
    assert estimates[0].suspect[missed_by <= 0].sum() <= 1


def test_robustness_costs_little_on_clean_data():
    cases = [case(*SIZE, seed=i, noise=0.1) for i in range(6)]
    plain, robust = (
        mean_db([c.error_db(jorka.recover(*c.data, robust=r).x) for c in cases])
        for r in (False, True)
    )
    assert robust < plain + 0.3


@pytest.mark.parametrize(("jitter", "expected"), [(0, -32), (1, -22)])
def test_flipped_bits_are_survived(jitter, expected):
    data = case(*SIZE, jitter=jitter)
    flipped = np.random.default_rng(1).random(data.signs.shape) < 0.05
    estimate = jorka.recover(
        data.A, np.where(flipped, -data.signs, data.signs), data.thresholds, robust=True
    )
    assert data.error_db(estimate.x) < expected
    assert np.mean(estimate.suspect == flipped.any(0)) > 0.85


def test_outliers_among_intervals():
    data = case(*SIZE)
    lower = np.floor(data.A @ data.x) + 9 * (np.arange(1000) % 20 == 0)
    estimate = jorka.recover_system(jorka.intervals(data.A, lower, lower + 1), robust=True)
    assert data.error_db(estimate.x) < -40
    np.testing.assert_array_equal(estimate.suspect, np.arange(1000) % 20 == 0)
