import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.fft
import scipy.sparse
from jax.experimental.sparse import BCOO

import jorka
from jorka import Status, operators
from tests.cases import KEY, case, error_db, low_rank_matrix

RNG = np.random.default_rng(0)
MATRIX = (RNG.normal(size=(30, 12)) * (RNG.random((30, 12)) < 0.3)).astype(np.float32)
MATRIX[4] = 0
COMPLEX = MATRIX + 1j * MATRIX[::-1]
ROWS, EYE = [7, 0, 3, 3, 11], np.eye(12)
DCT = scipy.fft.dct(EYE, norm="ortho", axis=0)
IMAGE_DCT = scipy.fft.dctn(EYE.reshape(3, 4, 12), axes=(0, 1), norm="ortho").reshape(12, 12)
FOURIER = np.fft.fft(EYE, norm="ortho")


def padded_bcoo():
    half = BCOO.fromdense(MATRIX / 2, nse=150)
    return BCOO((jnp.tile(half.data, 2), jnp.tile(half.indices, (2, 1))), shape=half.shape)


FORMS = {
    "dense": (lambda: MATRIX, MATRIX),
    "scipy": (lambda: scipy.sparse.coo_matrix(MATRIX), MATRIX),
    "complex sparse": (lambda: scipy.sparse.csc_array(COMPLEX), COMPLEX),
    "bcoo with padding and duplicates": (padded_bcoo, MATRIX),
    "identity": (lambda: operators.identity(12), EYE),
    "dct": (lambda: operators.subsampled_dct(12, ROWS), DCT[ROWS]),
    "image dct": (lambda: operators.subsampled_dct((3, 4)), IMAGE_DCT),
    "fourier": (lambda: operators.subsampled_fourier(12, ROWS), FOURIER[ROWS]),
    "entries": (lambda: operators.entry_sampling((3, 4), [2, 0], [1, 3]), EYE[[9, 3]]),
    "with a basis": (lambda: operators.compose(COMPLEX, operators.dct_basis(12)), COMPLEX @ DCT.T),
    "product": (lambda: operators.compose(MATRIX.T, MATRIX), MATRIX.T @ MATRIX),
    "stack": (lambda: operators.stack([MATRIX, operators.identity(12)]), np.vstack([MATRIX, EYE])),
    "function": (
        lambda: operators.from_function(lambda x, w: jnp.cumsum(w * x), 12, np.arange(12.0)),
        np.tri(12) * np.arange(12),
    ),
    "complex function": (lambda: operators.from_function(jnp.fft.fft, 12), FOURIER * 12**0.5),
}


@pytest.mark.parametrize("name", FORMS)
def test_an_operator_agrees_with_its_dense_form(name):
    build, expected = FORMS[name]
    operator = operators.as_operator(build())
    y = RNG.normal(size=len(expected)) * (1 + 2j if np.iscomplexobj(expected) else 1)

    @jax.jit
    def everything(A, y):
        return A @ EYE, A.rmatvec(y), A.rows(jnp.arange(len(y))), A.row_norms(), A.to_dense()

    wanted = expected, expected.conj().T @ y, expected, np.linalg.norm(expected, axis=1), expected
    for found, value in zip(everything(operator, y), wanted, strict=True):
        np.testing.assert_allclose(found, value, atol=1e-4)


@pytest.mark.parametrize("name", FORMS)
def test_products_take_numpy_vectors(name):
    build, expected = FORMS[name]
    A = operators.as_operator(build())
    y, x = (np.arange(size).astype(A.dtype) for size in A.shape)
    np.testing.assert_allclose(A.matvec(x), expected @ x, rtol=1e-5, atol=1e-3)
    np.testing.assert_allclose(A.rmatvec(y), expected.conj().T @ y, rtol=1e-5, atol=1e-3)


def test_random_signs_flip_columns():
    signed = operators.subsampled_dct(12, ROWS, sign_key=KEY).to_dense()
    signs = np.sign(signed[1])
    assert set(np.array(signs)) == {-1, 1}
    np.testing.assert_allclose(signed, DCT[ROWS] * signs, atol=1e-5)


@pytest.mark.parametrize(
    "solver", [jorka.rka(), jorka.block_skm(), jorka.prskm(5, 48), jorka.conjugate_cimmino(), None]
)
def test_sparse_and_dense_give_one_answer(solver):
    _, _, *bits = case(A=MATRIX)

    def run(A):
        return (
            jorka.solve(solver, jorka.one_bit(A, *bits), KEY, max_steps=6)
            if solver
            else jorka.recover(A, *bits)
        )

    np.testing.assert_allclose(run(scipy.sparse.csr_array(MATRIX)).x, run(MATRIX).x, atol=1e-3)


def test_a_traced_bcoo_is_accepted():
    system = jax.jit(lambda A: jorka.equations(A, 0.0))(padded_bcoo())
    np.testing.assert_allclose(system.A.rows(jnp.arange(30)), MATRIX)


def sampled(A, x):
    y = A @ x.ravel()
    return jorka.sample(KEY, y, jorka.problems.range_dither(y), sequences=16)


def test_compressed_sensing_through_a_matrix_free_operator():
    x = jorka.problems.sparse_signal(KEY, 4096, 80)
    A = operators.subsampled_dct(
        4096, np.random.default_rng(0).choice(4096, 1500, False), sign_key=KEY
    )
    assert error_db(jorka.recover(A, *sampled(A, x), sparsity=80).x, x) < -27


def test_matrix_completion():
    X = low_rank_matrix((80, 60), 2)
    A = operators.entry_sampling(
        X.shape, *np.nonzero(np.random.default_rng(0).random(X.shape) < 0.5)
    )
    assert error_db(jorka.recover(A, *sampled(A, X), rank=2, shape=X.shape).x, X) < -22


def test_huge_dense_work_is_refused_with_its_size_and_an_alternative():
    A = operators.subsampled_dct(2**16)
    system = jorka.inequalities(A, 0.0)
    requests = [
        A.to_dense,
        lambda: jorka.solve(jorka.prskm(5), system, KEY),
        lambda: jorka.recover_system(system, method="exact"),
    ]
    for request in requests:
        with pytest.raises(ValueError, match=r"65536 x 65536 array \(17.2 GB\); use"):
            request()


def test_a_row_solver_names_what_works_without_row_norms():
    A = operators.from_function(lambda x: 2 * x, 2**14)
    system = jorka.equations(A, 2.0)
    with pytest.raises(ValueError, match="conjugate_cimmino"):
        jorka.solve(jorka.rka(), system, KEY)
    np.testing.assert_allclose(jorka.solve(jorka.conjugate_cimmino(), system, KEY).x, 1, atol=1e-3)


def test_a_traced_index_out_of_range_gets_a_status():
    def status(column):
        system = jorka.equations(operators.entry_sampling((2, 2), [0], column[None]), 1.0)
        return jorka.solve(jorka.conjugate_cimmino(), system, KEY).status

    np.testing.assert_array_equal(
        jax.vmap(status)(jnp.array([1, 2])), [Status.CONVERGED, Status.INVALID_INPUT]
    )


@pytest.mark.parametrize(
    ("build", "named"),
    [
        (lambda: operators.subsampled_dct(4, [4]), "rows"),
        (lambda: operators.subsampled_dct(4, [True, False]), "rows"),
        (lambda: operators.entry_sampling((2, 2), [0, 1], [0]), "rows and columns"),
        (lambda: operators.compose(MATRIX, MATRIX), "basis"),
        (lambda: operators.stack([]), "blocks"),
        (lambda: operators.from_function(lambda x: x + 1, 4), "function"),
        (lambda: operators.from_function(jnp.abs, 4), "function"),
        (lambda: operators.as_operator(jnp.sin), "A"),
        (lambda: operators.identity(3) @ np.ones(4), "x"),
    ],
)
def test_bad_arguments_are_named(build, named):
    with pytest.raises((ValueError, TypeError), match=f"^{named}"):
        build()
