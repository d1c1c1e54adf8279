"""Moving the signal and the thresholds together moves the estimate, and changes nothing else."""

import numpy as np
import pytest
import pywt.data

import jorka
from jorka import Status, operators, priors
from tests.cases import case, low_rank_matrix

DATA = case(noise=0.3)
WAVE = case(A=np.eye(256), x=pywt.data.ecg()[:256] / 50 + 1)


def assert_moved(far, near, shift):
    assert far.status == near.status == Status.CONVERGED
    assert np.sqrt(np.mean(((far.x - shift - near.x) / near.std) ** 2)) < 0.3
    np.testing.assert_allclose(far.std.mean(), near.std.mean(), rtol=0.15)
    np.testing.assert_allclose(far.noise_std, near.noise_std, rtol=0.15, atol=0.02)


@pytest.mark.parametrize("prior", [priors.flat(), None])
@pytest.mark.parametrize("origin", [1000, -30_000])
def test_a_psychometric_threshold(prior, origin):
    stimuli = np.linspace(-10, 10, 1000)
    seems_lower = 1 + 2 * np.random.default_rng(0).normal(size=1000) > stimuli
    near, far = (
        jorka.recover(np.ones((1000, 1)), seems_lower, stimuli + shift, prior=prior)
        for shift in (0, origin)
    )
    assert_moved(far, near, origin)
    assert abs(near.x[0] - 1) < 0.6 and abs(near.noise_std - 2) < 0.5


@pytest.mark.parametrize("noise_std", [None, 0.3])
@pytest.mark.parametrize("closed", [False, True])
def test_any_shift_that_the_matrix_can_absorb(noise_std, closed):
    shift = 500 * np.random.default_rng(1).normal(size=6)

    def fitted(moved):
        system = jorka.one_bit(DATA.A, DATA.signs[:1], DATA.thresholds[:1] + moved)
        if closed:
            cells = np.floor(DATA.A @ DATA.x + 0.3 * np.random.default_rng(2).normal(size=60))
            system = jorka.intervals(DATA.A, cells + moved, cells + 1 + moved)
        return jorka.recover_system(system, prior=priors.flat(), noise_std=noise_std)

    assert_moved(fitted(DATA.A @ shift), fitted(0), shift)


def test_an_offset_takes_up_a_common_shift():
    near, far = (
        jorka.recover(DATA.A, DATA.signs, DATA.thresholds + shift, offset=True)
        for shift in (0, 1000)
    )
    assert_moved(far, near, 0)


@pytest.mark.parametrize("prior", [priors.stationary(), priors.gaussian(), None])
def test_a_waveform_on_a_large_mean(prior):
    near, far = (
        jorka.recover(operators.identity(256), WAVE.signs, WAVE.thresholds + shift, prior=prior)
        for shift in (20, 5000)
    )
    assert_moved(far, near, 4980)


def test_ratings_on_a_large_mean():
    X = 30 * low_rank_matrix((30, 40), 1)
    seen = np.random.default_rng(0).random(X.shape) < 0.7
    A, prior = (
        operators.entry_sampling(X.shape, *seen.nonzero()),
        priors.low_rank(X.shape, 1, biases=True),
    )
    data = case(A=np.eye(X.size)[seen.ravel()], x=X, noise=0.2)
    near, far = (
        jorka.recover(A, data.signs, data.thresholds + shift, prior=prior) for shift in (0, 2000)
    )
    assert_moved(far, near, 2000)
