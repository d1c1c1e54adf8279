"""Each formula beside a simulation, including those that the simulation refutes."""

import jax
import numpy as np
import pytest
from scipy import special

import jorka
from jorka import problems, projections, theory
from tests.cases import KEY, case

CASE = case(100, 10, 40)
KAPPA = np.linalg.norm(CASE.A) / np.linalg.svd(CASE.A)[1][-1]
DISTANCE = np.linalg.norm(CASE.x)


def errors(solver, system, steps=100):
    run = jax.vmap(lambda key: jorka.solve(solver, system, key, max_steps=steps, tol=None).x)
    return np.linalg.norm(run(jax.random.split(KEY, 300)) - CASE.x, axis=1)


def test_the_stacked_matrix_has_the_condition_number_of_a():
    stacked = (CASE.signs[:, :, None] * CASE.A).reshape(-1, 10)
    np.testing.assert_allclose(
        [theory.scaled_condition_number(M) for M in (CASE.A, stacked)], KAPPA, rtol=1e-4
    )
    assert (
        theory.scaled_condition_number(CASE.A[:, [0, 0]])
        == theory.scaled_condition_number(CASE.A.T)
        == np.inf
    )


@pytest.mark.parametrize(
    ("solver", "bound"),
    [
        (jorka.rka(), lambda: theory.rka_bound(KAPPA, 60)),
        (jorka.prskm(2), lambda: theory.prskm_bound(10, 60)),
        (jorka.prskm(2, 160), lambda: theory.prskm_bound(10, 60, sketched=True)),
        (jorka.block_skm(1), lambda: theory.block_skm_bound(KAPPA, 100, 60)),
        (
            jorka.projected(jorka.rka(), projections.box(-3, 3)),
            lambda: theory.lipschitz_bound(KAPPA, 60, 1),
        ),
    ],
)
def test_the_rates_hold_on_equations(solver, bound):
    system = jorka.equations(CASE.A, CASE.A @ CASE.x)
    assert np.mean(errors(solver, system, 60) ** 2) / DISTANCE**2 < bound() < 0.2


def test_the_rate_is_exact_for_orthonormal_columns():
    Q = np.linalg.qr(CASE.A)[0]
    left = np.mean(errors(jorka.rka(), jorka.equations(Q, Q @ CASE.x), 10) ** 2) / DISTANCE**2
    assert left == pytest.approx(float(theory.rka_bound(10**0.5, 10)), rel=0.1)


def test_the_rate_fails_on_one_bit_inequalities():
    radius = np.linalg.norm(jorka.solve(jorka.conjugate_cimmino(), CASE.system, KEY).x - CASE.x)
    assert errors(jorka.rka(), CASE.system, 300).mean() > 3 * theory.orka_bound(
        KAPPA, 300, DISTANCE, radius
    )


def test_the_noisy_bound_holds_on_equations():
    noise = np.random.default_rng(0).uniform(-0.1, 0.1, 100)
    error = errors(jorka.rka(), jorka.equations(CASE.A, CASE.A @ CASE.x + noise), 300).mean()
    assert error < theory.noisy_rka_bound(CASE.A, noise, 300, DISTANCE) < 10 * error


@pytest.mark.parametrize(
    ("found", "expected"),
    [
        (lambda: theory.rka_bound(1e4, 1e8), np.exp(-1)),
        (lambda: theory.rka_steps(3, np.exp(-2)), 18),
        (lambda: theory.ht_orka_bound(2, 2, 4, 1), 7),
        (lambda: theory.rip_orka_bound(2, 1 / 3, 2, 8, 1), 8),
        (lambda: theory.gaussian_orka_bound(1, 0.5, 2, 1, 0), 1 - 0.25 / 1.0049),
        (lambda: theory.failure_probability(1, 64, np.log(2) ** 0.5, K=3, c=2), 2 * np.exp(-4)),
        (lambda: theory.dct_failure_probability(1, 64, 2), 2 * np.exp(-4)),
        (lambda: theory.required_samples(6, 0.5, 2, C=2), 72),
        (lambda: theory.low_rank_samples((3, 4), 2, 0.5, 1), 56 * np.log(2)),
        (lambda: theory.sparse_samples(20, 5, 0.5, 1), 20 * np.log(4) * np.log(2)),
        (lambda: theory.error_radius(1, 4, outside=0.75), 16),
        (lambda: theory.error_radius(0, 3, hamming=0.1), 2),
    ],
)
def test_values_worked_by_hand(found, expected):
    assert float(found()) == pytest.approx(expected, rel=1e-5)


@pytest.mark.parametrize("rows", [problems.gaussian_matrix, problems.dct_rows])
def test_the_mean_distance_of_isotropic_rows(rows):
    A, x = rows(KEY, 20_000, 16), np.random.default_rng(0).normal(size=16) / 4
    thresholds = np.random.default_rng(1).uniform(-4, 4, (50, 20_000))
    expected = theory.mean_average_distance(np.linalg.norm(x), 4)
    assert float(theory.average_distance(A, x, thresholds)) == pytest.approx(
        float(expected), abs=0.005
    )


def test_the_papers_cosine_rows_fit_its_formula_only_for_some_signals():
    cosines = np.cos(2 * np.pi * np.outer(np.arange(16), np.arange(16)) / 16)
    spike, odd = np.eye(16)[3], (np.eye(16)[3] - np.eye(16)[13]) / 2**0.5
    printed = theory.mean_average_distance(1, 2, model="dct")
    assert abs(theory.expected_average_distance(cosines @ spike, 2) - printed) < 1e-5
    assert abs(theory.expected_average_distance(cosines @ odd, 2) - printed) > 0.1


def test_rows_out_of_range():
    y, thresholds = np.array([1.0, -1, 1, 9]), np.random.default_rng(1).uniform(-2, 2, (50_000, 4))
    found = theory.average_distance(np.eye(4), y, thresholds)
    printed = theory.mean_average_distance(1, 2, outside=1 / 4, outside_mean=9)
    np.testing.assert_allclose([found, theory.expected_average_distance(y, 2)], printed, rtol=3e-3)


@pytest.mark.parametrize(("n", "m", "holds"), [(20_000, 1, True), (4, 5000, False)])
def test_concentration_needs_rows_and_not_only_sequences(n, m, holds):
    rng = np.random.default_rng(0)
    distances = [np.abs(rng.normal(size=n) - rng.uniform(-4, 4, (m, n))).mean() for _ in range(200)]
    failed = np.mean(np.abs(np.array(distances) - theory.mean_average_distance(1, 4)) >= 0.12)
    assert (failed <= theory.failure_probability(0.12, n * m, 4) < 0.1) == holds


def test_the_error_radius_holds_for_the_distortion_seen():
    scale = np.abs(CASE.thresholds).max()
    wall = np.array(jorka.solve(jorka.conjugate_cimmino(), CASE.system, KEY).x)
    distortion = max(
        abs(
            theory.average_distance(CASE.A, x, CASE.thresholds)
            - theory.mean_average_distance(np.linalg.norm(x), scale)
        )
        for x in (CASE.x, wall, (CASE.x + wall) / 2)
    )
    assert np.linalg.norm(wall - CASE.x) < theory.error_radius(distortion, scale)


def test_the_dither_rule_covers_normal_measurements():
    peaks = np.abs(np.random.default_rng(0).normal(0, 3, (2000, 100))).max(1)
    scale = theory.dither_scale(100, K=3)
    assert np.mean(peaks > scale) < 0.01
    assert scale < 2 * np.median(peaks)


def test_gaussian_complexity():
    ball = 2**0.5 * special.gamma(5.5) / special.gamma(5)
    peak = np.abs(np.random.default_rng(0).normal(size=(20_000, 10))).max(1).mean()
    found = [
        theory.gaussian_complexity(KEY, 10),
        theory.gaussian_complexity(KEY, 10, projections.hard_threshold(1)),
        theory.gaussian_complexity(KEY, 10, points=np.eye(10)),
    ]
    np.testing.assert_allclose(found, [ball, peak, peak], rtol=0.03)


def test_cramer_rao_limits():
    fine = np.linspace(-9, 9, 400)[:, None]
    least_squares = np.linalg.inv(CASE.A.T @ CASE.A)
    np.testing.assert_allclose(
        theory.cramer_rao(CASE.A, np.zeros(10), fine, 1), least_squares, atol=1e-5
    )
    repeated = theory.cramer_rao([[1.0]], [0.0], np.zeros((4, 1)), 2, noise="comparator")
    np.testing.assert_allclose(repeated, np.pi / 2, rtol=1e-5)
    assert np.isinf(theory.cramer_rao(CASE.A[:, [0, 0]], np.zeros(2), fine, 1)).all()


@pytest.mark.parametrize(
    ("call", "named"),
    [
        (lambda: theory.rka_bound(0.5, 1), "kappa"),
        (lambda: theory.error_radius(1, 0), "scale"),
        (lambda: theory.error_radius(1, 1, hamming=2), "hamming"),
        (lambda: theory.sparse_samples(5, 6, 1, 1), "sparsity"),
        (lambda: theory.cramer_rao(CASE.A, CASE.x, 0, 0), "noise_std"),
    ],
)
def test_bad_arguments_are_named(call, named):
    with pytest.raises(ValueError, match=f"^{named}"):
        call()
