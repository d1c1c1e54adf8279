"""The accuracy tables: python benchmarks/accuracy.py [--trials N]"""

import argparse
from collections import defaultdict
from collections.abc import Callable
from typing import Any, NamedTuple

import experiments
import jax
import numpy as np
import pywt.data
import reference
from experiments import BIHT_STEPS, SHAPE, Trial
from measure import Rows, decibels, print_machine, print_table
from sklearn.linear_model import LogisticRegression
from threadpoolctl import threadpool_limits

import jorka
from jorka import baselines, problems
from jorka.metrics import nmse


class Experiment(NamedTuple):
    name: str
    draw: Callable[[jax.Array], Trial]
    noise: float
    trials: int
    solver: jorka.Solver
    baseline: jorka.Solver | None
    structure: dict[str, Any]


def dense(key: jax.Array, n: int = 500, d: int = 100, m: int = 30) -> Trial:
    return experiments.draw(key, n, lambda k: problems.dense_signal(k, d), m, 0)


def correlated(key: jax.Array, signal: Callable[[jax.Array], jax.Array]) -> Trial:
    """500 x 100, with a correlation of 0.9 between neighbouring columns."""
    trial = experiments.draw(key, 500, signal, 1, 0)
    places = np.arange(100)
    A = trial.A @ np.linalg.cholesky(0.9 ** np.abs(places[:, None] - places)).T
    y = A @ trial.x.ravel()
    return trial._replace(
        A=A, bits=jorka.sample(trial.key, y, problems.range_dither(y), sequences=30, noise_std=0.1)
    )


def table_of_experiments() -> list[Experiment]:
    block, rank, small_rank = (
        jorka.block_skm(),
        {"rank": 2, "shape": SHAPE},
        {"rank": 2, "shape": (10, 10)},
    )
    hsvt = baselines.hsvt(SHAPE, 2)
    return [
        Experiment("Figure 1", experiments.small_dense, 0, 300, block, None, {}),
        Experiment("dense", dense, 0, 40, block, None, {}),
        Experiment(
            "Figure 3 (a)",
            lambda k: experiments.low_rank(k, 1800, 30, 0.1),
            0.1,
            12,
            block,
            hsvt,
            rank,
        ),
        Experiment(
            "Figure 3 (b)",
            lambda k: experiments.sparse(k, 500, 30, 10),
            0.1,
            60,
            block,
            None,
            {"sparsity": 10},
        ),
        Experiment(
            "Figure 4 (a)",
            lambda k: experiments.low_rank(k, 3840, 1, 0),
            0,
            24,
            jorka.svp_orka(SHAPE, 2, solver=block),
            hsvt,
            rank,
        ),
        Experiment(
            "Figure 5 (a)",
            lambda k: experiments.sparse(k, 1423, 1, 15),
            0.1,
            60,
            jorka.ht_orka(15, extrapolation=1),
            baselines.dithered_biht(15),
            {"sparsity": 15},
        ),
        Experiment(
            "Figure 5 (b)",
            lambda k: experiments.ditherless(k, 1000, 0),
            0,
            40,
            jorka.ht_orka(25, extrapolation=1),
            baselines.nbiht(25),
            {"sparsity": 25},
        ),
        Experiment(
            "correlated, dense",
            lambda k: correlated(k, lambda k: problems.dense_signal(k, 100)),
            0.1,
            20,
            block,
            None,
            {},
        ),
        Experiment(
            "correlated, s = 10",
            lambda k: correlated(k, lambda k: problems.sparse_signal(k, 100, 10)),
            0.1,
            30,
            jorka.ht_orka(10, extrapolation=1),
            baselines.dithered_biht(10),
            {"sparsity": 10},
        ),
        Experiment(
            "correlated, rank 2",
            lambda k: correlated(k, lambda k: problems.low_rank_matrix(k, (10, 10), 2)),
            0.1,
            20,
            jorka.svp_orka((10, 10), 2, solver=block),
            baselines.hsvt((10, 10), 2),
            small_rank,
        ),
    ]


def logistic_regression(trial: Trial, strength: float) -> np.ndarray:
    """On the stacked rows, with the threshold as one more feature whose weight sets the scale."""
    A, signs, thresholds = map(np.asarray, (trial.A, *trial.bits))
    features = np.column_stack([np.tile(A, (len(signs), 1)), -thresholds.ravel()]).astype(float)
    model = LogisticRegression(C=strength, fit_intercept=False, solver="newton-cholesky", tol=1e-6)
    *weights, gain = model.fit(features, signs.ravel()).coef_[0]
    return np.array(weights) / (gain or np.linalg.norm(weights))


def told_the_truth(trial: Trial, experiment: Experiment) -> np.ndarray:
    A, x = np.asarray(trial.A), np.asarray(trial.x)
    known = A, reference.tightened(*map(np.asarray, trial.bits)), experiment.noise
    if "rank" in experiment.structure:
        return reference.on_tangent_space(*known, x, experiment.structure["rank"])
    count = np.count_nonzero(x)
    if np.any(trial.bits.thresholds):
        return reference.expectation_propagation(*known, 1.0, count / x.size)
    direction = reference.expectation_propagation(*known, 1 / count, count / x.size)
    return direction / np.linalg.norm(direction)


def keys(trials: int) -> jax.Array:
    return jax.random.split(jax.random.key(1), trials)


def headline(trials: int | None) -> Rows:
    yield [
        "experiment",
        "trials",
        "`recover`",
        "reference",
        "the paper's solver",
        "baseline",
        "logistic regression",
        "95% intervals cover",
    ]
    for experiment in table_of_experiments():
        errors, covered, count = defaultdict(list), [], trials or experiment.trials
        for key in keys(count):
            trial = experiment.draw(key)
            estimate = jorka.recover(trial.A, *trial.bits, **experiment.structure)
            covered.append(np.mean(np.abs(estimate.x - trial.x) <= 1.96 * estimate.std))
            errors["recover"].append(nmse(estimate.x, trial.x))
            errors["reference"].append(nmse(told_the_truth(trial, experiment), trial.x))
            errors["solver"].append(trial.error(experiment.solver))
            if experiment.baseline:
                errors["baseline"].append(trial.error(experiment.baseline, BIHT_STEPS))
        errors["logistic"] = logistic_errors(experiment, count)
        cells = [
            decibels(errors[name]) if errors[name] else ""
            for name in ("recover", "reference", "solver", "baseline", "logistic")
        ]
        yield [experiment.name, count, *cells, f"{100 * np.mean(covered):.0f}%"]


def logistic_errors(experiment: Experiment, count: int) -> list[jax.Array]:
    """With the penalty that does best on the first trial. The slowest row gets four trials."""

    def error(key: jax.Array, strength: float) -> jax.Array:
        trial = experiment.draw(key)
        return nmse(logistic_regression(trial, strength), trial.x)

    pilot = keys(count)[0]
    best = min((0.1, 1.0, 10.0, 100.0), key=lambda strength: error(pilot, strength))
    trial = experiment.draw(pilot)
    slow = trial.bits.signs.size * trial.x.size > 10**7
    return [error(key, best) for key in keys(count)[: 4 if slow else count]]


def corrupted_data(trials: int | None) -> Rows:
    yield [
        "1,000 x 20, m = 10",
        "RKA",
        "`quantile_orka()`",
        "its upper side",
        "`recover`",
        "`robust=True`",
    ]
    solvers = jorka.rka(), jorka.quantile_orka(), jorka.quantile_orka(0.5, "upper")
    for name, impulses, flips in (
        ("clean", 0, 0),
        ("5% impulses", 0.05, 0),
        ("5% flipped bits", 0, 0.05),
    ):
        errors = []
        for key in keys(trials or 30):
            trial, (impulse_key, dither_key) = (
                dense(key, 1000, 20, 1),
                jax.random.split(jax.random.fold_in(key, 99)),
            )
            y = trial.A @ trial.x
            hit = y + problems.impulses(impulse_key, 1000, impulses, 10)
            trial = trial._replace(
                bits=jorka.sample(
                    dither_key, hit, problems.range_dither(y), sequences=10, flip_probability=flips
                )
            )
            estimates = (
                jorka.recover(trial.A, *trial.bits, robust=robust).x for robust in (False, True)
            )
            errors.append(
                [
                    *(trial.error(solver, 10_000) for solver in solvers),
                    *(nmse(x, trial.x) for x in estimates),
                ]
            )
        yield [name, *map(decibels, np.transpose(errors))]


def more_sequences(trials: int | None) -> Rows:
    counts = (10, 100, 1000)
    yield ["100 x 10, no noise", *(f"m = {m}" for m in counts)]

    def error(key: jax.Array, m: int) -> jax.Array:
        trial = dense(key, 100, 10, m)
        return nmse(jorka.recover(trial.A, *trial.bits, layout="mn").x, trial.x)

    result = jorka.sweep(
        error, jax.random.key(1), {"m": counts}, trials=trials or 200, progress=False
    )
    yield ["`recover`", *map(decibels, result.values)]


def feedback(trials: int | None) -> Rows:
    yield ["500 x 100, 10 sequences", "random thresholds", "feedback"]
    for name, solver in (("`recover`", None), ("`conjugate_cimmino`", jorka.conjugate_cimmino())):

        def errors(key: jax.Array, solver: jorka.Solver | None = solver) -> Any:
            trial = dense(key, m=10)
            y, first = trial.A @ trial.x, trial.bits.thresholds[0]
            adapted = jorka.adaptive.feedback(
                trial.A, lambda key, t: y >= t, first, trial.key, solver=solver
            )
            plain = (
                trial.error(solver)
                if solver
                else nmse(jorka.recover(trial.A, *trial.bits).x, trial.x)
            )
            return plain, nmse(adapted.x, trial.x)

        result = jorka.sweep(
            errors, jax.random.key(1), trials=trials or 20, batch_size=1, progress=False
        )
        yield [name, *map(decibels, result.values)]


def real_signals(trials: int | None) -> Rows:
    yield ["n = 4 d, m = 20", "trials", "Block SKM", "`recover`"]
    patches = pywt.data.camera().reshape(32, 16, 32, 16).swapaxes(1, 2).reshape(-1, 256)[::43]
    for name, signals in (("ECG", [pywt.data.ecg()] * 6), ("16 x 16 camera patches", patches)):
        errors = []
        for key, signal in zip(keys(trials or len(signals)), signals, strict=False):
            trial = experiments.draw(
                key, 4 * len(signal), lambda _, x=signal: x.astype(np.float32), 20, 0
            )
            errors.append(
                [
                    trial.error(jorka.block_skm(), 3000),
                    nmse(jorka.recover(trial.A, *trial.bits).x, trial.x),
                ]
            )
        yield [name, len(errors), *map(decibels, np.transpose(errors))]


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--trials", type=int, help="trials in every row")
    trials = parser.parse_args().trials
    print_machine()
    with threadpool_limits(1):
        for table in (headline, corrupted_data, more_sequences, feedback, real_signals):
            rows = table(trials)
            print_table(table.__name__.replace("_", " "), next(rows), rows)
