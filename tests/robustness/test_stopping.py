import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import jorka
from jorka import Status
from tests.cases import KEY, case

FAST, CASE = jorka.conjugate_cimmino(), case(40, 4)
Y = CASE.A @ CASE.x


@pytest.mark.parametrize("solver", [FAST, jorka.rka(), jorka.block_skm(), jorka.prskm(8)])
@given(st.integers(0, 2**31), st.integers(3, 12), st.sampled_from([1, 2, 20, 39]))
def test_scaled_rows_never_make_a_false_success(solver, seed, decades, count):
    gains = np.where(np.random.default_rng(seed).permutation(40) < count, 10.0**decades, 1)
    solution = jorka.solve(solver, jorka.equations(CASE.A * gains[:, None], Y * gains), KEY)
    assert solution.status == Status.CONVERGED or solver is not FAST
    assert solution.status != Status.CONVERGED or np.abs(solution.x - CASE.x).max() < 2e-3
    wrong = Y + (np.arange(40) == gains.argmin())
    solution = jorka.solve(solver, jorka.equations(CASE.A * gains[:, None], wrong * gains), KEY)
    assert solution.status == Status.INFEASIBLE or solver is not FAST
    assert solution.status != Status.CONVERGED


def test_a_large_row_hides_neither_a_zero_row_nor_a_ditherless_one():
    zero_row = jorka.inequalities([[1e5, 0], [0, 1], [0, 0]], [1e5, 0, 1])
    assert jorka.solve(jorka.rka(), zero_row, KEY).status == Status.INFEASIBLE
    signs = jorka.one_bit([[1e6, 0], [1, 1], [1, -2], [-1, 1]], [1, 1, 1, 1], 0.0)
    assert jorka.solve(jorka.rka(), signs, KEY).status == Status.MAX_STEPS


@pytest.mark.parametrize(
    "solver", [FAST, jorka.preconditioned(FAST), jorka.block_skm(), jorka.skm(9)]
)
def test_rows_of_rounding_error_are_passed_over(solver):
    for size in (1e-6, 1e-15, 1e-30):
        A = CASE.A * np.where(np.arange(40) < 3, size, 1)[:, None]
        b = A @ CASE.x + 0.01 * np.random.default_rng(1).normal(size=40)
        solution = jorka.solve(solver, jorka.equations(A, b), KEY, max_steps=512)
        np.testing.assert_allclose(solution.x, CASE.x, atol=0.05)
        assert solution.status != Status.CONVERGED


def test_a_small_row_of_a_small_column_is_kept():
    system = jorka.equations([[1, 0], [2, 0], [3, 0], [0, 1e-9]], [1, 2, 3, 1])
    solution = jorka.solve(jorka.preconditioned(FAST), system, KEY)
    assert solution.status == Status.CONVERGED
    np.testing.assert_allclose(solution.x, [1, 1e9], rtol=1e-3)


@pytest.mark.parametrize("solver", [FAST, jorka.rka(relaxation=0.05)])
def test_atol_is_a_further_limit_in_the_datas_units(solver):
    system = jorka.equations(CASE.A, 100 * Y)
    one_row = np.where(np.arange(40) == 7, 0.01, np.inf)
    for tol, atol in ((0.5, 0.01), (None, 0.01), (0.5, one_row)):
        solution = jorka.solve(solver, system, KEY, tol=tol, atol=atol)
        assert solution.status == Status.CONVERGED
        assert (np.abs(system.residual(solution.x)) <= atol).all()
    assert jorka.solve(solver, system, KEY, atol=1e9).violation <= 1e-4


def test_atol_shows_a_contradiction_beside_a_large_unknown():
    system = jorka.intervals(np.eye(2)[[0, 1, 1]], [1e3, 0.1, -9], [1e3, 9, 0])
    statuses = jax.vmap(lambda a: jorka.solve(FAST, system, KEY, atol=a, max_steps=99).status)
    loose, tight, *bad = statuses(np.array([1.0, 0.01, -1, np.nan])).tolist()
    assert (loose, bad) == (Status.CONVERGED, [Status.INVALID_INPUT] * 2)
    assert tight in (Status.INFEASIBLE, Status.MAX_STEPS)


@pytest.mark.parametrize("atol", [-1, np.nan, np.ones(3), 1j])
def test_a_bad_atol_is_named(atol):
    with pytest.raises(ValueError, match=r"^atol"):
        jorka.solve(FAST, CASE.system, KEY, atol=atol)


def test_a_limit_beyond_counting_stands_for_none():
    assert jorka.solve(jorka.skm(9), CASE.system, KEY, max_steps=10**12).status == Status.CONVERGED
    assert jorka.recover(*CASE.data, max_steps=10**12).status == Status.CONVERGED
    with pytest.raises(ValueError, match=r"^max_steps"):
        jorka.solve(FAST, CASE.system, KEY, max_steps=10**12, tol=None)
