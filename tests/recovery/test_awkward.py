"""Ordinary data that is not a well-scaled simulation."""

import jax
import numpy as np
import pytest
from scipy import sparse, special

import jorka
from jorka import RecoveryWarning, Status, links, priors


def logistic_fit(A, hits, trials=1):
    """Maximum likelihood in float64, and its standard errors."""
    basis, triangle = np.linalg.qr(A)
    z = np.zeros(A.shape[1])
    for _ in range(40):
        chances = special.expit(basis @ z)
        precision = (basis.T * (trials * chances * (1 - chances))) @ basis
        z += np.linalg.solve(precision, basis.T @ (hits - trials * chances))
    root = np.linalg.solve(triangle, np.linalg.cholesky(np.linalg.inv(precision)))
    return np.linalg.solve(triangle, z), np.linalg.norm(root, axis=1)


def over_an_hour(rng):
    seconds = rng.uniform(0, 3600, 2000)
    return 1.7e9 + seconds, seconds / 1800 - 1


def with_a_rare_outcome(rng):
    ages = rng.normal(50, 10, 2000)
    return ages, 0.06 * ages - 6.5


def with_a_far_outlier(rng):
    values = np.r_[40, rng.normal(size=1999)]
    return values, np.r_[-40, 2 * values[1:]]


@pytest.mark.parametrize("draw", [over_an_hour, with_a_rare_outcome, with_a_far_outlier])
@pytest.mark.parametrize("swapped", [False, True])
def test_logistic_regression_agrees_with_maximum_likelihood(draw, swapped):
    rng = np.random.default_rng(1)
    column, logits = draw(rng)
    A, labels = np.c_[np.ones(2000), column], (rng.random(2000) < special.expit(logits)) ^ swapped
    best, errors = logistic_fit(A, labels)
    found = jorka.recover(A, labels, prior=priors.flat(), link=links.logistic())
    assert found.status == Status.CONVERGED
    assert (abs(found.x - best) < 0.25 * errors).all()
    np.testing.assert_allclose(found.std, errors, rtol=0.1)


def test_a_few_doses_far_from_zero_are_fitted():
    A = np.c_[np.ones(7), 200 + np.arange(7)]
    signs = np.random.default_rng(2).random((80, 7)) < special.expit(np.linspace(-4, 4, 7))
    best, errors = logistic_fit(A, signs.sum(0), 80)
    found = jorka.recover(A, signs, prior=priors.flat(), link=links.logistic())
    assert (abs(found.x - best) < 0.25 * errors).all()


@pytest.mark.parametrize("method", ["auto", "matrix_free"])
def test_an_intercept_beside_many_groups_has_its_error_bar(method):
    rng, n, groups = np.random.default_rng(0), 25_000, 200
    dummies = sparse.csr_matrix((np.ones(n), (np.arange(n), rng.integers(0, groups, n))))
    A = sparse.hstack([np.ones((n, 1)), dummies[:, 1:]]).tocsr()
    system = jorka.equations(A, A @ rng.normal(size=groups) + rng.normal(size=n))
    found = jorka.recover_system(system, prior=priors.flat(), method=method)
    errors = np.sqrt(np.diag(np.linalg.inv((A.T @ A).toarray())))
    np.testing.assert_allclose(found.std, errors, rtol=0.05 if method == "auto" else 0.35)


@pytest.mark.parametrize("prior", [priors.sparse(), priors.bounded(0.0, np.inf)], ids=repr)
def test_a_support_that_fits_by_chance_is_not_believed(prior):
    """Twelve independent measurements cannot fix sixteen entries, but some few will fit them."""
    for seed in range(25):
        rng = np.random.default_rng(seed)
        A = rng.integers(-2, 3, (80, 12)) @ rng.integers(-2, 3, (12, 48))
        x = rng.uniform(0.2, 1, 48) * (rng.permutation(48) < 16)
        system = jorka.equations(A, A @ x + rng.normal(size=80))
        found = jorka.recover_system(system, prior=prior)
        assert np.linalg.norm(found.x - x) < 4 * np.linalg.norm(found.std), seed


def test_a_link_that_predicts_worse_than_a_coin_is_not_converged():
    rng = np.random.default_rng(0)
    A, labels = rng.normal(size=(400, 2)), rng.random(400) < 0.5

    def fit(labels):
        return jorka.recover(A, labels, prior=priors.gaussian(30.0, 0.1), link=links.logistic())

    with pytest.warns(RecoveryWarning, match="contradict the link or the prior"):
        assert fit(labels).status == Status.INFEASIBLE
    assert jax.jit(fit)(labels).status == Status.INFEASIBLE


def test_a_level_that_float32_cannot_hold_comes_with_the_remedy():
    rng = np.random.default_rng(0)
    thresholds = np.float32(1e6 + rng.integers(-32, 32, (1, 200_000)) / 16)
    signs = 1e6 + 0.29 + rng.normal(size=thresholds.shape) > thresholds
    with pytest.warns(RecoveryWarning, match="Subtract the level"):
        found = jorka.recover(np.ones((200_000, 1)), signs, thresholds, prior=priors.flat())
    assert abs(float(found.x[0]) - (1e6 + 0.29)) < 2 * found.std[0]


def test_repeated_frames_of_photons_have_a_peak():
    rng = np.random.default_rng(0)
    A, x, link = rng.normal(size=(384, 96)) / 10, rng.normal(size=96), links.photons(0.01)
    fired = rng.random((32, 384)) < np.asarray(link(A @ x + 2))
    found = jorka.recover(A, fired, np.full((32, 384), -2.0), link=link)
    assert found.status == Status.CONVERGED
    assert 0.7 < np.linalg.norm(found.x - x) / np.linalg.norm(found.std) < 1.4


def test_noisy_signs_without_dither_fit_better_than_zero_does():
    rng = np.random.default_rng(0)
    A, x = rng.normal(size=(2000, 16)) / 4, rng.normal(size=16)
    signs = A @ x + rng.normal(size=2000) >= 0
    found = jorka.recover(A, signs, prior=priors.gaussian(0.0, 1.0), noise_std=1.0, unit_norm=False)
    assert found.status == Status.CONVERGED
    assert np.abs((found.x - x) / found.std).max() < 4


def test_rare_peaks_end_within_their_bounds():
    for seed in range(4):
        rng = np.random.default_rng(seed)
        x = rng.normal(size=1024) + 8 * (np.arange(1024) % 200 == 0)
        thresholds = np.abs(x).max() * rng.uniform(-1, 1, (32, 1024))
        system = jorka.one_bit(jorka.operators.identity(1024), x >= thresholds, thresholds)
        found = jorka.recover_system(system)
        assert (np.abs(system.residual(found.x)) <= 2 * found.std).all()


def test_a_level_under_an_overstated_noise_has_not_diverged():
    A = np.eye(40) + 1
    found = jorka.recover_system(jorka.equations(A, A.sum(1)), noise_std=30.0)
    assert found.status == jorka.Status.CONVERGED
    np.testing.assert_allclose(found.x, 1, atol=0.01)
