"""Modulo converters, against a recovery that is told every fold."""

import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import jorka
from jorka import Status, modulo
from tests.cases import KEY, error_db

N = 1000


def harmonics(count, constant=False):
    phases = 2 * np.pi * np.outer(np.arange(N) / N, np.arange(1, count + 1))
    return np.hstack([np.cos(phases), np.sin(phases), np.ones((N, int(constant)))])


def signal_for(A, seed):
    x = np.random.default_rng(seed).normal(size=A.shape[1])
    return 10 * x / abs(A @ x).max()


def bits_of(y, m, seed=0, limit=1.0):
    thresholds = np.random.default_rng(seed + 100).uniform(-limit, limit, (m, N))
    return (y + limit) % (2 * limit) - limit >= thresholds, thresholds


def told_db(A, x, signs, thresholds):
    folds = 2 * np.floor((A @ x + 1) / 2)
    lower, upper = np.where(signs, thresholds, -1).max(0), np.where(signs, 1, thresholds).min(0)
    return error_db(jorka.recover_system(jorka.intervals(A, lower + folds, upper + folds)).x, x)


@given(st.floats(-1e6, 1e6, width=32, allow_subnormal=False), st.sampled_from([0.1, 1.0, 3.0, 1e3]))
def test_wrap_moves_by_whole_periods_into_the_range(y, limit):
    folded, limit = float(modulo.wrap([y], limit)[0]), float(np.float32(limit))
    assert -limit <= folded < limit
    periods = (y - folded) / (2 * limit)
    assert abs(periods - round(periods)) < 1e-6


@pytest.mark.parametrize("m", [3, 12])
@pytest.mark.parametrize("seed", range(3))
def test_it_is_as_good_as_knowing_the_folds(m, seed):
    x = signal_for(A := harmonics(4), seed)
    bits = bits_of(A @ x, m, seed)
    found = jorka.recover_system(modulo.system(A, *bits, 1.0))
    assert found.status == Status.CONVERGED
    assert error_db(found.x, x) < told_db(A, x, *bits) + 2


def test_a_constant_column_leaves_the_first_sample_unfolded():
    x = signal_for(A := harmonics(4, constant=True), 0)
    x[-1] += 6.3 - A[0] @ x
    found = jorka.recover_system(modulo.system(A, *bits_of(A @ x, 4), 1.0))
    assert abs(A[0] @ found.x - 0.3) < 0.02


@pytest.mark.parametrize("limit", [1e-9, 1e6])
def test_units_change_nothing_and_solvers_take_the_system(limit):
    x = limit * signal_for(A := harmonics(4), 0)
    system = modulo.system(A, *bits_of(A @ x, 3, limit=limit), limit)
    found = jorka.solve(jorka.conjugate_cimmino(), system, KEY)
    assert found.status == Status.CONVERGED
    assert error_db(found.x, x) < -45


def test_noise_before_the_fold_is_learned():
    x = signal_for(A := harmonics(4), 0)
    noise = 0.05 * np.random.default_rng(0).normal(size=N)
    found = jorka.recover_system(modulo.system(A, *bits_of(A @ x + noise, 12), 1.0))
    assert error_db(found.x, x) < -45
    assert abs(found.noise_std - 0.05) < 0.015


def test_a_signal_that_moves_too_fast_is_refused():
    x = signal_for(A := np.random.default_rng(0).normal(size=(N, 8)), 0)
    with pytest.warns(jorka.RecoveryWarning, match="too fast to unfold"):
        assert not modulo.system(A, *bits_of(A @ x, 12), 1.0).valid


def test_a_bad_trial_spoils_no_other():
    x = signal_for(A := harmonics(4), 0)
    signs, thresholds = bits_of(A @ x, 3)
    batch = np.stack([signs, np.random.default_rng(0).permutation(signs, axis=1), signs])

    def trial(signs, limit):
        system = modulo.system(A, signs, thresholds, limit)
        return jorka.solve(jorka.conjugate_cimmino(), system, KEY)

    found = jax.jit(jax.vmap(trial))(batch, np.float32([1, 1, -1]))
    assert found.status.tolist() == [Status.CONVERGED, *[Status.INVALID_INPUT] * 2]
    assert error_db(found.x[0], x) < -45


@pytest.mark.parametrize("limit", [0.0, -1.0, np.nan, np.inf])
def test_the_limit_must_be_positive(limit):
    with pytest.raises(ValueError, match="limit"):
        modulo.wrap([1.0], limit)
    with pytest.raises(ValueError, match="limit"):
        modulo.system(harmonics(1), *bits_of(np.zeros(N), 3), limit)
