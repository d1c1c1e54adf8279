"""Problems made in plain NumPy, so that no test leans on the sampler that it checks."""

import functools
from typing import NamedTuple

import jax
import numpy as np

import jorka

KEY = jax.random.key(0)


class Case(NamedTuple):
    A: np.ndarray
    x: np.ndarray
    signs: np.ndarray
    thresholds: np.ndarray

    @property
    def data(self):
        return self.A, self.signs, self.thresholds

    @property
    def system(self):
        return jorka.one_bit(*self.data)

    def violation(self, x):
        values = self.A.astype(float) @ np.asarray(x, float).ravel()
        return np.max(self.signs * (self.thresholds - values), initial=0)

    def error_db(self, x):
        return error_db(x, self.x)


def error_db(estimate, signal):
    signal = np.ravel(signal)
    squares = np.abs(np.ravel(estimate) - signal) ** 2
    return 10 * np.log10(squares.sum() / np.sum(np.abs(signal) ** 2) + 1e-30)


def mean_db(errors_db):
    return 10 * np.log10(np.mean(10 ** (np.asarray(errors_db) / 10)))


def case(
    n=60, d=6, m=8, *, seed=0, A=None, x=None, noise=0.0, jitter=0.0, dither=1.0, impulses=0.0
):
    rng = np.random.default_rng(seed)
    A = rng.normal(size=(n, d)) if A is None else A
    x = rng.normal(size=A.shape[1]) if x is None else x
    clean = A @ np.ravel(x)
    n = len(clean)
    y = clean + noise * rng.normal(size=n) + 10 * rng.normal(size=n) * (rng.random(n) < impulses)
    thresholds = (dither * np.abs(clean).max() * rng.uniform(-1, 1, (m, n))).astype(np.float32)
    signs = np.where(y + jitter * rng.normal(size=(m, n)) >= thresholds, 1, -1).astype(np.int8)
    return Case(A.astype(np.float32), x.astype(np.float32), signs, thresholds)


def sparse_vector(d, sparsity, seed=0):
    rng = np.random.default_rng(seed + 1000)
    x = np.zeros(d)
    x[rng.choice(d, sparsity, replace=False)] = rng.normal(size=sparsity)
    return x


def low_rank_matrix(shape, rank, seed=0):
    rng = np.random.default_rng(seed + 1000)
    X = rng.normal(size=(shape[0], rank)) @ rng.normal(size=(rank, shape[1]))
    return X / np.linalg.norm(X)


def conditioned_matrix(n, d, condition, seed=0):
    rng = np.random.default_rng(seed + 2000)
    left, right = (np.linalg.qr(rng.normal(size=(rows, d)))[0] for rows in (n, d))
    return (left * np.geomspace(1, 1 / condition, d)) @ right.T * np.sqrt(n)


@functools.partial(jax.jit, static_argnums=2)
def scan_steps(solver, system, steps, key=KEY, x0=None):
    return jax.lax.scan(solver.step, solver.init(system, key, x0), jax.random.split(key, steps))


@jax.jit
def first_state(solver, system):
    return solver.init(system, KEY)


@functools.partial(jax.jit, static_argnums=(2, 3))
def first_steps(solver, system, count, read=lambda state, info: info):
    """What ``read`` takes from a first step with each of ``count`` keys."""
    state = solver.init(system, KEY)
    return jax.vmap(lambda key: read(*solver.step(state, key)))(jax.random.split(KEY, count))


@jax.jit
def matrix_and_adjoint(operator, y):
    return operator.to_dense(), operator.rmatvec(y)
