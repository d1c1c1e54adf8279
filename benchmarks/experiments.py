"""The paper's experiments: one trial each, as a function of a key for ``jorka.sweep``."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

import jorka
from jorka import baselines, problems
from jorka.metrics import nmse

SHAPE = (30, 30)
STEPS, BIHT_STEPS = 1000, 300
MOST_SEQUENCES = 30


class Trial(NamedTuple):
    A: Array
    x: Array
    bits: jorka.Bits
    key: Array
    where: Array | None = None

    def error(self, solver: jorka.Solver, steps: int = STEPS) -> Array:
        system = jorka.one_bit(self.A, *self.bits, layout="mn", where=self.where)
        return nmse(jorka.solve(solver, system, self.key, max_steps=steps).x, self.x)


def draw(
    key: Array,
    n: int,
    signal: Callable[[Array], Array],
    m: int,
    noise: float,
    dither: Callable[[Array], Any] = problems.range_dither,
) -> Trial:
    matrix_key, signal_key, dither_key, solver_key = jax.random.split(key, 4)
    x = signal(signal_key)
    A = problems.gaussian_matrix(matrix_key, n, x.size)
    y = A @ x.ravel()
    return Trial(
        A, x, jorka.sample(dither_key, y, dither(y), sequences=m, noise_std=noise), solver_key
    )


def small_dense(key: Array) -> Trial:
    return draw(
        key, 100, lambda k: problems.dense_signal(k, 10), 40, 0, lambda y: jorka.gaussian_dither(1)
    )


def low_rank(key: Array, n: int, m: int, noise: float, rank: int = 2) -> Trial:
    return draw(key, n, lambda k: problems.low_rank_matrix(k, SHAPE, rank), m, noise)


def sparse(key: Array, n: int, m: int, sparsity: int) -> Trial:
    return draw(key, n, lambda k: problems.sparse_signal(k, 100, sparsity), m, 0.1)


def ditherless(key: Array, n: int, noise: float) -> Trial:
    def unit_signal(key: Array) -> Array:
        return jorka.projections.sphere()(problems.sparse_signal(key, 256, 25))

    return draw(key, n, unit_signal, 1, noise, lambda y: jorka.no_dither())


def figure_1(key: Array) -> dict[str, Array]:
    trial = small_dense(key)
    system = jorka.one_bit(trial.A, *trial.bits)
    solvers = {
        "RKA": jorka.rka(),
        "SKM": jorka.skm(50),
        "PrSKM": jorka.prskm(50),
        "Block SKM": jorka.block_skm(5),
    }

    def curve(solver: jorka.Solver) -> Array:
        solution = jorka.solve(
            solver, system, trial.key, max_steps=STEPS, tol=None, record=True, record_every=20
        )
        return jax.vmap(nmse, (0, None))(solution.history, trial.x)

    return {name: curve(solver) for name, solver in solvers.items()}


def figure_3(trial: Trial, m: Array) -> dict[str, Array]:
    """Adaptive thresholds get five restarted solves, so random ones get five times the steps."""
    trial = trial._replace(where=jnp.arange(MOST_SEQUENCES)[:, None] < m)
    adapted = jorka.adaptive.shrink_thresholds(
        jorka.block_skm(),
        trial.A,
        *trial.bits,
        trial.key,
        rounds=5,
        max_steps=STEPS // 2,
        where=trial.where,
    )
    return {
        "random thresholds": trial.error(jorka.block_skm(), 5 * STEPS // 2),
        "adaptive thresholds": nmse(adapted.x, trial.x),
    }


def figure_3a(key: Array, m: Array) -> dict[str, Array]:
    return figure_3(low_rank(key, 1800, MOST_SEQUENCES, 0.1), m)


def figure_3b(key: Array, m: Array) -> dict[str, Array]:
    return figure_3(sparse(key, 500, MOST_SEQUENCES, 10), m)


def figure_4a(key: Array, log2_oversampling: int) -> dict[str, Array]:
    trial = low_rank(key, 60 * 2**log2_oversampling, 1, 0)
    return {
        "SVP-ORKA, with a margin": trial.error(jorka.svp_orka(SHAPE, 2)),
        "SVP-ORKA": trial.error(jorka.svp_orka(SHAPE, 2, solver=jorka.block_skm())),
        "HSVT": trial.error(baselines.hsvt(SHAPE, 2), 1),
    }


def figure_4b(key: Array, oversampling: int) -> dict[str, Array]:
    trial = low_rank(key, 900 * oversampling, 1, 0.1, rank=1)
    # With noise there is no feasible point, and a fading step is what settles the iterate.
    inner = jorka.skm(100, relaxation=lambda count: 1 / (1 + count.astype(float) / 500))
    return {"factored ORKA": trial.error(jorka.factored_orka(SHAPE, 1, solver=inner), 2 * STEPS)}


def figure_5(trial: Trial, sparsity: int, name: str, baseline: jorka.Solver) -> dict[str, Array]:
    return {
        "HT-ORKA, with a margin": trial.error(jorka.ht_orka(sparsity)),
        "HT-ORKA": trial.error(jorka.ht_orka(sparsity, extrapolation=1)),
        "ST-ORKA": trial.error(jorka.st_orka()),
        name: trial.error(baseline, BIHT_STEPS),
    }


def figure_5a(key: Array, oversampling: int) -> dict[str, Array]:
    n = round(oversampling * 15 * math.log(100 / 15))
    return figure_5(sparse(key, n, 1, 15), 15, "dithered BIHT", baselines.dithered_biht(15))


def figure_5b(key: Array, n: int) -> dict[str, Array]:
    return figure_5(ditherless(key, n, 0.1), 25, "NBIHT", baselines.nbiht(25))
