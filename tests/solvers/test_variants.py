"""Row rules and least-squares variants, beside NumPy loops and ``lstsq``."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import sparse, stats

import jorka
from jorka import Status, rules
from tests.cases import KEY, case, error_db, first_steps, scan_steps

RNG = np.random.default_rng(0)
A = (RNG.normal(size=(30, 5)) * RNG.uniform(0.3, 3, (30, 1))).astype(np.float32)
B = (A @ RNG.normal(size=5) + RNG.normal(size=30)).astype(np.float32)
SYSTEM, NORMS = jorka.equations(A, B), np.linalg.norm(A, axis=1)
LEAST_SQUARES = np.linalg.lstsq(A, B)[0]


def projected(x, row):
    return x + (B[row] - A[row] @ x) / NORMS[row] ** 2 * A[row]


def distances(x):
    return np.abs(B - A @ x) / NORMS


def rows_of(rule, steps, system=SYSTEM):
    _, info = scan_steps(jorka.kaczmarz(rule), system, steps)
    return np.asarray(info.sequence) * len(system.lower) + np.asarray(info.row)


def test_cyclic_and_shuffled_visit_every_constraint_once_a_sweep():
    system = case(7, 2, 3).system
    np.testing.assert_array_equal(rows_of(rules.cyclic(), 42, system), np.arange(42) % 21)
    sweeps = rows_of(rules.shuffled(), 21 * 420, system).reshape(-1, 21)
    assert (np.sort(sweeps) == np.arange(21)).all()
    for counted in sweeps[:, 0], (sweeps[:, 1] - sweeps[:, 0]) % 21 - 1:
        assert stats.chisquare(np.bincount(counted)).pvalue > 1e-3


def test_uniform_and_weighted_draw_as_stated():
    weights = np.arange(30.0) % 4
    assert stats.chisquare(np.bincount(rows_of(rules.uniform(), 6000))).pvalue > 1e-3
    counts = np.bincount(rows_of(rules.weighted(weights), 6000), minlength=30)
    assert not counts[weights == 0].any()
    assert (
        stats.chisquare(counts[weights > 0], 6000 * weights[weights > 0] / weights.sum()).pvalue
        > 1e-3
    )


def test_many_rows_are_drawn_by_their_norms():
    sizes = np.tile([0.0, 1.0, 0.0, 0.0, 3.0], 4000) * np.repeat([1, 0, 2, 1], 5000)
    system = jorka.equations(sizes[:, None], 0.0)
    rows = np.asarray(first_steps(jorka.rka(), system, 20_000).row)
    assert sizes[rows].all()
    shares = np.bincount(np.arange(20_000) // 500, sizes**2)
    counts = np.bincount(rows // 500)[shares > 0]
    assert stats.chisquare(counts, 20_000 * shares[shares > 0] / shares.sum()).pvalue > 1e-3


def test_farthest_and_lookahead_match_brute_force():
    x = np.zeros(5)
    for row in rows_of(rules.farthest(), 8):
        assert row == distances(x).argmax()
        x = projected(x, row)
    x = np.zeros(5)
    for first, second in rows_of(rules.lookahead(), 8).reshape(-1, 2):
        moves = [distances(x)[i] ** 2 + distances(projected(x, i)) ** 2 for i in range(30)]
        assert (first, second) == np.unravel_index(np.argmax(moves), (30, 30))
        x = projected(projected(x, first), second)


def test_greedy_draws_from_bai_and_wus_set():
    solver, squares = jorka.kaczmarz(rules.greedy(0.1)), B.astype(float) ** 2
    rows = first_steps(solver, SYSTEM, 100_000).row
    level = 0.1 * (squares / NORMS**2).max() + 0.9 * squares.sum() / (NORMS**2).sum()
    chosen, counts = squares / NORMS**2 >= level, np.bincount(rows, minlength=30)
    assert 2 < chosen.sum() < 20 and not counts[~chosen].any()
    assert (
        stats.chisquare(counts[chosen], 100_000 * squares[chosen] / squares[chosen].sum()).pvalue
        > 1e-3
    )


@pytest.mark.parametrize(
    "rule",
    [rules.farthest(), rules.greedy(), rules.lookahead()],
    ids=["farthest", "greedy", "lookahead"],
)
def test_rules_find_a_rows_worst_bit(rule):
    assert (
        jorka.solve(jorka.kaczmarz(rule), case().system, KEY, max_steps=1024).status
        == Status.CONVERGED
    )


def test_a_blind_rule_has_the_iterates_of_the_plain_one():
    def rule(state, key):
        return jax.random.randint(key, (), 0, 9) + state.count

    found = [
        jorka.solve(jorka.kaczmarz(r), SYSTEM, KEY, max_steps=40).x
        for r in (rule, rules.blind(rule))
    ]
    np.testing.assert_allclose(*found, atol=1e-6)
    with pytest.raises(TypeError, match="reads the estimate"):
        jorka.solve(jorka.kaczmarz(rules.blind(lambda state, key: state.x.argmax())), SYSTEM, KEY)


def test_averaged_is_the_mean_after_the_burn_in():
    iterates = jorka.solve(jorka.rka(), SYSTEM, KEY, max_steps=30, tol=None, record=True).history
    means = jorka.solve(
        jorka.averaged(jorka.rka(), 10), SYSTEM, KEY, max_steps=30, tol=None, record=True
    ).history
    wanted = np.r_[iterates[:10], np.cumsum(iterates[10:], 0) / np.arange(1, 21)[:, None]]
    np.testing.assert_allclose(means, wanted, atol=1e-5)


def test_extended_kaczmarz_is_zouzias_and_freris_loop():
    solver = jorka.extended_kaczmarz()
    draws = jax.jit(jax.vmap(lambda key: solver.draw(solver.init(SYSTEM, KEY), key, 0)))
    (rows, _), (columns, _) = jax.device_get(draws(jax.random.split(KEY, 40)))
    x, z = np.zeros(5), B.astype(float)
    for row, column in zip(rows.row, A.T[np.asarray(columns.row)], strict=True):
        z -= column @ z / (column @ column) * column
        x += (B[row] - z[row] - A[row] @ x) / NORMS[row] ** 2 * A[row]
    np.testing.assert_allclose(scan_steps(solver, SYSTEM, 40)[0].x, x, atol=1e-5)


@pytest.mark.parametrize(
    ("solver", "decibels"),
    [
        (jorka.averaged(jorka.rka(), 1000), -35),
        (jorka.extended_kaczmarz(), -100),
        (jorka.conjugate_cimmino(normalize=False), -80),
        (jorka.preconditioned(jorka.conjugate_cimmino(normalize=False)), -80),
    ],
    ids=["averaged", "extended", "cimmino", "preconditioned"],
)
def test_noisy_equations_reach_least_squares(solver, decibels):
    for stored in A, sparse.csr_array(A):
        solution = jorka.solve(solver, jorka.equations(stored, B), KEY, max_steps=102_400)
        assert error_db(solution.x, LEAST_SQUARES) < decibels
        assert solution.status != Status.CONVERGED


class Sketched(jorka.SplitSolver):
    def draw(self, state, key, count):
        return jax.random.normal(key, state.system.lower.shape)

    def update(self, state, weights):
        normal = state.system.A.rmatvec(weights)
        step = weights @ state.system.residual(state.x) / (normal @ normal)
        return state.replace(iterate=state.iterate + step * normal), None


class Released(jorka.Solver):
    """Its helpers have the names of a split solver's methods."""

    def draw(self, key):
        return Sketched().draw(jorka.State(SYSTEM, None, None), key, 0)

    def update(self, state, weights):
        return Sketched().update(state, weights)[0].replace(count=state.count + 1)

    def step(self, state, key):
        return self.update(state, self.draw(key)), None


def test_a_users_solver_is_the_same_split_or_whole():
    wanted, _ = scan_steps(Sketched(), SYSTEM, 24)
    assert wanted.count == 24
    for solver in Sketched(), Released():
        np.testing.assert_allclose(
            jorka.solve(solver, SYSTEM, KEY, max_steps=24).x, wanted.x, atol=1e-4
        )


def test_bad_input_is_refused_or_gets_a_status():
    bits = case().system
    for call, name in (
        (lambda: jorka.extended_kaczmarz().init(bits, KEY), "system must be equations"),
        (lambda: jorka.solve(jorka.kaczmarz(rules.weighted([1.0])), SYSTEM, KEY), "weights"),
        (lambda: rules.weighted([0.0, 0.0]), "weights"),
        (lambda: rules.greedy(2.0), "theta"),
        (lambda: jorka.kaczmarz(rules.cyclic), "with its call"),
        (lambda: jorka.averaged(jorka.rka(), -1), "burn_in"),
    ):
        with pytest.raises((ValueError, TypeError), match=name):
            call()
    assert jorka.solve(jorka.extended_kaczmarz(), bits, KEY).status == Status.INVALID_INPUT
    weighted = jax.jit(lambda w: jorka.solve(jorka.kaczmarz(rules.weighted(w)), SYSTEM, KEY).status)
    assert weighted(-jnp.ones(30)) == Status.INVALID_INPUT
