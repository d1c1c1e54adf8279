"""Memory that follows the job, and clear refusals of jobs that no memory holds."""

import tracemalloc

import jax
import numpy as np
import pytest

import jorka
from jorka import spectra
from tests.cases import KEY

RNG, CUTS, DITHER = np.random.default_rng(0), np.linspace(-2, 2, 15), jorka.uniform_dither(1.0)


@pytest.mark.parametrize(
    ("call", "megabytes"),
    [
        (lambda: spectra.mean(RNG.random((500, 3000)) < 0.5), 100),
        (lambda: jorka.levels(np.arange(2**14), np.arange(2**14 - 1)), 20),
        (
            lambda: spectra.power_spectrum(
                jorka.levels(np.digitize(RNG.normal(size=2**17), CUTS), CUTS), size=4096
            ),
            200,
        ),
    ],
    ids=["channels", "levels", "lags"],
)
def test_the_host_needs_little(call, megabytes):
    tracemalloc.start()
    try:
        call()
        assert tracemalloc.get_traced_memory()[1] < megabytes * 2**20
    finally:
        tracemalloc.stop()


def working_bytes(function, *arguments):
    return jax.jit(function).lower(*arguments).compile().memory_analysis().temp_size_in_bytes


@pytest.mark.parametrize("lags", [0, 4])
def test_packed_bits_stay_packed_on_a_device(lags):
    def correlations(data):
        return spectra.autocovariance(jorka.packed(data), lags=lags).values

    assert working_bytes(correlations, jax.ShapeDtypeStruct((2**26,), np.uint8)) < 5 * 2**26


def test_a_simulated_stream_keeps_nothing_for_each_sequence():
    def upper(y):
        return jorka.streams.sample(KEY, np.eye(2), y, DITHER, sequences=2**30).upper

    assert working_bytes(upper, np.zeros(2)) < 2**20


@pytest.mark.parametrize(
    ("name", "call"),
    [
        ("trials", lambda: jorka.sweep(jax.random.normal, KEY, trials=10**13)),
        ("sequences", lambda: jorka.sample(KEY, np.ones(10**5), DITHER, sequences=10**9)),
        ("sequences", lambda: jorka.streams.sample(KEY, [[1]], [1], DITHER, sequences=10**13)),
        (
            "record",
            lambda: jorka.solve(
                jorka.rka(),
                jorka.equations(np.ones((2, 10**5)), 1),
                KEY,
                max_steps=10**9,
                record=True,
            ),
        ),
    ],
)
def test_a_huge_job_is_refused_by_name(name, call):
    with pytest.raises(ValueError, match=f"^{name} (needs|must)"):
        call()
