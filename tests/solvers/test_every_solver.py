"""The promises that hold for all solvers, on a grid of solvers and problems."""

import chex
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import jorka
from jorka import Status
from tests.backend import on_cpu
from tests.cases import KEY, case, conditioned_matrix, error_db, scan_steps

BUILDERS = {
    "rka": jorka.rka,
    "skm": lambda: jorka.skm(20),
    "prskm": lambda: jorka.prskm(20),
    "sketched": lambda: jorka.prskm(20, 24),
    "block_skm": lambda: jorka.block_skm(3),
    "conjugate_cimmino": jorka.conjugate_cimmino,
    "preconditioned_cimmino": lambda: jorka.preconditioned(jorka.conjugate_cimmino()),
}
CASE = case()


@pytest.fixture(params=BUILDERS)
def solver(request):
    return BUILDERS[request.param]()


def run(solver, system):
    return jorka.solve(solver, system, KEY, max_steps=256_000)


def awkward_matrices():
    zero_rows, repeated, deficient, zero_column = (CASE.A.copy() for _ in range(4))
    zero_rows[::3] = 0
    repeated[30:] = repeated[:30]
    deficient[:, 4:] = deficient[:, :2]
    zero_column[:, 2] = 0
    return CASE.A, zero_rows, repeated, deficient, zero_column


def test_awkward_matrices_and_scales(solver, strict):
    for A in awkward_matrices():
        data = case(A=A)
        solution = run(solver, data.system)
        assert solution.status == Status.CONVERGED
        assert data.violation(solution.x) <= 1e-4 * np.abs(data.thresholds).max()
    plain = run(solver, CASE.system).x
    for of_matrix, of_bounds in [(1e-20, 1e-20), (1e20, 1e20), (1, 1e20), (1e20, 1), (1, 1e-20)]:
        system = jorka.one_bit(CASE.A * of_matrix, CASE.signs, CASE.thresholds * of_bounds)
        solution = run(solver, system)
        assert solution.status == Status.CONVERGED
        np.testing.assert_allclose(
            np.array(solution.x, float) * of_matrix / of_bounds, plain, atol=2e-3
        )


def test_equations_inequalities_and_mixed_rows(solver):
    y = CASE.A @ CASE.x
    lower = np.where(np.arange(60) % 2, y, -np.inf)
    for system in (jorka.equations(CASE.A, y), jorka.intervals(CASE.A, lower, y)):
        solution = run(solver, system)
        assert solution.status == Status.CONVERGED
        assert error_db(solution.x, CASE.x) < -65
    solution = run(solver, jorka.inequalities(CASE.A, y - 0.1))
    assert (CASE.A @ np.array(solution.x) - y).min() > -0.1 - 1e-3


def test_ditherless_signs_give_a_unit_direction(solver):
    data = case(dither=0)
    solution = run(solver, data.system)
    assert solution.status == Status.CONVERGED
    assert np.linalg.norm(solution.x) == pytest.approx(1, abs=1e-5)
    assert data.violation(solution.x) < 1e-3
    garbage = np.tile(np.where(np.arange(60) % 2, 1, -1), (8, 1))
    solution = run(solver, jorka.one_bit(data.A, garbage, data.thresholds))
    assert solution.status in (Status.MAX_STEPS, Status.INFEASIBLE)
    assert np.linalg.norm(solution.x) == pytest.approx(1, abs=1e-5)


def test_solve_gives_the_iterates_of_scanning_step(solver):
    solution = jorka.solve(solver, CASE.system, KEY, max_steps=263, tol=None)
    state, _ = scan_steps(solver, CASE.system, 263)
    np.testing.assert_allclose(solution.x, state.x, atol=1e-5)
    assert (solution.steps, solution.status, state.count) == (263, Status.MAX_STEPS, 263)


def test_bad_trials_leave_the_others_whole(solver):
    crossed = CASE.signs.copy()
    crossed[:, 0] = np.where(CASE.thresholds[:, 0] > np.median(CASE.thresholds[:, 0]), 1, -1)
    signs = np.stack([CASE.signs, CASE.signs, crossed, CASE.signs * 3])
    matrices = np.stack([CASE.A, CASE.A * np.nan, CASE.A, CASE.A])
    trials = jax.vmap(lambda A, s: run(solver, jorka.one_bit(A, s, CASE.thresholds)))
    # The infeasible trial takes every step, which is worth XLA's optimisation.
    optimised = jax.jit(trials, compiler_options={"xla_backend_optimization_level": 1})
    batch = jax.device_get(optimised(matrices, signs))
    expected = [Status.CONVERGED, Status.INVALID_INPUT, Status.INFEASIBLE, Status.INVALID_INPUT]
    np.testing.assert_array_equal(batch.status, expected)
    chex.assert_tree_all_finite(batch.x)
    alone = run(solver, CASE.system)
    np.testing.assert_allclose(batch.x[0], alone.x, atol=1e-3)


def test_trials_share_one_matrix(solver):
    A, trials = jnp.ones((2000, 200)), 64
    if getattr(solver, "sketch_size", None):
        pytest.skip("each trial's key draws its own sketch, and so its own whitened matrix")

    def trial(A, key, thresholds):
        system = jorka.one_bit(A, thresholds < 0, thresholds)
        return jorka.solve(solver, system, key, max_steps=1024).x

    batched = jax.jit(jax.vmap(trial, (None, 0, 0)))
    compiled = batched.lower(A, jax.random.split(KEY, trials), jnp.ones((trials, 2000))).compile()
    # A GPU's kernels name that shape for values that they never store.
    assert not on_cpu() or f"f32[{trials},2000,200]" not in compiled.as_text()
    assert compiled.memory_analysis().temp_size_in_bytes < trials * A.nbytes / 2


def test_gradients_match_finite_differences(solver, float64):
    A, thresholds = CASE.A.astype(float), CASE.thresholds.astype(float)
    A[5] = 0

    def loss(shift):
        system = jorka.one_bit(A * (1 + shift * np.arange(6)), CASE.signs, thresholds + shift)
        return (jorka.solve(solver, system, KEY, max_steps=4, tol=None).x ** 2).sum()

    value_and_slope = jax.jit(jax.value_and_grad(loss))
    difference = (value_and_slope(1e-7)[0] - value_and_slope(-1e-7)[0]) / 2e-7
    assert value_and_slope(0.0)[1] == pytest.approx(float(difference), rel=1e-3)


def test_new_values_do_not_recompile(compilations):
    def solve_all(relaxation, data, tol):
        schedule = optax.cosine_decay_schedule(1.0, 100)
        for solver in (jorka.prskm(20, relaxation=relaxation), jorka.rka(relaxation=schedule)):
            jorka.solve(solver, data.system, KEY, tol=tol, max_steps=200)

    solve_all(1.0, CASE, 1e-4)
    assert compilations
    compilations.clear()
    solve_all(1, case(seed=1), 1e-3)
    solve_all(np.float32(0.5), case(seed=2), 0)
    assert compilations == []


def test_a_users_loop_is_traced_once():
    chex.clear_trace_counter()

    @jax.jit
    @chex.assert_max_traces(1)
    def loop(solver, system):
        return scan_steps(solver, system, 50)[0].x

    first, second = (loop(jorka.skm(20, relaxation=r), CASE.system) for r in (1.0, 0.5))
    assert not np.allclose(first, second)


def test_different_schedules_are_not_confused():
    slow, fast = (jorka.rka(relaxation=optax.constant_schedule(value)) for value in (0.1, 1.0))
    system = jorka.equations([[1.0]], 1.0)
    found = [jorka.solve(solver, system, KEY, max_steps=1).x[0] for solver in (slow, fast)]
    np.testing.assert_allclose(found, [0.1, 1.0])


def test_a_state_from_vmap_still_gives_its_estimates():
    solver, keys = jorka.prskm(20), jax.random.split(KEY, 3)
    states = jax.vmap(lambda key: scan_steps(solver, CASE.system, 50, key)[0])(keys)
    np.testing.assert_allclose(
        states.x[1], scan_steps(solver, CASE.system, 50, keys[1])[0].x, atol=1e-4
    )


def test_preconditioning_pays_on_an_ill_conditioned_matrix():
    A = conditioned_matrix(60, 6, 1e3)
    system = jorka.equations(A, A @ CASE.x)
    plain, whitened = (
        jorka.solve(s, system, KEY, max_steps=120).x for s in (jorka.skm(20), jorka.prskm(20))
    )
    assert error_db(whitened, CASE.x) < error_db(plain, CASE.x) - 30


def test_a_wide_matrix_is_preconditioned_from_any_start():
    A = CASE.A.T
    solution = jorka.solve(jorka.prskm(3), jorka.equations(A, CASE.x), KEY, x0=np.ones(60))
    np.testing.assert_allclose(A @ solution.x, CASE.x, atol=1e-3)


@pytest.mark.parametrize(
    ("build", "named"),
    [
        (lambda: jorka.skm(0), "sample_size"),
        (lambda: jorka.skm(481), "sample_size"),
        (lambda: jorka.block_skm(6), "block_size"),
        (lambda: jorka.block_skm(1.5), "block_size"),
        (lambda: jorka.prskm(5, 3), "sketch_size"),
        (lambda: jorka.prskm(5, 30, sketch="fourier"), "sketch"),
        (lambda: jorka.rka(relaxation=2), "relaxation"),
        (lambda: jorka.rka(relaxation=[1, 1]), "relaxation"),
        (lambda: jorka.preconditioned(jorka.rka), "solver"),
        (lambda: jorka.kaczmarz(3), "rule"),
    ],
)
def test_impossible_options_are_named(build, named):
    with pytest.raises((ValueError, TypeError), match=f"^{named}"):
        build().init(CASE.system, KEY)
