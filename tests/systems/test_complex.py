import numpy as np
import pytest

import jorka
from jorka import Status, operators
from tests.cases import KEY, error_db

RNG = np.random.default_rng(0)
A, X = (RNG.normal(size=(*shape, 2)).view(complex)[..., 0] for shape in ((100, 12), (12,)))


def bits_of(y):
    return jorka.sample(KEY, y, jorka.problems.range_dither(y), sequences=16)


def test_each_channel_is_compared_apart():
    signs, thresholds = bits_of(A @ X)
    for part in (np.real, np.imag):
        np.testing.assert_array_equal(part(signs), np.where(part(A @ X) >= part(thresholds), 1, -1))


@pytest.mark.parametrize(
    ("matrix", "x", "real_signal"), [(A, X, False), (A, X.real, True), (A.real, X, False)]
)
def test_it_is_the_real_problem_of_twice_the_size(matrix, x, real_signal):
    bits = bits_of(matrix @ x)
    real_matrix = np.block([[matrix.real, -matrix.imag], [matrix.imag, matrix.real]])[
        :, : 12 if real_signal else 24
    ]
    expected = jorka.recover(real_matrix, *(np.hstack([part.real, part.imag]) for part in bits)).x
    found = jorka.recover(matrix, *bits, real_signal=real_signal).x
    assert np.iscomplexobj(found) != real_signal
    np.testing.assert_allclose(
        found if real_signal else np.r_[found.real, found.imag], expected, atol=1e-4
    )
    system = jorka.one_bit(
        operators.compose(matrix, operators.identity(12)), *bits, real_signal=real_signal
    )
    np.testing.assert_allclose(system.A.rows(np.arange(200)), real_matrix, atol=1e-5)
    np.testing.assert_allclose(
        system.A.rmatvec(system.row_norms),
        real_matrix.T @ np.linalg.norm(real_matrix, axis=1),
        atol=1e-3,
    )


SPARSE, LOW_RANK = np.where(np.arange(12) < 2, X, 0), np.outer(X[:3], X[3:7]).ravel()


@pytest.mark.parametrize(
    ("solver", "x"),
    [
        (jorka.conjugate_cimmino(), X),
        (jorka.prskm(50), X),
        (jorka.ht_orka(2), SPARSE),
        (jorka.factored_orka((3, 4), 1), LOW_RANK),
    ],
)
def test_solvers_return_a_complex_signal(solver, x, strict):
    bits = bits_of(A @ x)
    solution = jorka.solve(solver, jorka.one_bit(A, *bits), KEY)
    assert solution.status == Status.CONVERGED
    assert error_db(solution.x, x) < -22
    assert jorka.metrics.consistency(A, solution.x, *bits) > 0.99


@pytest.mark.parametrize(
    ("x", "structure"), [(SPARSE, {"sparsity": 2}), (LOW_RANK, {"rank": 1, "shape": (3, 4)})]
)
def test_complex_structure_pays(x, structure):
    bits = bits_of(A @ x)
    assert (
        error_db(jorka.recover(A, *bits, **structure).x, x)
        < error_db(jorka.recover(A, *bits).x, x) - 1
    )


def test_a_real_signal_from_fourier_samples():
    sensor, x = operators.subsampled_fourier(2048, sign_key=KEY), RNG.normal(size=2048)
    assert error_db(jorka.recover(sensor, *bits_of(sensor @ x), real_signal=True).x, x) < -15


def test_complex_equations_and_feedback():
    y = (A @ X).astype(np.complex64)
    assert error_db(jorka.solve(jorka.conjugate_cimmino(), jorka.equations(A, y), KEY).x, X) < -70

    def comparator(key, thresholds):
        return (y.real >= thresholds.real) + 1j * (y.imag >= thresholds.imag)

    adapted = jorka.adaptive.feedback(
        A, comparator, bits_of(y).thresholds[0], KEY, rounds=5, noise="measurement"
    )
    assert error_db(adapted.x, X) < -55
