"""Compositions of the three wrappers, and variants that users write."""

import itertools

import jax.numpy as jnp
import numpy as np
import pytest

import jorka
from jorka import Status, projections
from tests.cases import KEY, case, error_db, scan_steps, sparse_vector

RNG = np.random.default_rng(0)
# Its columns have a mean, and are in other units.
A = RNG.random((80, 20)) * np.geomspace(0.3, 3, 20)
X = np.maximum(RNG.normal(size=20), 0)
SYSTEM, POSITIVE = jorka.equations(A, A @ X), projections.box(0.0, np.inf)
WRAPPERS = {
    "preconditioned": jorka.preconditioned,
    "projected": lambda solver: jorka.projected(solver, POSITIVE),
    "averaged": lambda solver: jorka.averaged(solver, 3000),
}


@pytest.mark.parametrize("inner", [jorka.skm(10), jorka.conjugate_cimmino()], ids=repr)
@pytest.mark.parametrize("order", list(itertools.permutations(WRAPPERS)), ids="-".join)
def test_wrappers_compose_in_any_order(inner, order):
    for name in order:
        inner = WRAPPERS[name](inner)
    solution = jorka.solve(inner, SYSTEM, KEY)
    assert solution.status == Status.CONVERGED
    assert solution.x.min() >= 0
    assert error_db(solution.x, X) < -50


@pytest.mark.parametrize("projection", [POSITIVE, projections.l1_ball(X.sum())])
def test_a_preconditioned_solver_finds_what_only_the_set_pins_down(projection):
    x = np.where(np.arange(20) % 7, 0, X.sum() / 3)
    wide = np.random.default_rng(1).normal(size=(14, 20)) + 0.5
    solver = jorka.projected(jorka.prskm(5), projection)
    solution = jorka.solve(solver, jorka.equations(wide, wide @ x), KEY)
    assert solution.status == Status.CONVERGED
    assert error_db(solution.x, x) < -40


def test_a_projected_mean_is_in_the_set_and_keeps_the_pace():
    solver = jorka.ht_orka(3, solver=jorka.averaged(jorka.skm(20), 500))
    data = case(200, 40, 4, x=np.sign(sparse_vector(40, 3)))
    x = jorka.solve(solver, data.system, KEY).x
    assert np.count_nonzero(x) == 3
    assert data.error_db(x) < -25


@pytest.mark.parametrize("sketch_size", [None, 60])
def test_more_steps_keep_a_least_squares_point_of_deficient_rank(sketch_size):
    solver = jorka.preconditioned(jorka.conjugate_cimmino(normalize=False), sketch_size)
    for seed in range(6):
        rng = np.random.default_rng(seed)
        B, b = rng.normal(size=(60, 8)) @ rng.normal(size=(8, 20)), rng.normal(size=60)
        least = np.linalg.lstsq(B, b, rcond=1e-10)[0]
        x = jorka.solve(solver, jorka.equations(B, b), KEY, tol=None, max_steps=2000).x
        assert np.linalg.norm(x) < 2 * np.linalg.norm(least)
        np.testing.assert_allclose(B @ x, B @ least, atol=1e-4)


def test_a_mean_takes_in_terms_below_its_last_digit():
    solver, system = jorka.averaged(jorka.rka(), 0), jorka.equations([[1.0]], 1.0)
    state = solver.init(system, KEY)
    # As after 2**26 steps at 1, where float32 cannot add 1 to the total.
    state = state.replace(total=state.total + 2.0**26, count=jnp.int32(2**26))
    for _ in range(64):
        state, _ = solver.step(state, KEY)
    assert state.total[0] == 2**26 + 64


class Plain(jorka.RowSolver):
    def update(self, state, constraint):
        info = constraint.sequence, constraint.row, constraint.residual(state.iterate)
        return state.replace(iterate=state.iterate + constraint.move(state.iterate)), info


def test_a_users_variant_gets_the_constraints_of_rka(strict):
    data = case()
    for where in None, np.arange(60) % 3 > 0:
        system = jorka.one_bit(*data.data, where=where)
        (mine, seen), (known, info) = (scan_steps(s, system, 200) for s in (Plain(), jorka.rka()))
        np.testing.assert_allclose(np.array(seen), np.array(info), atol=1e-5)
        np.testing.assert_allclose(mine.x, known.x, atol=1e-5)
    assert (
        jorka.solve(WRAPPERS["projected"](jorka.preconditioned(Plain())), SYSTEM, KEY).status == 0
    )
