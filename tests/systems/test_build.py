import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import jorka
from tests.cases import case

A, X, SIGNS, THRESHOLDS = CASE = case()


def bounds(system):
    return system.lower, system.upper


@given(st.integers(0, 2**31))
def test_tightening_keeps_the_polyhedron(seed):
    data = case(seed=seed, jitter=0.3)
    x = data.x + np.random.default_rng(seed).normal(size=6)
    system, values = data.system.tighten(), data.A @ x
    worst = np.max(np.maximum(system.lower - values, values - system.upper), initial=0)
    assert worst == pytest.approx(data.violation(x), abs=1e-5)
    assert (system.sequences, data.system.sequences) == (1, 8)


@pytest.mark.parametrize(
    "data",
    [
        (A, SIGNS > 0, THRESHOLDS),
        (A, (SIGNS > 0).astype(np.uint8), THRESHOLDS),
        (A, (SIGNS > 0).astype(np.float16), THRESHOLDS),
        (A, SIGNS.astype(np.int64), THRESHOLDS.astype(">f8")),
        (A.tolist(), SIGNS.tolist(), THRESHOLDS.tolist()),
        (jnp.asarray(A), jnp.asarray(SIGNS, float), jnp.asarray(THRESHOLDS)),
        (A, SIGNS.T, THRESHOLDS.T),
        (A.reshape(60, 2, 3), SIGNS, THRESHOLDS),
    ],
)
def test_every_spelling_gives_one_system(data, strict):
    chex.assert_trees_all_equal(jorka.one_bit(*data), CASE.system, strict=True)


@pytest.mark.parametrize("signs_shape", [(60,), (60, 1), (1, 60)])
@pytest.mark.parametrize("thresholds_shape", [(60,), (60, 1), (1, 60)])
def test_one_sequence_in_any_shape(signs_shape, thresholds_shape):
    system = jorka.one_bit(
        A, SIGNS[0].reshape(signs_shape), THRESHOLDS[0].reshape(thresholds_shape)
    )
    np.testing.assert_array_equal(system.lower, np.where(SIGNS[0] > 0, THRESHOLDS[0], -np.inf))


@pytest.mark.parametrize("thresholds", [0.5, THRESHOLDS[0], THRESHOLDS[:, :1]])
def test_thresholds_broadcast_in_both_layouts(thresholds):
    expected = bounds(jorka.one_bit(A, SIGNS, np.broadcast_to(thresholds, SIGNS.shape)))
    chex.assert_trees_all_equal(bounds(jorka.one_bit(A, SIGNS, thresholds)), expected)
    transposed = jorka.one_bit(A, SIGNS.T, np.transpose(thresholds))
    chex.assert_trees_all_equal(bounds(transposed), expected)


def test_a_square_layout_warns_until_it_is_settled():
    matrix, _, signs, thresholds = case(8, 2, 8)
    with pytest.warns(UserWarning, match="layout") as caught:
        guessed = jorka.one_bit(matrix, signs, thresholds)
    assert caught[0].filename == __file__
    chex.assert_trees_all_equal(guessed, jorka.one_bit(matrix, signs, thresholds, layout="mn"))
    chex.assert_trees_all_equal(guessed, jorka.one_bit(matrix, signs.T, thresholds.T, layout="nm"))


def changed(array, value):
    array = array.astype(np.result_type(array, np.float32))
    array.flat[7] = value
    return array


BAD_VALUES = [
    ((changed(A, np.nan), SIGNS, THRESHOLDS), "^A holds NaN"),
    ((changed(A, np.inf), SIGNS, THRESHOLDS), "^A holds NaN or inf"),
    ((A, changed(SIGNS, np.nan), THRESHOLDS), "^signs must hold"),
    ((A, changed(SIGNS, 2), THRESHOLDS), "^signs must hold"),
    ((A, changed(SIGNS, 0), THRESHOLDS), "ties"),
    ((A, SIGNS, changed(THRESHOLDS, np.nan)), "^thresholds holds NaN"),
    ((A, SIGNS, changed(THRESHOLDS, np.inf * SIGNS.flat[7])), "^thresholds holds"),
]


@pytest.mark.parametrize(("data", "message"), BAD_VALUES)
def test_bad_values_raise_or_flag(data, message):
    with pytest.raises(ValueError, match=message):
        jorka.one_bit(*data)
    assert not jax.jit(jorka.one_bit)(*data).valid


@pytest.mark.parametrize("place", [(0, 0), (2500, 3), (-1, -1)])
def test_nan_is_found_in_arrays_large_enough_for_other_kernels(place):
    matrix = np.ones((5000, 40), np.float32)
    matrix[place] = np.nan
    with pytest.raises(ValueError, match=r"^C holds"):
        jorka.inequalities(matrix, 1.0)
    with pytest.raises(ValueError, match=r"^thresholds holds"):
        jorka.one_bit(np.ones((5000, 40)), np.ones((40, 5000)), matrix.T)


@pytest.mark.parametrize(
    ("build", "arguments", "named"),
    [
        (jorka.one_bit, (A, SIGNS[:, :-1], THRESHOLDS), "signs"),
        (jorka.one_bit, (A, SIGNS[:0], THRESHOLDS[:0]), "signs"),
        (jorka.one_bit, (A, SIGNS, THRESHOLDS[:-1]), "thresholds"),
        (jorka.one_bit, (A, SIGNS, None), "thresholds"),
        (jorka.one_bit, (A[:, 0], SIGNS, THRESHOLDS), "A"),
        (jorka.one_bit, (A[:, :0], SIGNS, THRESHOLDS), "A"),
        (jorka.one_bit, ([[1, 2], [3]], SIGNS, THRESHOLDS), "A"),
        (jorka.one_bit, (A * 1j, SIGNS, THRESHOLDS), "A"),
        (jorka.one_bit, (A, SIGNS, THRESHOLDS * 1j), "thresholds"),
        (jorka.inequalities, (A, np.ones(3)), "b"),
        (jorka.inequalities, (A, np.inf), "b"),
        (jorka.inequalities, (A, 1j), "C and b"),
        (jorka.equations, (A, -np.inf), "b"),
        (jorka.intervals, (A, 1.0, 0.0), "lower"),
        (jorka.intervals, (A, np.nan, 0.0), "lower"),
    ],
)
def test_bad_arguments_are_named(build, arguments, named):
    with pytest.raises((ValueError, TypeError), match=f"^{named}"):
        build(*arguments)


def test_the_dtype_follows_the_input(float64):
    assert CASE.system.lower.dtype == jorka.one_bit(A, SIGNS, 0.5).A.dtype == np.float32
    assert jorka.one_bit(A, SIGNS, THRESHOLDS.astype(float)).A.dtype == np.float64
    assert jorka.equations(np.eye(2, dtype=int), [1, 2]).A.dtype == np.float64
    assert jorka.equations(np.eye(2, dtype=np.float16), 1.0).A.dtype == np.float32


@pytest.mark.parametrize("scale", [1e-25, 1e-20, 1.0, 1e20, 1e25])
def test_row_norms_hold_at_any_scale(scale):
    norms = jorka.inequalities(A * np.float32(scale), 0.0).row_norms
    np.testing.assert_allclose(norms, np.linalg.norm(A, axis=1) * scale, rtol=1e-5)


def test_a_closed_over_matrix_may_have_rows_of_any_size():
    sizes = np.float32([0, 1e-25, 1, 1e25])
    A = sizes[:, None] * np.float32([0.6, -0.8])
    assert jax.jit(lambda b: jorka.equations(A, b))(sizes).valid
    found = jax.jit(lambda: jorka.operators.as_operator(A).row_norms())()
    np.testing.assert_allclose(found, sizes, rtol=1e-6)
