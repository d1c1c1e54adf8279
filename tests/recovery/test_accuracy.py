"""``recover`` beside a float64 reference that is told the truth, itself checked by a sampler."""

import jax
import numpy as np
import pytest
import pywt.data

import jorka
from benchmarks import reference
from tests.cases import (
    KEY,
    case,
    conditioned_matrix,
    error_db,
    low_rank_matrix,
    mean_db,
    sparse_vector,
)


def bounds(data):
    return reference.tightened(data.signs, data.thresholds)


def recovered(cases, **options):
    estimates = [jorka.recover(*data.data, **options) for data in cases]
    errors = [data.error_db(estimate.x) for data, estimate in zip(cases, estimates, strict=True)]
    return mean_db(errors), estimates


def matrices(seed):
    plain = np.random.default_rng(seed + 50).normal(size=(500, 100))
    places = np.arange(100)
    return {
        "independent": plain,
        "correlated": plain @ np.linalg.cholesky(0.9 ** np.abs(places[:, None] - places)).T,
        "offset": plain + 1,
        "ill-conditioned": conditioned_matrix(500, 100, 100, seed),
    }


@pytest.mark.parametrize("seed", range(3))
def test_the_reference_and_recover_agree_with_a_sampler(seed):
    data = case(seed=seed)
    draws = reference.hit_and_run(data.A, bounds(data), data.x, np.random.default_rng(0), 600)
    mean, std = draws.mean(0), draws.std(0)
    told = reference.expectation_propagation(data.A, bounds(data), 0, 1)
    estimate = jorka.recover(*data.data, noise_std=0)
    assert np.abs((told - mean) / std).max() < 0.15
    assert np.abs((estimate.x - mean) / std).max() < 0.2
    np.testing.assert_allclose(estimate.std, std, rtol=0.15)


STRUCTURES = {
    "dense": (
        {},
        lambda seed: None,
        lambda *known, x: reference.expectation_propagation(*known, 1),
    ),
    "sparse": (
        {"sparsity": 10},
        lambda seed: sparse_vector(100, 10, seed),
        lambda *known, x: reference.expectation_propagation(*known, 1, 0.1),
    ),
    "low rank": (
        {"rank": 2, "shape": (5, 20)},
        lambda seed: low_rank_matrix((5, 20), 2, seed),
        lambda *known, x: reference.on_tangent_space(*known, x, 2),
    ),
}


@pytest.mark.parametrize("structure", STRUCTURES)
def test_it_is_near_the_reference_on_every_kind_of_matrix(structure):
    options, signal, oracle = STRUCTURES[structure]
    for kind in matrices(0):
        cases = [case(A=matrices(i)[kind], m=30, x=signal(i), seed=i, noise=0.1) for i in range(4)]
        best = mean_db([c.error_db(oracle(c.A, bounds(c), 0.1, x=c.x)) for c in cases])
        assert recovered(cases, **options)[0] < best + 1, kind


def test_the_three_methods_agree_on_an_independent_matrix():
    data = case(500, 100, 30, noise=0.1)
    exact = jorka.recover(*data.data, method="exact")
    for method in ("message_passing", "matrix_free"):
        other = jorka.recover(*data.data, method=method)
        assert np.linalg.norm(other.x - exact.x) < 0.2 * np.linalg.norm(exact.std)
        np.testing.assert_allclose(other.std.mean(), exact.std.mean(), rtol=0.1)


def test_unknown_sparsity_costs_little():
    cases = [case(500, 100, 30, x=sparse_vector(100, 10, i), seed=i, noise=0.1) for i in range(6)]
    assert recovered(cases, sparsity="auto")[0] < recovered(cases, sparsity=10)[0] + 1.5


def test_sparsity_recovers_from_fewer_measurements_than_unknowns():
    assert (
        recovered(
            [case(50, 100, 30, x=sparse_vector(100, 4, i), seed=i) for i in range(5)], sparsity=4
        )[0]
        < -25
    )


@pytest.mark.parametrize("size", [(60, 6, 8), (500, 100, 30)])
def test_error_bars_cover(size):
    cases = [case(*size, seed=i) for i in range(1500 // size[1])]
    inside = [
        np.abs(e.x - c.x) <= 1.96 * e.std for c, e in zip(cases, recovered(cases)[1], strict=True)
    ]
    assert 0.92 < np.mean(inside) < 0.98


@pytest.mark.parametrize("repeated", [True, False])
def test_what_the_matrix_cannot_see_gets_wide_error_bars(repeated):
    A = matrices(0)["independent"]
    A[:, 7] = A[:, 3] if repeated else 0
    std = jorka.recover(*case(A=A, m=30).data).std
    assert std[7] > 10 * np.median(std)


def test_squared_error_falls_with_the_square_of_the_sequences():
    few, many = (recovered([case(m=m, seed=i) for i in range(60)])[0] for m in (8, 800))
    assert few - many == pytest.approx(40, abs=2.5)


def test_the_ecg_is_closer_than_by_block_skm():
    data = case(512, m=20, d=128, x=pywt.data.ecg()[128:256].astype(float))
    wall = jorka.solve(jorka.block_skm(), data.system, KEY, max_steps=3000).x
    assert recovered([data])[0] < data.error_db(wall) - 4


@pytest.mark.parametrize("method", ["auto", "exact"])
def test_ditherless_bits_give_a_unit_direction(method):
    signals = [sparse_vector(100, 10, i) for i in range(5)]
    cases = [
        case(500, 100, 1, x=x / np.linalg.norm(x), seed=i, dither=0) for i, x in enumerate(signals)
    ]
    error, estimates = recovered(cases, sparsity=10, method=method)
    assert error < -23
    assert estimates[0].direction_only
    assert np.linalg.norm(estimates[0].x) == pytest.approx(1, abs=1e-5)


def test_multi_bit_cells_beat_least_squares_on_their_centres():
    data = case(500, 100)
    lower = 8 * np.floor(data.A @ data.x / 8)
    estimate = jorka.recover_system(jorka.intervals(data.A, lower, lower + 8))
    assert data.error_db(estimate.x) < data.error_db(np.linalg.lstsq(data.A, lower + 4)[0]) - 0.5
    exact = jorka.recover_system(jorka.equations(data.A, data.A @ data.x))
    assert error_db(exact.x, data.x) < -90


def test_it_reaches_the_cramer_rao_bound():
    A, x, _, thresholds = case(400, 4, 8)
    for noise, option in (("measurement", "noise_std"), ("comparator", "comparator_std")):

        def error(key, noise=noise, option=option):
            shape = (400,) if option == "noise_std" else (8, 400)
            signs = (A @ x + 0.7 * jax.random.normal(key, shape)) >= thresholds
            return jorka.recover(A, signs, thresholds, noise=noise).x - x

        errors = jax.jit(jax.vmap(error))(jax.random.split(KEY, 200))
        bound = np.trace(jorka.theory.cramer_rao(A, x, thresholds, 0.7, noise=noise))
        assert np.sum(errors**2) / 200 == pytest.approx(float(bound), rel=0.2)
