"""Packed bits and levels, wherever signs stand."""

import chex
import jax
import numpy as np
import pytest
from scipy import optimize, stats

import jorka
from jorka import RecoveryWarning, Status, levels, packed, streams
from tests.cases import case

A, X, SIGNS, THRESHOLDS = CASE = case(61, 6, 20)
CUTS, RNG = np.array([-1.5, 0.0, 2.0]), np.random.default_rng(0)
EDGES = np.r_[-np.inf, CUTS, np.inf]


@pytest.mark.parametrize("axis", [0, 1, -1])
@pytest.mark.parametrize("bitorder", ["big", "little"])
@pytest.mark.parametrize("count", [None, 13, -3])
def test_packed_bits_are_numpys(axis, bitorder, count):
    first, second = RNG.integers(0, 256, (2, 3, 5), np.uint8)
    i, q = (2.0 * np.unpackbits(part, axis, count, bitorder) - 1 for part in (first, second))
    options = {"axis": axis, "bitorder": bitorder, "count": count}
    np.testing.assert_array_equal(packed(first, **options), i)
    np.testing.assert_array_equal(packed(first, second, **options), i + 1j * q)


def test_packed_bits_state_the_same_system_under_any_transformation():
    data = np.packbits(SIGNS > 0, axis=0)
    stored = packed(data, axis=0, count=20)
    chex.assert_trees_all_equal(jorka.one_bit(A, stored, THRESHOLDS), CASE.system)
    batch = packed(np.stack([data, data]), axis=1, count=20)
    lower = jax.jit(jax.vmap(lambda signs: jorka.one_bit(A, signs, THRESHOLDS).lower))(batch)
    np.testing.assert_array_equal(lower[1], CASE.system.lower)
    folded = streams.fold(A, streams.chunks(stored, THRESHOLDS, 7))
    np.testing.assert_array_equal(folded.upper, CASE.system.upper)
    np.testing.assert_array_equal(
        jorka.recover(A, stored, THRESHOLDS).x, jorka.recover(*CASE.data).x
    )
    masked = packed(np.ma.array(data, mask=np.arange(3)[:, None] + 0 * data > 0), axis=0, count=20)
    first = jorka.one_bit(A, SIGNS[:8], THRESHOLDS[:8])
    np.testing.assert_array_equal(jorka.one_bit(A, masked, THRESHOLDS).lower, first.lower)


@pytest.mark.parametrize("values", [[0, 1, 2, 3], [-3, -1, 1, 3], [-3.3359, -1, 1, 3.3359]])
def test_levels_state_their_cells(values, strict):
    numbers, lost = np.digitize(A @ X - THRESHOLDS[:3], CUTS), RNG.random((3, 61)) < 0.2
    codes = np.array(values)[numbers]
    lower = np.where(lost, -np.inf, EDGES[numbers] + THRESHOLDS[:3]).max(0)
    upper = np.where(lost, np.inf, EDGES[numbers + 1] + THRESHOLDS[:3]).min(0)
    stored = levels(np.ma.array(codes, mask=lost), CUTS)
    traced = jax.jit(
        lambda c, cuts: jorka.one_bit(A, levels(c, cuts), THRESHOLDS[:3].T, where=~lost.T)
    )
    for system in (
        jorka.one_bit(A, stored, THRESHOLDS[:3]),
        streams.fold(A, streams.chunks(stored, THRESHOLDS[:3], 1)),
        traced(codes.T, CUTS),
    ):
        np.testing.assert_allclose([system.lower, system.upper], [lower, upper], atol=1e-5)


def test_complex_levels_bound_i_and_q():
    system = jorka.one_bit(np.eye(2), levels([0 + 1j, 2 + 3j], CUTS), 0.5j)
    assert system.lower.tolist() == [-np.inf, 0, -1, 2.5]
    assert system.upper.tolist() == [-1.5, 2, 0.5, np.inf]


@pytest.mark.parametrize("m", [1, 12])
def test_recover_from_levels_is_the_ordered_probit_fit(m):
    B = np.random.default_rng(1).normal(size=(2400 // m, 2))
    codes = np.digitize(B @ [1, -0.5] + 1.5 * RNG.normal(size=(m, len(B))), CUTS)

    def loss(p):
        ends = (stats.norm.cdf(EDGES[codes + k], B @ p[:2], p[2]) for k in (1, 0))
        return -np.log(np.subtract(*ends)).sum()

    best = optimize.minimize(loss, [1, -0.5, 1.5], method="Nelder-Mead").x
    found = jorka.recover(B, levels(codes, CUTS), prior=jorka.priors.flat())
    assert found.status == Status.CONVERGED
    np.testing.assert_allclose([*found.x, found.noise_std], best, atol=0.03)


@pytest.mark.parametrize(
    ("codes", "options", "wanted"),
    [
        ([1, 2, 3], {}, [1, 2, 3]),
        ([1, 3], {}, [2, 3]),
        ([-2, -1, 0], {}, [0, 1, 2]),
        (np.uint8([0, 1]), {}, [0, 1]),
        ([1, 2, 3], {"values": [1, 2, 3, 4]}, [0, 1, 2]),
    ],
)
def test_a_level_that_never_occurs_keeps_its_place(codes, options, wanted):
    def lower(codes):
        return jorka.one_bit(np.eye(len(codes)), levels(codes, CUTS, **options)).lower

    for function in lower, jax.jit(lower):
        np.testing.assert_array_equal(function(np.array(codes)), EDGES[wanted])


def test_unclear_levels_get_a_warning_and_traced_faults_a_status():
    with pytest.warns(RecoveryWarning, match="values="):
        levels([0, 1], CUTS)
    codes = np.float32([[0, 1, 2, 3, 3], [0, 1, 2, 3, 4], [0, 1, 2, 3, np.nan], [0, 1, 2, 3, 3]])
    cuts = np.array([CUTS, CUTS, CUTS, CUTS[::-1]])
    valid = jax.vmap(lambda *given: jorka.one_bit(np.eye(5), levels(*given)).valid)(codes, cuts)
    assert valid.tolist() == [True, False, False, False]


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: packed(np.zeros(3, np.int8)), "data must be uint8"),
        (lambda: packed(b"ab", np.zeros(2)), "quadrature must be uint8"),
        (lambda: packed(b"ab", b"a"), "quadrature must have the shape"),
        (lambda: packed(b"ab", count=17), "count must be from"),
        (lambda: packed(b"ab", axis=1), "axis must be"),
        (lambda: packed(b"ab", bitorder="l"), "bitorder must be"),
        (lambda: levels([0, 1], [1, 1]), "cuts must be finite, and increase"),
        (lambda: levels([0, 1, 2], [0.0]), "3 distinct values.*1 cuts allow 2"),
        (lambda: levels([10, 20], CUTS), "values="),
        (lambda: levels([0, 5], values=[0, 1]), "not in values"),
        (lambda: levels([0, np.nan]), "masked_invalid"),
        (lambda: levels(np.arange(99)), "give cuts"),
        (lambda: jorka.one_bit(np.eye(3), levels([0, 1, 2])), "give the cuts"),
    ],
)
def test_bad_input_is_named(call, message):
    with pytest.raises((TypeError, ValueError), match=message):
        call()


def cells_of(codes, cuts, **options):
    system = jorka.one_bit(np.eye(len(codes)), levels(codes, cuts, **options))
    return np.searchsorted(cuts, system.upper).tolist()


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_a_code_may_be_a_rounding_error_from_its_value(dtype):
    numbers, values = [0, 1, 2, 3, 4, 3], [-0.2, -0.1, 0.0, 0.1, 0.2]
    codes = np.array(numbers, dtype) * dtype(0.1) - dtype(0.2) + dtype(1e-8)
    assert cells_of(codes, np.arange(4.0), values=values) == numbers


@pytest.mark.parametrize("lowest", [np.int32(-(2**31)), np.int32(2**30), np.uint32(2**32 - 4)])
def test_wide_codes_keep_their_last_digit(lowest):
    assert cells_of(lowest + np.array([3, 0, 2, 1], lowest.dtype), CUTS) == [3, 0, 2, 1]


def test_codes_that_float32_cannot_tell_apart_are_refused():
    with pytest.raises(ValueError, match="subtract their lowest"):
        cells_of(1e10 + np.arange(4.0), CUTS)


def test_a_few_codes_of_many_levels_are_read_by_their_type_or_warned_of():
    cuts = np.arange(255.0)
    assert cells_of(np.int8([-7, 1, 3]), cuts) == [121, 129, 131]
    with pytest.warns(RecoveryWarning, match="unclear which"):
        levels(np.int16([-7, 1, 3]), cuts)


@pytest.mark.parametrize(("order", "bitorder"), [(">", "big"), ("<", "little")])
def test_the_advice_on_words_keeps_time_in_order(order, bitorder):
    bits = RNG.integers(2, size=(5, 32))
    words = (bits @ 2 ** np.arange(32)[:: -1 if order == ">" else 1]).astype(np.uint32)
    with pytest.raises(TypeError, match=f"'{order}u4'"):
        packed(words)
    signs = packed(words.astype(f"{order}u4").view(np.uint8), bitorder=bitorder)
    np.testing.assert_array_equal(signs, 2 * bits.ravel() - 1)


def test_a_row_without_bits_may_hold_nan():
    lost = np.arange(61) == 5
    signs = np.ma.array(SIGNS, mask=np.broadcast_to(lost, SIGNS.shape))
    system = jorka.one_bit(np.where(lost[:, None], np.nan, A), signs, THRESHOLDS)
    assert np.isfinite(system.residual(X)).all()
    with pytest.raises(ValueError, match="A"):
        jorka.one_bit(np.where(np.roll(lost, 1)[:, None], np.nan, A), signs, THRESHOLDS)


def test_a_fold_widens_with_its_chunks(float64):
    chunks = ([1], np.float32([0.25])), ([-1], np.float64([0.25 + 1e-12])), ([1], 0.0)
    system = streams.fold(np.ones((1, 1), np.float32), chunks)
    assert float(system.upper[0]) == 0.25 + 1e-12
