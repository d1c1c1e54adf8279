"""Symbols and detections, against exhaustive search and against what was sent."""

import itertools
import warnings

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.special import expit, log_ndtr, logsumexp, softmax

import jorka
from jorka import Status, operators, priors

LEVELS = np.array([-3.0, -1, 1, 3])


def qam(size):
    levels = np.arange(1 - size**0.5, size**0.5, 2)
    points = np.add.outer(levels, 1j * levels).ravel()
    return points / np.mean(abs(points) ** 2) ** 0.5


def normal(rng, *shape):
    return (rng.normal(size=shape) + 1j * rng.normal(size=shape)) / 2**0.5


def signs_of(y):
    return np.where(y.real >= 0, 1, -1) + 1j * np.where(y.imag >= 0, 1, -1)


def received(rng, H, x, std):
    y = np.einsum("...ij,...j->...i", H, x)
    return signs_of(y + 2**0.5 * std * normal(rng, *y.shape))


def every(values, d):
    places = np.array(list(itertools.product(range(len(values)), repeat=d)))
    return places, values[places]


def marginals(places, logs):
    return np.array([np.bincount(column, softmax(logs)) for column in places.T])


def log_likelihoods(H, signs, X, std):
    y = X @ H.T / std
    return (log_ndtr(signs.real * y.real) + log_ndtr(signs.imag * y.imag)).sum(1)


def exhaustive(H, signs, values, std):
    places, X = every(values, H.shape[1])
    return marginals(places, log_likelihoods(H, signs, X, std))


def detect(H, signs, values, std, **options):
    prior, system = priors.discrete(values), jorka.one_bit(H, signs)
    return jorka.posterior(system, prior=prior, noise_std=std, unit_norm=False, **options)


@jax.jit
def chances_of(H, signs, values, std):
    return jax.vmap(lambda H, signs: detect(H, signs, values, std).probabilities())(H, signs)


def variation(first, second):
    return abs(first - second).sum(-1).mean() / 2


@pytest.mark.parametrize(("antennas", "users", "size"), [(10, 7, 4), (24, 3, 16), (6, 3, 32)])
def test_probabilities_are_those_of_exhaustive_search(antennas, users, size):
    rng, values = np.random.default_rng(0), qam(36)[:size] if size == 32 else qam(size)
    for std in 0.7, 0.2, 0.02:
        H = normal(rng, 12, antennas, users)
        signs = received(rng, H, rng.choice(values, (12, users)), std)
        best = np.array([exhaustive(*given, values, std) for given in zip(H, signs, strict=True)])
        assert variation(chances_of(H, signs, values, std), best) < 0.02


def test_inner_symbols_are_not_taken_for_outer_ones():
    rng, values, std = np.random.default_rng(1), qam(16), 0.07
    for _ in range(8):
        H = normal(rng, 64, 3)
        signs = received(rng, H, rng.choice(values[abs(values) < 0.5], 3), std)
        found, best = detect(H, signs, values, std), exhaustive(H, signs, values, std)
        mean = best @ values
        assert np.allclose(found.estimate.x, mean, atol=0.01)
        spread = (best * abs(values - mean[:, None]) ** 2).sum(1) ** 0.5
        assert np.allclose(found.estimate.std, spread, atol=0.01)


def test_a_decision_does_not_stand_against_a_rival_that_differs_in_two_symbols():
    rng, values, std = np.random.default_rng(0), qam(4), 0.3
    H, sent = normal(rng, 20_000, 32, 8), rng.integers(4, size=(20_000, 8))
    chances = chances_of(H, received(rng, H, values[sent], std), values, std)
    of_sent = np.take_along_axis(np.asarray(chances), sent[..., None], -1)
    # True chances would let 0.16 symbols be as unlikely as this, at the very most.
    assert (of_sent < 1e-6 / 3).any(1).sum() <= 2


@pytest.mark.parametrize("degrees", [(90, 0, 225, 180, 45, 315, 135, 270), (0, 0, 0, 20, 40, 180)])
def test_phases_may_be_in_any_order_uneven_or_repeated(degrees):
    rng, values, std = np.random.default_rng(0), np.exp(1j * np.radians(degrees)), 2.0
    H = normal(rng, 200, 40, 2)
    signs = received(rng, H, rng.choice(values, (200, 2)), std)
    best = np.array([exhaustive(*given, values, std) for given in zip(H, signs, strict=True)])
    assert variation(chances_of(H, signs, values, std), best) < 0.01


def test_users_with_one_channel_may_have_traded_their_symbols():
    rng, values = np.random.default_rng(2), qam(4)
    H = normal(rng, 64, 3)[:, [0, 0, 1]] + 0.01 * normal(rng, 64, 3)
    signs = received(rng, H, values[[0, 1, 2]], 0.3)
    chances = detect(H, signs, values, 0.3).probabilities()
    assert variation(chances, exhaustive(H, signs, values, 0.3)) < 0.01
    assert chances[0].max() < 0.9


def test_covariance_draws_predictions_and_evidence_are_the_lists():
    rng, values, std = np.random.default_rng(3), qam(16), 0.3
    H = normal(rng, 10, 2)
    signs = received(rng, H, values[[5, 6]], std)
    found, X = detect(H, signs, values, std), every(values, 2)[1]
    logs = log_likelihoods(H, signs, X, std)
    away = X - softmax(logs) @ X
    covariance = away.T * softmax(logs) @ away.conj()
    assert np.allclose(found.covariance(), covariance, atol=1e-4)
    assert np.isclose(found.log_evidence, logsumexp(logs) - np.log(len(X)), atol=1e-3)
    assert np.allclose(np.cov(found.sample(jax.random.key(0), 4000).T), covariance, atol=0.02)
    above = softmax(logs) @ np.exp(log_ndtr((X @ H.T).real / std))
    assert np.allclose(found.predict(H).real, above, atol=0.06)


def test_dithered_levels_follow_comparator_noise_and_a_link():
    rng = np.random.default_rng(4)
    A, thresholds = rng.normal(size=(6, 5)), rng.uniform(-6, 6, (3, 6))
    signs = np.sign(A @ rng.choice(LEVELS, 5) + rng.normal(size=(3, 6)) - thresholds)
    places, X = every(LEVELS, 5)
    margins = signs * ((X @ A.T)[:, None] - thresholds)
    for options, logs in (
        ({"noise": "comparator", "noise_std": 1.0}, log_ndtr(margins)),
        ({"link": jorka.links.logistic()}, np.log(expit(margins))),
    ):
        system = jorka.one_bit(A, signs, thresholds)
        found = jorka.posterior(system, prior=priors.discrete(LEVELS), **options)
        assert variation(found.probabilities(), marginals(places, logs.sum((1, 2)))) < 0.03


def test_symbols_are_found_beside_an_offset_and_an_unknown_noise():
    rng = np.random.default_rng(5)
    A, x, thresholds = rng.normal(size=(300, 6)), rng.choice(LEVELS, 6), rng.uniform(-9, 9, 300)
    signs = A @ x + 0.5 * rng.normal(size=300) > thresholds + 2
    system = jorka.one_bit(A, signs, thresholds)
    found = jorka.posterior(system, prior=priors.discrete(LEVELS), offset=True)
    assert np.allclose(found.estimate.x, x, atol=0.05)
    assert abs(found.offset - 2) < 0.4
    assert 0.2 < found.estimate.noise_std < 0.9


@pytest.mark.parametrize(("antennas", "users", "trials"), [(48, 6, 200), (200, 24, 60)])
def test_symbols_that_are_too_many_to_search_are_calibrated(antennas, users, trials):
    rng, values = np.random.default_rng(6), qam(16)
    H, sent = normal(rng, trials, antennas, users), rng.integers(16, size=(trials, users))
    chances = np.array(chances_of(H, received(rng, H, values[sent], 0.6), values, 0.6))
    assert np.allclose(chances.sum(-1), 1, atol=1e-4)
    assert (chances.argmax(-1) != sent).sum() == pytest.approx((1 - chances.max(-1)).sum(), rel=0.3)


def test_a_signal_off_the_alphabet_contradicts_the_noise():
    rng = np.random.default_rng(7)
    H = normal(rng, 200, 3)
    with pytest.warns(jorka.RecoveryWarning, match="contradict"):
        found = detect(H, received(rng, H, np.array([1, 0.2j, -1]), 0.02), qam(4), 0.02)
    assert found.estimate.status == Status.INFEASIBLE


def test_a_bad_trial_gets_even_chances_and_spoils_no_other():
    rng, values = np.random.default_rng(0), qam(4)
    H = normal(rng, 12, 10, 7)
    signs = received(rng, H, rng.choice(values, (12, 7)), 0.2)
    clean = chances_of(H, signs, values, 0.2)
    H[0, 0, 0] = np.nan
    chances = chances_of(H, signs, values, 0.2)
    assert (chances[0] == 0.25).all()
    assert np.allclose(chances[1:], clean[1:], atol=1e-5)


def test_probabilities_have_the_derivative_of_exhaustive_search():
    rng, values = np.random.default_rng(8), qam(4)
    H = normal(rng, 4, 2)
    signs = received(rng, H, values[:2], 0.8)
    slope = jax.grad(
        lambda std: detect(H, signs, values, std, method="exact").probabilities()[0, 0]
    )
    ends = [exhaustive(H, signs, values, std)[0, 0] for std in (0.799, 0.801)]
    assert slope(0.8) == pytest.approx((ends[1] - ends[0]) / 0.002, rel=0.01)


@pytest.mark.parametrize("sparsity", ["auto", 30])
def test_the_chances_of_a_radars_cells_are_calibrated(sparsity):
    rng, A = np.random.default_rng(9), operators.subsampled_fourier((32, 32))
    cells = rng.permuted(np.pad(normal(rng, 60, 30), ((0, 0), (0, 994))), axis=1)
    chances = []
    for x in cells:
        thresholds = rng.uniform(-0.4, 0.4, (1024, 2)) @ [1, 1j]
        signs = signs_of(np.array(A @ x) - thresholds)
        found = jorka.posterior(jorka.one_bit(A, signs, thresholds), sparsity=sparsity)
        chances.append(found.probabilities())
    chances = np.array(chances)
    assert (chances[abs(cells) > 1.5] > 0.99).mean() > 0.95
    for low, high in (0, 0.05), (0.05, 0.3), (0.3, 0.8), (0.8, 1):
        chosen = (chances >= low) & (chances <= high)
        assert abs((cells != 0)[chosen].mean() - chances[chosen].mean()) < 0.1


def test_the_chance_of_a_direct_sample_is_that_of_bayes_rule():
    y, prior = np.array([0.1, -0.3, 0.5, 0.8, 3, -2, 0, 0.2, 0, -0.6]), priors.sparse(3)
    found = jorka.posterior(jorka.equations(np.eye(10), y), prior=prior, noise_std=0.3)
    variances = 0.09 + np.square(np.array(found.prior.sizes))[:, None]
    logs = np.log([[0.7], [0.3]]) - np.log(variances) / 2 - y**2 / variances / 2
    assert np.allclose(found.probabilities(), softmax(logs, 0)[1], atol=0.01)


def test_the_entries_of_a_group_share_their_chance():
    rng, groups = np.random.default_rng(10), np.arange(40) // 4
    A, x = rng.normal(size=(60, 40)), np.where(groups == 3, np.tile([2, -1, 0, 1], 10), 0)
    system = jorka.equations(A, A @ x + 0.3 * rng.normal(size=60))
    chances = jorka.posterior(system, prior=priors.sparse(groups=groups)).probabilities()
    assert np.allclose(chances, groups == 3, atol=0.1)
    assert (jorka.posterior(system, sparsity=40).probabilities() == 1).all()


def test_twin_columns_share_the_chance():
    rng = np.random.default_rng(11)
    A = rng.normal(size=(40, 20))
    A[:, 1] = A[:, 0] + 0.02 * rng.normal(size=40)
    system = jorka.equations(A, A[:, 0] - A[:, 5] + 0.2 * rng.normal(size=40))
    chances = jorka.posterior(system, sparsity=2, noise_std=0.2).probabilities()
    assert 0.1 < chances[:2].min() <= chances[:2].max() < 0.95 < chances[5]


def test_other_priors_have_no_probabilities():
    found = jorka.posterior(jorka.equations([[1.0]], [1.0]), noise_std=1.0)
    with pytest.raises(ValueError, match=r"no probabilities.*discrete.*sparse"):
        found.probabilities()


def test_a_table_of_many_signals_is_warned_of_and_repeats_of_one_are_not():
    rng = np.random.default_rng(12)
    pilots = normal(rng, 32, 4)
    options = {"prior": priors.gaussian(0.0, 1.0), "noise_std": 1.0, "unit_norm": False}
    with pytest.warns(jorka.RecoveryWarning) as caught:
        jorka.recover(pilots, received(rng, pilots, normal(rng, 64, 4), 0.1), **options)
    assert any(
        "no better than chance" in str(w.message) and "vmap" in str(w.message) for w in caught
    )
    weak = np.tile(0.2 * normal(rng, 4), (64, 1))
    with warnings.catch_warnings(action="error"):
        jorka.recover(pilots, received(rng, pilots, weak, 1.0), **options)


class TestUncertainMatrix:
    def test_each_candidate_gets_the_noise_of_its_own_size(self):
        rng, values = np.random.default_rng(13), qam(16)
        H, errors = normal(rng, 30, 2), rng.uniform(0, 0.5, (30, 2))
        signs = received(rng, H + errors * normal(rng, 30, 2), values[[5, 3]], 0.1)
        places, X = every(values, 2)
        logs = log_likelihoods(H, signs, X, np.sqrt(0.01 + abs(X) ** 2 @ errors.T**2 / 2))
        found = detect(H, signs, values, 0.1, A_std=errors)
        assert variation(found.probabilities(), marginals(places, logs)) < 1e-3
        assert found.estimate.noise_std == pytest.approx(0.1)

    @pytest.mark.parametrize(
        "options",
        [
            {},
            {"prior": priors.flat()},
            {"sparsity": 8, "method": "message_passing"},
            {"prior": priors.total_variation((16,)), "method": "matrix_free"},
            {"noise": "comparator", "offset": True},
        ],
        ids=["default", "flat", "sparse", "total variation", "comparator"],
    )
    def test_error_bars_cover_under_any_prior(self, options):
        rng, x, squares = np.random.default_rng(14), np.repeat([0, 300.0, 0, -200], 4), []
        for _ in range(8):
            A, errors = rng.normal(size=(400, 16)), rng.choice([0.02, 0.5], (400, 1))
            thresholds = rng.uniform(-2000, 2000, (8, 400))
            signs = (A + errors * rng.normal(size=A.shape)) @ x > thresholds
            found = jorka.recover(A, signs, thresholds, noise_std=1.0, A_std=errors, **options)
            squares.append((np.sum((found.x - x) ** 2), np.sum(found.std**2)))
        error, stated = np.sum(squares, 0)
        assert 0.4 < error / stated < 2

    def test_it_broadcasts_and_may_be_traced(self):
        rng = np.random.default_rng(15)
        A, thresholds = rng.normal(size=(50, 2, 2)), rng.uniform(-3, 3, 50)
        signs = A.sum((1, 2)) > thresholds

        def std(errors):
            return jorka.recover(A, signs, thresholds, noise_std=0.1, A_std=errors).std

        wanted = std(0.5)
        assert (wanted > 1.2 * std(0.0)).all()
        for shape in (4,), (50, 1), (50, 4), (1, 2, 1), (50, 2, 2):
            assert np.allclose(std(np.full(shape, 0.5)), wanted, rtol=1e-3)
        traced = jax.jit(jax.vmap(std))(jnp.array([0.5, -0.5, np.nan]))
        assert np.allclose(traced[0], wanted, rtol=1e-2)
        assert np.isinf(traced[1:]).all()

    def test_a_row_that_is_unknown_counts_for_nothing(self):
        rng, values = np.random.default_rng(16), qam(4)
        H, errors = normal(rng, 8, 2), np.r_[np.inf, np.zeros(7)][:, None]
        signs = received(rng, H, values[:2], 0.7)
        found = detect(H, signs, values, 0.7, A_std=errors, method="exact")
        assert variation(found.probabilities(), exhaustive(H[1:], signs[1:], values, 0.7)) < 1e-3

    @pytest.mark.parametrize(
        ("errors", "message"),
        [
            (-0.1, "at least 0"),
            (np.nan, "not NaN"),
            (np.ones(5), r"broadcast against A's shape \(5, 2\).*\(5, 1\)"),
            (np.ones((1, 5, 2)), "broadcast"),
            (0.1j, "modulus"),
        ],
    )
    def test_bad_errors_are_refused(self, errors, message):
        with pytest.raises((ValueError, TypeError), match=f"A_std.*{message}"):
            jorka.recover(np.ones((5, 2)), np.ones(5), 1.0, A_std=errors)
