"""Covariances, autocovariances and spectra, against closed forms and SciPy."""

from unittest import mock

import jax
import numpy as np
import pytest
from scipy import linalg, optimize, signal, special, stats

from jorka import RecoveryWarning, Status, spectra
from jorka._jax.host import uses_numpy, using_numpy
from jorka.spectra import _listed
from jorka.spectra._bivariate import Quadrature
from tests.backend import quick_flags

TRUTH = np.array([[1.0, 1.2, -0.2], [1.2, 2.25, 0.1], [-0.2, 0.1, 0.49]])
CORRELATIONS = TRUTH / np.sqrt(np.outer(*[np.diag(TRUTH)] * 2))
T = 4000


@pytest.fixture(autouse=True, scope="module")
def optimised_pass():
    """Plain calls spend their time in this pass, which unoptimised is many times slower."""
    options = {"xla_backend_optimization_level": 2, "xla_llvm_disable_expensive_passes": False}
    if "fusion_emitters" in quick_flags():
        options["xla_cpu_use_fusion_emitters"] = True
    plain = _listed._of_pairs
    optimised = jax.jit(plain, static_argnums=(0, 1), compiler_options=options)

    def of_pairs(*args):
        if not uses_numpy():
            return plain(*args)
        with using_numpy(False):
            return np.asarray(optimised(*args))

    with mock.patch.object(_listed, "_of_pairs", of_pairs):
        yield


def excess(angle, h, k):
    return Quadrature.at(angle).excess(h, k)[0]


def in_turn(signs, thresholds):
    return jax.tree.map(lambda *parts: np.stack(parts), *map(spectra.covariance, signs, thresholds))


def against(threshold, signs):
    """One program serves every batch of 60."""
    return jax.vmap(spectra.covariance, (0, None))(signs, threshold)


def draws(seed=0, *batch):
    rng = np.random.default_rng(seed)
    x = rng.multivariate_normal(np.zeros(3), TRUTH, (*batch, T))
    return x, rng.uniform(-2.5, 2.5, x.shape)


def both_parts(x, thresholds):
    return np.sign(x.real - thresholds.real) + 1j * np.sign(x.imag - thresholds.imag)


@pytest.mark.parametrize("correlation", [-0.9999, -0.5, 0.0, 0.3, 0.95, 0.99999])
def test_the_bivariate_normal_is_scipys(correlation):
    h, k = np.random.default_rng(0).normal(size=(2, 40))
    k[:10] = np.sign(correlation) * h[:10] + np.geomspace(1e-3, 1, 10)
    normal = stats.multivariate_normal(cov=[[1, correlation], [correlation, 1]])
    wanted = normal.cdf(np.c_[h, k]) - stats.norm.cdf(h) * stats.norm.cdf(k)
    given = jax.tree.map(np.float32, (np.arcsin([correlation]), h, k))
    np.testing.assert_allclose(jax.jit(excess)(*given), wanted, atol=2e-5)
    with using_numpy():
        np.testing.assert_allclose(excess(*given), wanted, atol=2e-5)


def test_zero_thresholds_give_the_arcsine_law():
    signs = np.sign(draws()[0])
    # With their mirror images the signs have no mean to take for a bias.
    signs = np.r_[signs[: T // 2], -signs[: T // 2]]
    found = spectra.covariance(signs, np.zeros_like(signs))
    np.testing.assert_allclose(found.matrix, np.sin(np.pi / 2 * signs.T @ signs / T), atol=1e-5)
    assert (found.correlation_only, found.status) == (True, Status.CONVERGED)


def test_it_is_the_maximum_of_the_likelihood():
    x, thresholds = draws()
    signs, found = np.sign(x - thresholds), spectra.covariance(x > thresholds, thresholds).matrix

    def margin(i):
        def loss(p):
            return -special.log_ndtr(signs[:, i] * (p[0] - thresholds[:, i]) / p[1]).sum()

        bias, size = optimize.minimize(loss, [0, 1], method="Nelder-Mead").x
        return signs[:, i] * (bias - thresholds[:, i]) / size, size

    (h, first), (k, second) = margin(0), margin(1)
    nodes = special.ndtri((np.arange(200)[:, None] + 0.5) / 200 * special.ndtr(h))

    def loss(correlation):
        r = correlation * signs[:, 0] * signs[:, 1]
        given = special.ndtr((k - r * nodes) / np.sqrt(1 - r**2))
        return -np.log(given.mean(0)).sum()

    best = optimize.minimize_scalar(loss, bounds=(0, 0.95)).x * first * second
    np.testing.assert_allclose(found[:2, :2], [[first**2, best], [best, second**2]], rtol=5e-3)


@pytest.mark.parametrize("kind", ["dither", "zero", "constant"])
def test_error_bars_hold_under_a_bias_and_in_correlated_time(kind):
    x, thresholds = draws(1, 60)
    x = signal.lfilter([0.6], [1, -0.8], x, axis=1)
    wanted = CORRELATIONS if kind == "zero" else TRUTH
    if kind == "constant":
        found = against(0.7, np.sign(x - 0.7))
    else:
        thresholds *= kind == "dither"
        found = in_turn(x + np.array([0.4, -0.5, 0.2]) > thresholds, thresholds)
    rows, columns = np.triu_indices(3, kind == "zero")
    scores = (found.matrix - wanted)[:, rows, columns] / found.std[:, rows, columns]
    assert not found.status.any()
    assert (found.correlation_only == (kind == "zero")).all()
    assert 0.85 < scores.std() < 1.2
    assert abs(scores.mean(0)).max() < 0.45


@pytest.mark.parametrize("scale", [1e-12, 1e12])
def test_scaling_changes_nothing(scale):
    x, thresholds = draws()
    plain, scaled = (spectra.covariance(x > thresholds, s * thresholds) for s in (1, scale))
    np.testing.assert_allclose(scaled[:2], np.array(plain[:2]) * scale**2, rtol=1e-3)


def test_missing_bits_say_nothing():
    x, thresholds = draws()
    lost = np.random.default_rng(1).random(x.shape) < 0.3
    both = np.array([thresholds, 0 * thresholds])
    traced = jax.jit(jax.vmap(spectra.covariance))((x > both) | lost, np.where(lost, -np.inf, both))
    for levels, wanted, *batched in zip(both, (TRUTH, CORRELATIONS), *traced[:2], strict=True):
        found = spectra.covariance(np.ma.array((x > levels) ^ lost, mask=lost), levels)
        np.testing.assert_allclose(found[:2], batched, atol=2e-3)
        assert (abs(found.matrix - wanted) <= 3.5 * found.std + 1e-6).all()


def test_a_plain_call_compiles_one_pass(compilations):
    x, thresholds = (part[:100] for part in draws())
    found = spectra.covariance(x > thresholds, thresholds), spectra.covariance(x > 0)
    assert len(compilations) <= 2
    assert [part.dtype for part in found[0]] == [np.float32, np.float32, bool, np.int32]
    assert all(isinstance(part, jax.Array) for part in jax.tree.leaves(found))


def test_i_and_q_give_a_hermitian_matrix():
    rng = np.random.default_rng(0)
    mixing = np.array([[1, 0], [0.6 + 0.9j, 0.5]])
    x = (rng.normal(size=(20_000, 2, 2)) @ [1, 1j]) @ mixing.T
    thresholds, wanted = rng.uniform(-2, 2, (*x.shape, 2)) @ [1, 1j], 2 * mixing @ mixing.conj().T
    found = spectra.covariance(both_parts(x, thresholds), thresholds)
    assert (abs(found.matrix - wanted) < 3 * found.std).all()
    assert found.std.max() < 0.1
    sizes = np.sqrt(np.diag(wanted))
    found = spectra.covariance(both_parts(x, 0j))
    np.testing.assert_allclose(found.matrix, wanted / np.outer(sizes, sizes), atol=0.02)


def test_few_samples_of_many_channels_are_semidefinite():
    rng = np.random.default_rng(0)
    x = rng.normal(size=(60, 1)) + 0.3 * rng.normal(size=(60, 20))
    x[:, 1] = x[:, 0]
    assert linalg.eigvalsh(np.sin(np.pi / 2 * np.sign(x).T @ np.sign(x) / 60))[0] < -0.01
    found = spectra.covariance(x > 0).matrix
    assert linalg.cholesky(found)[-1, -1] > 0
    np.testing.assert_array_equal(np.diag(found), 1)
    np.testing.assert_array_equal(found, found.T)


def test_what_the_bits_leave_open_has_a_status():
    x, thresholds = draws()
    with pytest.warns(RecoveryWarning, match="UNBOUNDED"):
        narrow = spectra.covariance(x > 1e-3 * thresholds, 1e-3 * thresholds)
    assert narrow.correlation_only
    np.testing.assert_allclose(narrow.matrix, CORRELATIONS, atol=0.07)
    with pytest.warns(RecoveryWarning, match="all alike"):
        stuck = spectra.covariance(x + np.array([0, 0, 99]) > 0)
    assert np.isinf(stuck.std[2, :2]).all()
    assert abs(stuck.matrix[0, 1] - 0.8) < 3 * stuck.std[0, 1] < 0.05
    batch = against(0.0, np.sign([x, x * [1, 1, np.nan]] * 30))
    assert batch.status.tolist() == [Status.CONVERGED, Status.INVALID_INPUT] * 30
    assert np.isfinite(batch.matrix).all()


@pytest.mark.parametrize("pole", [0.8, 0.9j])
def test_a_sequence_has_its_autocovariance_and_welchs_spectrum(pole):
    rng, is_complex = np.random.default_rng(0), isinstance(pole, complex)
    parts = [1, 1j] if is_complex else [1]
    x = signal.lfilter([1], [1, -pole], rng.normal(size=(2, 30_000, len(parts))) @ parts)
    thresholds = rng.uniform(-3, 3, (*x.shape, len(parts))) @ parts
    signs = both_parts(x, thresholds) if is_complex else x > thresholds
    found = spectra.autocovariance(signs, thresholds, lags=5)
    wanted = len(parts) * pole ** np.arange(6) / (1 - abs(pole) ** 2)
    assert (abs(found.values - wanted) < 3 * found.std).all()
    assert found.std.max() < 0.03 * wanted[0].real

    found = spectra.power_spectrum(signs, thresholds, size=16, rate=50.0)
    options = {"nperseg": 16, "detrend": False, "return_onesided": not is_complex}
    frequencies, power = signal.welch(x, 50.0, **options)
    np.testing.assert_allclose(found.frequencies, frequencies)
    assert (abs(found.power - power.mean(0)) < 3.5 * found.std).all()
    assert found.std.max() < 0.04 * power.max()


@pytest.mark.parametrize("size", [97, 98, 206])
def test_only_the_bins_at_zero_and_half_the_rate_are_not_doubled(size):
    noise = np.random.default_rng(0).normal(size=40_000)
    _, wanted = signal.welch(noise, nperseg=size, detrend=False)
    np.testing.assert_allclose(spectra.power_spectrum(noise > 0, size=size).power, wanted, rtol=0.3)


def test_a_sequence_is_moved_only_if_it_is_not_semidefinite():
    noise = np.random.default_rng(0).normal(size=1000)
    for poles, moves in ([1, -0.3], False), ([1, -1.8, 0.9], True):
        x = np.sign(signal.lfilter([1], poles, noise))
        # Followed by its mirror image, it has no mean.
        x = np.r_[x, -x]
        raw = np.sin(np.pi / 2 * np.array([np.mean(x[k:] * x[: len(x) - k]) for k in range(41)]))
        found = spectra.autocovariance(x, lags=40)
        assert (linalg.eigvalsh(linalg.toeplitz(raw))[0] < 0) == moves
        assert linalg.eigvalsh(linalg.toeplitz(np.array(found.values, float)))[0] > -1e-5
        assert (abs(found.values - raw) <= (found.std if moves else 5e-4)).all()


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: spectra.covariance(np.ones(9)), "one channel a column"),
        (lambda: spectra.covariance(np.ones((9, 2)), np.ones(9)), "thresholds of shape"),
        (lambda: spectra.covariance(np.ones((6, 4000))), "a column for each channel"),
        (lambda: spectra.covariance([[1, 0], [-1, 1]]), "masked_equal"),
        (lambda: spectra.covariance([[1, 1], [-1, 1]], np.nan), "thresholds holds NaN"),
        (lambda: spectra.autocovariance(np.ones(9), lags=9), "lower lags"),
        (lambda: spectra.power_spectrum(np.ones(9)), "lower size"),
        (lambda: spectra.power_spectrum(np.ones(9), size=4, rate=0), "rate must"),
    ],
)
def test_bad_input_is_named(call, message):
    with pytest.raises(ValueError, match=message):
        call()
