import chex
import jax
import numpy as np
import pytest

import jorka
from jorka import streams
from tests.cases import KEY, case

A, X, SIGNS, THRESHOLDS = CASE = case(61, 6, 20)


@pytest.mark.parametrize("packed", [False, True])
def test_memory_mapped_chunks_fold_to_the_tightened_system(packed, tmp_path):
    np.save(tmp_path / "signs.npy", np.packbits(SIGNS > 0, axis=-1) if packed else SIGNS)
    np.save(tmp_path / "thresholds.npy", THRESHOLDS)
    arrays = (np.load(tmp_path / f"{name}.npy", mmap_mode="r") for name in ("signs", "thresholds"))
    system = streams.fold(A, streams.chunks(*arrays, 7), packed=packed)
    np.testing.assert_array_equal(system.lower, np.where(SIGNS > 0, THRESHOLDS, -np.inf).max(0))
    chex.assert_trees_all_equal(system, CASE.system.tighten())


@pytest.mark.parametrize("y", [A @ X, (A @ X) * (1 + 2j)])
@pytest.mark.parametrize("link", [None, jorka.links.logistic()])
def test_sampling_into_a_system_draws_what_sample_does(y, link):
    options = {"sequences": 9, "noise_std": 0.1, "comparator_std": 0.2, "flip_probability": 0.01}
    options["link"] = link
    dither = jorka.uniform_dither(6.0)
    whole = jorka.one_bit(A, *jorka.sample(KEY, y, dither, **options)).tighten()
    chex.assert_trees_all_close(streams.sample(KEY, A, y, dither, **options), whole, atol=1e-6)


def test_faults_name_their_chunk():
    with pytest.raises(ValueError, match=r"(?s)^thresholds holds NaN.*chunk 1"):
        streams.fold(A, [(SIGNS, THRESHOLDS), (SIGNS, THRESHOLDS * np.nan)])
    with pytest.raises(ValueError, match="packbits"):
        streams.fold(A, [(SIGNS, THRESHOLDS)], packed=True)
    with pytest.raises(ValueError, match=r"^chunks is empty"):
        streams.fold(A, [])
    with pytest.raises(TypeError, match=r"^chunks must yield"):
        streams.fold(A, (SIGNS, THRESHOLDS))


def test_a_reader_may_reuse_its_arrays():
    data = case(60, 6, 40)

    def reused():
        signs, thresholds = np.empty((4, 60), np.int8), np.empty((4, 60), np.float32)
        for start in range(0, 40, 4):
            signs[:], thresholds[:] = (
                data.signs[start : start + 4],
                data.thresholds[start : start + 4],
            )
            yield signs, thresholds

    np.testing.assert_array_equal(jorka.streams.fold(data.A, reused()).lower, data.system.lower)
    traced = jax.jit(
        lambda: jorka.streams.fold(data.A, jorka.streams.chunks(*data.data[1:], 4)).lower
    )
    np.testing.assert_array_equal(traced(), data.system.lower)


@pytest.mark.parametrize("shape", [(19, 9001), (700, 100), (3, 70_001)])
def test_tiles_cover_every_bit_and_miss_no_fault(shape):
    rng, ones = np.random.default_rng(0), np.ones((shape[1], 1))
    thresholds = rng.normal(size=shape).astype(np.float32)
    signs = rng.choice(np.int8([-1, 1]), shape)
    system = streams.fold(ones, [(signs, thresholds)])
    np.testing.assert_array_equal(system.lower, np.where(signs > 0, thresholds, -np.inf).max(0))
    np.testing.assert_array_equal(system.upper, np.where(signs > 0, np.inf, thresholds).min(0))
    for sign, threshold, message in [
        (0, 1, "together"),
        (2, 1, "must hold only"),
        (-128, 1, "must hold only"),
        (1, np.nan, "thresholds holds"),
        (1, np.inf, "thresholds holds"),
        (-1, -np.inf, "thresholds holds"),
    ]:
        signs[-1, -1], thresholds[-1, -1] = sign, threshold
        with pytest.raises(ValueError, match=message):
            streams.fold(ones, [(signs, thresholds)])
