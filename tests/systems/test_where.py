"""Leaving rows or bits out with ``where=`` is the same as dropping them, whatever they hold."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import sparse

import jorka
from jorka import Status, baselines, operators, priors, projections, rules
from tests.cases import KEY, case, first_steps, low_rank_matrix, scan_steps, sparse_vector

pytestmark = pytest.mark.filterwarnings("ignore::jorka.RecoveryWarning")


def flags(count, size, seed=0):
    return np.random.default_rng(seed).permutation(size) < count


def spread(values, kept, axis=0, fill=np.nan):
    """``values`` at the places that are kept along an axis, and ``fill`` at the others."""
    values = np.moveaxis(np.asarray(values), axis, 0)
    padded = np.full((len(kept), *values.shape[1:]), fill, np.result_type(values, np.float32))
    padded[kept] = values
    return np.moveaxis(padded, 0, axis)


def padded(data, rows, sequences):
    """``A``, signs, thresholds and ``where``, with NaN in all that is left out."""
    bits = (spread(spread(part, rows, 1), sequences) for part in data[1:])
    return spread(data[0], rows), *bits, sequences[:, None] & rows


def padded_system(data, rows, sequences):
    *parts, where = padded(data, rows, sequences)
    return jorka.one_bit(*parts, where=where)


DATA, ROWS, SEQUENCES = case(20, 16, 3, x=sparse_vector(16, 3)), flags(20, 70), flags(3, 5)
DROPPED, PADDED = DATA.system, padded_system(DATA.data, ROWS, SEQUENCES)
CIMMINO = jorka.conjugate_cimmino()
# These draw the same constraints from the same key. The everyday tests take the first four.
SOLVERS = {
    "skm": jorka.skm(7),
    "block_skm": jorka.block_skm(),
    "cimmino, seldom projected": jorka.ht_orka(3, solver=CIMMINO),
    "quantile": jorka.quantile_orka(),
    "upper quantile": jorka.quantile_orka(side="upper"),
    "least squares": jorka.conjugate_cimmino(normalize=False),
    "prskm": jorka.prskm(7),
    "averaged": jorka.averaged(jorka.skm(7), 4),
    "box": jorka.projected(jorka.skm(7), projections.box(-1.0, 1.0)),
    "ht_orka": jorka.ht_orka(3),
    "st_orka": jorka.st_orka(0.01),
    "svp_orka": jorka.svp_orka((4, 4), 2),
    "factored_orka": jorka.factored_orka((4, 4), 2),
    "biht": baselines.dithered_biht(3),
    "hsvt": baselines.hsvt((4, 4), 2),
    "cyclic": jorka.kaczmarz(rules.cyclic()),
    "uniform": jorka.kaczmarz(rules.uniform()),
    "shuffled": jorka.kaczmarz(rules.shuffled()),
    "farthest": jorka.kaczmarz(rules.farthest()),
    "greedy": jorka.kaczmarz(rules.greedy()),
    "lookahead": jorka.kaczmarz(rules.lookahead()),
}


def few_of(names, everyday):
    return [
        pytest.param(name, marks=[pytest.mark.exhaustive] * (place >= everyday))
        for place, name in enumerate(names)
    ]


@pytest.mark.parametrize("name", few_of(SOLVERS, 4))
def test_solvers_take_the_same_steps(name, strict):
    found, expected = (scan_steps(SOLVERS[name], s, 40)[0].x for s in (PADDED, DROPPED))
    assert abs(expected).max() > 0.05
    np.testing.assert_allclose(found, expected, atol=1e-3)


@pytest.mark.parametrize("name", few_of(["rka", "weighted", "uniform", "skm", "farthest"], 1))
def test_single_bits_are_never_drawn_and_the_rest_keep_their_chances(name):
    data, where = case(6, 3, 4), np.random.default_rng(1).random((4, 6)) < 0.6
    where[:, 0], squares = False, np.square(data.A).sum(1)
    system = jorka.one_bit(
        data.A, np.where(where, data.signs, np.nan), data.thresholds, where=where
    )
    solver, chances = {
        "rka": (jorka.rka(), where * squares),
        "weighted": (jorka.kaczmarz(rules.weighted(np.arange(1.0, 7))), where * np.arange(1, 7)),
        "uniform": (jorka.kaczmarz(rules.uniform()), where),
        "skm": (jorka.skm(1), where),
        "farthest": (jorka.kaczmarz(rules.farthest()), None),
    }[name]
    info = scan_steps(solver, system, 20_000)[1]
    counts = np.bincount(info.sequence * 6 + info.row, minlength=24).reshape(4, 6)
    assert not counts[~where].any()
    if chances is not None:
        np.testing.assert_allclose(counts / 20_000, chances / chances.sum(), atol=0.01)


def test_block_skm_draws_only_what_is_kept():
    info = first_steps(jorka.block_skm(), PADDED, 600)
    assert ROWS[info.rows].all()
    np.testing.assert_allclose(np.bincount(info.sequence, minlength=5) / 200, SEQUENCES, atol=0.2)


@pytest.mark.parametrize("name", few_of(["cimmino", "extended", "sketched"], 1))
def test_rows_of_equations_and_intervals(name):
    solver = {"cimmino": CIMMINO, "extended": jorka.extended_kaczmarz()}.get(name)
    solver, y = solver or jorka.prskm(7, 64), DATA.A @ DATA.x
    A, b = spread(DATA.A, ROWS), spread(y, ROWS)
    for system in jorka.equations(A, b, where=ROWS), jorka.intervals(A, b, b, where=ROWS):
        found = jorka.solve(solver, system, KEY, max_steps=60_000, atol=0 * b + 1e-3)
        assert found.status == Status.CONVERGED
        np.testing.assert_allclose(found.x, DATA.x, atol=5e-3)
    halves = jorka.inequalities(A, b, where=ROWS)
    np.testing.assert_allclose(halves.residual(0 * DATA.x)[ROWS], np.maximum(y, 0))


def test_the_tolerance_and_the_dither_are_those_of_the_bits_kept():
    data = case(20, 4, 1, dither=0)
    A, signs, thresholds = (spread(p, ROWS, p.shape[0] == 1, 1e6) for p in data.data)
    found = jorka.solve(CIMMINO, jorka.one_bit(A, signs, thresholds, where=ROWS), KEY, max_steps=1)
    expected = jorka.solve(CIMMINO, data.system, KEY, max_steps=1)
    np.testing.assert_allclose(found.x, expected.x, atol=1e-5)
    np.testing.assert_allclose(found.violation, expected.violation, atol=1e-5)


WIDE = np.random.default_rng(0).normal(size=(300, 260)).astype("f4")
WIDE *= abs(WIDE) > 2
MATRICES = {
    "sparse": lambda A: sparse.csr_array(np.where(abs(A[:, :9]) > 0, A[:, :9], 0 * A[:, :9])),
    "large and sparse": sparse.csr_array,
    "composed": lambda A: operators.compose(A, operators.dct_basis(260)),
    "stacked": lambda A: operators.stack([A[:5], A[5:]]),
    "lifted": lambda A: operators.lifted(A[:, :9]),
    "real part": lambda A: operators.real_part(A + 1j * A[:, ::-1]),
    "complex": lambda A: A + 1j * A[:, ::-1],
}


@pytest.mark.parametrize("name", MATRICES)
def test_no_kind_of_operator_lets_a_nan_out(name):
    kept, make = flags(300, 340), MATRICES[name]
    A = jorka.intervals(make(spread(WIDE, kept)), 0.0, 1.0, where=kept).A
    B, kept = jorka.intervals(make(WIDE), 0.0, 1.0).A, np.resize(kept, A.shape[0])
    x, y = (jnp.cos(np.arange(size, dtype="f4")) for size in A.shape[::-1])
    np.testing.assert_allclose(A.matvec(x), spread(B.matvec(x), kept, fill=0), atol=1e-4)
    np.testing.assert_allclose(A.rmatvec(y), B.rmatvec(y[kept]), atol=1e-3)


def assert_agree(found, expected, within=0.02):
    assert found.status == expected.status
    assert abs(int(found.steps) - int(expected.steps)) <= (within > 0.05) * 10
    assert np.linalg.norm(found.x - expected.x) <= within * np.linalg.norm(expected.std)
    np.testing.assert_allclose(found.std.mean(), expected.std.mean(), rtol=within)
    np.testing.assert_allclose(found.noise_std, expected.noise_std, rtol=within, atol=1e-3)


class Normal(priors.Prior):
    def denoise(self, noisy, std):
        return noisy / (1 + std**2), std / jnp.sqrt(1 + std**2)


SMOOTH, FEW = np.cos(np.arange(64) / 9), sparse_vector(64, 5)
# The options, and how the problem differs from 100 noisy rows of a smooth signal.
RECOVERIES = {
    "default, few rows": ({}, {"n": 40}),
    "sparse": ({"sparsity": 5}, {"x": FEW}),
    "default": ({}, {}),
    "default, as many rows as unknowns": ({}, {"n": 64}),
    "exact": ({"method": "exact"}, {"n": 140}),
    "matrix-free": ({"method": "matrix_free"}, {}),
    "sparse, few rows": ({"sparsity": "auto"}, {"x": FEW, "n": 50}),
    "flat": ({"prior": priors.flat()}, {"n": 140}),
    "gaussian": ({"prior": priors.gaussian()}, {}),
    "bounded": ({"prior": priors.bounded(-1.0, 1.0)}, {}),
    "discrete": ({"prior": priors.discrete([-1.0, 1.0])}, {"x": np.sign(SMOOTH), "noise": 3}),
    "stationary": ({"prior": priors.stationary()}, {}),
    "total variation": ({"prior": priors.total_variation((8, 8))}, {}),
    "image": ({"prior": priors.image((8, 8))}, {}),
    "low rank": ({"rank": 1, "shape": (8, 8)}, {"x": 8 * low_rank_matrix((8, 8), 1).ravel()}),
    "a user's": ({"prior": Normal()}, {}),
    "offset": ({"offset": True}, {}),
    "robust": ({"robust": True}, {"impulses": 0.1, "n": 140}),
    "comparator noise": ({}, {"jitter": 2}),
    "comparator noise, few rows": ({}, {"jitter": 2, "n": 40}),
    "robust to comparator noise": ({"robust": True}, {"jitter": 2}),
    "ditherless": ({"sparsity": 5, "offset": True}, {"x": FEW, "dither": 0}),
}


@pytest.mark.parametrize("name", few_of(RECOVERIES, 2))
def test_recover_gives_the_same_estimate(name):
    options, problem = RECOVERIES[name]
    data = case(**{"n": 100, "d": 64, "m": 12, "x": SMOOTH, "noise": 0.3} | problem)
    *parts, where = padded(data.data, flags(len(data.A), 300), flags(12, 30))
    expected = jorka.recover(*data.data, **options)
    # Probes differ with the rows' places.
    within = 0.2 if name == "matrix-free" else 0.02
    assert_agree(jorka.recover(*parts, where=where, **options), expected, within)
    traced = jax.jit(lambda where, *parts: jorka.recover(*parts, where=where, **options))
    assert_agree(traced(where, *parts), expected, within)


@pytest.mark.exhaustive
def test_entries_and_samples():
    kept, truth = flags(300, 600), 10 * low_rank_matrix((20, 30), 2)
    everything, places = np.divmod(np.arange(600), 30), np.divmod(np.flatnonzero(kept), 30)
    data = case(A=np.eye(600), x=truth, m=12, noise=0.1)
    few = data.signs[:, kept], data.thresholds[:, kept]
    A, B = (operators.entry_sampling((20, 30), *at) for at in (everything, places))
    for whole, options in (
        (A, {"rank": 2}),
        (operators.identity(600), {"prior": priors.stationary()}),
    ):
        found = jorka.recover(whole, *data.data[1:], where=kept, shape=(20, 30), **options)
        assert_agree(found, jorka.recover(B, *few, shape=(20, 30), **options), 0.1)
    systems = jorka.one_bit(A, *data.data[1:], where=kept), jorka.one_bit(B, *few)
    for solver in jorka.svp_orka((20, 30), 2), jorka.factored_orka((20, 30), 2):
        np.testing.assert_allclose(*(scan_steps(solver, s, 6)[0].x for s in systems), atol=2e-3)


@pytest.mark.exhaustive
def test_noise_levels_evidence_and_derivatives():
    levels = np.linspace(0.1, 0.3, 20)
    found = jorka.posterior(PADDED, noise_std=spread(levels, ROWS))
    expected = jorka.posterior(DROPPED, noise_std=levels)
    np.testing.assert_allclose(found.log_evidence, expected.log_evidence, atol=0.01)
    np.testing.assert_allclose(found.covariance(), expected.covariance(), atol=1e-4)

    def slopes(A, *bits, where=None):
        options = {"where": where, "prior": priors.gaussian(0.0, 1.0), "noise": "measurement"}
        return jax.jit(jax.grad(lambda A: jorka.recover(A, *bits, noise_std=0.2, **options).x[0]))(
            A
        )

    *parts, where = padded(DATA.data, ROWS, SEQUENCES)
    expected = spread(slopes(*DATA.data), ROWS, fill=0)
    np.testing.assert_allclose(
        slopes(*parts, where=where), expected, atol=0.02 * abs(expected).max()
    )


@pytest.mark.exhaustive
@pytest.mark.parametrize("imaginary", [0, 1j])
def test_phase_retrieval(imaginary):
    data = case(100, 6)
    A = data.A + imaginary * data.A[::-1] if imaginary else data.A
    thresholds = np.random.default_rng(0).uniform(0, 30, (12, 100))
    bits = np.sign(abs(A @ data.x) ** 2 - thresholds), thresholds
    *parts, where = padded((A, *bits), flags(100, 300), flags(12, 20))
    assert_agree(jorka.phase_retrieval(*parts, where=where), jorka.phase_retrieval(A, *bits), 0.1)
    with pytest.warns(jorka.RecoveryWarning, match="UNBOUNDED: where leaves every"):
        jorka.phase_retrieval(*parts, where=where & False)


@pytest.mark.exhaustive
def test_shrinking_thresholds():
    *parts, where = padded(DATA.data, ROWS, SEQUENCES)
    options = {"rounds": 2, "max_steps": 6}
    found = jorka.adaptive.shrink_thresholds(jorka.block_skm(), *parts, KEY, where=where, **options)
    expected = jorka.adaptive.shrink_thresholds(jorka.block_skm(), *DATA.data, KEY, **options)
    np.testing.assert_allclose(found.x, expected.x, atol=2e-3)


@pytest.mark.parametrize("shape", [(), (20,), (3, 1), (3, 20)])
def test_with_everything_left_out_the_status_says_so(shape):
    where = np.zeros(shape, bool)
    solution = jorka.solve(jorka.rka(), jorka.one_bit(*DATA.data, where=where), KEY)
    with pytest.warns(jorka.RecoveryWarning, match="UNBOUNDED: where leaves every"):
        estimate = jorka.recover(*DATA.data, where=where)
    for result in solution, estimate:
        assert result.status == Status.UNBOUNDED
        assert np.isfinite(result.x).all()


def test_where_follows_the_layout_of_the_signs():
    for where in ROWS[:20], ROWS[:20, None], np.array([True, False, True]):
        found = jorka.one_bit(DATA.A, DATA.signs.T, DATA.thresholds.T, where=where)
        expected = np.broadcast_to(where.reshape((-1, 1) if len(where) == 3 else -1), (3, 20))
        np.testing.assert_array_equal(np.isfinite(found.bits.thresholds), expected)


def test_bad_masks_are_refused_and_a_nan_that_is_kept_is_still_found():
    with pytest.raises(ValueError, match=r"^where of shape \(3,\).*where\[:, None\]"):
        jorka.recover(*DATA.data, where=np.ones(3, bool))
    with pytest.raises(
        ValueError, match=r"^where must be a scalar or one value for each of the 20"
    ):
        jorka.equations(DATA.A, 1.0, where=np.ones(3, bool))
    with pytest.raises(TypeError, match=r"^where must be boolean.*comparison"):
        jorka.one_bit(*DATA.data, where=np.arange(20))
    with pytest.raises(ValueError, match=r"^C holds NaN"):
        jorka.equations(spread(DATA.A, ROWS), 1.0, where=~ROWS)
