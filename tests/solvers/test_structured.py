import itertools

import jax
import numpy as np
import pytest
from scipy.optimize import linprog

import jorka
from jorka import Status, projections
from tests.cases import (
    KEY,
    case,
    first_state,
    first_steps,
    low_rank_matrix,
    mean_db,
    scan_steps,
    sparse_vector,
)

# Entries of one size: hard thresholding can miss a faint one, as the manual says.
SPARSE = case(200, 40, 4, x=np.sign(sparse_vector(40, 3)))
LOW_RANK = case(200, 40, 4, x=low_rank_matrix((5, 8), 1))
INNER = {"rka": jorka.rka(), "skm": jorka.skm(20), "prskm": jorka.prskm(20), "default": None}


def run(solver, data, scale=1.0):
    system = jorka.one_bit(data.A, data.signs, data.thresholds * scale)
    return np.array(jorka.solve(solver, system, KEY, max_steps=25_600).x, float) / scale


def chosen_rows(data, info):
    for sequence, row in zip(*np.array([info.sequence, info.row]), strict=True):
        sign = data.signs[sequence, row]
        yield sign * data.A[row].astype(float), sign * data.thresholds[sequence, row]


def hard(x):
    return np.where(np.abs(x) >= np.sort(np.abs(x))[-3], x, 0)


def rank_one(x):
    left, values, right = np.linalg.svd(x.reshape(5, 8))
    return values[0] * np.outer(left[:, 0], right[0]).ravel()


@pytest.mark.parametrize(
    ("solver", "project"),
    [
        (jorka.ht_orka(3, solver=jorka.rka(), every=1), hard),
        (jorka.st_orka(1e-3, solver=jorka.rka()), lambda x: x - np.clip(x, -1e-3, 1e-3)),
        (jorka.svp_orka((5, 8), 1, solver=jorka.rka(), every=1), rank_one),
    ],
)
def test_the_printed_updates(solver, project):
    state, info = scan_steps(solver, SPARSE.system, 200)
    x = np.zeros(40)
    for row, bound in chosen_rows(SPARSE, info):
        x = project(x + max(bound - row @ x, 0) / (row @ row) * row)
    np.testing.assert_allclose(state.x, x, atol=1e-4)


def test_factored_orka_alternates_kaczmarz_steps_on_the_factors():
    solver = jorka.factored_orka((5, 8), 1, solver=jorka.rka())
    L, W = (
        np.array(factor, float)[:, 0] for factor in first_state(solver, LOW_RANK.system).factors
    )
    state, infos = scan_steps(solver, LOW_RANK.system, 100)
    for (a, b), (c, e) in zip(*(chosen_rows(LOW_RANK, info) for info in infos), strict=True):
        row = L @ a.reshape(5, 8)
        W = W + max(b - row @ W, 0) / (row @ row) * row
        row = c.reshape(5, 8) @ W
        L = L + max(e - row @ L, 0) / (row @ row) * row
    np.testing.assert_allclose(state.x, np.outer(L, W).ravel(), atol=1e-4)
    left, right = map(np.asarray, state.factors)
    np.testing.assert_allclose(left.T @ left, right.T @ right, rtol=1e-4)
    np.testing.assert_allclose((left @ right.T).ravel(), state.x, atol=1e-5)


@pytest.mark.parametrize("inner", INNER)
@pytest.mark.parametrize("kind", ["ht", "svp", "factored"])
def test_structure_pays_over_every_inner_solver_at_any_scale(kind, inner, strict):
    data = SPARSE if kind == "ht" else LOW_RANK
    arguments = (3,) if kind == "ht" else ((5, 8), 1)
    solver = getattr(jorka, f"{kind}_orka")(*arguments, solver=INNER[inner])
    plain = data.error_db(run(jorka.block_skm(), data))
    for scale in (1.0, 1e-20, 1e20):
        x = run(solver, data, scale)
        assert data.error_db(x) < plain - 3
    np.testing.assert_allclose(hard(x) if kind == "ht" else rank_one(x), x, atol=1e-5)


def test_the_default_soft_threshold_helps_and_vanishes():
    plain = SPARSE.error_db(run(jorka.block_skm(), SPARSE))
    for scale in (1.0, 1e-20, 1e20):
        assert SPARSE.error_db(run(jorka.st_orka(), SPARSE, scale)) < plain - 3
    dense = case(200, 40, 4)
    assert dense.violation(run(jorka.st_orka(), dense)) < 1e-2


def test_projecting_now_and_then_gives_the_iterates_of_step():
    solver = jorka.svp_orka((5, 8), 1, solver=jorka.rka())
    state, _ = scan_steps(solver, LOW_RANK.system, 205)
    assert state.every == 10
    np.testing.assert_allclose(
        jorka.solve(solver, LOW_RANK.system, KEY, max_steps=205, tol=None).x, state.x, atol=1e-5
    )
    np.testing.assert_allclose(rank_one(np.array(state.x)), state.x, atol=1e-5)


def test_a_projection_sees_user_coordinates_whichever_wrapper_is_outside():
    floor = projections.box(0.0, np.inf)
    inside = jorka.projected(jorka.preconditioned(jorka.conjugate_cimmino()), floor)
    outside = jorka.preconditioned(jorka.projected(jorka.conjugate_cimmino(), floor))
    assert jax.tree.structure(inside) == jax.tree.structure(outside)
    data = case(200, 40, 4, x=np.abs(SPARSE.x))
    solution = jorka.solve(outside, data.system, KEY)
    assert (solution.status, solution.x.min()) == (Status.CONVERGED, 0)


def test_ditherless_recovery_stays_on_the_sphere():
    signals = [sparse_vector(40, 3, i) for i in range(8)]
    cases = [
        case(200, 40, 4, x=x / np.linalg.norm(x), seed=i, dither=0) for i, x in enumerate(signals)
    ]
    estimates = [run(jorka.ht_orka(3), data) for data in cases]
    np.testing.assert_allclose(np.linalg.norm(estimates, axis=1), 1, atol=1e-5)
    for data, x in zip(cases, estimates, strict=True):
        assert data.violation(x) < 0.05
    missed = [data for data, x in zip(cases, estimates, strict=True) if data.error_db(x) > -20]
    assert len(missed) <= 1
    for data in missed:
        # No solver can be sure of -20 dB where a worse sparse point agrees with every bit.
        assert data.error_db(estimates[[c is data for c in cases].index(True)]) < worst_rival(data)


def worst_rival(data):
    """The largest error of a consistent point that trades the faintest entry for another."""
    signed, errors = data.signs[0][:, None] * data.A, []
    for other, side in itertools.product(np.flatnonzero(data.x == 0), (-1, 1)):
        support = [other, *np.argsort(np.abs(data.x))[-2:]]
        bounds = [(None, None), (None, None), (data.x[support[2]],) * 2]
        found = linprog([side, 0, 0], -signed[:, support], np.zeros(len(signed)), bounds=bounds)
        if found.success:
            rival = np.bincount(support, found.x, len(data.x))
            errors.append(data.error_db(rival / np.linalg.norm(rival)))
    return max(errors)


def test_the_lower_quantile_resists_impulses():
    cases = [case(1000, 20, 10, seed=i, impulses=0.05) for i in range(4)]
    plain, guarded = (
        mean_db([c.error_db(jorka.solve(solver, c.system, KEY).x) for c in cases])
        for solver in (jorka.rka(), jorka.quantile_orka())
    )
    assert guarded < plain - 15


@pytest.mark.parametrize("side", ["lower", "upper"])
def test_each_side_steps_only_beyond_its_quantile(side):
    data, solver = case(), jorka.quantile_orka(0.6, side, sample_size=1)
    found = first_steps(solver, data.system, 500, lambda state, info: (state.memory, info))
    levels, info = jax.device_get(found)
    margins = data.signs * data.thresholds
    level = np.quantile(
        margins[margins > 0] if side == "lower" else np.abs(margins), 0.6, method="inverted_cdf"
    )
    np.testing.assert_allclose(levels, level, rtol=0.005)
    drawn = margins[info.sequence, info.row]
    trusted = drawn <= levels if side == "lower" else drawn >= levels
    np.testing.assert_array_equal(info.residual != 0, trusted & (drawn > 0))


def test_a_traced_impossible_quantile_gets_a_status():
    solve = jax.vmap(
        lambda q: jorka.solve(jorka.quantile_orka(q), case().system, KEY, max_steps=8).status
    )
    np.testing.assert_array_equal(
        solve(np.array([0.3, 1.5])), [Status.MAX_STEPS, Status.INVALID_INPUT]
    )


@pytest.mark.parametrize(
    ("build", "named"),
    [
        (lambda: jorka.ht_orka(0), "sparsity"),
        (lambda: jorka.ht_orka(41), "sparsity"),
        (lambda: jorka.ht_orka(3, every=0), "every"),
        (lambda: jorka.st_orka(-1), "threshold"),
        (lambda: jorka.svp_orka((5, 8), 6), "rank"),
        (lambda: jorka.svp_orka((5, 5), 1), "shape"),
        (lambda: jorka.svp_orka(40, 1), "shape"),
        (lambda: jorka.factored_orka((5, 8), 0), "rank"),
        (lambda: jorka.factored_orka((4, 8), 1), "shape"),
        (lambda: jorka.quantile_orka(1.0), "quantile"),
        (lambda: jorka.quantile_orka(side="both"), "side"),
        (lambda: jorka.projected(jorka.rka(), None), "projection"),
        (lambda: jorka.projected(jorka.rka(), lambda x: x[1:]), "projection"),
    ],
)
def test_impossible_options_are_named(build, named):
    with pytest.raises((ValueError, TypeError), match=f"^{named}"):
        build().init(SPARSE.system, KEY)


@pytest.mark.parametrize(("noise", "dither"), [(0, 0), (0.1, 0), (0.1, 1)])
def test_the_default_is_closer_than_biht(noise, dither):
    signals = [x / np.linalg.norm(x) for x in (sparse_vector(128, 12, i) for i in range(24))]
    cases = [
        case(800, 128, 1, x=x, seed=i, noise=noise, dither=dither) for i, x in enumerate(signals)
    ]
    peer = (jorka.baselines.dithered_biht if dither else jorka.baselines.nbiht)(12)
    ours, theirs = (
        mean_db([c.error_db(jorka.solve(solver, c.system, KEY, max_steps=300).x) for c in cases])
        for solver in (jorka.ht_orka(12), peer)
    )
    assert ours < theirs - 1.5


def test_the_margin_brings_a_matrix_closer():
    cases = [case(600, 120, 1, x=low_rank_matrix((10, 12), 1, i), seed=i) for i in range(8)]
    solutions = [jorka.solve(jorka.svp_orka((10, 12), 1), c.system, KEY) for c in cases]
    assert all(solution.status == Status.CONVERGED for solution in solutions)
    printed = [c.error_db(run(jorka.svp_orka((10, 12), 1, every=1), c)) for c in cases]
    aimed = [c.error_db(solution.x) for c, solution in zip(cases, solutions, strict=True)]
    assert mean_db(aimed) < mean_db(printed) - 2


def test_the_columns_units_do_not_choose_the_support():
    units = np.geomspace(1, 30, 40)
    data = case(A=SPARSE.A * units, x=SPARSE.x / units, m=4)
    np.testing.assert_array_equal(run(jorka.ht_orka(3), data) != 0, SPARSE.x != 0)


@pytest.mark.parametrize("share", [0.05, 0.35])
def test_the_default_quantile_solves_equations_with_gross_errors(share):
    data = case(600, 50)
    b = data.A @ data.x + 50 * (np.arange(600) < 600 * share)
    assert (
        data.error_db(jorka.solve(jorka.quantile_orka(), jorka.equations(data.A, b), KEY).x) < -60
    )
