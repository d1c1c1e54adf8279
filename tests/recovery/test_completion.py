"""``low_rank`` with a learned rank and biases, on sampled entries and through a dense matrix."""

import jax
import numpy as np
import pytest
from scipy import special

import jorka
from jorka import Status, operators, priors
from jorka.operators._pattern import Pattern
from tests.cases import KEY, case, error_db

SHAPE = 60, 80


def matrix(rank, seed, shape=SHAPE, biases=0.0):
    rng = np.random.default_rng(seed)
    X = rng.normal(size=(shape[0], rank)) @ rng.normal(size=(rank, shape[1])) / max(rank, 1) ** 0.5
    return X + biases * (1 + rng.normal(size=(shape[0], 1)) + rng.normal(size=shape[1]))


def sampled(X, count, seed, m=8, noise=0.3, dither=1.0, unseen_row=False):
    rng = np.random.default_rng(seed + 500)
    places = rng.permutation(np.arange(X.shape[1] * unseen_row, X.size))[:count]
    thresholds = dither * abs(X).max() * rng.uniform(-1, 1, (m, count))
    signs = X.ravel()[places] + noise * rng.normal(size=count) >= thresholds
    A = operators.entry_sampling(X.shape, *np.divmod(places, X.shape[1]))
    return jorka.one_bit(A, signs, thresholds)


@pytest.mark.parametrize("count", [30, 5000])
def test_products_on_a_pattern_match_dense_ones(count):
    rng = np.random.default_rng(0)
    shape = (7000, 90) if count > 30 else (9, 7)
    places, values = rng.integers(0, np.prod(shape), count), rng.normal(size=count).astype("f4")
    left, right = (rng.normal(size=(side, 3)).astype("f4") for side in shape)
    pattern, whole = Pattern.of(jax.numpy.asarray(places), shape), np.zeros(np.prod(shape))
    np.add.at(whole, places, values)
    left, right = jax.device_put((left, right))
    np.testing.assert_allclose(
        pattern.sample(left, right), (left @ right.T).ravel()[places], atol=1e-5
    )
    np.testing.assert_allclose(
        pattern.T.times(values, left), whole.reshape(shape).T @ left, atol=1e-4
    )


def test_the_rank_is_found_and_the_error_bars_hold():
    for rank in range(6):
        X = matrix(rank, rank, biases=0.5)
        found = jorka.posterior(sampled(X, 2400, rank), prior=priors.low_rank(SHAPE, biases=True))
        x, std = found.estimate.x, found.estimate.std
        assert found.prior.rank == rank
        assert 0.88 < np.mean(abs(x - X) < 1.96 * std) < 0.99
        assert found.estimate.noise_std == pytest.approx(0.3, abs=0.1)


def test_an_unseen_row_has_the_priors_doubt():
    X = matrix(2, 0, (30, 30))
    system = sampled(X, 540, 0, m=20, noise=0.0, unseen_row=True)
    for method in "auto", "matrix_free":
        estimate = jorka.recover_system(system, rank=2, shape=X.shape, method=method)
        assert 0.7 < np.sqrt(np.mean(estimate.std[0] ** 2) / np.mean(X**2)) < 1.4
        assert error_db(estimate.x[1:], X[1:]) < -15


def test_ditherless_noisy_votes_give_calibrated_chances():
    X = matrix(2, 3, biases=0.5)
    system = sampled(X, 3000, 0, m=1, noise=0.7, dither=0.0)
    found = jorka.posterior(system, prior=priors.low_rank(SHAPE, biases=True))
    chances = np.asarray(found.predict(operators.identity(X.size)))
    true, bins = special.ndtr(X.ravel() / 0.7), np.minimum(5 * chances, 4).astype(int)
    assert np.abs(np.bincount(bins, chances - true) / np.bincount(bins)).max() < 0.05
    assert np.linalg.norm(found.estimate.x) == pytest.approx(1)
    plain = jorka.posterior(system, prior=priors.low_rank(SHAPE, 2))
    assert found.log_evidence > plain.log_evidence + 20
    again = jorka.recover_system(system, prior=found.prior)
    assert error_db(again.x, np.asarray(found.estimate.x)) < -25


def test_draws_and_covariance_agree_with_gibbs_sampling():
    shape, rng, noise = (12, 10), np.random.default_rng(0), 0.2
    X, seen = matrix(1, 1, shape), rng.random(shape) < 0.7
    Y = (X + noise * rng.normal(size=shape)) * seen
    system = jorka.equations(operators.entry_sampling(shape, *seen.nonzero()), Y[seen])
    found = jorka.posterior(system, rank=1, shape=shape, noise_std=noise)
    sides, walked = [np.ones(12), np.linalg.svd(Y)[2][0]], []
    for _ in range(4000):
        for i, (mask, values) in enumerate([(seen, Y), (seen.T, Y.T)]):
            precision = mask @ sides[1 - i] ** 2 / noise**2 + 1 / np.mean(X**2) ** 0.5
            pull = values @ sides[1 - i] / noise**2
            sides[i] = pull / precision + rng.normal(size=len(pull)) / precision**0.5
        walked.append(np.outer(*sides).ravel())
    wanted, covariance = np.cov(np.transpose(walked[100:])), np.asarray(found.covariance())
    np.testing.assert_allclose(np.diag(covariance) ** 0.5, found.estimate.std.ravel(), rtol=1e-3)
    assert np.median(np.diag(covariance) / np.diag(wanted)) == pytest.approx(1, abs=0.15)
    assert np.linalg.norm(covariance - wanted) < 0.4 * np.linalg.norm(wanted)
    drawn = np.cov(found.sample(KEY, 8000).reshape(8000, -1).T)
    assert np.linalg.norm(drawn - covariance) < 0.1 * np.linalg.norm(covariance)


def test_a_dense_matrix_shows_the_rank_and_the_biases():
    shape = 16, 20
    for rank in 1, 2, 3:
        data = case(960, 320, 8, x=matrix(rank, rank, shape, biases=0.5).ravel(), noise=0.1)
        found = jorka.posterior(data.system, prior=priors.low_rank(shape, biases=True))
        plain = jorka.recover_system(data.system, rank=rank + 2, shape=shape)
        assert found.prior.rank == rank
        assert data.error_db(found.estimate.x) < data.error_db(plain.x) + 0.2


def test_trials_are_apart_under_vmap():
    systems = [sampled(matrix(rank, 0), 2400, 0) for rank in (1, 3, 6)]
    systems.append(systems[0].replace(valid=jax.numpy.bool_(False)))
    stacked = jax.tree.map(lambda *parts: jax.numpy.stack(parts), *systems)
    options = {"prior": priors.low_rank(SHAPE, max_rank=5), "noise": "measurement"}
    found = jax.jit(jax.vmap(lambda system: jorka.posterior(system, **options)))(stacked)
    assert found.prior.rank[:2].tolist() == [1, 3]
    assert found.estimate.status.tolist() == [0, 0, Status.MAX_STEPS, Status.INVALID_INPUT]


@pytest.mark.parametrize("make", [jorka.factored_orka, jorka.svp_orka])
def test_orka_completes_noisy_ditherless_entries(make):
    X = matrix(2, 0)
    system = sampled(X, 3600, 0, m=1, noise=0.4, dither=0.0)
    solution = jorka.solve(make(SHAPE, 2), system, KEY, max_steps=300)
    assert np.mean(np.sign(solution.x) == np.sign(X.ravel())) > 0.88
    assert np.linalg.norm(solution.x) == pytest.approx(1)
    clean = jorka.solve(make(SHAPE, 2), sampled(X, 600, 0, m=1, noise=0.0, dither=0.0), KEY)
    assert clean.status == Status.CONVERGED
