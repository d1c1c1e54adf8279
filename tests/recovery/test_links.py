"""Bits that follow a link, against quadrature, the built-in noise and finite differences."""

import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import pywt.data
from scipy import special

import jorka
from jorka import RecoveryWarning, Status, links, operators, priors
from jorka._factors import Gaussian
from jorka._likelihoods.linked import integral
from jorka._recover.link import with_link
from tests.cases import KEY, error_db

LAWS = {
    "probit": (links.probit(0.5), lambda u: special.ndtr(2 * u)),
    "logistic": (links.logistic(2.0), lambda u: special.expit(u / 2)),
    "lapsing": (
        links.lapsing(links.probit(), guess=0.5, lapse=0.02),
        lambda u: 0.5 + 0.48 * special.ndtr(u),
    ),
    "photons": (links.photons(0.05), lambda u: -np.expm1(-np.maximum(u, 0) - 0.05)),
}


def problem(law, n=200, d=4, m=1, seed=0):
    rng = np.random.default_rng(seed)
    A, x, thresholds = rng.normal(size=(n, d)), rng.normal(size=d), rng.normal(size=(m, n))
    return A, rng.random((m, n)) < law(A @ x - thresholds), thresholds


@pytest.mark.parametrize("name", LAWS)
@pytest.mark.parametrize("frames", [1, 50])
def test_moments_hold_from_a_far_flatter_link_to_a_far_sharper_one(name, frames):
    (link, law), rng, stds = LAWS[name], np.random.default_rng(0), np.geomspace(0.01, 1000, 40)
    means = (1 + stds) * rng.normal(size=40)
    signs = rng.random((frames, 40)) < law(means + stds * rng.normal(size=40))
    _, given = with_link(jorka.one_bit(np.ones((40, 1)), signs), link)
    cavity = Gaussian(np.float32(means), np.float32(stds**2))
    found = jax.jit(integral)(given.counts, given.knots, cavity, 1.0)
    for mean, std, ups, *moments in zip(means, stds, signs.sum(0), *found, strict=True):
        z = np.union1d(np.linspace(-8, 8, 4001), (np.linspace(-30, 30, 6001) - mean) / std)
        chances = law(mean + std * z)
        weights = (
            chances**ups * (1 - chances) ** (frames - ups) * np.exp(-(z**2) / 2) * np.gradient(z)
        )
        centre = weights @ z / weights.sum()
        variance = weights @ (z - centre) ** 2 / weights.sum()
        assert moments[0] == pytest.approx(np.log(weights.sum() / (2 * np.pi) ** 0.5), abs=0.02)
        assert moments[1] == pytest.approx(centre, abs=0.02 * variance**0.5)
        assert moments[2] == pytest.approx(variance, rel=0.04)


@pytest.mark.parametrize("name", LAWS)
def test_a_small_posterior_is_that_of_quadrature(name):
    link, law = LAWS[name]
    A, signs, thresholds = problem(law, 60, 2, 3)
    grid = np.dstack(np.meshgrid(*[np.linspace(-4, 4, 201)] * 2)).reshape(-1, 2)
    chances = law((grid @ A.T)[:, None] - thresholds)
    weights = np.where(signs, chances, 1 - chances).prod((1, 2)) * np.exp(-(grid**2).sum(1) / 2)
    evidence, weights = np.log(weights.sum() * 0.04**2 / (2 * np.pi)), weights / weights.sum()
    mean, std = weights @ grid, (weights @ (grid - weights @ grid) ** 2) ** 0.5
    found = jorka.posterior(
        jorka.one_bit(A, signs, thresholds), prior=priors.gaussian(0.0, 1.0), link=link
    )
    assert found.estimate.status == Status.CONVERGED
    assert (abs(found.estimate.x - mean) < 0.15 * std).all()
    np.testing.assert_allclose(found.estimate.std, std, rtol=0.12)
    assert found.log_evidence == pytest.approx(evidence, abs=0.3)
    predicted = pickle.loads(pickle.dumps(found)).predict(A, thresholds)
    np.testing.assert_allclose(predicted, np.tensordot(weights, chances, 1), atol=0.02)


@pytest.mark.parametrize(
    ("method", "m"), [("exact", 6), ("message_passing", 1), ("matrix_free", 1)]
)
def test_a_plain_function_is_the_built_in_noise(method, m):
    data, options = problem(special.ndtr, 400, 64, m), {"method": method, "tol": 0.01}
    found = jorka.recover(*data, link=lambda u: (1 + jax.lax.erf(u / 2**0.5)) / 2, **options)
    wanted = jorka.recover(*data, noise_std=1.0, noise="comparator", **options)
    assert (abs(found.x - wanted.x) < 0.1 * wanted.std).all()
    np.testing.assert_allclose(found.std, wanted.std, rtol=0.05)


@pytest.mark.parametrize("scale", [1e-15, 1e15])
def test_the_link_fixes_the_units(scale):
    A, signs, _ = problem(special.expit)
    plain, scaled = (jorka.recover(A, signs, link=links.logistic(s)) for s in (1.0, scale))
    assert not plain.direction_only
    np.testing.assert_allclose(scaled.x / scale, plain.x, atol=0.05 * plain.std.min())


def test_frames_are_counted_also_under_jit_and_each_trial_has_its_status():
    rng, A = np.random.default_rng(0), np.random.default_rng(1).random((30, 3))
    frames, kept = (
        rng.random((500, 30)) < -np.expm1(-A @ [0.5, 1, 0.2]),
        np.arange(500)[:, None] < 400,
    )

    def run(dark, frames):
        return jorka.recover(A, frames, link=links.photons(dark), prior=priors.flat(), where=kept)

    batch, alone = jax.jit(jax.vmap(run, (0, None)))(np.float32([0, -1]), frames), run(0.0, frames)
    assert batch.status.tolist() == [Status.CONVERGED, Status.INVALID_INPUT]
    assert (abs(alone.x - np.array([0.5, 1, 0.2])) < 3 * alone.std).all()
    np.testing.assert_allclose(batch.x[0], alone.x, atol=2e-3)
    assert with_link(jorka.one_bit(A, frames), links.photons())[1].counts.ups.shape == (1, 30)


@pytest.mark.exhaustive
def test_derivatives_in_the_thresholds_and_in_the_link():
    A, signs, thresholds = problem(special.expit, 60, 3)

    def first(p):
        options = {"prior": priors.gaussian(0.0, 1.0), "tol": 1e-3}
        link = lambda u: jax.nn.sigmoid(u / p[0])  # noqa: E731
        return jorka.recover(A, signs, thresholds + p[1] * A[:, 0], link=link, **options).x[0]

    at = np.float32([1, 0])
    wanted = [(first(at + step) - first(at - step)) / 0.04 for step in 0.02 * np.eye(2, dtype="f")]
    np.testing.assert_allclose(jax.grad(first)(at), wanted, atol=0.01)


def test_logistic_completion():
    rng = np.random.default_rng(0)
    X, seen = rng.normal(size=(60, 2)) @ rng.normal(size=(2, 80)) * 2, rng.random((60, 80)) < 0.7
    A, signs = (
        operators.entry_sampling(X.shape, *seen.nonzero()),
        rng.logistic(size=seen.sum()) < X[seen],
    )
    found = jorka.recover(A, signs, rank=2, shape=X.shape, link=links.logistic())
    assert error_db(found.x, X) < -7
    assert 0.7 < np.linalg.norm(found.x - X) / np.linalg.norm(found.std) < 1.4


@pytest.mark.parametrize(("frames", "least"), [(1, -12), (16, -18)])
def test_a_photograph_from_single_photons(frames, least):
    rates = 2 * pywt.data.camera().reshape(64, 8, 64, 8).mean((1, 3)) / 255
    bits = jorka.sample(
        KEY, rates.ravel(), jorka.no_dither(), sequences=frames, link=links.photons()
    )
    options = {"prior": priors.image(rates.shape), "link": links.photons()}
    assert (
        error_db(jorka.recover(operators.identity(rates.size), *bits, **options).x, rates) < least
    )


@pytest.mark.parametrize("name", LAWS)
def test_sampling_and_the_bound(name):
    (link, law), y = LAWS[name], np.array([-1.0, 0.3, 2.0])
    bits = jorka.sample(KEY, y, jorka.no_dither(), sequences=20_000, link=link)
    np.testing.assert_allclose((bits.signs > 0).mean(0), law(y), atol=0.012)
    slopes = (law(y + 1e-5) - law(y - 1e-5)) / 2e-5
    information = np.sum((y * slopes) ** 2 / (law(y) * (1 - law(y))))
    bound = jorka.theory.cramer_rao(y[:, None], [1.0], 0.0, link=link)
    assert bound[0, 0] == pytest.approx(1 / information, rel=1e-3)


def test_a_link_that_the_bits_contradict_or_cannot_scale_gets_a_status():
    A, signs, thresholds = problem(special.expit)
    with pytest.warns(RecoveryWarning, match="contradict the link"):
        jorka.recover(A, signs, thresholds, link=links.probit(0.01))
    with pytest.warns(RecoveryWarning, match="do not fix the signal's size"):
        jorka.recover(A, A[:, 0] > 0, link=links.logistic(), prior=priors.flat())


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"link": jnp.sqrt}, "link must give a chance.*nan"),
        ({"link": jnp.tanh}, "link must give a chance"),
        ({"link": lambda u: 0 * u + 0.5}, "link is constant"),
        ({"link": lambda u: jax.nn.sigmoid(u).mean()}, "one real chance for each entry"),
        ({"link": special.expit}, "link must be a JAX function"),
        ({"link": links.logistic}, "link must be a JAX function"),
        ({"link": "logistic"}, "link must be a function"),
        ({"link": links.logistic(), "noise": "comparator"}, "link and noise cannot"),
        ({"link": links.logistic(), "noise_std": 1.0}, "link and noise_std cannot"),
        ({"link": links.logistic(), "robust": True}, "link and robust cannot"),
    ],
)
def test_bad_links_are_named(options, message):
    with pytest.raises((TypeError, ValueError), match=message):
        jorka.recover(*problem(special.expit), **options)


def test_other_bad_input_is_named():
    with pytest.raises(ValueError, match="link needs every bit"):
        jorka.recover_system(jorka.equations([[1.0]], 1.0), link=links.logistic())
    with pytest.raises(ValueError, match="link must give a chance"):
        jorka.sample(KEY, [-1.0], jorka.no_dither(), link=jnp.tanh)
    with pytest.raises(ValueError, match="add up to less than 1"):
        links.lapsing(links.probit(), guess=0.5, lapse=0.5)


@pytest.mark.filterwarnings("ignore:recover ended with MAX_STEPS")
def test_symbols_do_not_confirm_one_another_where_a_few_sharp_rows_leave_rivals():
    # Dark rows are far sharper than bright ones. Many strings of symbols then fit equally well.
    values, ratios = [-3.0, -1, 1, 3], []
    for seed in range(20):
        rng = np.random.default_rng(seed)
        A, x = (
            rng.normal(size=(384, 96)) * 10 ** rng.uniform(-1, 1, (384, 1)),
            rng.choice(values, 96),
        )
        A /= (A @ x).std()
        signs = rng.random((32, 384)) < -np.expm1(-np.maximum(A @ x + 2, 0) - 0.01)
        found = jorka.recover(
            A, signs, -2.0, prior=priors.discrete(values), link=links.photons(0.01)
        )
        if found.status == Status.CONVERGED:
            ratios.append(np.linalg.norm(found.x - x) / np.linalg.norm(found.std))
    assert len(ratios) >= 18
    assert max(ratios) < 4
