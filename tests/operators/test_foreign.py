"""Other libraries' operators, against their own matrices."""

import types

import jax
import jax.numpy as jnp
import lineax
import numpy as np
import pylops
import pytest
from scipy.sparse.linalg import LinearOperator, aslinearoperator

import jorka
from jorka import operators
from jorka.operators._convert import is_stored
from tests.backend import x64_enabled
from tests.cases import KEY, case

DATA = case(60, 6, 8)
M, C = DATA.A.astype(float), DATA.A * np.exp(1j * np.arange(6))


def by_products(matrix):
    return LinearOperator(matrix.shape, matrix.dot, matrix.conj().T.dot, dtype=matrix.dtype)


def by_lineax(matrix):
    halves = [jax.ShapeDtypeStruct((3,), jnp.float32)] * 2
    return lineax.FunctionLinearOperator(lambda x: matrix @ jnp.concatenate(x), halves)


class Callable:
    """As SCICO's are."""

    input_shape, input_dtype = (2, 3), np.float32

    def __call__(self, x):
        return jnp.asarray(M) @ x.ravel()


FOREIGN = {
    "scipy": (by_products(M), M),
    "scipy, complex and wide": (by_products(C.T), C.T),
    "pylops": (pylops.Diagonal(np.arange(60.0)) @ pylops.MatrixMult(M), np.arange(60)[:, None] * M),
    "pylops, real FFT": (
        pylops.signalprocessing.FFT(7, real=True),
        np.fft.rfft(np.eye(7), axis=0, norm="ortho") * np.sqrt([[1], [2], [2], [2]]),
    ),
    "lineax": (by_lineax(jnp.asarray(M)), M),
    "callable": (Callable(), M),
    "in JAX": (types.SimpleNamespace(shape=M.shape, matvec=jnp.asarray(M).dot), M),
    "in NumPy": (types.SimpleNamespace(shape=M.shape, matvec=M.dot, rmatvec=M.T.dot), M),
}


@pytest.mark.parametrize("name", FOREIGN)
def test_products_and_derivatives_are_the_matrixs(name):
    A, matrix = operators.as_operator(FOREIGN[name][0]), FOREIGN[name][1]
    x = jnp.ones(matrix.shape[1], A.dtype)
    for found, wanted in (
        (jax.jit(lambda A: A.to_dense())(A), matrix),
        (jax.vmap(A.rmatvec)(jnp.eye(len(matrix), dtype=A.dtype)), matrix.conj()),
        (A.row_norms(), np.linalg.norm(matrix, axis=1)),
        (jax.jvp(A.matvec, (x,), (2 * x,))[1], 2 * matrix.sum(1)),
        (jax.grad(lambda x: A.matvec(x).real.sum())(x), matrix.sum(0)),
    ):
        np.testing.assert_allclose(found, wanted, rtol=1e-4, atol=1e-4)
    assert ("callback" in str(jax.make_jaxpr(A.matvec)(x))) == name.startswith(
        ("scipy", "pylops", "in NumPy")
    )


@pytest.mark.parametrize("name", ["scipy", "lineax"])
def test_they_serve_as_a(name):
    def both(A):
        system = jorka.one_bit(A, DATA.signs, DATA.thresholds)
        estimate = jorka.recover_system(system, noise="measurement", method="matrix_free")
        return estimate.x, jorka.solve(jorka.rka(), system, KEY, max_steps=64).x

    np.testing.assert_allclose(both(FOREIGN[name][0]), both(M), atol=0.02)


def test_a_lineax_operator_may_be_traced():
    def total(gain):
        return (operators.as_operator(gain * by_lineax(jnp.asarray(M))) @ jnp.ones(6)).sum()

    assert jax.jit(jax.grad(total))(2.0) == pytest.approx(M.sum(), rel=1e-4)


def test_a_wrapped_matrix_is_taken_out():
    for A in aslinearoperator(M), pylops.MatrixMult(M), lineax.MatrixLinearOperator(jnp.array(M)):
        assert is_stored(operators.as_operator(A))
    assert operators.as_operator(pylops.MatrixMult(M, otherdims=(2,))).shape == (120, 12)


def test_a_missing_or_wrong_adjoint_is_named():
    with pytest.raises(TypeError, match="C has no adjoint"):
        jorka.equations(LinearOperator(M.shape, M.dot), 0.0)
    with pytest.raises(ValueError, match="not the adjoint"):
        operators.as_operator(LinearOperator(C.shape, C.dot, C.T.dot, dtype=complex))


@pytest.mark.parametrize(
    "A",
    [
        pylops.Conj(6, dtype=complex),
        pylops.Real(60, dtype=complex) @ pylops.MatrixMult(C, dtype=complex),
        pylops.MatrixMult(C, dtype=complex) @ pylops.Imag(6, dtype=complex),
        pylops.signalprocessing.FFT(6, real=True).H,
        LinearOperator((6, 6), np.conj, np.conj, dtype=complex),
    ],
)
def test_an_operator_that_is_linear_only_over_the_reals_is_refused_by_name(A):
    with pytest.raises(ValueError, match=f"{type(A).__name__}, is linear only over the reals"):
        operators.as_operator(A)


def test_a_real_fft_has_a_real_signal():
    A = pylops.Restriction(4, [3, 2, 1, 0], dtype=complex) @ pylops.signalprocessing.FFT(
        6, real=True
    )
    for B in (
        A,
        operators.compose(A, 2 * np.eye(6)),
        operators.compose(1j * np.eye(4), A),
        operators.stack([A, A]),
    ):
        found = jorka.solve(jorka.conjugate_cimmino(), jorka.equations(B, B @ DATA.x), KEY)
        assert found.x.dtype == np.float32
        np.testing.assert_allclose(found.x, DATA.x, atol=1e-3)


def in_place(x):
    y = x.copy()
    y[1:] -= x[:-1]
    return y


def by_kind(x):
    return np.diff(x, prepend=0) if isinstance(x, np.ndarray) else x


@pytest.mark.parametrize("matvec", [in_place, by_kind])
def test_the_product_is_the_one_for_numpys_arrays(matvec):
    A = types.SimpleNamespace(shape=(3, 3), matvec=matvec, rmatvec=lambda y: matvec(y[::-1])[::-1])
    np.testing.assert_allclose(operators.as_operator(A) @ [1.0, 3.0, 6.0], [1, 2, 3])


@pytest.mark.parametrize("gain", [1 + 1e-9, 1j + 1e-9])
def test_a_callback_keeps_double_precision_in_the_x64_context(gain):
    # So large that JAX runs the callback on another thread.
    with x64_enabled():
        system = jorka.equations(by_products(gain * np.eye(300)), np.full(300, gain))
        found = jorka.solve(jorka.conjugate_cimmino(), system, KEY, tol=1e-12)
        np.testing.assert_allclose(found.x, 1, rtol=1e-11)


def test_operators_from_real_to_complex_values_are_not_confused():
    for matrix in C, 2 * C:
        A = lineax.FunctionLinearOperator(
            lambda x, M=matrix: M @ (x + 0j), jax.ShapeDtypeStruct((6,), "f")
        )
        found = operators.as_operator(A).row_norms()
        np.testing.assert_allclose(found, np.linalg.norm(matrix, axis=1), rtol=1e-4)


@pytest.mark.filterwarnings("ignore:.*numpy backend")
def test_a_real_transform_may_be_wrapped_for_jax():
    fft, x = pylops.signalprocessing.FFT(6, real=True, dtype="float32"), np.arange(6.0) ** 2
    found = operators.as_operator(pylops.JaxOperator(fft)) @ x
    np.testing.assert_allclose(found, fft @ x, atol=1e-4)
