"""Derivatives of ``solve(..., tol=None)`` in float32, against closed forms and differences."""

import jax
import numpy as np
import pytest

import jorka
from jorka import projections
from tests.cases import KEY, case, low_rank_matrix

FAST = jorka.conjugate_cimmino()
RNG = np.random.default_rng(0)
A, dA = RNG.normal(size=(2, 24, 6))
NOISE, dB = RNG.normal(size=(2, 24))
X, dX = RNG.normal(size=(2, 6))
CONVEX = {
    "rka": (jorka.rka(), 1000),
    "skm": (jorka.skm(6), 500),
    "kaczmarz": (jorka.kaczmarz(lambda state, key: state.count), 1000),
    "prskm": (jorka.prskm(6), 500),
    "sketched": (jorka.prskm(6, 24), 500),
    "block_skm": (jorka.block_skm(3), 500),
    "quantile_orka": (jorka.quantile_orka(0.7, sample_size=6), 1000),
    "conjugate_cimmino": (FAST, 500),
    "preconditioned": (jorka.preconditioned(FAST), 500),
    "projected": (jorka.projected(FAST, projections.box(-1e20, 1e20)), 500),
    "st_orka": (jorka.st_orka(), 1000),
}


def derivatives(solver, steps, system_at):
    """The derivative of ``t -> x`` at 0, forwards and backwards, as a function of the data."""

    def run(t, *data):
        return jorka.solve(solver, system_at(t, *data), KEY, tol=None, max_steps=steps).x[:6]

    def both(*data):
        forward = jax.jvp(lambda t: run(t, *data), (0.0,), (1.0,))[1]
        return forward, jax.jacrev(run)(0.0, *data)

    return jax.jit(both)


def equations_at(t, A, dA, b, db):
    return jorka.equations(A + t * dA, b + t * db)


def assert_both(found, expected, atol=5e-3):
    for derivative in found:
        np.testing.assert_allclose(derivative, expected, atol=atol * np.abs(expected).max())


def central(function, step=1e-6):
    return (function(step) - function(-step)) / (2 * step)


@pytest.mark.parametrize("name", CONVEX)
def test_long_after_convergence_it_is_the_solutions_derivative(name):
    slopes = derivatives(*CONVEX[name], equations_at)
    for size in (1.0, 1e-12, 1e12):
        assert_both(slopes(A, dA, size * A @ X, size * (dA @ X + A @ dX)), size * dX)
    # A soft threshold has no derivative at zero.
    if name != "st_orka":
        assert_both(slopes(A, dA, 0 * NOISE, A @ dX), dX)


@pytest.mark.exhaustive
@pytest.mark.parametrize("steps", [50, 500])
@pytest.mark.parametrize("shape", [(24, 6), (4, 6), (100, 20)])
def test_the_fast_solver_has_the_derivative_of_least_squares(shape, steps):
    slopes = derivatives(FAST, steps, equations_at)
    for seed in range(8):
        rng = np.random.default_rng(seed)
        (C, dC), (b, db) = rng.normal(size=(2, *shape)), rng.normal(size=(2, shape[0]))
        b = b + C @ rng.normal(size=shape[1]) if seed else 0 * b

        def fit(t, C=C, dC=dC, b=b, db=db):
            norms = np.linalg.norm(C + t * dC, axis=1)
            return np.linalg.lstsq((C + t * dC) / norms[:, None], (b + t * db) / norms)[0]

        assert_both(slopes(C, dC, b, db), central(fit)[:6])


@pytest.mark.parametrize("solver", [jorka.prskm(3), jorka.preconditioned(FAST)])
def test_a_wide_matrix_has_the_derivative_of_its_balanced_shortest_solution(solver):
    def shortest(t):
        C = (A + t * dA)[:4]
        # Cimmino's method is preconditioned on rows of unit norm.
        rows = np.linalg.norm(C, axis=1, keepdims=True) if solver.solver is FAST else 1
        sizes = np.linalg.norm(C / rows, axis=0)
        return np.linalg.pinv(C / sizes) @ (NOISE + t * dB)[:4] / sizes

    slopes = derivatives(solver, 100, equations_at)
    assert_both(slopes(A[:4], dA[:4], NOISE[:4], dB[:4]), central(shortest))


LOW, SPARSE = low_rank_matrix((2, 3), 1), np.array([2.0, 0, 0, -3, 0, 0])
STRUCTURED = {
    "ht_orka": (jorka.ht_orka(2), SPARSE, SPARSE * dX),
    "svp_orka": (jorka.svp_orka((2, 3), 1), LOW, LOW * dX[:3]),
    "factored_orka": (jorka.factored_orka((2, 3), 1), LOW, LOW * dX[:3]),
    "too high a rank": (jorka.factored_orka((2, 3), 2), LOW, LOW * dX[:3]),
}


@pytest.mark.exhaustive
@pytest.mark.parametrize("name", STRUCTURED)
def test_structured_solvers_follow_a_change_within_their_set(name):
    solver, x, dx = STRUCTURED[name]
    slopes = derivatives(solver, 500, equations_at)
    for seed in range(6):
        C, dC = np.random.default_rng(seed).normal(size=(2, 24, 6))
        assert_both(slopes(C, dC, C @ x.ravel(), dC @ x.ravel() + C @ dx.ravel()), dx.ravel())
    assert np.isfinite(slopes(C, dC, 0 * NOISE, dB)).all()


@pytest.mark.exhaustive
@pytest.mark.parametrize("name", [*CONVEX, *list(STRUCTURED)[:3]])
def test_on_the_way_and_on_noisy_bits_it_agrees_with_differences(name, float64):
    solver = (CONVEX | STRUCTURED)[name][0]

    def path(t, data):
        A, _, signs, thresholds = data
        system = jorka.one_bit(A + t * dA.astype(A.dtype), signs, thresholds + t)
        options = {"max_steps": 400, "tol": None, "record": True, "record_every": 5}
        return jorka.solve(solver, system, KEY, **options).history[np.array([0, -1])]

    precisely = jax.jit(path)
    slopes = jax.jit(lambda *args: (jax.jacfwd(path)(*args), jax.jacrev(path)(*args)))
    for options in ({}, {"noise": 0.5}, {"jitter": 0.5}):
        data = case(A=A, **options)
        wide = data._replace(A=data.A.astype(float), thresholds=data.thresholds.astype(float))
        early, late = central(lambda t, wide=wide: precisely(t, wide), 1e-8)
        forward, backward = slopes(np.float32(0), data)
        assert forward.dtype == np.float32
        assert_both([forward[0], backward[0]], early)
        assert_both([forward[1]], backward[1])
        # Rounding sends float32 down another path of choices, unless the limit is unique.
        if name == "conjugate_cimmino":
            assert_both([forward[1]], late, 0.02)
        assert np.abs(forward[1]).max() < 30


@pytest.mark.parametrize(
    "projection",
    [
        projections.rank((4, 4), 2),
        projections.singular_value_threshold((4, 4), 0.5),
        projections.nuclear_ball((4, 4), 3.0),
        projections.bounded_eigenvalues((4, 4), 0.5, 3.0),
    ],
)
@pytest.mark.parametrize("unit", [1, 1j])
def test_spectral_projections_have_a_derivative_where_values_repeat(projection, unit, float64):
    change = dA[:4, :4] + unit * dA[4:8, :4]
    for matrix in (np.diag([2.0, 2, 0, 0]), A[:4, :4] + unit * A[4:8, :4]):
        matrix = matrix.astype(change.dtype)
        expected = central(lambda t, matrix=matrix: np.array(projection(matrix + t * change)))
        np.testing.assert_allclose(
            jax.jvp(projection, (matrix,), (change,))[1], expected, atol=1e-4
        )


def test_a_batch_of_gradients_is_each_trials_own():
    def total(b):
        return jorka.solve(
            FAST,
            jorka.equations(A / np.linalg.norm(A, axis=1)[:, None], b),
            KEY,
            tol=None,
            max_steps=60,
        ).x.sum()

    found = jax.jit(jax.vmap(jax.grad(total)))(np.array([NOISE, 0 * NOISE, 1e6 * dB]))
    expected = np.linalg.pinv(A / np.linalg.norm(A, axis=1)[:, None]).sum(0)
    np.testing.assert_allclose(found, np.tile(expected, (3, 1)), atol=2e-3)
