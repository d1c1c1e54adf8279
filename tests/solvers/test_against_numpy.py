"""Each solver beside a float64 NumPy loop over the paper's stacked system, on the same draws."""

import jax
import numpy as np
import optax
import pytest
from scipy import stats

import jorka
from jorka._solvers.draws import below
from tests.cases import KEY, case, conditioned_matrix, first_state, scan_steps

CASE = case()
N = len(CASE.A)
P = (CASE.signs[:, :, None] * CASE.A.astype(float)).reshape(-1, 6)
B = (CASE.signs * CASE.thresholds.astype(float)).ravel()


def kaczmarz(matrix, constraints, relaxation=lambda step: 1.0):
    x = np.zeros(matrix.shape[1])
    for step, j in enumerate(constraints):
        x += relaxation(step) * max(B[j] - matrix[j] @ x, 0) / (matrix[j] @ matrix[j]) * matrix[j]
    return x


def chosen(info):
    return np.asarray(info.sequence) * N + np.asarray(info.row)


def test_rka_with_a_schedule():
    state, info = scan_steps(
        jorka.rka(relaxation=optax.linear_schedule(1.5, 0.5, 200)), CASE.system, 200
    )
    np.testing.assert_allclose(
        state.x, kaczmarz(P, chosen(info), lambda i: 1.5 - i / 200), atol=1e-5
    )


def test_skm_takes_the_worst_of_its_sample():
    solver, state = jorka.skm(20, relaxation=1.3), first_state(jorka.rka(), CASE.system)
    samples = jax.jit(jax.vmap(lambda key: solver.draw(state, key, 0)[0]))(
        jax.random.split(KEY, 50)
    )
    x = np.zeros(6)
    for sample in chosen(samples):
        assert len(set(sample)) == 20
        j = sample[np.argmax(B[sample] - P[sample] @ x)]
        x += 1.3 * max(B[j] - P[j] @ x, 0) / (P[j] @ P[j]) * P[j]
    np.testing.assert_allclose(scan_steps(solver, CASE.system, 50)[0].x, x, atol=1e-5)


def test_a_full_sample_is_motzkins_method():
    _, info = scan_steps(jorka.skm(len(B)), CASE.system, 4)
    for step in range(4):
        assert chosen(info)[step] == np.argmax(B - P @ kaczmarz(P, chosen(info)[:step]))


def test_prskm_is_kaczmarz_on_the_q_factor():
    state, info = scan_steps(jorka.prskm(20), CASE.system, 50)
    Q, R = np.linalg.qr(P)
    np.testing.assert_allclose(state.x, np.linalg.solve(R, kaczmarz(Q, chosen(info))), atol=1e-4)


@pytest.mark.parametrize("sketch", ["sparse", "gaussian"])
def test_a_sketch_conditions_the_matrix(sketch):
    A = conditioned_matrix(2000, 20, 1e4)
    solver = jorka.prskm(5, 80, sketch=sketch)
    inverse = first_state(solver, jorka.equations(A, 1.0)).backward
    assert 1.5 < np.linalg.cond(A @ np.asarray(inverse)) < 3.5
    state, info = scan_steps(jorka.prskm(20, 24, sketch=sketch), CASE.system, 50)
    inverse = np.asarray(state.backward, float)
    np.testing.assert_allclose(state.x, inverse @ kaczmarz(P @ inverse, chosen(info)), atol=1e-4)


def test_block_skm():
    state, info = scan_steps(jorka.block_skm(3), CASE.system, 12)
    x = np.zeros(6)
    for sequence in np.asarray(info.sequence):
        rows = np.arange(N) + sequence * N
        rows = rows[np.argsort(P[rows] @ x - B[rows])[:3]]
        rows = rows[B[rows] > P[rows] @ x]
        if len(rows):
            norms = np.linalg.norm(P[rows], axis=1)
            normals, distances = P[rows] / norms[:, None], (B[rows] - P[rows] @ x) / norms
            gram = normals @ normals.T + 1e-3 * np.eye(len(rows))
            w = np.maximum(np.linalg.solve(gram, distances), 0)
            gain = 1 if len(rows) == 3 else 1 + 0.95 / len(rows)
            x += gain * (w @ distances) / (w @ gram @ w) * (w @ normals)
    np.testing.assert_allclose(state.x, x, atol=1e-4)


@pytest.mark.parametrize("block_size", range(1, 10))
def test_block_skm_never_moves_away_from_the_signal(block_size):
    rows = np.random.default_rng(1).normal(size=(50, 10))
    data = case(A=np.vstack([rows, rows]), m=40)
    solution = jorka.solve(
        jorka.block_skm(block_size), data.system, KEY, max_steps=3000, record=True
    )
    assert solution.status == jorka.Status.CONVERGED
    assert np.diff(np.linalg.norm(solution.history - data.x, axis=1)).max() < 1e-5


@pytest.mark.parametrize("size", [7, 32, 33])
def test_a_block_of_equations_is_solved_whole_at_any_size(size):
    rng = np.random.default_rng(0)
    C, b = rng.normal(size=(size, 400)), rng.uniform(1, 2, size)
    norms = np.linalg.norm(C, axis=1)
    normals = C / norms[:, None]
    weights = np.linalg.solve(normals @ normals.T + 1e-3 * np.eye(size), b / norms)
    assert weights.min() > 0

    def step(b):
        return jorka.solve(jorka.block_skm(size), jorka.equations(C, b), KEY, max_steps=1).x

    for found in step(b), *np.asarray(jax.jit(jax.vmap(step))(np.stack([b, b]))):
        np.testing.assert_allclose(found, weights @ normals, atol=1e-6)


def test_conjugate_cimmino_is_polak_ribiere_on_walls_drawn_in(float64):
    system = jorka.one_bit(CASE.A.astype(float), CASE.signs, CASE.thresholds)
    norms = np.linalg.norm(CASE.A.astype(float), axis=1)
    A, lower, upper = CASE.A / norms[:, None], *np.array([system.lower, system.upper]) / norms
    x, direction, previous, margin = np.zeros(6), np.zeros(6), None, np.inf
    for _ in range(4):
        margin = min(margin / 2, 0.75 * np.abs(np.clip(A @ x, lower, upper) - A @ x).max())
        inset = np.minimum(margin, (upper - lower) / 2)
        residual = np.clip(A @ x, lower + inset, upper - inset) - A @ x
        g = A.T @ residual
        beta = 0 if previous is None else max(g @ (g - previous) / (previous @ previous), 0)
        direction, previous = g + beta * direction, g
        x = x + direction * (g @ direction) / np.sum((A @ direction)[residual != 0] ** 2)
    np.testing.assert_allclose(scan_steps(jorka.conjugate_cimmino(), system, 4)[0].x, x, atol=1e-9)


def test_rka_draws_rows_by_squared_norm_and_sequences_evenly():
    sizes = np.array([0.0, 1, 2, 0, 3, 0])
    system = jorka.one_bit(sizes[:, None], np.ones((3, 6)), -1.0)
    _, info = scan_steps(jorka.rka(), system, 20_000)
    counts = np.bincount(info.sequence * 6 + info.row, minlength=18)
    expected = np.tile(sizes**2, 3) / 42 * 20_000
    assert counts[expected == 0].sum() == 0
    assert stats.chisquare(counts[expected > 0], expected[expected > 0]).pvalue > 1e-3


def test_skm_samples_evenly_even_from_consecutive_seeds():
    solver = jorka.skm(7)
    state = solver.init(jorka.inequalities(np.ones((10, 1)), 0.0), KEY)
    rows = jax.jit(jax.vmap(lambda seed: solver.draw(state, jax.random.key(seed), 0)[0].row))(
        np.arange(5000)
    )
    np.testing.assert_allclose(np.bincount(rows.ravel()) / 5000, 0.7, atol=0.025)


def test_the_range_reduction_is_exact():
    bits, limits = np.random.default_rng(0).integers(0, 2**32, (2, 1000), dtype=np.uint64)
    found = below(*(jax.numpy.asarray(part.astype(np.uint32)) for part in (bits, limits)))
    np.testing.assert_array_equal(found, (bits * limits) >> np.uint64(32))
