"""Derivatives of ``recover``, against finite differences and closed forms."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jorka
from jorka import Status, operators, priors
from tests.cases import case

DENSE = np.random.default_rng(7).normal(size=16)
SPARSE = DENSE * (np.arange(16) % 4 == 0)
STEPS = np.repeat([1.0, -1.0, 2.0, 0.0], 4)
FREE, PASSING = {"method": "matrix_free"}, {"method": "message_passing"}


class Shifted(priors.Prior):
    centre: float

    def denoise(self, noisy, std):
        return self.centre + (noisy - self.centre) / (1 + std**2), std / jnp.sqrt(1 + std**2)


def gate(p):
    """It closes over its parameter, as a network does over its weights."""
    return priors.denoiser(lambda x, std: x * jax.nn.sigmoid(abs(x) / std - 2 - p))


# The signal, the prior as a function of one parameter, and further options.
MODELS = {
    "default, by message passing": (DENSE, lambda p: None, PASSING | {"noise_std": None}),
    "default, comparator noise": (DENSE, lambda p: None, {"noise": "comparator"}),
    "gaussian, with an offset": (
        DENSE,
        lambda p: priors.gaussian(p, 1 + p),
        FREE | {"offset": True},
    ),
    "covariance": (
        DENSE,
        lambda p: priors.gaussian(covariance=0.2 * jnp.eye(16) + p**2 + p / 99),
        {},
    ),
    "flat, robust": (DENSE, lambda p: priors.flat(), {"robust": True}),
    "sparse": (SPARSE, lambda p: priors.sparse(), {}),
    "bounded": (DENSE.clip(-1), lambda p: priors.bounded(-1 - p, jnp.inf), {}),
    "discrete": (np.sign(DENSE) / 8, lambda p: priors.discrete(jnp.array([-1, 1 + p]) / 8), {}),
    "stationary": (np.cumsum(DENSE) / 3, lambda p: priors.stationary(), FREE),
    "total_variation": (STEPS, lambda p: priors.total_variation(16), {}),
    "image": (STEPS, lambda p: priors.image((4, 4)), {"tol": 1e-4}),
    "denoiser": (SPARSE, gate, FREE),
    "low_rank": (np.outer(DENSE[:4], DENSE[4:8]).ravel(), lambda p: priors.low_rank((4, 4)), {}),
    "a user's own": (DENSE, Shifted, PASSING),
}


def check_against_differences(function, size, derivative=jax.jacrev, step=0.02):
    found = derivative(function)(jnp.zeros(size))
    wanted = np.transpose([function(h) - function(-h) for h in step * jnp.eye(size)]) / (2 * step)
    sizes = np.linalg.norm(wanted, axis=0)
    assert (np.linalg.norm(found - wanted, axis=0) <= 0.03 * sizes + 1e-3 * sizes.max()).all()


@pytest.mark.exhaustive
@pytest.mark.parametrize("name", MODELS)
def test_gradients_agree_with_finite_differences(name):
    """In ``A``, the thresholds, the noise and the prior, of the mean and the error bars."""
    x, prior, options = MODELS[name]
    kind = "jitter" if options.get("noise") == "comparator" else "noise"
    data, rng = case(100, 16, 4, x=x, **{kind: 0.5}), np.random.default_rng(1)
    turn, shift = 0.3 * rng.normal(size=data.A.shape), 0.3 * rng.normal(size=100)
    weights = rng.normal(size=(4, 32))

    def projections(p):
        stated = {"noise": "measurement", "noise_std": 0.5 + p[2], "tol": 1e-3} | options
        estimate = jorka.recover(
            data.A + p[0] * turn,
            data.signs,
            data.thresholds + p[1] * shift,
            prior=prior(p[3]),
            **stated,
        )
        return weights @ jnp.append(estimate.x, estimate.std)

    # The image's error bars bend sharply in the noise level, and entries that rest on a bound bend
    # in that bound. There only a short difference is a slope.
    check_against_differences(
        projections, 4, step={"image": 0.005, "bounded": 0.001}.get(name, 0.02)
    )


@pytest.mark.exhaustive
def test_sampled_entries_have_derivatives_forwards():
    rng = np.random.default_rng(0)
    X, seen = rng.normal(size=(20, 2)) @ rng.normal(size=(2, 24)), rng.random((20, 24)) < 0.7
    thresholds, shift = rng.uniform(-5, 5, (8, seen.sum())), rng.normal(size=seen.sum())
    signs = X[seen] + 0.4 * rng.normal(size=seen.sum()) >= thresholds
    A, prior = (
        operators.entry_sampling(X.shape, *seen.nonzero()),
        priors.low_rank(X.shape, max_rank=4),
    )

    def estimate(p):
        options = {"noise": "measurement", "noise_std": 0.4 + p[1], "tol": 1e-3}
        return jorka.recover(A, signs, thresholds + p[0] * shift, prior=prior, **options).x.ravel()

    check_against_differences(estimate, 2, jax.jacfwd)


@pytest.mark.exhaustive
def test_a_direction_has_derivatives_through_a_closure():
    data = case(200, 6, 1, dither=0.0, noise=1.0)

    def direction(p):
        A = operators.from_function(lambda x: data.A @ (x * (1 + p[0] * jnp.arange(6) / 6)), 6)
        return jorka.recover(A, data.signs, 0.0, tol=1e-3).x

    check_against_differences(direction, 1, jax.jacfwd)


def test_the_evidence_has_its_closed_form_slope():
    y = np.array([1.0, -2.0, 3.0])

    def evidence(std):
        prior = priors.gaussian(0.0, std)
        return jorka.posterior(
            jorka.equations(np.eye(3), y), prior=prior, noise_std=1.0
        ).log_evidence

    assert jax.grad(evidence)(1.0) == pytest.approx((y**2).sum() / 4 - 3 / 2, rel=0.01)


@pytest.mark.exhaustive
def test_failed_trials_leave_a_batchs_gradient_alone():
    """With ``A`` large enough that message passing is tried, and the exact method stands by."""
    data = case(256, 64, 4)
    signs, levels = np.stack([data.signs] * 3), jnp.array([0.0, jnp.nan, 0.0])
    signs[2] = 1

    def total(gain):
        def one(signs, level):
            return jorka.recover(
                data.A, signs, gain * data.thresholds, noise="measurement", noise_std=level
            )

        estimates = jax.vmap(one)(signs, levels)
        return (estimates.x @ data.x).sum(), estimates

    slope, estimates = jax.jit(jax.grad(total, has_aux=True))(1.0)
    assert estimates.status.tolist() == [0, Status.INVALID_INPUT, Status.UNBOUNDED]
    # Scaling the thresholds scales the estimate.
    assert slope == pytest.approx(float(estimates.x[0] @ data.x), rel=0.01)


def test_the_gradients_memory_does_not_grow_with_the_sweeps():
    data = case()

    def kept(max_steps):
        def total(A):
            return jorka.recover(
                A, data.signs, data.thresholds, noise="measurement", max_steps=max_steps
            ).x.sum()

        return sum(
            part.size
            for part in jax.tree.leaves(jax.eval_shape(lambda A: jax.vjp(total, A)[1], data.A))
        )

    assert kept(20) == kept(2000) > 0
