"""Prior by likelihood by matrix, against float64 importance sampling; and what must not matter."""

import itertools
from typing import NamedTuple

import numpy as np
import pytest
from scipy import sparse, special

import jorka
from jorka import Status, links, priors

N, D, NOISE = 120, 5, 0.5


def exact(values):
    return np.float32(values).astype(float)


def table(rng):
    """An intercept, years, a column in other units, and dummies."""
    years, weights = np.round(2000 + 8 * rng.normal(size=N)), 300 * rng.normal(size=N)
    return np.c_[np.ones(N), years, weights, rng.random((N, 2)) < [0.5, 0.25]]


MATRICES = {
    "normal": lambda rng: rng.normal(size=(N, D)),
    "positive": lambda rng: rng.random((N, D)) < 0.6,
    "powers": lambda rng: np.linspace(-1.5, 1.5, N)[:, None] ** np.arange(D),
    "uneven rows": lambda rng: rng.normal(size=(N, D)) * np.exp(rng.normal(size=(N, 1))),
    "dependent": lambda rng: rng.integers(-1, 2, (N, D - 1)) @ rng.integers(-1, 2, (D - 1, D)),
}
# Each with the standard deviations that it mixes, and the range of an entry.
SUPPORTS = np.array(list(itertools.product([1e-6, 1], repeat=D)))
SLAB = priors.sparse().replace(weights=np.float32([0.5, 0.5]), sizes=np.float32([0, 1]))
BOX = priors.bounded(-0.5, 2.0).replace(width=np.float32(1), resting=np.float32([0, 0]))
PRIORS = {
    "flat": (priors.flat(), np.full((1, D), 1e5), (-np.inf, np.inf)),
    "gaussian": (priors.gaussian(0.0, 1.0), np.ones((1, D)), (-np.inf, np.inf)),
    "sparse": (SLAB, SUPPORTS, (-np.inf, np.inf)),
    "bounded": (BOX, np.ones((1, D)), (-0.5, 2.0)),
}
LIKELIHOODS = ["equations", "cells", "bits", "link"]


class Data(NamedTuple):
    system: jorka.System
    options: dict
    # Of each measurement, as a function of A x.
    log_likelihood: object


def measured(rng, A, x, kind):
    y = A @ x
    if kind == "link":
        signs = rng.random((6, N)) < special.expit(y)
        system = jorka.one_bit(A, signs, 0.0, layout="mn")
        ups = signs.sum(0)
        return Data(system, {"link": links.logistic()}, lambda v: ups * v - 6 * np.logaddexp(0, v))
    y, options = exact(y + NOISE * rng.normal(size=N)), {"noise_std": NOISE}
    if kind == "equations":
        return Data(jorka.equations(A, y), options, lambda v: -((v - y) ** 2) / (2 * NOISE**2))
    if kind == "cells":
        lower, upper = np.floor(y), np.floor(y) + 1
        system = jorka.intervals(A, lower, upper)
    else:
        thresholds = exact(rng.uniform(*np.percentile(y, [2, 98]), (4, N)))
        system = jorka.one_bit(A, y >= thresholds, thresholds, layout="mn")
        lower = np.where(y >= thresholds, thresholds, -np.inf).max(0)
        upper = np.where(y < thresholds, thresholds, np.inf).min(0)
    return Data(system, options, lambda v: log_between((lower - v) / NOISE, (upper - v) / NOISE))


def log_between(a, b):
    a, b = np.where(a > -b, (-b, -a), (a, b))
    return special.log_ndtr(b) + np.log(-np.expm1(special.log_ndtr(a) - special.log_ndtr(b)))


def laplace(B, log_likelihood):
    """The mode and a root of the covariance, under a standard normal prior, by Newton's method."""
    z, h = np.zeros(D), 1e-3

    def height(z):
        return log_likelihood(B @ z).sum() - z @ z / 2

    for _ in range(30):
        below, at, above = (log_likelihood(B @ z + shift) for shift in (-h, 0, h))
        bends = np.maximum(2 * at - below - above, 0) / h**2
        root = np.linalg.inv(np.linalg.qr(np.r_[np.sqrt(bends)[:, None] * B, np.eye(D)], "r"))
        step = root @ (root.T @ ((above - below) / (2 * h) @ B - z))
        z = max((z + step / 2**halvings for halvings in range(6)), key=height)
        if np.linalg.norm(B @ step) < 1e-3:
            break
    return z, root


def sampled_moments(rng, A, log_likelihood, components, limits):
    points, logs = [], []
    for sizes in components:
        mode, root = laplace(A * sizes, log_likelihood)
        normal = rng.normal(size=(max(8000 // len(components), 500), D))
        z = mode + 1.2 * normal @ root.T
        points.append(z * sizes)
        density = log_likelihood(points[-1] @ A.T).sum(1) - (z**2 - normal**2).sum(1) / 2
        logs.append(density + np.linalg.slogdet(root)[1])
    points, logs = np.concatenate(points), np.concatenate(logs)
    is_inside = ((points >= limits[0]) & (points <= limits[1])).all(1)
    weights = special.softmax(np.where(is_inside, logs, -np.inf))
    mean = weights @ points
    return mean, np.sqrt(weights @ (points - mean) ** 2)


@pytest.mark.parametrize("kind", LIKELIHOODS)
@pytest.mark.parametrize("name", PRIORS)
def test_mean_and_error_bars_are_the_posteriors(name, kind):
    prior, components, limits = PRIORS[name]
    matrices = MATRICES | ({"dependent": table} if name == "flat" else {})
    for seed, (label, make) in enumerate(matrices.items()):
        rng = np.random.default_rng(seed)
        A, x = exact(make(rng)), np.array([0.8, 0, -0.3, 0, 0.6])
        if make is table:
            x = np.array([-100, 0.05, 0.002, 0.5, -0.5])
        data = measured(rng, A, x, kind)
        mean, std = sampled_moments(rng, A, data.log_likelihood, components, limits)
        found = jorka.recover_system(data.system, prior=prior, **data.options)
        assert found.status == Status.CONVERGED, label
        # A mix of supports is far from normal, and only its overall width is held to account.
        units = np.linalg.norm(std) if name == "sparse" else std
        assert (abs(found.x - mean) < (0.5 if name == "sparse" else 0.2) * units).all(), label
        assert (abs(found.std - std) < (0.5 if name == "sparse" else 0.2) * units).all(), label


def regression(seed=0):
    rng = np.random.default_rng(seed)
    A = exact(table(rng))
    thresholds = exact(rng.uniform(-2, 2, (4, N)))
    y = A @ [-100, 0.05, 0.002, 0.5, -0.5] + NOISE * rng.normal(size=N)
    return A, y >= thresholds, thresholds


def as_function(A):
    return jorka.operators.from_function(lambda x, matrix: matrix @ x, D, np.float32(A))


ORDER, SHIFT = np.random.default_rng(0).permutation(N), np.array([4096.0, 0, 0, 0, 0])
# Each gives the changed problem, and what takes its estimate back.
CHANGES = {
    "rescaled": (lambda A, s, t: (A * 2.0**-30, s, t * 2.0**20), lambda x: x * 2.0**-50),
    "swapped": (lambda A, s, t: (A, ~s, -t), lambda x: -x),
    "reordered": (lambda A, s, t: (A[ORDER], s[:, ORDER], t[:, ORDER]), lambda x: x),
    "sparse": (lambda A, s, t: (sparse.csr_matrix(A), s, t), lambda x: x),
    "operator": (lambda A, s, t: (as_function(A), s, t), lambda x: x),
    "shifted": (lambda A, s, t: (A, s, t + A @ SHIFT), lambda x: x - SHIFT),
}


@pytest.mark.parametrize("change", CHANGES)
@pytest.mark.parametrize("prior", [priors.flat(), None], ids=["flat", "default"])
def test_the_form_of_a_problem_changes_nothing(prior, change):
    problem, (changed, restored) = regression(), CHANGES[change]
    before = jorka.recover(*problem, prior=prior)
    after = jorka.recover(*changed(*problem), prior=prior)
    assert before.status == after.status == Status.CONVERGED
    # The default prior shrinks towards zero, and so may move a little with the origin.
    allowed = 0.5 if prior is None and change == "shifted" else 0.05
    assert (abs(restored(np.asarray(after.x, float)) - before.x) < allowed * before.std).all()
    np.testing.assert_allclose(abs(restored(after.std) - restored(0)), before.std, rtol=allowed)
