"""The wait for a first answer, beside a release: python benchmarks/first_answer.py [case ...]

Each case runs in a new process with no cache on disk. Importing and making the data are not timed.
"""

import argparse
import functools
import json
import statistics
import time
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import jax
import numpy as np
import pywt.data
from measure import ROOT, in_new_process, once, print_machine, print_table, released

import jorka

Calls = dict[str, Callable[[], Any]]


def bits_of(y: np.ndarray, m: int, noise: float = 0.1) -> tuple[np.ndarray, np.ndarray]:
    rng = np.random.default_rng(m)
    thresholds = np.float32(np.abs(y).max() * rng.uniform(-1, 1, (m, len(y))))
    return np.where(y + noise * rng.normal(size=len(y)) >= thresholds, 1, -1).astype(
        "i1"
    ), thresholds


def gaussian(sparsity: int = 90, m: int = 20) -> tuple[np.ndarray, ...]:
    rng = np.random.default_rng(0)
    A, x = (
        np.float32(rng.normal(size=(400, 90))),
        rng.normal(size=90) * (rng.permutation(90) < sparsity),
    )
    return A, *bits_of(A @ x, m)


def plain() -> Calls:
    call = functools.partial(jorka.recover, *gaussian())
    return {"first": call, "`max_steps`": functools.partial(call, max_steps=150)}


def sparse() -> Calls:
    call = functools.partial(jorka.recover, sparsity=9)
    return {
        "first": functools.partial(call, *gaussian(9)),
        "`m`": functools.partial(call, *gaussian(9, m=24)),
        "`sparsity`": functools.partial(call, *gaussian(12), sparsity=12),
    }


def stationary() -> Calls:
    bits = bits_of(pywt.data.ecg(), 8, noise=0)
    A, prior = jorka.operators.identity(1024), jorka.priors.stationary()
    return {"first": functools.partial(jorka.recover, A, *bits, prior=prior)}


def jitted() -> Calls:
    call = jax.jit(functools.partial(jorka.recover, sparsity=9))
    return {"first": functools.partial(call, *gaussian(9))}


def completion() -> Calls:
    rng = np.random.default_rng(0)
    X, seen = rng.normal(size=(100, 3)) @ rng.normal(size=(3, 120)), rng.random((100, 120)) < 0.4
    bits = bits_of(X[seen], 8)

    def call() -> Any:
        A = jorka.operators.entry_sampling(X.shape, *seen.nonzero())
        return jorka.recover(A, *bits, rank=3, shape=X.shape)

    return {"first": call}


def solve() -> Calls:
    data, key = gaussian(), jax.random.key(0)

    def call(max_steps: int = 1000) -> Any:
        return jorka.solve(jorka.block_skm(), jorka.one_bit(*data), key, max_steps=max_steps)

    return {"first": call, "`max_steps`": functools.partial(call, 1100)}


def tones() -> Calls:
    phases = 2 * np.pi * np.outer(np.arange(1024), [0.11, 0.23, 0.31])
    signs, thresholds = bits_of(np.cos(phases + 1) @ [1, 0.8, 0.5], 1, noise=0.3)
    return {"first": functools.partial(jorka.spectra.tones, signs[0], thresholds[0])}


def covariance() -> Calls:
    rng = np.random.default_rng(0)
    x = rng.normal(size=(4000, 6)) @ np.triu(np.full((6, 6), 0.5))
    thresholds = np.float32(rng.uniform(-2, 2, x.shape))
    return {"first": functools.partial(jorka.spectra.covariance, x > thresholds, thresholds)}


CASES = {
    c.__name__: c for c in (plain, sparse, stationary, jitted, completion, solve, tones, covariance)
}


def time_here(case: str) -> dict[str, float]:
    calls = CASES[case]()
    times = {name: once(call) for name, call in calls.items()}
    end, later = time.perf_counter() + 1, []
    while len(later) < 3 or time.perf_counter() < end:
        later.append(once(calls["first"]))
    return times | {"later": statistics.median(later)}


def time_both(case: str, release: Path, rounds: int) -> list[dict[str, float]]:
    """The best of some new processes, for the release and for this code in turn."""
    runs: dict[Path, list[dict[str, float]]] = {release: [], ROOT: []}
    for source in [*runs] * rounds:
        runs[source].append(in_new_process(source, __file__, "--here", case))
    return [{name: min(run[name] for run in own) for name in own[0]} for own in runs.values()]


def first_answers(times: dict[str, Any]) -> Iterator[list[str]]:
    ratios = []
    for case, (old, new) in times.items():
        ratios.append([old[name] / new[name] for name in ("first", "later")])
        first, later = ratios[-1]
        of_first = f"{new['first']:.2f} s", f"{old['first']:.2f} s", f"{first:.1f}x"
        yield [case, *of_first, f"{1e3 * new['later']:.2f} ms", f"{later:.2f}x"]
    first, later = map(statistics.geometric_mean, zip(*ratios, strict=True))
    yield ["geometric mean", "", "", f"{first:.1f}x", "", f"{later:.2f}x"]


def new_numbers(times: dict[str, Any]) -> Iterator[list[str]]:
    for case, (old, new) in times.items():
        for name in (name for name in new if name.startswith("`")):
            yield [case, name, f"{1e3 * new[name]:.1f} ms", f"{old[name]:.2f} s"]


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("cases", nargs="*", help=f"any of {', '.join(CASES)}; default all")
    parser.add_argument("--release", default="998dfd9", help="the commit to compare with")
    parser.add_argument("--rounds", type=int, default=3)
    parser.add_argument("--here", action="store_true", help="time one case, in this process")
    options = parser.parse_args()
    if options.here:
        raise SystemExit(print(json.dumps(time_here(*options.cases))))
    with released(options.release) as folder:
        times = {case: time_both(case, folder, options.rounds) for case in options.cases or CASES}
    header = ["case", "first answer", options.release, "sooner by", "later calls", "as fast"]
    print_table("First answers", header, first_answers(times))
    print_table("New numbers", ["case", "a new", "costs", options.release], new_numbers(times))
    print_machine()
