"""Any form of the same numbers gives the same system, or an error whose remedy works."""

import re
from decimal import Decimal
from fractions import Fraction

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from jax.experimental.sparse import BCOO
from scipy import sparse

import jorka
from jorka import baselines, metrics, operators, streams
from tests.cases import KEY, case, matrix_and_adjoint

CASE = case(16, 3, 4)


def mixed_table(numbers):
    table = pd.DataFrame(numbers)
    return table.astype({0: "Float64", 1: object})


FORMS = {
    "array": np.array,
    "list": np.ndarray.tolist,
    "rows": list,
    "rows of floats": lambda a: tuple(jnp.asarray(row, float) for row in a.astype(float)),
    "big-endian": lambda a: a.astype(">i8"),
    "long double": lambda a: a.astype(np.longdouble),
    "Fortran order": np.asfortranarray,
    "objects": lambda a: a.astype(object),
    "fractions": np.vectorize(lambda v: Fraction(int(v)), [object]),
    "decimals": np.vectorize(lambda v: Decimal(int(v)), [object]),
    "masked": np.ma.array,
    "masked rows": lambda a: list(np.ma.array(a, mask=False)),
    "table": pd.DataFrame,
    "nullable table": lambda a: pd.DataFrame(a).convert_dtypes(),
    "mixed table": mixed_table,
    "column of rows": lambda a: pd.Series(list(a)),
}
SPARSE_FORMS = {"csr": sparse.csr_array, "coo": sparse.coo_matrix, "lil": sparse.lil_array}
to_dense = jax.jit(lambda A: A.to_dense())
forms = st.sampled_from(list(FORMS.values()))


@settings(max_examples=80)
@given(
    st.integers(0, 2**31),
    st.sampled_from([1, 2**15, 2**29, 2**40, 2**59]),
    st.tuples(forms | st.sampled_from(list(SPARSE_FORMS.values())), forms, forms),
)
def test_any_form_of_the_same_numbers_gives_the_same_system(seed, size, chosen):
    rng = np.random.default_rng(seed)
    A, thresholds = rng.integers(1, 8, (5, 3)) * size, rng.integers(-8, 8, (4, 5)) * size
    signs = rng.choice([-1, 1], (4, 5))
    system = jorka.one_bit(
        *(form(a) for form, a in zip(chosen, (A, signs, thresholds), strict=True))
    )
    np.testing.assert_array_equal(to_dense(system.A), A)
    np.testing.assert_array_equal(system.lower, np.where(signs > 0, thresholds, -np.inf).max(0))
    np.testing.assert_array_equal(system.upper, np.where(signs > 0, np.inf, thresholds).min(0))


GAPS = [
    lambda a, lost: np.ma.array(np.where(lost, 7, a), mask=lost),
    lambda a, lost: np.ma.masked_invalid(np.where(lost, np.nan, a)),
    lambda a, lost: list(np.ma.array(a, mask=lost)),
    lambda a, lost: np.ma.array(a, mask=lost).tolist(),
    lambda a, lost: pd.DataFrame(a.astype(float)).convert_dtypes().mask(lost),
    lambda a, lost: np.where(lost, None, a.astype(object)),
]
ROUTES = [
    lambda signs, thresholds: jorka.one_bit(CASE.A, signs, thresholds),
    lambda signs, thresholds: streams.fold(CASE.A, streams.chunks(signs, thresholds, 2)),
]


@settings(max_examples=60)
@given(st.integers(0, 2**31), *map(st.sampled_from, (GAPS, GAPS, ROUTES)))
def test_a_missing_sign_or_threshold_says_nothing(seed, of_signs, of_thresholds, build):
    lost = np.random.default_rng(seed).random((2, *CASE.signs.shape)) < 0.3
    system = build(of_signs(CASE.signs, lost[0]), of_thresholds(CASE.thresholds, lost[1]))
    signs = np.where(lost.any(0), 0, CASE.signs)
    np.testing.assert_array_equal(
        system.lower, np.where(signs > 0, CASE.thresholds, -np.inf).max(0)
    )
    np.testing.assert_array_equal(system.upper, np.where(signs < 0, CASE.thresholds, np.inf).min(0))


def test_missing_bits_in_other_layouts_and_in_two_channels():
    lost = np.zeros(CASE.signs.shape, bool)
    lost[:, 5] = True
    for signs in (CASE.signs > 0, CASE.signs * (1 + 1j)):
        system = jorka.one_bit(CASE.A, np.ma.array(signs, mask=lost).T, 0)
        open_rows = np.isinf(system.lower) & np.isinf(system.upper)
        np.testing.assert_array_equal(np.nonzero(open_rows)[0] % 16, 5)
        assert system.ditherless


@pytest.mark.parametrize("bitorder", ["big", "little"])
def test_packed_bits_in_either_order_and_with_a_lost_byte(bitorder):
    packed = np.ma.array(np.packbits(CASE.signs > 0, axis=-1, bitorder=bitorder))
    packed[:, 0] = np.ma.masked
    chunks = streams.chunks(packed, CASE.thresholds)
    system = streams.fold(CASE.A, chunks, packed=True, bitorder=bitorder)
    np.testing.assert_array_equal(system.lower[8:], CASE.system.lower[8:])
    assert np.isinf([system.lower[:8], system.upper[:8]]).all()


@pytest.mark.parametrize(
    ("name", "value"), [("signs", np.nan), ("signs", 0), ("thresholds", np.nan)]
)
def test_the_remedy_for_lost_frames_works(name, value):
    data = {"signs": CASE.signs.astype(float), "thresholds": CASE.thresholds.copy()}
    data[name][1] = value
    with pytest.raises(ValueError, match=f"^{name}") as caught:
        jorka.one_bit(CASE.A, **data)
    data[name] = eval(re.search(r"np\.ma\.\w+\(.*?\)", str(caught.value))[0], {"np": np, **data})
    kept = jorka.one_bit(CASE.A, *(np.delete(part, 1, 0) for part in CASE.data[1:]))
    chex.assert_trees_all_equal(jorka.one_bit(CASE.A, **data).tighten(), kept.tighten())


def test_missing_bits_bias_no_score_and_no_baseline():
    data = case(200, 4, 8)
    signs, thresholds = (np.vstack([part, part]) for part in data.data[1:])
    signs = np.ma.array(signs, mask=np.arange(16)[:, None] >= np.full(200, 8))
    whole, padded = data.system, jorka.one_bit(data.A, signs, thresholds)
    for solver in (baselines.hsvt((2, 2), 1), baselines.dithered_biht(3)):
        found = [jorka.solve(solver, s, KEY, max_steps=2, tol=None).x for s in (whole, padded)]
        np.testing.assert_allclose(*found, atol=1e-5)
    assert metrics.hamming(signs, np.ones((16, 200))) == pytest.approx(np.mean(data.signs < 0))
    expected = np.mean((data.thresholds <= 0) == (data.signs > 0))
    assert metrics.consistency(data.A, 0 * data.x, signs, thresholds) == pytest.approx(expected)


BIG = np.array([3_000_000_000, 5_000_000_000])


@pytest.mark.parametrize(
    "read",
    [
        lambda big: jorka.equations(np.eye(2), big).lower,
        lambda big: jorka.equations(np.eye(2), big.astype(np.uint64)).lower,
        lambda big: [jorka.equations([[1]], int(v)).lower[0] for v in big],
        lambda big: jax.jit(lambda v: jorka.equations(np.eye(2), [v, big[1]]).lower)(3e9),
        lambda big: operators.identity(2) @ big,
        lambda big: operators.from_function(jnp.multiply, 2, big) @ [1, 1],
        lambda big: jorka.projections.box(0, big)([1e12, 1e12]),
        lambda big: jorka.theory.lipschitz_bound(2.0, 0, big),
        lambda big: jorka.sweep(lambda key, b: b, KEY, shared={"b": big}, progress=False).values[0],
    ],
)
def test_wide_integers_keep_their_value_everywhere(read):
    np.testing.assert_allclose(read(BIG), BIG, rtol=1e-6)


def test_a_wide_index_is_not_wrapped_into_range(float64):
    with pytest.raises(ValueError, match=r"^rows must lie"):
        operators.subsampled_dct(4, np.array([2**32 + 1]))


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: jorka.equations([["1"]], 1), "^C must be a rectangular"),
        (lambda: jorka.equations(pd.DataFrame({"a": [1], "b": ["u"]}), 1), "^C .* text"),
        (lambda: jorka.equations([[1]], np.array(["2020"], "M8[D]")), "^b .* dates"),
        (lambda: jorka.equations(np.ma.masked_equal([[1, 2]], 2), 1), "^C has missing"),
        (lambda: jorka.equations([[1], [2]], [1, None]), "^b has missing"),
        (lambda: jorka.equations([[1e-60]], 1), "^C is too small"),
        (lambda: jorka.equations([[1e60]], 1), "^C .* too large"),
        (lambda: jorka.one_bit([[1]], sparse.csr_array([[1]]), 0), "^signs must be dense"),
        (lambda: jorka.uniform_dither(np.ma.masked_equal([1, 2], 2)), "^scale .* missing"),
        (lambda: streams.fold([[1]], [], bitorder="middle"), "^bitorder"),
        (lambda: metrics.hamming([1, np.nan], [1, 1]), "^signs .* NaN"),
    ],
)
def test_what_is_not_numbers_is_named(call, message):
    with pytest.raises((TypeError, ValueError), match=message):
        call()


@given(st.lists(st.tuples(st.integers(-3, 3), st.integers(-4, 4)), min_size=6, max_size=6))
def test_sparse_indices_mean_what_they_do_in_jax(indices):
    matrix = BCOO(jax.device_put((np.arange(1.0, 7.0), np.array(indices))), shape=(3, 4))
    found, sums = matrix_and_adjoint(operators.as_operator(matrix), np.ones(3))
    expected = np.asarray(jax.jit(BCOO.todense)(matrix))
    np.testing.assert_array_equal(found, expected)
    np.testing.assert_array_equal(sums, expected.sum(0))


@pytest.mark.parametrize(
    "function",
    [
        jnp.fft.rfft,
        jnp.fft.fft,
        lambda x: x.at[1].set(0),
        lambda x: jnp.zeros(9).at[jnp.arange(6) + 2].set(x),
        lambda x: jnp.zeros(9).at[jnp.arange(6) + 2].set(x) * 1j,
        lambda x: jnp.fft.irfft(jnp.fft.rfft(x) * jnp.arange(4)),
        lambda x: jax.lax.complex(x[:3], x[3:]),
    ],
)
def test_any_linear_function_has_its_adjoint(function):
    matrix = np.stack([*map(jax.jit(function), np.eye(6))], 1)
    operator, y = operators.from_function(function, 6), matrix[:, 0] + matrix[:, 3]
    found, adjoint = matrix_and_adjoint(operator, y)
    np.testing.assert_allclose(found, matrix, atol=1e-5)
    np.testing.assert_allclose(adjoint, matrix.conj().T @ y, atol=1e-4)
    turned = jax.jit(lambda A: A @ (np.ones(6) * 1j))(operator)
    np.testing.assert_allclose(turned, matrix.sum(1) * 1j, atol=1e-5)
