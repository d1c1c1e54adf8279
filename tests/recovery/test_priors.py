"""Each prior against a closed form, quadrature or a sampler, and on every kind of operator."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import pywt.data
from scipy import linalg, signal, sparse, stats

import jorka
from jorka import Status, operators, priors
from tests.cases import case, error_db

RNG = np.random.default_rng(0)
PLACES = np.arange(12)
COVARIANCE = 0.8 ** np.abs(PLACES[:, None] - PLACES)


class Exponential(priors.Prior):
    """Laplace's law on one side, by its closed form."""

    scale: float

    def denoise(self, noisy, std):
        t = (noisy - std**2 / self.scale) / std
        ratio = jnp.exp(jax.scipy.stats.norm.logpdf(t) - jax.scipy.stats.norm.logcdf(t))
        return std * (t + ratio), std * jnp.sqrt(1 - ratio * (t + ratio))


def seen_in_noise(A, y, prior, noise, **options):
    return jorka.recover_system(jorka.equations(A, y), prior=prior, noise_std=noise, **options)


@pytest.mark.parametrize("method", ["exact", "matrix_free"])
@pytest.mark.parametrize("unit", [0, 1j])
def test_a_normal_prior_gives_the_wiener_filter(unit, method):
    rng = np.random.default_rng(1)
    A, root, mean, y = (
        rng.normal(size=shape) + unit * rng.normal(size=shape)
        for shape in ((8, 12), (12, 5), 12, 8)
    )
    noise, std = rng.uniform(2, 6, 8), rng.uniform(0.1, 3, 12)
    for covariance, prior in (
        (root @ root.conj().T, priors.gaussian(mean, covariance=root @ root.conj().T)),
        (np.diag(std**2), priors.gaussian(mean, std)),
    ):
        seen = A @ covariance @ A.conj().T + np.diag(noise**2) * (2 if unit else 1)
        gain = covariance @ A.conj().T @ np.linalg.inv(seen)
        estimate = seen_in_noise(A, A @ mean + y, prior, noise, method=method)
        np.testing.assert_allclose(estimate.x, mean + gain @ y, atol=0.02)
        np.testing.assert_allclose(estimate.noise_std, noise, rtol=1e-6)
        if method == "exact":
            spread = np.diag(covariance - gain @ A @ covariance).real ** 0.5
            np.testing.assert_allclose(estimate.std, spread, rtol=0.01)


@pytest.mark.parametrize("prior", [priors.gaussian(), priors.gaussian(covariance=np.eye(64)), None])
def test_a_mean_is_learned_and_fills_in_what_was_not_measured(prior):
    x = 7 + np.random.default_rng(2).normal(size=64)
    estimate = seen_in_noise(np.eye(64)[:48], x[:48], prior, 0.1)
    np.testing.assert_allclose(estimate.x[48:], x[:48].mean(), atol=0.2)
    assert estimate.std[48:].min() > 0.7


@pytest.mark.parametrize(
    ("prior", "points", "weights"),
    [
        (priors.discrete([-1, 0, 0, 2]), np.array([-1.0, 0, 2]), np.array([1, 2, 1])),
        (Exponential(1.5), np.arange(0.002, 30, 0.004), np.exp(-np.arange(0.002, 30, 0.004) / 1.5)),
    ],
)
def test_a_prior_on_entries_agrees_with_quadrature(prior, points, weights):
    y = np.linspace(-0.5, 2.5, 7)
    posterior = weights * stats.norm.pdf(y[:, None], points, 0.7)
    mean = posterior @ points / posterior.sum(1)
    std = np.sqrt(posterior @ points**2 / posterior.sum(1) - mean**2)
    estimate = seen_in_noise(np.eye(7), y, prior, 0.7)
    np.testing.assert_allclose(estimate.x, mean, atol=0.01)
    assert (estimate.std > 0.99 * std).all()
    assert (estimate.std < std + 0.4).all()


@pytest.mark.parametrize("A", [case().A, np.tile(np.diff(np.eye(6), axis=0), (12, 1))])
def test_a_mean_that_the_bits_do_not_show_stays_zero(A):
    data = case(A=A, x=np.array([1, -1, 0.5, -0.5, 2, -2]))
    learned, stated = (
        jorka.recover(*data.data, prior=priors.gaussian(mean, covariance=np.eye(6)), noise_std=0.0)
        for mean in (None, 0.0)
    )
    np.testing.assert_allclose([learned.x, learned.std], [stated.x, stated.std], atol=0.01)


def test_ditherless_bits_in_a_box_agree_with_rejection_sampling():
    rng = np.random.default_rng(3)
    A, draws = rng.normal(size=(40, 3)), rng.uniform([-1, 0, 2], [3, 1, 4], (400_000, 3))
    signs = A @ [1, 0.5, 3] + 2 * rng.normal(size=40) > 0
    weights = stats.norm.cdf(np.where(signs, 1, -1) * (draws @ A.T) / 2).prod(1)
    mean = np.average(draws, 0, weights)
    prior = priors.bounded([-1, 0, 2], [3, 1, 4])
    estimate = jorka.recover(A, signs, 0.0, prior=prior, noise_std=2.0, unit_norm=False)
    np.testing.assert_allclose(estimate.x, mean, atol=0.02)
    np.testing.assert_allclose(
        estimate.std**2, np.average((draws - mean) ** 2, 0, weights), rtol=0.1
    )


@pytest.mark.filterwarnings("ignore::jorka.RecoveryWarning")
def test_what_more_is_known_of_a_sparse_signal_helps():
    gains = []
    for seed in range(4):
        rng, labels = np.random.default_rng(seed), 100 * np.repeat(np.arange(24), 4)
        x = np.abs(rng.normal(size=96)) * np.isin(labels, rng.choice(labels[::4], 4, False))
        data = case(40, 96, 8, x=x, seed=seed)
        choices = (
            priors.sparse(16),
            priors.sparse(4, groups=labels),
            priors.sparse(16, nonnegative=True),
        )
        plain, *told = (jorka.recover(*data.data, prior=p, noise_std=0.0).x for p in choices)
        gains.append([data.error_db(plain) - data.error_db(x) for x in told])
        assert told[1].min() >= 0
    assert np.mean(gains, 0).min() > 2


def test_a_rival_support_widens_the_error_bars():
    A = np.random.default_rng(4).normal(size=(60, 8))
    A[:, 5] = A[:, 2] + 1e-3 * A[:, 5]
    estimate = seen_in_noise(A, 3 * A[:, 2], priors.sparse(1), 0.1)
    # The posterior is an even mix of (3, 0) and (0, 3).
    np.testing.assert_allclose(estimate.x[np.array([2, 5])], 1.5, atol=0.5)
    assert min(estimate.std[2], estimate.std[5]) > 1.4


def test_a_linear_denoiser_is_its_normal_prior():
    data = case(60, 12, 4, x=linalg.cholesky(COVARIANCE, lower=True) @ RNG.normal(size=12))

    def wiener(noisy, std):
        return COVARIANCE @ jnp.linalg.solve(COVARIANCE + std**2 * jnp.eye(12), noisy)

    stated = jorka.recover(*data.data, prior=priors.gaussian(0, covariance=COVARIANCE), noise_std=0)
    learned = jorka.recover(*data.data, prior=priors.denoiser(wiener), noise_std=0)
    assert np.linalg.norm(learned.x - stated.x) < 0.3 * np.linalg.norm(stated.std)


def test_a_learned_spectrum_is_near_the_true_one():
    rng = np.random.default_rng(5)
    x = 3 + signal.lfilter([1], [1, -0.95], rng.normal(size=612))[100:]
    y, covariance = x + 2 * rng.normal(size=512), linalg.toeplitz(0.95 ** np.arange(512)) / 0.0975
    told = 3 + covariance @ np.linalg.solve(covariance + 4 * np.eye(512), y - 3)
    for method in ("exact", "matrix_free"):
        estimate = seen_in_noise(
            operators.identity(512), y, priors.stationary(), 2.0, method=method
        )
        assert error_db(estimate.x, x) < error_db(told, x) + 0.5


def test_a_complex_spectrum_may_be_one_sided():
    x = signal.lfilter([1], [1, -0.97 * np.exp(0.3j)], RNG.normal(size=(256, 2)) @ [1, 1j])
    y = x + 3 * RNG.normal(size=(256, 2)) @ [1, 1j]
    estimate = seen_in_noise(
        operators.identity(256), y, priors.stationary(), 3.0, method="matrix_free"
    )
    assert error_db(estimate.x, x) < error_db(y, x) - 5


PICTURE = pywt.data.camera().reshape(16, 32, 16, 32).mean((1, 3)) / 255
ON_PICTURES = {
    "stationary": priors.stationary((16, 16)),
    "total_variation": priors.total_variation((16, 16), lower=0.0, upper=1.0),
    "image": priors.image((16, 16), lower=0.0),
}


@pytest.mark.parametrize("form", ["dense", "sparse", "function"])
@pytest.mark.parametrize("name", ON_PICTURES)
def test_priors_on_pictures_help_through_any_operator(name, form):
    rng = np.random.default_rng(6)
    matrix = rng.normal(size=(256, 256)) * (rng.random((256, 256)) < 0.2)
    data = case(A=matrix, x=PICTURE, m=4)
    A = {"dense": np.asarray, "sparse": sparse.csr_array}.get(form, as_function)(data.A)
    method = "auto" if form == "dense" else "matrix_free"
    estimate = jorka.recover(A, *data.data[1:], prior=ON_PICTURES[name], method=method)
    assert estimate.x.shape == estimate.std.shape == (16, 16)
    assert data.error_db(estimate.x) < data.error_db(jorka.recover(*data.data).x) - 2
    assert 0.5 < np.linalg.norm(estimate.x - PICTURE) / np.linalg.norm(estimate.std) < 1.5


def as_function(matrix):
    return operators.from_function(lambda x, A: A @ x, matrix.shape[1], matrix)


def test_a_colour_image_through_masks_of_zeros_and_ones():
    x = PICTURE[:, :, None] * [1.0, 0.8, 0.5]
    A = np.random.default_rng(7).integers(0, 2, (768, 768))
    y = A @ x.ravel()
    thresholds = np.random.default_rng(8).uniform(y.min(), y.max(), (2, 768))
    estimate = jorka.recover(
        A, y >= thresholds, thresholds, prior=priors.image(x.shape), method="matrix_free"
    )
    assert (
        error_db(estimate.x, x) < error_db(jorka.recover(A, y >= thresholds, thresholds).x, x) - 4
    )


def shrink(noisy, std):
    return noisy / (1 + std**2)


BUILDERS = {
    "gaussian": lambda v: priors.gaussian(0.0, v),
    "covariance": lambda v: priors.gaussian(covariance=v * jnp.eye(6)),
    "bounded": lambda v: priors.bounded(-3 * v, 3 * v),
    "discrete": lambda v: priors.discrete(jnp.sqrt(v) * jnp.arange(-12.0, 13.0) / 4),
    "total_variation": lambda v: priors.total_variation(6, lower=-3 * v, upper=3 * v),
}


@pytest.mark.parametrize("name", BUILDERS)
def test_a_traced_prior_is_its_own_trial(name):
    data = case()

    def run(value):
        return jorka.recover(*data.data, prior=BUILDERS[name](value), noise="measurement")

    batch = jax.jit(jax.vmap(run))(jnp.array([1.0, -1.0, np.nan]))
    assert batch.status.tolist() == [Status.CONVERGED] + [Status.INVALID_INPUT] * 2
    assert data.error_db(batch.x[0]) < -15
    assert not batch.x[1:].any()


EVERY_PRIOR = [
    None,
    priors.flat(),
    priors.gaussian(1.0),
    priors.gaussian(covariance=np.eye(6)),
    priors.sparse(groups=np.arange(6) // 2),
    priors.bounded(0, np.inf),
    priors.discrete([-1, 1]),
    priors.stationary((2, 3)),
    priors.total_variation((2, 3), lower=0),
    priors.image((2, 3), upper=1),
    priors.denoiser(lambda noisy, std: noisy / 2),
    priors.low_rank((2, 3), 1),
]


@pytest.mark.parametrize("prior", EVERY_PRIOR, ids=lambda prior: type(prior).__name__)
def test_every_prior_keeps_float32_for_real_and_complex_signals(prior, float64, strict):
    A, _, signs, thresholds = case()
    for method, unit in (("exact", np.complex64(1 + 1j)), ("matrix_free", np.float32(1))):

        def run(*data, method=method):
            return jorka.recover(
                *data, prior=prior, method=method, offset=True, noise="measurement"
            )

        result = jax.eval_shape(run, A * unit, signs * unit, thresholds)
        assert (result.x.dtype, result.std.dtype) == (unit.dtype, np.float32)


def test_a_denoiser_that_fails_raises_or_gets_a_status():
    def run(*data):
        return jorka.recover(
            *data, prior=priors.denoiser(lambda x, std: x * np.nan), noise="measurement"
        )

    with pytest.raises(ValueError, match=r"^prior returned NaN"):
        run(*case().data)
    traced = jax.jit(run)(*case().data)
    assert traced.status == Status.DIVERGED
    assert not traced.x.any()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        (lambda: {"prior": priors.flat}, "prior must come from"),
        (lambda: {"prior": priors.flat(), "sparsity": 2}, "sparsity and prior"),
        (lambda: {"prior": priors.image((3, 3))}, r"prior has shape \(3, 3\)"),
        (lambda: {"prior": priors.image((2, 3)), "shape": (3, 2)}, "shape is"),
        (lambda: {"prior": priors.image(6)}, "shape must be"),
        (lambda: {"prior": priors.gaussian(np.ones(5))}, "prior's mean must be"),
        (lambda: {"prior": priors.gaussian(1j)}, "prior's mean is complex"),
        (lambda: {"prior": priors.gaussian(std=-1)}, "std"),
        (lambda: {"prior": priors.gaussian(std=1, covariance=np.eye(6))}, "std and covariance"),
        (lambda: {"prior": priors.gaussian(covariance=np.eye(5))}, "prior's covariance must be 6"),
        (lambda: {"prior": priors.gaussian(covariance=[[1, 2], [2, 1]])}, "covariance must be sym"),
        (
            lambda: {"prior": priors.gaussian(covariance=[[1, 0], [0.5, 1]])},
            "covariance must be sym",
        ),
        (lambda: {"prior": priors.bounded(1, 0)}, "lower must be at most"),
        (lambda: {"prior": priors.bounded(0, np.ones(5))}, "prior's upper"),
        (lambda: {"prior": priors.discrete([])}, "values"),
        (lambda: {"prior": priors.discrete([1j])}, "prior's values is complex"),
        (lambda: {"prior": priors.sparse(groups=[0, 1])}, "prior's groups"),
        (lambda: {"prior": priors.sparse(3, groups=[0, 0, 0, 1, 1, 1])}, "sparsity"),
        (lambda: {"prior": priors.denoiser(lambda x, std: x[1:])}, "prior's function's result"),
        (lambda: {"prior": priors.denoiser(3)}, "function"),
        (lambda: {"prior": priors.flat(), "method": "message_passing"}, "method"),
    ],
)
def test_a_prior_that_cannot_work_is_named(options, message):
    with pytest.raises((ValueError, TypeError), match=f"^{message}"):
        jorka.recover(*case().data, **options())


def test_a_result_that_is_further_from_the_bits_than_the_start_is_no_success():
    data = case(200, 20, 4)
    contrary = priors.denoiser(lambda noisy, std: 0 * noisy - 50 * data.x)
    found = jax.jit(lambda *bits: jorka.recover(*bits, prior=contrary, noise="measurement"))
    assert found(*data.data).status == Status.DIVERGED


def test_a_denoiser_is_kept_to_the_noise_that_it_can_remove():
    def wiener(noisy, std):
        return noisy / (1 + std**2)

    def narrow(noisy, std):
        return jnp.where(std < 0.25, wiener(noisy, std), 30 * std * noisy)

    data = case(1000, 100, 1)
    good, limited = (jorka.recover(*data.data, prior=priors.denoiser(f)) for f in (wiener, narrow))
    assert data.error_db(limited.x) < data.error_db(good.x) + 3


@pytest.mark.parametrize("has_gap", [False, True])
def test_direct_samples_get_their_own_error_bars_without_the_full_covariance(has_gap):
    kept = np.r_[:100, 112:256] if has_gap else np.arange(256)
    A = operators.entry_sampling((1, 256), 0 * kept, kept) if has_gap else operators.identity(256)
    data = case(A=np.eye(256)[kept], x=pywt.data.ecg()[:256], m=16)

    def run(method="auto"):
        return jorka.recover(A, *data.data[1:], prior=priors.stationary(256), method=method)

    quick, exact = run(), run("exact")
    assert "cholesky" not in str(jax.make_jaxpr(run)())
    assert data.error_db(quick.x) < data.error_db(exact.x) + 0.5
    assert np.corrcoef(quick.std, exact.std)[0, 1] > 0.8
    assert quick.std.mean() == pytest.approx(exact.std.mean(), rel=0.25)


def test_without_a_search_for_rivals_alike_columns_get_a_warning():
    rng, x = np.random.default_rng(0), np.where(np.arange(40) % 9 == 4, 1.0, 0)
    A = np.exp(-0.5 * ((rng.uniform(0, 39, (200, 1)) - np.arange(40)) / 1.5) ** 2)
    thresholds = rng.uniform(0, 1.2, (8, 200))
    with pytest.warns(jorka.RecoveryWarning, match="nearly alike"):
        jorka.recover(A, A @ x > thresholds, thresholds, sparsity=4, method="matrix_free")
