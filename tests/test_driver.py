from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.optimize import linprog

import jorka
from jorka import Status
from tests.cases import KEY, case, conditioned_matrix, scan_steps

CASE = case()
FAST = jorka.conjugate_cimmino()


@given(st.integers(0, 2**31))
def test_the_verdict_agrees_with_highs(seed):
    rng = np.random.default_rng(seed)
    C, b = rng.normal(size=(14, 6)), rng.normal(size=14)
    # The least worst violation that any point in a large box can reach.
    reference = linprog(np.eye(7)[6], -np.c_[C, np.ones(14)], -b, bounds=(-50, 50)).fun
    status = jorka.solve(FAST, jorka.inequalities(C, b), KEY).status
    if reference < -1e-2:
        assert status == Status.CONVERGED
    if reference > 1e-2:
        assert status == Status.INFEASIBLE


@pytest.mark.parametrize("condition", [1e2, 1e4, 1e6])
def test_a_hard_feasible_system_is_never_called_infeasible(condition):
    A = conditioned_matrix(60, 6, condition)
    for tol in (1e-4, 1e-9):
        assert (
            jorka.solve(FAST, jorka.equations(A, A @ CASE.x), KEY, tol=tol).status
            != Status.INFEASIBLE
        )


def test_a_loose_bound_does_not_loosen_the_tolerance():
    system = jorka.intervals(np.eye(2), [1.0, -1e30], [1e30, 1e30])
    solution = jorka.solve(jorka.rka(relaxation=0.01), system, KEY)
    assert solution.status == Status.CONVERGED
    assert solution.violation == pytest.approx(1 - float(solution.x[0]), abs=1e-7)
    assert solution.x[0] > 0.9998


def test_zero_bounds_accept_zero_unless_they_are_signs():
    solution = jorka.solve(FAST, jorka.equations(CASE.A, 0.0), KEY, x0=CASE.x)
    assert solution.status == Status.CONVERGED
    assert np.abs(solution.x).max() < 1e-3
    opposed = jorka.one_bit([[1.0], [1.0]], [1, -1], 0.0)
    assert jorka.solve(FAST, opposed, KEY, max_steps=5).status != Status.CONVERGED


def test_a_zero_row_that_excludes_zero_is_infeasible():
    system = jorka.inequalities([[0.0], [1.0]], [1.0, 1.0])
    for solver in (FAST, jorka.skm(2)):
        solution = jorka.solve(solver, system, KEY, max_steps=8)
        assert solution.status == Status.INFEASIBLE
        assert solution.x[0] >= 1


@pytest.mark.parametrize(("max_steps", "every"), [(30, 1), (601, 7), (5, 9)])
def test_history_holds_every_recorded_step(max_steps, every):
    solver = jorka.rka()
    solution = jorka.solve(
        solver,
        CASE.system,
        KEY,
        max_steps=max_steps,
        tol=None,
        record_every=every,
        record=lambda state: {"x": state.x, "count": state.count},
    )
    steps = np.arange(every, max_steps + 1, every)
    np.testing.assert_array_equal(solution.history["count"], steps)
    assert solution.history["x"].shape == (len(steps), 6)
    np.testing.assert_allclose(
        solution.x, scan_steps(solver, CASE.system, max_steps)[0].x, atol=1e-5
    )


def test_each_trial_stops_alone_and_repeats_its_last_record():
    system = jorka.equations(CASE.A, CASE.A @ CASE.x)

    def run(tol):
        return jorka.solve(FAST, system, KEY, max_steps=40, tol=tol, record=True)

    batch = jax.vmap(run)(jnp.array([0.1, 1e-5]))
    assert batch.steps[0] < batch.steps[1] < 40
    for x, steps, history in zip(batch.x, batch.steps, batch.history, strict=True):
        np.testing.assert_array_equal(history[steps - 1 :], np.tile(x, (41 - steps, 1)))
        np.testing.assert_allclose(x, scan_steps(FAST, system, int(steps))[0].x, atol=1e-5)


@pytest.mark.parametrize("tol", [1e-4, None])
def test_traced_options_get_a_status(tol):
    system = jorka.equations(CASE.A, CASE.A @ CASE.x)
    batch = jax.vmap(lambda r: jorka.solve(jorka.rka(relaxation=r), system, KEY, tol=tol))(
        jnp.array([1.0, 9.0, np.nan])
    )
    good = Status.MAX_STEPS if tol is None else Status.CONVERGED
    np.testing.assert_array_equal(batch.status, [good, Status.DIVERGED, Status.INVALID_INPUT])
    assert np.isfinite(batch.x).all()


def test_no_steps_tests_the_start():
    solution = jorka.solve(FAST, CASE.system, KEY, max_steps=0, x0=CASE.x)
    assert (solution.status, solution.steps) == (Status.CONVERGED, 0)
    np.testing.assert_array_equal(solution.x, CASE.x)


@pytest.mark.parametrize("tol", [0.0, None])
@pytest.mark.parametrize("solver", [jorka.rka(relaxation=0.1), jorka.block_skm(3), FAST])
def test_a_new_limit_compiles_nothing_and_is_kept_to(solver, tol, compilations):
    system = jorka.equations(CASE.A, CASE.A @ CASE.x + np.cos(np.arange(60)))
    path = jorka.solve(solver, system, KEY, max_steps=1100, tol=None, record=True).history
    path = np.vstack([np.zeros(6), path])
    jorka.solve(solver, system, KEY, max_steps=2, tol=tol)
    compilations.clear()
    for max_steps in (0, 1, 3, 8, 9, 257, 1100) if solver is not FAST else (0, 1, 3):
        solution = jorka.solve(solver, system, KEY, max_steps=max_steps, tol=tol)
        assert (int(solution.status), int(solution.steps)) == (Status.MAX_STEPS, max_steps)
        np.testing.assert_allclose(solution.x, path[max_steps], atol=1e-4)
    assert compilations == []


def test_legacy_keys_give_the_same_run():
    # A sparse sketch sums in no fixed order on a GPU.
    solver = jorka.prskm(20, 24, sketch="gaussian")
    typed, legacy = (
        jorka.solve(solver, CASE.system, key, max_steps=24).x
        for key in (KEY, jax.random.PRNGKey(0))
    )
    np.testing.assert_array_equal(typed, legacy)


def test_any_object_with_init_and_step_is_a_solver():
    class Point(NamedTuple):
        x: jax.Array

    class Halving:
        def init(self, system, key, x0=None):
            return Point(jnp.zeros(1))

        def step(self, state, key):
            return Point((state.x + 1) / 2), None

    solution = jorka.solve(Halving(), jorka.equations([[1.0]], 1.0), KEY)
    assert (solution.status, solution.steps) == (Status.CONVERGED, 16)


@pytest.mark.parametrize(
    "changes",
    [
        {"solver": jorka.rka},
        {"system": CASE.A},
        {"key": 0},
        {"max_steps": -1},
        {"max_steps": 1e3},
        {"tol": -1},
        {"x0": np.ones(5)},
        {"x0": np.full(6, np.nan)},
        {"x0": np.ones(6) * 1j},
        {"record": "x"},
        {"record_every": 0},
    ],
)
def test_bad_arguments_are_named(changes):
    with pytest.raises((ValueError, TypeError), match=f"^{next(iter(changes))}"):
        jorka.solve(**{"solver": FAST, "system": CASE.system, "key": KEY, **changes})
