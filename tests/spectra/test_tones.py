"""Tones, against a general optimiser and the Cramér-Rao bound."""

import functools

import jax
import numpy as np
import pytest
from scipy import optimize, signal, stats

from jorka import RecoveryWarning, Status, levels, packed, spectra
from jorka._jax.host import using_numpy
from jorka.spectra._record import KnownCuts, _of_cells
from jorka.spectra._times import read_times
from tests.cases import error_db

N = 512
TIMES = np.arange(N)
tones = functools.partial(spectra.tones, max_count=4)


def complex_bits(y, noise, seed, dither=2.3, m=1):
    rng = np.random.default_rng(seed)
    thresholds = rng.uniform(-dither, dither, (m, len(y), 2)) @ [1, 1j]
    gap = y + noise * rng.normal(size=(len(y), 2)) @ [1, 1j] - thresholds
    return np.sign(gap.real) + 1j * np.sign(gap.imag), thresholds


def real_bits(y, noise, seed=0, dither=2.0):
    rng = np.random.default_rng(seed)
    thresholds = rng.uniform(-dither, dither, len(y))
    return y + noise * rng.normal(size=len(y)) > thresholds, thresholds


def waveform(frequencies, amplitudes, times=TIMES):
    return np.exp(2j * np.pi * np.outer(times, frequencies)) @ np.asarray(amplitudes)


def rebuilt(found, times=TIMES):
    logs = 2j * np.pi * np.outer(times, found.frequencies) - np.outer(
        times - min(times), found.decays
    )
    return np.exp(logs) @ np.array(found.amplitudes)


def test_three_tones_reach_the_bound():
    frequencies, amplitudes = np.array([-0.2137, -0.2137 + 2.5 / N, 0.4991]), [1j, -0.8, 0.5]
    y, each = waveform(frequencies, amplitudes), np.exp(2j * np.pi * np.outer(TIMES, frequencies))
    slopes = np.c_[each, 1j * each, 2j * np.pi * TIMES[:, None] * each * amplitudes]
    slopes, errors, bounds, scores = np.r_[slopes.real, slopes.imag], [], [], []
    for seed in range(40):
        signs, thresholds = complex_bits(y, 0.3, seed)
        found, u = tones(signs, thresholds), (y - thresholds[0]) / 0.3
        u = np.r_[u.real, u.imag]
        weights = np.exp(2 * stats.norm.logpdf(u) - stats.norm.logcdf(u) - stats.norm.logcdf(-u))
        bounds.append(
            0.09 * np.trace(slopes.T @ slopes @ np.linalg.inv(slopes.T * weights @ slopes))
        )
        errors.append(np.sum(abs(found.signal - y) ** 2))
        np.testing.assert_allclose(found.signal, rebuilt(found), atol=2e-3)
        if found.count == 3:
            scores.append((found.frequencies[:3] - frequencies) / found.frequency_std[:3])
    assert len(scores) >= 37
    assert np.mean(errors) < 1.25 * np.mean(bounds)
    assert 0.8 < np.std(scores) < 1.15


def test_it_is_the_maximum_of_the_likelihood():
    signs, thresholds = real_bits(np.cos(0.7 * TIMES + 1) + 0.4, 0.6)
    found = tones(signs, thresholds)

    def loss(p):
        y = p[0] * np.cos(p[1] * TIMES / N + p[2]) + p[3]
        return -stats.norm.logcdf((2 * signs - 1) * (y - thresholds) / p[4]).sum()

    best = optimize.minimize(loss, [1, 0.7 * N, 1, 0.4, 0.6]).x
    amplitude, frequency = found.amplitudes[0], 2 * np.pi * N * found.frequencies[0]
    numbers = abs(amplitude), frequency, np.angle(amplitude), found.offset, found.noise_std
    np.testing.assert_allclose(numbers, best, atol=0.03)
    assert (found.count, found.relative) == (1, False)
    assert abs(abs(amplitude) - 1) < 3 * found.amplitude_std[0] < 0.35


@pytest.mark.parametrize("poles", [[1], [1, -1.2, 0.6]], ids=["white", "coloured"])
def test_noise_gives_tones_at_the_stated_level(poles):
    noise = signal.lfilter([1], poles, np.random.default_rng(0).normal(size=(150, N)))
    counts = [tones(x > 0, np.zeros(N), level=0.2).count for x in noise]
    assert 0.1 < np.mean(np.array(counts) > 0) < 0.33


def test_a_plain_call_compiles_nothing(compilations):
    found = tones(*real_bits(np.cos(0.7 * TIMES[:333]), 0.5))
    # That one hands the results to JAX.
    assert set(compilations) <= {"jit(_copied)"}
    assert all(isinstance(part, jax.Array) and part.real.dtype.itemsize <= 4 for part in found)


@pytest.mark.parametrize("width", [1e-3, 0.5, 4, 1e8])
def test_a_cells_derivatives_are_those_of_its_mass(width):
    lower, signal, step = np.array([[-9, -1, 0.2, 3, 15]]), np.full(10, 0.3), 1e-3
    lower, upper = np.c_[lower, -lower - width], np.c_[lower + width, -lower]

    def logs(gain, shift):
        a, b = (end[0] * (1.5 + gain * step) - signal - shift * step for end in (lower, upper))
        near, far = stats.norm.logsf(np.maximum(a, -b)), stats.norm.logsf(np.maximum(b, -a))
        return near + np.log1p(-np.exp(far - near))

    wanted = [
        logs(0, 0),
        (logs(0, 1) - logs(0, -1)) / (2 * step),
        (2 * logs(0, 0) - logs(0, 1) - logs(0, -1)) / step**2,
        (logs(1, 0) - logs(-1, 0)) / (2 * step),
        (logs(1, 1) - logs(1, -1) - logs(-1, 1) + logs(-1, -1)) / (2 * step) ** 2,
        (logs(1, 0) + logs(-1, 0) - 2 * logs(0, 0)) / step**2,
    ]
    with using_numpy():
        found = _of_cells(KnownCuts(None, True, None, 1, lower, upper, width == 1e8), 1.5, signal)
    np.testing.assert_allclose(found, wanted, rtol=1e-3, atol=1e-3)


def test_a_faint_tone_is_found_beside_louder_coloured_noise():
    noise = signal.lfilter([1], [1, -0.8], np.random.default_rng(0).normal(size=N))
    x = noise + 0.55 * np.cos(2 * np.pi * 0.4 * TIMES)
    assert abs(np.fft.rfft(x)).argmax() < 40
    found = tones(x > 0, np.zeros(N))
    assert (found.count, found.relative) == (1, True)
    assert abs(found.frequencies[0] - 0.4) < 3 * found.frequency_std[0]
    assert found.noise_std**2 + np.mean(found.signal**2) == pytest.approx(1, abs=1e-4)


def test_decaying_partials_are_fitted():
    rng, k, times = np.random.default_rng(0), np.arange(1, 13), np.arange(1024)
    rates = 2j * np.pi * 0.0313 * k - (1 + k / 6) / 1024
    y = (np.exp(np.outer(times, rates)) @ (np.exp(6j * rng.random(12)) / k)).real
    thresholds = rng.uniform(-2, 2, (24, 1024))
    found = spectra.tones(y + 0.03 * rng.normal(size=1024) > thresholds, thresholds)
    assert (found.count, error_db(found.signal, y) < -28) == (12, True)
    np.testing.assert_allclose(found.decays[:3], -rates[:3].real, rtol=0.1)
    np.testing.assert_allclose(rebuilt(found, times).real, found.signal, atol=2e-3)


@pytest.mark.parametrize("kind", ["gaps", "irregular"])
def test_given_times_are_in_any_units_and_order(kind):
    rng = np.random.default_rng(0)
    times = rng.choice(2000, N, replace=False) if kind == "gaps" else rng.uniform(0, N, N)
    times = (times + 300) / 8000
    bits = real_bits(waveform([3300], [1j], times).real, 0.3)
    found, traced = tones(*bits, times=times), jax.jit(tones)(*bits, times=times)
    assert found.count == traced.count == 1
    for each in found, traced:
        assert abs(each.frequencies[0] - 3300) < 3 * each.frequency_std[0] < 3
        np.testing.assert_allclose(rebuilt(each, times).real, each.signal, atol=2e-3)


def test_antennas_give_directions_with_either_kind_of_noise():
    places, sines = np.arange(32) / 2, [-0.3, 0.62]
    y = waveform(sines, [1, 0.7j], places)
    shared = complex_bits(y, 0.2, 0, m=8)
    own = [part.reshape(8, -1) for part in complex_bits(np.tile(y, 8), 0.4, 0)]
    batch = jax.vmap(lambda *bits: tones(*bits, times=places))(*np.stack([shared, own], 1))
    assert batch.count.tolist() == [2, 2]
    assert (
        abs(batch.frequencies[:, :2] - np.array([sines])) < 3 * batch.frequency_std[:, :2]
    ).all()
    np.testing.assert_allclose(batch.noise_std, [0.2, 0.4], rtol=0.4)


def test_each_trial_has_its_own_status():
    y = waveform([0.1013, 0.2371, 0.3119], [1, 0.8, 0.6]).real
    (signs, thresholds), noise = real_bits(y, 0.2), real_bits(0 * y, 1.0)[0]
    bits = [signs, signs, np.ones(N), y > 1e-4 * thresholds, noise]
    dithers = [thresholds, thresholds * np.nan, thresholds, 1e-4 * thresholds, thresholds]
    batch = jax.vmap(functools.partial(tones, max_count=2))(np.array(bits), np.array(dithers))
    names = [Status(status).name for status in batch.status.tolist()]
    assert names == ["MAX_STEPS", "INVALID_INPUT", "UNBOUNDED", "UNBOUNDED", "CONVERGED"]
    assert batch.count.tolist() == [2, 0, 0, 2, 0]
    assert np.isfinite(batch.signal).all()
    np.testing.assert_allclose(batch.frequencies[::3], [[0.1013, 0.2371]] * 2, atol=3e-4)
    np.testing.assert_allclose(
        tones(signs, thresholds, count=2).frequencies, [0.1013, 0.2371], atol=3e-4
    )
    with pytest.warns(RecoveryWarning, match="told from noise"):
        assert tones(noise, thresholds, count=2).count == 2


@pytest.mark.parametrize("mean", [5, -1e7])
def test_a_mean_changes_only_the_offset(mean):
    y = waveform([0.11], [1j])
    for signs, thresholds in real_bits(y.real, 0.3), complex_bits(y, 0.3, 0):
        shift = mean * (1 + 2j) if np.iscomplexobj(signs) else mean
        found, near = (tones(signs, thresholds + each) for each in (shift, 1 + 0 * shift))
        assert found.count == 1
        np.testing.assert_allclose(found.amplitudes, near.amplitudes, atol=1e-3)
        np.testing.assert_allclose(found.offset, shift, atol=0.1, rtol=1e-7)


def test_a_complex_mean_is_an_offset_except_to_antennas():
    bits = complex_bits(waveform([0.11, 0], [1, 0.5j]), 0.3, 0)
    found, antennas = tones(*bits), tones(*bits, times=TIMES / 2)
    assert (found.count, antennas.count, antennas.offset) == (1, 2, 0)
    assert abs(found.offset - 0.5j) < 0.1
    np.testing.assert_allclose(found.signal, found.offset + rebuilt(found), atol=2e-3)


@pytest.mark.parametrize(
    "times", [1.7e9 + 0.25 * TIMES, 1_700_000_000 + TIMES, 10**15 + 1000 * TIMES]
)
def test_times_of_any_origin_add_up_to_the_signal(times):
    bits = real_bits(np.cos(0.7 * TIMES + 1), 0.3)
    results = [tones(*bits, times=times)]
    if times[0] == 1_700_000_000 and times.dtype == int:
        results.append(jax.jit(tones)(*bits, times=times))
        assert jax.jit(tones)(*bits, times=1.0 * times).status == Status.INVALID_INPUT
    for found in results:
        found = found._replace(frequencies=np.array(found.frequencies, float))
        np.testing.assert_allclose(rebuilt(found, times).real, found.signal, atol=5e-3)


@pytest.mark.parametrize(
    ("starts", "length", "frequency"),
    [(np.arange(256), 2, 0.11), (np.arange(64), 8, 0.11), (np.sqrt(np.arange(16)) * 40, 32, 110)],
)
def test_pairs_and_bursts_get_a_short_search(starts, length, frequency):
    times = np.add.outer(starts, np.arange(length) / 1000).ravel()
    assert read_times(times, N, None, np.float32).bins <= 64 * N
    found = tones(*real_bits(np.cos(2 * np.pi * frequency * times), 0.3), times=times)
    assert found.count == 1
    assert abs(found.frequencies[0] - frequency) < 3 * found.frequency_std[0] < 0.2 / np.ptp(times)


def test_aliases_that_fit_as_well_widen_the_error_bar_and_a_sparse_lattice_has_none():
    times = np.add.outer(np.arange(16), np.arange(32) / 1000).ravel()
    found = tones(*real_bits(np.cos(2 * np.pi * 110.3 * times), 0.3, 1), times=times)
    assert abs(found.frequencies[0] - 110.3) < 3 * found.frequency_std[0]
    assert 0.3 < found.frequency_std[0] < 2
    times = np.random.default_rng(0).choice(50_000, N, replace=False)
    found = tones(*real_bits(np.cos(2 * np.pi * 0.41 * times), 0.3), times=times)
    assert abs(found.frequencies[0] - 0.41) < 3 * found.frequency_std[0] < 1e-5


@pytest.mark.parametrize("is_complex", [False, True])
def test_levels_with_known_or_learned_cuts(is_complex):
    rng, cuts, y = np.random.default_rng(0), [-1.2, -0.2, 0.1, 0.9], waveform([0.1234], [1.5j])
    noisy = np.c_[y.real, y.imag] + 0.3 + 0.25 * rng.normal(size=(N, 2))
    codes = np.digitize(noisy, cuts) @ ([1, 1j] if is_complex else [1, 0])
    known, learned = tones(levels(codes, cuts)), tones(levels(codes))
    assert (known.count, known.relative, learned.count, learned.relative) == (1, False, 1, True)
    assert abs(abs(known.amplitudes[0]) - 1.5) < 3 * known.amplitude_std[0] < 0.15
    assert known.offset.real == pytest.approx(0.3, abs=0.06)
    assert abs(learned.amplitudes[0]) / learned.noise_std == pytest.approx(6, rel=0.15)
    assert abs(learned.frequencies[0] - 0.1234) < 3 * learned.frequency_std[0]
    if is_complex:
        np.testing.assert_allclose(jax.jit(tones)(levels(codes)).signal, learned.signal, atol=0.01)
    else:
        stored = tones(packed(np.packbits(codes > 1)))
        np.testing.assert_array_equal(stored.signal, tones(codes > 1).signal)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"count": 5}, "count must be at most 4"),
        ({"count": "all"}, "count must be one of"),
        ({"times": np.arange(5)}, "times must hold"),
        ({"times": np.ones(16)}, "not all the same"),
        ({"times": np.arange(16), "max_frequency": 1e9}, "lower max_frequency"),
        ({"times": np.float32(1.7e9 + 50 * np.arange(16))}, "subtract the first"),
        ({"level": 2}, "level must"),
    ],
)
def test_bad_input_is_named(options, message):
    with pytest.raises(ValueError, match=message):
        spectra.tones(np.arange(16) % 2, **options)
