"""The wait for a first answer, beside a NumPy loop: python benchmarks/first_answer.py [case ...]

Each case runs in a new process with no cache on disk. Importing and making the data are not timed.
"""

import argparse
import functools
import json
import statistics
import time
from collections.abc import Callable, Iterator
from typing import Any

import jax
import numpy as np
import pywt.data
import reference
from measure import ROOT, in_new_process, once, print_machine, print_table
from threadpoolctl import threadpool_limits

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


def propagation(sparsity: int) -> Calls:
    """Told the prior and the noise, and with `recover`'s stopping rule."""
    A, *bits = gaussian(sparsity)
    given = A, reference.tightened(*bits), 0.1, 1.0, sparsity / 90
    return {"first": functools.partial(reference.expectation_propagation, *given, tol=0.03)}


def block_skm() -> Calls:
    # It imports Numba, which the timed processes do not need.
    import peers

    return {"first": functools.partial(peers.numpy_block_skm, *gaussian(), 32, 1000)}


IN_NUMPY = {
    "plain": functools.partial(propagation, 90),
    **dict.fromkeys(("sparse", "jitted"), functools.partial(propagation, 9)),
    "solve": block_skm,
}


def times_of(calls: Calls) -> dict[str, float]:
    times = {name: once(call) for name, call in calls.items()}
    end, later = time.perf_counter() + 1, []
    while len(later) < 3 or time.perf_counter() < end:
        later.append(once(calls["first"]))
    return times | {"later": statistics.median(later)}


def first_answers(cases: list[str], rounds: int) -> Iterator[list[str]]:
    for case in cases:
        runs = [in_new_process(ROOT, __file__, "--here", case) for _ in range(rounds)]
        best = {name: min(run[name] for run in runs) for name in runs[0]}
        first, later, peer = best.pop("first"), best.pop("later"), ["", ""]
        if case in IN_NUMPY:
            with threadpool_limits(1):
                loop = times_of(IN_NUMPY[case]())["later"]
            peer = [
                f"{1e3 * loop:.1f} ms",
                f"{first / (loop - later):.0f}" if loop > later else "never",
            ]
        changes = ", ".join(f"{name}: {1e3 * took:.0f} ms" for name, took in best.items())
        yield [case, f"{first:.2f} s", f"{1e3 * later:.1f} ms", *peer, changes]


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("cases", nargs="*", help=f"any of {', '.join(CASES)}; default all")
    parser.add_argument("--rounds", type=int, default=2)
    parser.add_argument("--here", action="store_true", help="time one case, in this process")
    options = parser.parse_args()
    if options.here:
        raise SystemExit(print(json.dumps(times_of(CASES[options.cases[0]]()))))
    header = [
        "case",
        "first answer",
        "later calls",
        "NumPy loop",
        "calls to catch up",
        "with a new",
    ]
    print_table("First answers", header, first_answers(options.cases or [*CASES], options.rounds))
    print_machine()
