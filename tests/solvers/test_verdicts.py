"""A status is true of the system as given, however awkward that is."""

import jax
import numpy as np
import pytest
from scipy import sparse

import jorka
from benchmarks import verdicts
from jorka import Status
from jorka._numerics.arithmetic import reciprocal
from jorka._numerics.rounding import accurate_dot
from tests.cases import KEY, case

FAST = jorka.conjugate_cimmino()


@pytest.fixture(scope="module")
def problems():
    drawn = [verdicts.draw(seed, [(24, 4)]) for seed in range(80)]
    return [(problem, problem.least_violation()) for problem in drawn]


@pytest.mark.parametrize("name", verdicts.SOLVERS)
def test_no_verdict_contradicts_highs(name, problems):
    solver, statuses = verdicts.SOLVERS[name], []
    for problem, least in problems:
        solution = jorka.solve(solver, problem.system, KEY, max_steps=4000)
        assert not verdicts.is_false(problem, least, solution), problem.kinds
        statuses.append(int(solution.status))
    assert statuses.count(Status.CONVERGED) >= 5


def test_clearly_empty_polyhedra_are_proved_so(problems):
    empty = [problem.system for problem, least in problems if least > 0.05]
    solver = jorka.preconditioned(FAST)
    assert len(empty) > 15
    assert all(jorka.solve(solver, system, KEY).status == Status.INFEASIBLE for system in empty)


def test_weights_that_dwindle_prove_nothing():
    problem = verdicts.draw(20176)
    assert problem.least_violation() < 0
    solution = jorka.solve(jorka.conjugate_cimmino(normalize=False), problem.system, KEY)
    assert solution.status != Status.INFEASIBLE


def trend(origin, width=0.5, jump=0.0):
    covariate = np.random.default_rng(1).integers(-3, 4, 21)
    A = np.c_[np.ones(21), origin + np.arange(21), covariate]
    y = A @ [-origin / 2 - 5, 0.5, 1] + jump * (np.arange(21) == 10)
    return A, y - width, y + width


@pytest.mark.parametrize("origin", [2e3, 1e5, 4e6])
@pytest.mark.parametrize("run", [jorka.solve, jax.jit(jorka.solve)])
def test_the_origin_of_a_column_decides_no_verdict(origin, run):
    for solver in FAST, jorka.preconditioned(FAST):
        assert run(solver, jorka.intervals(*trend(origin)), KEY).status != Status.INFEASIBLE
    assert run(solver, jorka.intervals(*trend(origin, jump=9)), KEY).status == Status.INFEASIBLE


def test_a_stall_without_proof_names_its_remedy():
    system = jorka.intervals(*trend(1e5))
    assert "preconditioned" in repr(jorka.solve(FAST, system, KEY))
    assert jorka.solve(jorka.preconditioned(FAST), system, KEY).status == Status.CONVERGED


@pytest.mark.parametrize("form", [np.asarray, sparse.csr_array])
def test_success_holds_in_float64_where_terms_cancel(form):
    statuses = []
    for origin in np.geomspace(10, 1e6, 24).round():
        A, y, _ = trend(origin, 0)
        y = (y / 3).astype(np.float32).astype(float)
        solution = jorka.solve(jorka.prskm(8), jorka.equations(form(A), y), KEY, max_steps=999)
        statuses.append(int(solution.status))
        violation = np.abs(A @ np.array(solution.x, float) - y).max() / np.abs(y).max()
        assert violation <= 1e-4 or solution.status == Status.MAX_STEPS
    assert set(statuses) == {Status.CONVERGED, Status.MAX_STEPS}


def test_exact_answers_meet_a_tolerance_of_zero():
    system = jorka.equations([[2.0, 0.0], [0.0, 1.0]], [2.0, 3.0])
    assert jorka.solve(jorka.rka(), system, KEY, tol=0).status == Status.CONVERGED


def test_the_accurate_product_keeps_digits_that_cancel():
    rng = np.random.default_rng(0)
    A, x = (1e3 + rng.normal(size=(50, 40))).astype(np.float32), rng.normal(size=40)
    x = (x - x.mean()).astype(np.float32)
    np.testing.assert_allclose(jax.jit(accurate_dot)(A, x), A.astype(float) @ x, atol=5e-6)


@pytest.mark.parametrize("dither", [0, 1])
def test_noisy_bits_are_proved_to_contradict_each_other(dither):
    system = case(400, 6, 1, noise=1.0, dither=dither).system
    assert jorka.solve(FAST, system, KEY).status == Status.INFEASIBLE


@pytest.mark.parametrize("solver", [FAST, jorka.kaczmarz(jorka.rules.cyclic())])
@pytest.mark.parametrize("size", [1e9, 1e15])
def test_a_huge_row_is_no_divergence(solver, size):
    solution = jorka.solve(solver, jorka.equations([[size, -size], [1, 0]], [0, 1]), KEY)
    assert solution.status != Status.DIVERGED
    np.testing.assert_allclose(solution.x, [1, 1], atol=1e-3)


def test_a_subnormal_curvature_has_no_infinite_reciprocal():
    found = jax.jit(reciprocal)(np.float32([0, 1e-40, -1e-40, 2e-38]))
    np.testing.assert_allclose(found, [0, 0, 0, 5e37], rtol=1e-6)
