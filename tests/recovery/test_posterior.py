"""Covariance, draws, predictions and evidence, against samplers, quadrature and closed forms."""

import jax
import numpy as np
import pytest
from scipy import special, stats

import jorka
from benchmarks import reference
from jorka import operators, priors
from tests.cases import KEY, case, error_db, sparse_vector


def mismatch(found, wanted):
    """The largest error of a covariance, as a share of the entries' standard deviations."""
    sizes = np.sqrt(np.diag(wanted).real)
    return np.abs((found - wanted) / np.outer(sizes, sizes)).max()


def test_covariance_and_draws_agree_with_hit_and_run():
    mixing = np.linalg.cholesky(0.8 ** np.abs(np.arange(6)[:, None] - np.arange(6)))
    data = case(A=np.random.default_rng(1).normal(size=(60, 6)) @ mixing.T)
    bounds = reference.tightened(data.signs, data.thresholds)
    walked = reference.hit_and_run(data.A, bounds, data.x, np.random.default_rng(0), 2000)
    found = jorka.posterior(data.system, noise_std=0.0)
    draws = np.asarray(found.sample(KEY, 4000))
    assert mismatch(found.covariance(), np.cov(walked.T)) < 0.2
    assert mismatch(np.cov(draws.T), found.covariance()) < 0.08
    assert np.abs((draws.mean(0) - walked.mean(0)) / walked.std(0)).max() < 0.2
    np.testing.assert_array_equal(found.estimate.x, jorka.recover(*data.data, noise_std=0.0).x)


def test_a_complex_normal_has_its_closed_forms():
    rng = np.random.default_rng(0)
    A, root, y, B = (rng.normal(size=(*s, 2)) @ [1, 1j] for s in ((5, 4), (4, 4), (5,), (3, 4)))
    C = root @ root.conj().T
    found = jorka.posterior(
        jorka.equations(A, y), prior=priors.gaussian(0.0, covariance=C), noise_std=2.0
    )
    seen = A @ C @ A.conj().T + 8 * np.eye(5)
    gain = C @ A.conj().T @ np.linalg.inv(seen)
    covariance = C - gain @ A @ C
    assert mismatch(found.covariance(), covariance) < 0.02
    assert mismatch(np.cov(found.sample(KEY, 4000).T), covariance) < 0.08
    evidence = -np.linalg.slogdet(np.pi * seen)[1] - (y.conj() @ np.linalg.solve(seen, y)).real
    assert found.log_evidence == pytest.approx(evidence, abs=0.02)
    away = B @ gain @ y - (1 - 2j)
    spread = np.sqrt(np.diag(B @ covariance @ B.conj().T).real / 2 + 4)
    chances = special.ndtr(away.real / spread) + 1j * special.ndtr(away.imag / spread)
    np.testing.assert_allclose(found.predict(B, 1 - 2j), chances, atol=0.01)


def test_a_large_problem_needs_only_products():
    """Every frequency is seen 0, 1 or 2 times, so the posterior is diagonal in the DCT."""
    d, rng = 2**14, np.random.default_rng(0)
    rows, y = np.r_[np.arange(d // 2), np.arange(d // 4)], 2 * rng.normal(size=3 * d // 4)
    system = jorka.equations(operators.subsampled_dct(d, rows), y)
    found = jorka.posterior(system, prior=priors.gaussian(0.0, 2.0), noise_std=1.0)
    whole = operators.subsampled_dct(d)
    scatter = np.var(whole @ found.sample(KEY, 16).T, axis=1, ddof=1).reshape(4, -1).mean(1)
    np.testing.assert_allclose(scatter, 1 / (1 / 4 + np.array([2, 1, 0, 0])), rtol=0.04)
    twice = stats.multivariate_normal(cov=4 + np.eye(2)).logpdf(np.c_[y[: d // 4], y[d // 2 :]])
    evidence = twice.sum() + stats.norm(scale=5**0.5).logpdf(y[d // 4 : d // 2]).sum()
    assert found.log_evidence == pytest.approx(evidence, rel=0.005)
    assert found.predict(whole, 2.0)[d // 2 :].mean() == pytest.approx(
        special.ndtr(-2 / 5**0.5), abs=0.01
    )
    with pytest.raises(ValueError, match=r"covariance.*\.sample"):
        found.covariance()


LINE = np.linspace(-5, 5, 501)


def on_line(density):
    weights = density(LINE)
    return weights / weights.sum()


SLAB = priors.sparse(1).replace(weights=np.float32([0.5, 0.5]), sizes=np.float32([0, 1]))
LAWS = {
    "gaussian": (priors.gaussian(0.3, 0.9), on_line(stats.norm(0.3, 0.9).pdf), {}),
    "comparator": (
        priors.gaussian(0.3, 0.9),
        on_line(stats.norm(0.3, 0.9).pdf),
        {"noise": "comparator"},
    ),
    "sparse": (SLAB, (on_line(stats.norm.pdf) + on_line(lambda x: abs(x) < 0.01)) / 2, {}),
    "discrete": (
        priors.discrete([-1.0, 0.0, 1.0]),
        on_line(lambda x: np.isin(x.round(3), [-1, 0, 1])),
        {},
    ),
    "bounded": (
        priors.bounded(-0.01, 1.51).replace(width=np.float32(1), resting=np.float32([0, 0])),
        on_line(lambda x: stats.norm.pdf(x) * (x > -0.01) * (x < 1.51)),
        {},
    ),
}


@pytest.mark.parametrize("name", LAWS)
def test_evidence_and_predictions_agree_with_quadrature(name):
    prior, weights, options = LAWS[name]
    data = case(12, m=3, x=np.array([1.0, 0.0]), d=2, **{"jitter" if options else "noise": 0.7})
    points = np.stack(np.meshgrid(LINE, LINE, indexing="ij"), -1).reshape(-1, 2)
    values = points @ data.A.T
    if options:
        chances = special.ndtr(data.signs * (values[:, None] - data.thresholds) / 0.7).prod(1)
    else:
        lower, upper = reference.tightened(data.signs, data.thresholds)
        chances = special.ndtr((upper - values) / 0.7) - special.ndtr((lower - values) / 0.7)
    joint = np.outer(weights, weights).ravel() * chances.prod(1)
    found = jorka.posterior(data.system, prior=prior, noise_std=0.7, **options)
    assert found.log_evidence == pytest.approx(np.log(joint.sum()), abs=0.06)
    rows, thresholds = np.array([[1.0, 1.0], [3.0, -1.0]]), np.array([[0.5, 2.0], [1.5, 4.0]])
    above = special.ndtr(((points @ rows.T)[:, None] - thresholds) / 0.7)
    np.testing.assert_allclose(
        found.predict(rows, thresholds), above.T.dot(joint).T / joint.sum(), atol=0.06
    )


def test_evidence_picks_the_true_prior():
    d, places = 64, np.arange(64)
    smooth = np.linalg.cholesky(0.9 ** np.abs(places[:, None] - places))
    signals = []
    for seed in range(10):
        white = np.random.default_rng(seed + 99).normal(size=d)
        signals += [white, sparse_vector(d, 8, seed), smooth @ white]
    cases = [case(128, d, 4, x=x, seed=seed, noise=0.1) for seed, x in enumerate(signals)]
    evidence = [
        [jorka.posterior(data.system, prior=prior, noise_std=0.1).log_evidence for data in cases]
        for prior in (priors.gaussian(), priors.sparse(), priors.stationary())
    ]
    assert ((np.argmax(evidence, 0).reshape(10, 3) == np.arange(3)).sum(0) >= 9).all()


@pytest.mark.parametrize(
    "prior",
    [
        None,
        priors.sparse(),
        priors.stationary(),
        priors.bounded(-np.inf, 9.0),
        priors.total_variation(24),
    ],
    ids=lambda prior: type(prior).__name__,
)
def test_the_learned_prior_gives_the_same_answer_again(prior):
    x = 1e-3 * np.repeat([0.0, 3.0, 0.0, -2.0], 6)
    system, options = case(40, 24, 3, x=x).system, {"noise_std": 1e-3, "tol": 0.003}
    first = jorka.posterior(system, prior=prior, **options)
    again = jorka.recover_system(system, prior=first.prior, **options)
    assert np.linalg.norm(again.x - first.estimate.x) < 0.1 * np.linalg.norm(first.estimate.std)
    np.testing.assert_allclose(
        np.linalg.norm(again.std), np.linalg.norm(first.estimate.std), rtol=0.1
    )


def test_offset_and_flips_enter_the_predictions():
    data, rng = case(2000, 3, 4, noise=0.3), np.random.default_rng(5)
    signs = np.where(rng.random(data.signs.shape) < 0.1, -data.signs, data.signs)
    system = jorka.one_bit(data.A, signs, data.thresholds - 0.4)
    found = jorka.posterior(system, offset=True, robust=True, noise="measurement")
    assert found.offset == pytest.approx(0.4, abs=0.06)
    chances = found.predict(
        data.A[:1], data.A[0] @ data.x - 0.4 + np.array([[-50.0], [0.0], [50.0]])
    )
    np.testing.assert_allclose(chances.ravel(), [0.9, 0.5, 0.1], atol=0.06)


def test_directions_stay_on_the_sphere_under_jit_and_vmap():
    cases = [case(200, 4, 1, dither=0.0, noise=0.5, seed=seed) for seed in range(3)]

    def ask(A, signs, thresholds):
        found = jorka.posterior(jorka.one_bit(A, signs, thresholds))
        return (
            found,
            found.covariance(),
            found.sample(KEY, 2000),
            found.predict(A),
            found.log_evidence,
        )

    A, signs, thresholds = (np.stack(part) for part in zip(*(c.data for c in cases), strict=True))
    A[2, 0, 0] = np.nan
    found, covariance, draws, chances, evidence = jax.jit(jax.vmap(ask))(A, signs, thresholds)
    np.testing.assert_allclose(np.linalg.norm(draws[:2], axis=-1), 1, atol=1e-5)
    np.testing.assert_allclose(np.diag(covariance[0]) ** 0.5, found.estimate.std[0], rtol=0.05)
    assert mismatch(np.cov(draws[1].T), covariance[1]) < 0.15
    assert error_db(draws[0].mean(0), cases[0].x / np.linalg.norm(cases[0].x)) < -15
    assert evidence[2] == -np.inf and (chances[2] == 0.5).all() and not draws[2].any()
    with pytest.raises(ValueError, match="batch"):
        found.covariance()


def test_what_cannot_be_given_is_refused():
    system = case().system
    found = jorka.posterior(
        system, prior=priors.denoiser(lambda x, std: x / (1 + std**2)), noise_std=np.full(60, 0.1)
    )
    for call, kind, words in (
        (lambda: found.log_evidence, ValueError, "denoises.*predict"),
        (lambda: found.predict(np.ones((2, 6))), ValueError, "noise_std must be given"),
        (lambda: found.predict(np.ones((2, 5))), ValueError, "A must have a column"),
        (lambda: found.predict(np.ones((2, 6)), np.ones(3)), ValueError, "thresholds"),
        (lambda: found.sample(KEY, 2**30), ValueError, "fewer"),
        (lambda: jorka.posterior(system, noise_level=1.0), TypeError, "noise_level"),
    ):
        with pytest.raises(kind, match=words):
            call()
