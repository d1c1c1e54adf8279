import jax
import numpy as np
import pytest

import jorka
from jorka import Status, adaptive
from tests.cases import KEY, case

CASE, FAST = case(), jorka.conjugate_cimmino()
Y = CASE.A @ CASE.x


def test_the_printed_scheme_and_its_stopping_rule():
    thresholds, moves, history = CASE.thresholds, [], []
    for _ in range(4):
        history.append(
            jorka.solve(FAST, jorka.one_bit(CASE.A, CASE.signs, thresholds), KEY, max_steps=1000).x
        )
        values = CASE.A @ history[-1]
        distances = CASE.signs * (values - thresholds)
        moved = values - CASE.signs * distances / 2
        moves.append(np.linalg.norm(moved - thresholds, axis=1).sum())
        thresholds = moved
    run = jax.vmap(
        lambda delta: adaptive.shrink_thresholds(FAST, *CASE.data, KEY, rounds=4, delta=delta)
    )
    result = run(np.array([0, 1.1 * moves[1]]))
    np.testing.assert_array_equal(result.rounds, [4, 2])
    np.testing.assert_allclose(result.history[0], history, atol=2e-3)
    np.testing.assert_allclose(result.thresholds[0], thresholds, atol=1e-2)
    np.testing.assert_array_equal(result.history[1, 1], result.x[1])


@pytest.mark.parametrize("solver", [None, FAST, jorka.block_skm()])
def test_feedback_gains_forty_decibels_from_the_same_sequences(solver):
    data = case(500, 100, 10)
    y = data.A @ data.x
    results = [
        adaptive.feedback(data.A, lambda key, t: y >= t, data.thresholds[0], key, solver=solver)
        for key in jax.random.split(KEY, 6)
    ]
    plain = jorka.solve(solver, data.system, KEY) if solver else jorka.recover(*data.data)
    # One run's gain scatters by 2 dB.
    assert np.mean([data.error_db(result.x) for result in results]) < data.error_db(plain.x) - 40
    result = results[0]
    np.testing.assert_array_equal(result.signs, y >= result.thresholds)
    assert result.history.shape == (10, 100)


def test_feedback_with_a_noisy_comparator_beats_random_thresholds():
    def comparator(key, thresholds):
        return Y + 0.1 * jax.random.normal(key, Y.shape) >= thresholds

    # One run's error scatters by several decibels.
    keys = jax.random.split(KEY, 15)
    runs = (adaptive.feedback(CASE.A, comparator, CASE.thresholds[0], k, rounds=8) for k in keys)
    assert (
        np.median([CASE.error_db(run.x) for run in runs])
        < CASE.error_db(jorka.recover(*CASE.data).x) - 8
    )


def test_single_rounds_bisect_a_directly_sampled_signal():
    x = np.array([0.3, -0.7, 0.1], np.float32)
    thresholds = np.array([[-1.0] * 3, [1.0] * 3] * 6, np.float32)
    for row in range(2, 12):
        proposal = adaptive.propose(np.eye(3), x >= thresholds, thresholds, jax.random.key(row))
        thresholds[row] = proposal.thresholds
    np.testing.assert_allclose(proposal.x, x, atol=0.01)


def test_bad_input_raises_or_gets_a_status():
    with pytest.raises(ValueError, match=r"^thresholds"):
        adaptive.feedback(CASE.A, lambda key, t: t <= Y, CASE.thresholds, KEY)
    with pytest.raises(ValueError, match=r"^comparator"):
        adaptive.feedback(CASE.A, lambda key, t: t[1:] > 0, CASE.thresholds[0], KEY)
    with pytest.raises(ValueError, match=r"^signs"):
        adaptive.feedback(CASE.A, lambda key, t: Y - t, CASE.thresholds[0], KEY)
    run = jax.jit(
        lambda signs: adaptive.shrink_thresholds(FAST, CASE.A, signs, CASE.thresholds, KEY)
    )
    assert run(2 * CASE.signs).status == Status.INVALID_INPUT


@pytest.mark.parametrize("solver", [jorka.conjugate_cimmino(), jorka.block_skm()], ids=repr)
def test_feedback_reaches_a_signal_beyond_its_first_thresholds(solver):
    rng = np.random.default_rng(0)
    A, x = rng.normal(size=(40, 4)).astype("f"), 1e5 * rng.normal(size=4).astype("f")
    first = rng.uniform(-4, 4, 40).astype("f")
    early, late = (
        jorka.adaptive.feedback(
            A, lambda _, t: A @ x >= t, first, KEY, rounds=rounds, solver=solver
        )
        for rounds in (3, 20)
    )
    assert early.status == jorka.Status.MAX_STEPS
    assert late.status == jorka.Status.CONVERGED
    np.testing.assert_allclose(late.x, x, rtol=1e-3)
