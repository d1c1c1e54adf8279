import sys

import jax
import numpy as np
import pytest
import pywt
from scipy import ndimage, signal

import jorka
from jorka import operators
from tests.cases import KEY

RNG = np.random.default_rng(0)


@jax.jit
def everything(A, y):
    return A.to_dense(), A.rmatvec(y), A.row_norms()


def check_against(operator, function, shape):
    columns = np.eye(np.prod(shape)).reshape(-1, *shape)
    matrix = np.stack([function(column).ravel() for column in columns], 1)
    y = matrix @ RNG.normal(size=len(columns))
    found, adjoint, norms = everything(operator, y)
    np.testing.assert_allclose(found, matrix, atol=1e-5)
    np.testing.assert_allclose(adjoint, matrix.conj().T @ y, atol=1e-3)
    np.testing.assert_allclose(norms, np.linalg.norm(matrix, axis=1), atol=1e-5)


@pytest.mark.parametrize("mode", ["same", "full", "valid", "circular"])
@pytest.mark.parametrize(("shape", "taps", "unit"), [((9,), (4,), 1j), ((5, 6), (3, 2), 0)])
def test_convolution_is_scipys(shape, taps, unit, mode):
    kernel = RNG.normal(size=taps) + unit * RNG.normal(size=taps)

    def convolve(x):
        if mode == "circular":
            return ndimage.convolve(x, kernel, mode="wrap", origin=[t % 2 - 1 for t in taps])
        return signal.convolve(x, kernel, mode)

    check_against(operators.convolution(kernel, shape, mode=mode), convolve, shape)


@pytest.mark.filterwarnings("ignore:Level value")
@pytest.mark.parametrize(
    ("shape", "name"), [((16,), "haar"), ((32,), "db2"), ((8,), "db10"), ((8, 12), "sym4")]
)
def test_wavelets_are_pywavelets(shape, name):
    _, layout = pywt.coeffs_to_array(pywt.wavedecn(np.zeros(shape), name, "periodization", 2))

    def synthesise(coefficients):
        return pywt.waverecn(pywt.array_to_coeffs(coefficients, layout), name, "periodization")

    for wavelet in (name, pywt.Wavelet(name).rec_lo):
        check_against(operators.wavelet_basis(shape, wavelet, levels=2), synthesise, shape)


def test_daubechies_filters_need_no_package(monkeypatch):
    monkeypatch.setitem(sys.modules, "pywt", None)
    assert operators.wavelet_basis(64, "db4").shape == (64, 64)
    with pytest.raises(ModuleNotFoundError, match="PyWavelets"):
        operators.wavelet_basis(64, "sym4")


@pytest.mark.parametrize("wrap", [np.asarray, lambda A: operators.compose(A, np.eye(3))])
def test_a_real_part_is_solved_for_a_complex_or_a_real_signal(wrap):
    A, x = RNG.normal(size=(20, 3, 2)) @ [1, 1j], np.array([1 + 2j, -1j, 3])
    halves = operators.stack([operators.real_part(wrap(part)) for part in np.split(A, 2)])
    for sensor in (operators.real_part(wrap(A)), halves):
        np.testing.assert_allclose(sensor @ x, (A @ x).real, atol=1e-5)
        solution = jorka.solve(jorka.rka(), jorka.equations(sensor, (A @ x).real), KEY)
        np.testing.assert_allclose(solution.x, x, atol=0.01)
    system = jorka.equations(sensor, A.real @ x.real, real_signal=True)
    np.testing.assert_allclose(jorka.solve(jorka.rka(), system, KEY).x, x.real, atol=0.01)


@pytest.mark.parametrize(
    ("build", "named"),
    [
        (lambda: operators.convolution(np.ones((2, 2)), 8), "kernel"),
        (lambda: operators.convolution(np.ones(9), 8, mode="valid"), "kernel"),
        (lambda: operators.convolution([np.nan], 8), "kernel"),
        (lambda: operators.convolution([1], 8, mode="wrap"), "mode"),
        (lambda: operators.wavelet_basis(7), "shape"),
        (lambda: operators.wavelet_basis(8, "bior2.2"), "wavelet must be orthonormal"),
        (lambda: operators.wavelet_basis(8, "bior1.3"), "wavelet must be orthonormal"),
        (lambda: operators.wavelet_basis(8, "nonsense"), "wavelet must be a name"),
        (lambda: jorka.one_bit([[1j]], [1], 0.0), r"A is complex .*real_part"),
        (lambda: jorka.one_bit(operators.real_part([[1j]]), [1 + 1j], 0.0), "A is a real part"),
        (lambda: operators.stack([operators.real_part([[1j]]), [[1j]]]), "blocks"),
    ],
)
def test_bad_arguments_are_named(build, named):
    with pytest.raises((ValueError, TypeError), match=f"^{named}"):
        build()
