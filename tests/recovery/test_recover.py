import chex
import jax
import numpy as np
import pytest

import jorka
from jorka import RecoveryWarning, Status
from tests.cases import KEY, case

SMALL, LARGE = case(), case(320, 64, 8)


@pytest.mark.parametrize("data", [SMALL, LARGE])
def test_scale_changes_nothing(data, strict):
    plain = jorka.recover(*data.data)
    for of_matrix, of_bounds in [(1e-20, 1e-20), (1e20, 1e20), (1, 1e20), (1e20, 1)]:
        scaled = jorka.recover(data.A * of_matrix, data.signs, data.thresholds * of_bounds)
        assert (
            np.abs(np.array(scaled.x, float) * of_matrix / of_bounds - plain.x).max()
            < 0.05 * plain.std.min()
        )
        np.testing.assert_allclose(
            np.array(scaled.std, float) * of_matrix / of_bounds, plain.std, rtol=0.02
        )


@pytest.mark.parametrize(
    "options",
    [{"robust": True, "sparsity": "auto"}, {"rank": 1, "shape": (2, 3), "noise": "comparator"}],
)
def test_dtypes_follow_the_input(options, float64, strict):
    data = case(x=np.array([1.0, 2, 0, 0, 0, 0]))
    for dtype in (np.float32, np.float64):
        shapes = jax.eval_shape(
            lambda *data: jorka.recover(*data, **options), data.A.astype(dtype), *data.data[1:]
        )
        assert shapes.x.dtype == shapes.std.dtype == shapes.noise_std.dtype == dtype


def test_float64_agrees_with_float32(float64):
    single, double = (
        jorka.recover(SMALL.A.astype(t), *SMALL.data[1:]).x for t in (np.float32, np.float64)
    )
    np.testing.assert_allclose(single, double, atol=1e-3)


def test_zero_and_repeated_rows_are_harmless():
    A = SMALL.A.copy()
    A[::3], A[31::3] = 0, A[1:30:3]
    data = case(A=A)
    assert data.error_db(jorka.recover(*data.data).x) < -15


def test_sensing_matrices_give_a_matrix():
    estimate = jorka.recover(SMALL.A.reshape(60, 2, 3), *SMALL.data[1:], key=KEY)
    chex.assert_shape([estimate.x, estimate.std], (2, 3))
    np.testing.assert_allclose(estimate.x.ravel(), jorka.recover(*SMALL.data).x, atol=1e-6)


def test_each_trial_of_a_batch_gets_its_own_model_and_status():
    correlated = case(A=np.cumsum(LARGE.A, axis=1) / 6, noise=0.1)
    good = [LARGE, case(320, 64, 8, jitter=1), correlated, case(320, 64, 8, dither=0)]
    bad = [LARGE._replace(A=LARGE.A * np.nan), LARGE._replace(signs=np.ones_like(LARGE.signs))]
    batch = jax.jit(jax.vmap(jorka.recover))(
        *map(np.stack, zip(*(c.data for c in good + bad), strict=True))
    )
    np.testing.assert_array_equal(
        batch.status, [Status.CONVERGED] * 4 + [Status.INVALID_INPUT, Status.UNBOUNDED]
    )
    chex.assert_tree_all_finite(batch.x)
    for x, data in zip(batch.x, good, strict=False):
        alone = jorka.recover(*data.data)
        assert np.abs(x - alone.x).max() < 0.1 * alone.std.max()


def test_a_second_call_compiles_nothing(compilations):
    def run(data, noise_std):
        jorka.recover(*data.data, noise_std=noise_std)
        jax.vmap(jorka.recover, (None, 0, None))(data.A, data.signs[None], data.thresholds)

    run(SMALL, 0.1)
    compilations.clear()
    run(case(seed=1), 0.2)
    assert compilations == []


@pytest.mark.parametrize(
    ("data", "options", "status", "cause"),
    [
        (
            SMALL._replace(signs=-np.ones_like(SMALL.signs)),
            {},
            Status.UNBOUNDED,
            "all signs are alike",
        ),
        (case(dither=1e-4), {}, Status.UNBOUNDED, "too narrow"),
        (SMALL._replace(A=0 * SMALL.A), {}, Status.UNBOUNDED, "A is zero"),
        (case(dither=0, noise=1e4, seed=3), {}, Status.UNBOUNDED, "look like noise"),
        (case(noise=2), {"noise_std": 0.0}, Status.INFEASIBLE, "contradict"),
        (case(jitter=2), {"noise": "measurement"}, Status.INFEASIBLE, "contradict"),
        (SMALL, {"max_steps": 1}, Status.MAX_STEPS, "did not settle"),
    ],
)
def test_a_failure_names_its_cause(data, options, status, cause):
    with pytest.warns(RecoveryWarning, match=cause) as caught:
        estimate = jorka.recover(*data.data, **options)
    assert estimate.status == status
    assert caught[0].filename == __file__
    assert np.isfinite(estimate.x).all()


@pytest.mark.parametrize(
    "options",
    [
        {"sparsity": 0},
        {"sparsity": 7},
        {"sparsity": 0.5},
        {"sparsity": "yes"},
        {"sparsity": 2, "rank": 1},
        {"rank": 1},
        {"rank": 3, "shape": (2, 3)},
        {"shape": (2, 2)},
        {"noise_std": -1},
        {"noise_std": np.nan},
        {"noise": "pink"},
        {"robust": "yes"},
        {"method": "fast"},
        {"max_steps": 0},
        {"key": 0},
    ],
)
def test_impossible_options_are_named(options):
    with pytest.raises((ValueError, TypeError), match=f"^{next(iter(options))}"):
        jorka.recover(*SMALL.data, **options)
