"""Statistics of packed bits, levels, means, rare events and short records."""

import functools

import jax
import numpy as np
import pytest
from scipy import linalg, optimize, signal, stats

from jorka import RecoveryWarning, Status, levels, packed, spectra
from jorka._inputs import pieces
from jorka._jax.host import using_numpy
from jorka.spectra import _counted, _listed
from jorka.spectra._capture import read_capture
from jorka.spectra._tiles import Pairs
from tests.backend import on_cpu

CUTS, MIXING = np.array([-1.0, 0.0, 1.2]), np.array([[1, 0.6, -0.4], [0, 0.8, 0.3], [0, 0, 1.5]])
TRUTH = MIXING.T @ MIXING


def coloured(seed, *shape, pole=0.6):
    noise = np.random.default_rng(seed).normal(size=(*shape[:-1], shape[-1] + 50))
    return signal.lfilter([(1 - pole**2) ** 0.5], [1, -pole], noise)[..., 50:]


def columns(seed, count):
    return np.random.default_rng(seed).normal(size=(count, 3)) @ MIXING


def is_near(found, truth, place=0):
    return (
        found.status == Status.CONVERGED
        and (abs(found[place] - truth) <= 4 * found.std + 1e-6).all()
    )


@pytest.mark.parametrize(("records", "samples", "reach"), [(1, 3001, 40), (70, 9, 8), (5, 333, 0)])
@pytest.mark.parametrize("has_gaps", [False, True])
def test_the_tables_count_every_pair_within_a_record_once(records, samples, reach, has_gaps):
    rng = np.random.default_rng(0)
    codes = rng.integers(0, 3, (records, samples))
    lost = has_gaps & (rng.random(codes.shape) < 0.2)
    stored = levels(np.ma.array(codes, mask=lost))
    capture = read_capture(stored, 0.0, False, time_is_last=True).replace(is_pooled=True)
    count = functools.partial(
        _counted._tables, pairs=Pairs(*np.zeros((2, 1), int), reach), groups=0
    )
    each = (codes == np.arange(3)[:, None, None]) & ~lost
    lagged = (
        np.einsum("imt,jmt->ij", 1 * each[..., : samples - k], each[..., k:])
        for k in range(reach + 1)
    )
    wanted = np.stack(list(lagged), -1)[:, :, None]
    with using_numpy():
        np.testing.assert_array_equal(count(capture).sum((0, 1)), wanted)
    np.testing.assert_array_equal(jax.jit(count)(capture).sum((0, 1)), wanted)


@pytest.mark.parametrize(
    ("count", "bitorder"), [(100_003, "big"), (70_001, "little"), (500, "big")]
)
def test_packed_bits_give_what_signs_do(count, bitorder):
    signs = columns(0, count) > 0.2
    data, wanted = np.packbits(signs, 0, bitorder), spectra.covariance(signs)
    # The spare bits of the last byte may hold anything.
    data[-1] |= np.packbits(np.arange(8) >= count % 8, bitorder=bitorder)[0]
    stored = packed(data, axis=0, bitorder=bitorder, count=count)
    across = packed(np.packbits(signs, 1), count=3)
    for found in *map(spectra.covariance, (stored, across)), jax.jit(spectra.covariance)(stored):
        np.testing.assert_allclose(found[:2], wanted[:2], atol=2e-5)
    both = packed(data[:, 0], data[:, 1], bitorder=bitorder, count=count)
    found, wanted = (spectra.power_spectrum(s, size=8) for s in (both, signs[:, :2] @ [1, 1j]))
    np.testing.assert_array_equal(found.power, wanted.power)


def test_a_memory_map_is_read_in_chunks_that_share_a_program(
    tmp_path, monkeypatch, capsys, compilations
):
    x, dither = columns(0, 9000), np.random.default_rng(1).uniform(-2, 2, (9000, 3))
    arrays = {"bits": np.packbits(x > dither, 0), "dither": dither}

    def results(bits, dither, **options):
        stored, first = packed(bits, axis=0), packed(bits[:, 0])
        found = spectra.covariance(stored, dither, **options), spectra.covariance(stored, **options)
        return [
            *(each.matrix for each in found),
            spectra.autocovariance(first, lags=2, **options).values,
        ]

    wanted = results(**arrays)
    for name, array in arrays.items():
        np.save(tmp_path / name, array)
        arrays[name] = np.load(tmp_path / f"{name}.npy", mmap_mode="r")
    rooms = (_listed, "_CHUNK"), (_counted, "_CHUNK_ON_CPU"), (_counted, "_CHUNK_ON_DEVICE")
    for module, name in (pieces, "PIECE"), *rooms:
        monkeypatch.setattr(module, name, 2000)
    monkeypatch.setattr(pieces, "_PATIENCE", 0)
    compilations.clear()
    np.testing.assert_allclose(results(**arrays, progress=False)[0], wanted[0], atol=1e-4)
    # Beside a CPU, NumPy counts the signs at constant thresholds.
    assert (len(compilations), capsys.readouterr().err) == (1 if on_cpu() else 3, "")
    np.testing.assert_allclose(np.vstack(results(**arrays)), np.vstack(wanted), atol=1e-4)
    assert "chunk" in capsys.readouterr().err


def test_ordinal_answers_give_the_polychoric_correlation():
    x = columns(0, 3000)
    answers = np.c_[
        np.digitize(x[:, 0], [-1, 0.5]), 2 * np.digitize(x[:, 1], [-1, 0, 0.3, 2]), x[:, 2] > 2
    ]
    found, cuts = spectra.covariance(levels(answers)), spectra.mean(levels(answers)).cuts
    assert found.correlation_only
    assert np.isinf(cuts[2, 1:]).all()
    for i, j in (0, 1), (1, 2):
        table = stats.contingency.crosstab(answers[:, i], answers[:, j]).count
        h, k = (stats.norm.ppf(np.cumsum(np.r_[1e-9, table.sum(a)]) / 3000.00001) for a in (1, 0))

        def loss(r, table=table, h=h, k=k):
            corners = np.dstack(np.meshgrid(h, k, indexing="ij"))
            below = stats.multivariate_normal(cov=[[1, r], [r, 1]]).cdf(corners)
            return -np.sum(table * np.log(np.diff(np.diff(below, axis=0))))

        best = optimize.minimize_scalar(loss, bounds=(-0.8, 0.8)).x
        assert found.matrix[i, j] == pytest.approx(best, abs=2e-3)
    traced = jax.jit(lambda answers: spectra.covariance(levels(answers)))(answers)
    np.testing.assert_allclose(traced[:2], found[:2], atol=1e-3)


@pytest.mark.parametrize(("cuts", "dither"), [(CUTS, 0), (CUTS, 1), (np.linspace(-4, 4, 63), 0)])
def test_known_cuts_give_real_units_whatever_the_mean(cuts, dither, strict):
    x, means = columns(1, 4000), np.array([[0.5, -1, 0]])
    thresholds = 1e6 + dither * np.random.default_rng(0).uniform(-1, 1, x.shape)
    stored = levels(
        np.digitize(x + means + 1e6 - thresholds, cuts), cuts, values=range(len(cuts) + 1)
    )
    found, mean = spectra.covariance(stored, thresholds), spectra.mean(stored, thresholds - 1e6)
    assert is_near(found, TRUTH)
    assert (found.std < 0.06 * TRUTH.max()).all()
    assert is_near(mean, means[0].astype(np.float32))
    np.testing.assert_allclose(mean.signal_std**2, np.diag(found.matrix), rtol=1e-3)
    traced = jax.jit(spectra.covariance)(stored, (thresholds - 1e6)[: 1 + 9999 * dither])
    np.testing.assert_allclose(traced[:2], found[:2], atol=2e-3)


def test_means_of_i_and_q_and_without_a_size():
    x = columns(0, 20_000)[:, :2] + [0.3, -0.5]
    found = spectra.mean(levels(np.digitize(x, CUTS) @ [1, 1j], CUTS))
    assert is_near(found, 0.3 - 0.5j)
    assert found.signal_std == pytest.approx(2**0.5, abs=0.02)
    relative, assumed = spectra.mean(x > 0), spectra.mean(x[:, 0] > 1, 1.0)
    np.testing.assert_allclose(relative.values, stats.norm.ppf((x > 0).mean(0)), atol=1e-3)
    assert (relative.relative, assumed.values, assumed.std) == (True, 0, np.inf)


def test_two_levels_of_many_do_not_fix_a_size():
    codes = np.digitize(0.1 * columns(0, 4000), CUTS).astype(np.uint8)
    with pytest.warns(RecoveryWarning, match="do not fix a variance"):
        assert spectra.covariance(levels(codes, CUTS)).correlation_only


@pytest.mark.parametrize("correlation", [-0.5, 0.3, 0.7, 0.999])
def test_rare_events_have_honest_error_bars_and_leave_the_other_pairs_alone(correlation):
    truth = np.full((4, 4), 0.5 * abs(correlation))
    truth[:2, :2], truth[2:, 2:] = [[1, correlation], [correlation, 1]], [[1, 0.9], [0.9, 1]]
    scores = []
    for seed in range(30):
        events = np.random.default_rng(seed).multivariate_normal(np.zeros(4), truth, 4000) > [
            2.7,
            2.7,
            0,
            0,
        ]
        found, alone = spectra.covariance(events), spectra.covariance(events[:, 2:])
        assert found.status == Status.CONVERGED
        assert abs(found.matrix[2, 3] - alone.matrix[0, 1]) < 0.5 * alone.std[0, 1]
        assert linalg.eigvalsh(found.matrix)[0] > 0
        scores.append(abs(found.matrix[0, 1] - correlation) / found.std[0, 1])
    assert np.mean(np.array(scores) < 1.96) > 0.85
    assert max(scores) < 5


@pytest.mark.parametrize("shape", [(2000, 4), (150, 60), (12, 700)])
def test_short_records_are_unbiased_with_honest_error_bars(shape):
    found = [spectra.autocovariance(coloured(seed, *shape) > 0.5, lags=3) for seed in range(40)]
    scores = np.array([(f.values[1:] - 0.6 ** np.arange(1, 4)) / f.std[1:] for f in found])
    assert abs(scores.mean(0)).max() < 0.45
    assert 0.7 < scores.std() < 1.15


def test_comparators_of_one_signal_are_not_counted_as_independent():
    x, cuts = 3 + 2 * coloured(0, 40, 1500), np.linspace(1, 5, 9)[:, None]
    found = [spectra.autocovariance(each > cuts, cuts, lags=1) for each in x]
    scores = np.array([(f.values - np.array([4, 2.4])) / f.std for f in found])
    assert abs(scores.mean(0)).max() < 0.45
    assert 0.7 < scores.std() < 1.25
    traced = jax.jit(functools.partial(spectra.autocovariance, lags=1))(x[0] > cuts, cuts)
    np.testing.assert_allclose(traced[:2], found[0][:2], rtol=2e-3)


def test_long_records_keep_their_own_biases():
    signs = coloured(0, 3, 20_000) > np.array([[-1], [0], [1]])
    assert is_near(spectra.autocovariance(signs, lags=3), 0.6 ** np.arange(4))


@pytest.mark.parametrize("signs", [np.ones((40, 20_000)), packed(np.ones((24, 2**17), np.uint8))])
def test_swapped_axes_are_refused_before_any_work(signs, compilations):
    with pytest.raises(ValueError, match="axes are swapped"):
        spectra.covariance(signs)
    assert compilations == []


@pytest.mark.parametrize(("shape", "axis"), [((24, 2048), 0), ((3, 4000), 0), ((3, 4000), 1)])
def test_records_may_be_packed_along_either_axis(shape, axis):
    signs = coloured(0, *shape) > 0.4
    stored = packed(np.packbits(signs, axis), axis=axis, count=shape[axis])
    found, wanted = (spectra.autocovariance(s, 0.4, lags=0).values for s in (stored, signs))
    np.testing.assert_allclose(found, wanted, rtol=1e-6)


def test_a_channel_that_is_seen_only_briefly_has_honest_error_bars():
    lost, scores = np.zeros((6400, 3), bool), []
    lost[95:, 0] = True
    for seed in range(150):
        signs = np.ma.array(columns(seed, 6400) > 0, mask=lost)
        pair, level = spectra.covariance(signs), spectra.mean(signs)
        scores.append([(pair.matrix[0, 1] - 0.6) / pair.std[0, 1], level.values[0] / level.std[0]])
    np.testing.assert_allclose(np.sqrt(np.mean(np.square(scores), 0)), 1, atol=0.2)


def test_the_error_bar_of_a_mean_covers_its_rounding():
    rng = np.random.default_rng(0)
    thresholds = rng.uniform(-1, 1, 50_000)
    found = spectra.mean(rng.normal(0.37, 0.2, 50_000) > thresholds, 4e6 + thresholds)
    assert abs(float(found.values) - 4e6 - 0.37) < found.std < 0.3
