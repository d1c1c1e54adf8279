"""Whether error bars hold, over a seeded grid: python benchmarks/calibration.py [--seed N]

Signals are drawn from each prior, and recover is told nothing but which prior that is.
"""

import argparse
import itertools
import warnings
from collections import defaultdict
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
from measure import print_machine, print_table
from scipy import linalg, signal

import jorka
from jorka import links, priors

Rng = np.random.Generator
N, D = 384, 96
PLACES = np.arange(D)
COVARIANCE = 0.9 ** np.abs(PLACES[:, None] - PLACES)


def blur(rng: Rng) -> np.ndarray:
    return np.exp(-0.5 * ((rng.uniform(0, D - 1, (N, 1)) - PLACES) / 1.5) ** 2)


def coherent(rng: Rng) -> np.ndarray:
    """Sines and cosines, two to a frequency bin."""
    angles = np.pi * np.outer(np.arange(N), 1 + PLACES[: D // 2]) / N
    return np.c_[np.cos(angles), np.sin(angles)]


MATRICES: dict[str, Callable[[Rng], np.ndarray]] = {
    "i.i.d.": lambda rng: rng.normal(size=(N, D)),
    "0/1": lambda rng: rng.integers(0, 2, (N, D)) * 1.0,
    "scaled rows": lambda rng: rng.normal(size=(N, D)) * 10 ** rng.uniform(-1, 1, (N, 1)),
    "scaled columns": lambda rng: rng.normal(size=(N, D)) * 10 ** rng.uniform(-1, 1, D),
    "blur": blur,
    "sparse": lambda rng: rng.normal(size=(N, D)) * (rng.random((N, D)) < 5 / D),
    "coherent": coherent,
}
PRIORS: dict[str, tuple[Any, Callable[[Rng], np.ndarray]]] = {
    "none": (None, lambda rng: rng.choice([0, 2]) + rng.normal(size=D)),
    "`gaussian`": (
        priors.gaussian(0.0, covariance=COVARIANCE),
        lambda rng: linalg.cholesky(COVARIANCE, lower=True) @ rng.normal(size=D),
    ),
    "`sparse`": (priors.sparse(12), lambda rng: rng.normal(size=D) * (rng.permutation(D) < 12)),
    "`bounded`": (priors.bounded(0.0, 1.0), lambda rng: rng.random(D)),
    "`discrete`": (priors.discrete([-3, -1, 1, 3]), lambda rng: rng.choice([-3.0, -1, 1, 3], D)),
    "`stationary`": (
        priors.stationary(),
        lambda rng: 2 + signal.lfilter([1], [1, -0.8], rng.normal(size=2 * D))[D:],
    ),
    "`total_variation`": (priors.total_variation(D), lambda rng: rng.laplace(size=D).cumsum()),
}
DITHERS: dict[str, Callable[[Rng, np.ndarray], np.ndarray]] = {
    "uniform, m = 1": lambda rng, y: rng.uniform(y.min(), y.max(), (1, N)),
    "normal, m = 8": lambda rng, y: rng.normal(y.mean(), y.std(), (8, N)),
}
NOISES = (0.0, 0.2)
# Each gives a link and thresholds for measurements of unit variance.
LINKS: dict[str, Callable[[Rng, np.ndarray], tuple[Any, np.ndarray]]] = {
    "`logistic`": lambda rng, y: (links.logistic(0.3), rng.normal(y.mean(), 1, (1, N))),
    "`lapsing`": lambda rng, y: (
        links.lapsing(links.probit(0.3), guess=0.5, lapse=0.02),
        rng.normal(y.mean(), 1, (8, N)),
    ),
    "`photons`": lambda rng, y: (links.photons(0.01), np.full((32, N), y.mean() - 2)),
}


def bits_of(rng: Rng, y: np.ndarray, dither: str, law: Any) -> tuple[Any, ...]:
    if law in LINKS:
        link, thresholds = LINKS[law](rng, y)
        return rng.random(thresholds.shape) < np.asarray(link(y - thresholds)), thresholds, link
    thresholds = DITHERS[dither](rng, y)
    return y + law * y.std() * rng.normal(size=N) >= thresholds, thresholds, None


def runs(seed: int, chosen: list[str], method: str) -> Iterator[tuple[Any, ...]]:
    """Each run's settings, its status, its error over its stated one, and the share covered."""
    grid = [*itertools.product(PRIORS, MATRICES, DITHERS, NOISES)]
    grid += itertools.product(PRIORS, MATRICES, [""], LINKS)
    for number, (prior, matrix, dither, noise) in enumerate(grid):
        if prior.strip("`") not in chosen:
            continue
        rng = np.random.default_rng([seed, number])
        A, x = MATRICES[matrix](rng), PRIORS[prior][1](rng)
        A = A / (A @ x).std() if noise in LINKS else A
        *bits, link = bits_of(rng, A @ x, dither, noise)
        with warnings.catch_warnings(record=True, action="always") as told:
            estimate = jorka.recover(A, *bits, prior=PRIORS[prior][0], method=method, link=link)
        errors, std = np.abs(estimate.x - x), np.asarray(estimate.std)
        # An exact symbol has no error, to within its rounding.
        std = std + 1e-6 * np.abs(x).max()
        ratio = np.linalg.norm(errors) / np.linalg.norm(std)
        status = jorka.Status(int(estimate.status))
        yield (
            prior,
            matrix,
            dither,
            noise if noise in LINKS else "normal noise",
            "warned" if told and status == jorka.Status.CONVERGED else status.name,
            ratio,
            np.mean(errors <= 1.96 * std),
            estimate.steps,
        )


def summary(results: list[tuple[Any, ...]], by: int) -> Iterator[list[Any]]:
    groups = defaultdict(list)
    for result in results:
        groups[result[by]].append(result)
    for name, group in (groups | {"all": results}).items():
        done = [result for result in group if result[4] == "CONVERGED"]
        ratios, covered = np.transpose([result[5:7] for result in done] or [[np.nan] * 2])
        yield [name, f"{len(done)} of {len(group)}", f"{ratios.max():.1f}", f"{covered.mean():.1%}"]


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seed", type=int, nargs="+", default=range(7))
    parser.add_argument("--prior", nargs="+", default=[name.strip("`") for name in PRIORS])
    parser.add_argument("--method", default="auto")
    parser.add_argument("--outliers", action="store_true", help="list the runs that are far off")
    options = parser.parse_args()
    results = [r for seed in options.seed for r in runs(seed, options.prior, options.method)]
    for *settings, status, ratio, covered, steps in results if options.outliers else ():
        if status != "CONVERGED" or not 0.4 < ratio < 2:
            print(*settings, status, f"{ratio:.2g} {covered:.0%} {steps}", sep=" | ")
    columns = ["`CONVERGED`", "worst error over stated error", "95% intervals cover"]
    for by, name in (0, "prior"), (1, "matrix"), (3, "law"):
        print_table(f"by {name}", [name, *columns], summary(results, by))
    print_machine()
