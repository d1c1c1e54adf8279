"""Sigma-delta modulators, against a NumPy loop, an ideal filter and the Sobolev dual."""

import jax
import numpy as np
import pytest
import pywt.data
from hypothesis import assume, given
from hypothesis import strategies as st
from scipy import signal

import jorka
from jorka import Status, sigma_delta, spectra
from tests.cases import KEY, error_db, sparse_vector

RATIO = 32
BANDWIDTH = 0.5 / RATIO
ECG = signal.resample(pywt.data.ecg().astype(float), 1024 * RATIO)
ECG = (0.5 * (ECG - ECG.mean()) / abs(ECG - ECG.mean()).max()).astype(np.float32)
INNER = slice(1000, -1000)
both_orders = pytest.mark.parametrize("order", [1, 2])


def by_integrators(y, order, leak=0.0):
    """The circuit: a chain of integrators, each fed the last sign."""
    first = second = sign = 0.0
    signs = []
    for value in np.asarray(y, float):
        first = (1 - leak) * first + value - sign
        second = (1 - leak) * second + first - sign
        signs.append(sign := 1 if (first, second)[order - 1] >= 0 else -1)
    return np.array(signs, np.int8)


def low_pass(signs):
    return np.fft.irfft(np.fft.rfft(signs) * (np.fft.rfftfreq(len(signs)) <= BANDWIDTH))


def gain_and_coverage(found, signs):
    x, std, y = found.x[INNER], found.std[INNER], ECG[INNER]
    return error_db(low_pass(signs)[INNER], y) - error_db(x, y), np.mean(abs(x - y) < 1.96 * std)


def sensed(n, d, count, order, seed=0):
    A, x = np.random.default_rng(seed).normal(size=(n, d)), sparse_vector(d, count, seed)
    x *= 0.6 / abs(A @ x).max()
    return A, x, by_integrators(A @ x, order)


def sobolev_db(A, x, signs, order):
    sums = np.column_stack([A[:, x != 0], signs])
    for _ in range(order):
        sums = sums.cumsum(0)
    return error_db(np.linalg.lstsq(sums[:, :-1], sums[:, -1])[0], x[x != 0])


@both_orders
def test_modulate_is_the_circuit(order, strict):
    # On this grid all sums are exact.
    y = np.round(256 * ECG) / 256
    np.testing.assert_array_equal(sigma_delta.modulate(y, order), by_integrators(y, order))


@both_orders
def test_overload_is_an_error_and_under_jit_spoils_only_its_own_trial(order):
    with pytest.raises(ValueError, match="y overloads the modulator; scale it"):
        sigma_delta.modulate(np.full(300, 1.2), order)

    def trial(level):
        signs = sigma_delta.modulate(level * np.ones(300, np.float32), order)
        return sigma_delta.system(np.ones((300, 1)), signs, order).valid

    assert jax.jit(jax.vmap(trial))(np.float32([0.7, 1.2])).tolist() == [True, False]


@both_orders
def test_the_system_holds_just_the_inputs_that_give_its_bits(order):
    A, x, signs = sensed(64, 2, 2, order)
    system = sigma_delta.system(A, jorka.packed(np.packbits(signs > 0)), order)
    rng, verdicts = np.random.default_rng(0), []
    for other in x + rng.normal(size=(60, 2)) * np.geomspace(1e-5, 0.1, 60)[:, None]:
        verdicts.append(is_inside := not system.residual(other).any())
        assert is_inside == (by_integrators(A @ other, order) == signs).all()
    assert 5 < sum(verdicts) < 55


@both_orders
@pytest.mark.parametrize("noise_std", [None, 0.0])
def test_a_sparse_signal_is_closer_than_by_the_sobolev_dual_of_its_support(order, noise_std):
    A, x, signs = sensed(3000, 100, 5, order)
    system = sigma_delta.system(A, signs, order)
    found = jorka.recover_system(system, sparsity=5, noise_std=noise_std)
    assert found.status == Status.CONVERGED
    assert error_db(found.x, x) < sobolev_db(A, x, signs, order)
    assert 0.1 < np.linalg.norm(found.x - x) / np.linalg.norm(found.std) < 3


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize("noise_std", [None, 0.0])
def test_float32_holds_a_long_record(seed, noise_std):
    A, x, signs = sensed(32768, 20, 20, 2, seed)
    found = jorka.recover_system(sigma_delta.system(A, signs), noise_std=noise_std)
    assert found.status == Status.CONVERGED
    assert error_db(found.x, x) < sobolev_db(A, x, signs, 2)
    assert np.linalg.norm(found.x - x) < 3 * np.linalg.norm(found.std)


def test_sums_that_outgrow_float32_get_a_warning():
    signs = by_integrators(np.full(5000, 0.5), 2)
    with pytest.warns(jorka.RecoveryWarning, match="jax_enable_x64"):
        sigma_delta.system(np.ones((5000, 1)), signs)


@given(st.integers(0, 10**6), st.floats(0, 0.9), st.sampled_from([1, 2]))
def test_no_input_that_modulate_takes_is_cut_off(seed, level, order):
    rng = np.random.default_rng(seed)
    y = level * np.sin(rng.uniform(0, 0.3) * np.arange(200) + rng.uniform(0, 7))
    y[rng.integers(200)] = rng.uniform(-2, 2)
    y = np.round(256 * y) / 256
    signs = jax.jit(sigma_delta.modulate, static_argnums=1)(y, order)
    assume(abs(signs).max() == 1)
    for system in sigma_delta.system, jax.jit(sigma_delta.system, static_argnums=2):
        assert not system(y[:, None], signs, order).residual(np.ones(1)).any()


def test_a_solver_finds_an_input_with_the_same_bits():
    A, x, signs = sensed(400, 4, 4, 2)
    solver = jorka.preconditioned(jorka.conjugate_cimmino())
    found = jorka.solve(solver, sigma_delta.system(A, signs), KEY)
    assert found.status == Status.CONVERGED
    assert error_db(found.x, x) < -55


@both_orders
def test_decode_beats_the_ideal_filter_from_the_middle_of_a_run(order):
    signs = by_integrators(np.tile(ECG, 2), order)[len(ECG) :]
    found = sigma_delta.decode(signs, BANDWIDTH, order)
    gain, coverage = gain_and_coverage(found, signs)
    assert found.status == Status.CONVERGED
    assert gain > 5
    assert 0.9 < coverage < 0.99
    assert (abs(found.x - ECG) < 5 * found.std).all()


@pytest.mark.filterwarnings("ignore::jorka.RecoveryWarning")
@both_orders
@pytest.mark.parametrize("level", [1e-3, 0.01, 0.1])
def test_noise_at_the_input_costs_nothing_against_the_filter(order, level):
    signs = by_integrators(ECG + level * np.random.default_rng(0).normal(size=len(ECG)), order)
    gain, coverage = gain_and_coverage(sigma_delta.decode(signs, BANDWIDTH, order), signs)
    assert gain > -0.5
    assert 0.9 < coverage < 0.99


def test_another_loop_gets_the_linear_answer_and_says_so():
    signs = by_integrators(ECG, 2, leak=0.1)
    with pytest.warns(jorka.RecoveryWarning, match="linear filter"):
        stated = sigma_delta.decode(signs, BANDWIDTH, 2)
    unknown = sigma_delta.decode(signs, BANDWIDTH, None)
    assert (stated.status, unknown.status) == (Status.INFEASIBLE, Status.MAX_STEPS)
    assert min(gain_and_coverage(found, signs)[0] for found in (stated, unknown)) > -0.5


def test_every_form_of_a_record_decodes_alike(tmp_path):
    signs = by_integrators(ECG[:5000], 2)
    np.packbits(signs > 0).tofile(tmp_path / "bits")
    expected = sigma_delta.decode(signs, BANDWIDTH)
    for form in signs > 0, jorka.packed(np.memmap(tmp_path / "bits", np.uint8, "r")):
        np.testing.assert_array_equal(sigma_delta.decode(form, BANDWIDTH).x, expected.x)
    batch = np.stack([signs, 2 * signs])
    traced = jax.jit(jax.vmap(lambda record: sigma_delta.decode(record, BANDWIDTH)))(batch)
    assert traced.status.tolist() == [Status.CONVERGED, Status.INVALID_INPUT]
    assert (abs(traced.x[0] - expected.x) < 0.2 * expected.std).all()
    assert not traced.x[1].any()


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (lambda q: sigma_delta.modulate(q / 2, 3), "order must be 1 or 2"),
        (lambda q: sigma_delta.modulate(q[None] / 2), "use jax.vmap"),
        (lambda q: sigma_delta.modulate(q * np.nan), "y"),
        (lambda q: sigma_delta.modulate(q * 0.5j), "y must be real"),
        (lambda q: sigma_delta.decode(q, 0.01, 0), "order"),
        (lambda q: sigma_delta.decode(q, 0.4), "bandwidth must be finite and from"),
        (lambda q: sigma_delta.decode(q, 0.0), "bandwidth must be finite and from"),
        (lambda q: sigma_delta.decode(q[:100], 0.01), "too short to decode"),
        (lambda q: sigma_delta.decode(np.stack([q, q]), 0.01), "use jax.vmap"),
        (lambda q: sigma_delta.decode(np.ma.masked_less(q, 0), 0.01), "missing bits"),
        (lambda q: jax.jit(sigma_delta.decode)(q, 0.01), "static_argnames"),
        (lambda q: sigma_delta.system(np.ones((500, 1)), np.stack([q, q])), "use jax.vmap"),
        (lambda q: sigma_delta.system(np.ones((500, 1)), np.ma.masked_less(q, 0)), "missing bits"),
        (lambda q: sigma_delta.system(np.ones((500, 1)), q + 1j * q), "must be real"),
    ],
)
def test_bad_input_is_named(call, words):
    with pytest.raises((ValueError, TypeError), match=words):
        call(by_integrators(ECG[:500], 1))


@both_orders
@pytest.mark.parametrize(
    "statistic",
    [spectra.power_spectrum, spectra.tones, lambda signs: spectra.autocovariance(signs, lags=8)],
)
def test_spectra_refuses_noise_shaped_bits(order, statistic):
    with pytest.warns(jorka.RecoveryWarning, match="sigma_delta.decode"):
        assert statistic(by_integrators(ECG, order)).status == Status.INFEASIBLE


@pytest.mark.parametrize("poles", [[1, 0.99], [1, 1.8, 0.9], [1, 0, 0.98], [1, -0.9]])
def test_a_normal_signal_without_low_frequencies_is_not_taken_for_them(poles):
    y = signal.lfilter([1, -2, 1], poles, np.random.default_rng(0).normal(size=20_000))
    assert spectra.power_spectrum(y > 0).status == Status.CONVERGED
