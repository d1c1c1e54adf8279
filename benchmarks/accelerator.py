"""Check jorka on this device against the CPU: python benchmarks/accelerator.py [case ...]

It needs only jorka, takes a few minutes, and ends with an error if any case disagrees.
"""

import argparse
import functools
import time
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np
from scipy import sparse

import jorka
from jorka import baselines, operators, priors, sigma_delta, spectra

RNG = np.random.default_rng(0)
A = RNG.normal(size=(512, 64)).astype(np.float32)
# Both sparse and, as an 8 x 8 matrix, of rank 1.
X = np.outer([0, 1, 0, 0, -2, 0, 0, 0], [0, 0, 1, 0, 0, 0.5, 0, -1]).ravel().astype(np.float32)
THRESHOLDS = RNG.uniform(-12, 12, (8, 512)).astype(np.float32)
SIGNS = A @ X > THRESHOLDS
SAMPLES = RNG.normal(size=(2**15, 4)) @ np.triu(np.full((4, 4), 0.5))
SOLVERS = {
    "rka": jorka.rka,
    "kaczmarz": lambda: jorka.kaczmarz(jorka.rules.shuffled()),
    "averaged": lambda: jorka.averaged(jorka.rka(), 2000),
    "extended_kaczmarz": jorka.extended_kaczmarz,
    "skm": lambda: jorka.skm(16),
    "prskm": lambda: jorka.prskm(16, 256),
    "block_skm": jorka.block_skm,
    "conjugate_cimmino": jorka.conjugate_cimmino,
    "quantile_orka": jorka.quantile_orka,
    "preconditioned": lambda: jorka.preconditioned(jorka.conjugate_cimmino()),
    "projected": lambda: jorka.projected(jorka.rka(), jorka.projections.box(-2.0, 2.0)),
    "ht_orka": lambda: jorka.ht_orka(6),
    "st_orka": jorka.st_orka,
    "svp_orka": lambda: jorka.svp_orka((8, 8), 1),
    "factored_orka": lambda: jorka.factored_orka((8, 8), 1),
}


class Answer(NamedTuple):
    values: Any
    # How far another device's may lie from them, in root mean square.
    allowed: Any
    status: Any = 0


def solved(make: Callable[[], jorka.Solver], matrix: Any = A) -> Answer:
    """Equations have one answer, whichever rows a device draws, and show any lost digits."""
    system = jorka.equations(matrix, matrix @ X)
    found = jorka.solve(make(), system, jax.random.key(0), max_steps=20_000, tol=1e-5)
    return Answer(found.x, 2e-4, found.status)


def from_bits(make: Callable[[], jorka.Solver]) -> Answer:
    """Rounding may lead to another point of the polyhedron, which is about as close."""
    system = jorka.one_bit(A, SIGNS, THRESHOLDS)
    x = np.asarray(jorka.solve(make(), system, jax.random.key(0), max_steps=500).x)
    return Answer(x, 2 * (x - X))


def within_error_bars(call: Callable[..., Any], field: str, *given: Any, **options: Any) -> Any:
    """Under ``jit``, so that all of it runs on the device and none in NumPy."""
    jitted = jax.jit(functools.partial(call, **options))

    def run() -> Answer:
        found = jitted(*given)
        return Answer(getattr(found, field), found.std / 4, found.status)

    return run


def recovered(matrix: Any = A, **options: Any) -> Callable[[], Answer]:
    def run() -> Answer:
        operator = matrix() if callable(matrix) else matrix
        signs = np.asarray(operator @ X) > THRESHOLDS[:, : operator.shape[0]]
        found = jorka.recover(operator, signs, THRESHOLDS[:, : operator.shape[0]], **options)
        return Answer(found.x, found.std / 4, found.status)

    return run


def detected() -> Answer:
    values = np.array([-3.0, -1, 1, 3])
    system = jorka.one_bit(
        A[:40, :8], A[:40, :8] @ np.tile(values, 2) > THRESHOLDS[0, :40], THRESHOLDS[0, :40]
    )
    found = jorka.posterior(system, prior=priors.discrete(values), noise_std=1.0)
    return Answer(found.probabilities(), 0.02, found.estimate.status)


def decoded() -> Answer:
    signs = sigma_delta.modulate(0.4 * np.sin(np.arange(8000) / 200))
    found = sigma_delta.decode(signs, 1 / 128)
    return Answer(found.x, 2 * found.std, found.status)


def swept() -> Answer:
    def trial(key: jax.Array, noise_std: float) -> Any:
        y = jax.numpy.matmul(A, X, precision="highest")
        bits = jorka.sample(key, y, jorka.uniform_dither(12.0), sequences=8, noise_std=noise_std)
        return jorka.recover(A, *bits, noise="measurement", method="exact")

    grid = {"noise_std": [0.1, 1.0]}
    found = jorka.sweep(trial, jax.random.key(0), grid, trials=32, progress=False).values
    return Answer(found.x, found.std / 4, found.status)


CASES: dict[str, Callable[[], Answer]] = {
    **{name: functools.partial(solved, make) for name, make in SOLVERS.items()},
    "rka, sparse A": functools.partial(solved, jorka.rka, sparse.csr_array(A * (abs(A) > 1.5))),
    "block_skm, bits": functools.partial(from_bits, jorka.block_skm),
    "ht_orka, bits": functools.partial(from_bits, SOLVERS["ht_orka"]),
    "dithered_biht": functools.partial(from_bits, lambda: baselines.dithered_biht(6)),
    "recover": recovered(),
    "recover, sparse": recovered(sparsity="auto", method="message_passing"),
    "recover, low rank": recovered(rank=1, shape=(8, 8)),
    "recover, robust": recovered(robust=True, method="matrix_free"),
    "recover, DCT": recovered(
        lambda: operators.subsampled_dct(64), prior=priors.gaussian(0.0, 1.0)
    ),
    "recover, jit": within_error_bars(
        jorka.recover, "x", A, SIGNS, THRESHOLDS, noise="measurement"
    ),
    "probabilities": detected,
    "covariance": within_error_bars(spectra.covariance, "matrix", SAMPLES > 0),
    "covariance, dithered": within_error_bars(
        spectra.covariance,
        "matrix",
        SAMPLES[:4096] > THRESHOLDS.reshape(-1, 1) / 6,
        THRESHOLDS.reshape(-1, 1) / 6,
    ),
    "power_spectrum": within_error_bars(
        spectra.power_spectrum, "power", SAMPLES.ravel() > 0, size=64
    ),
    "sigma_delta.decode": decoded,
    "sweep": swept,
}


def disagreement(found: Answer, wanted: Answer) -> float:
    """As a share of what is allowed; infinite if the statuses differ, or a value is NaN."""
    gap = np.mean(abs(np.asarray(found.values) - np.asarray(wanted.values)) ** 2)
    is_alike = np.array_equal(found.status, wanted.status) and np.isfinite(gap)
    return float(np.sqrt(gap / np.mean(np.square(wanted.allowed)))) if is_alike else np.inf


def timed(case: Callable[[], Answer]) -> tuple[Answer, float, float]:
    """With the seconds of the first call, and of the quicker of two more."""
    times = []
    for _ in range(3):
        start = time.perf_counter()
        answer = jax.block_until_ready(case())
        times.append(time.perf_counter() - start)
    return answer, times[0], min(times[1:])


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("cases", nargs="*", help=f"any of {'; '.join(CASES)}; default all")
    names, failed = parser.parse_args().cases or CASES, []
    print(f"JAX {jax.__version__} on {jax.devices()[0].device_kind}. A gap under 1 is agreement.\n")
    print(f"{'case':22}{'gap':>8}{'first call':>12}{'later calls':>14}{'on the CPU':>13}")
    for name in names:
        try:
            found, first, later = timed(CASES[name])
            with jax.default_device(jax.devices("cpu")[0]):
                wanted, _, on_cpu = timed(CASES[name])
        # One case that a device cannot run must not hide the others.
        except Exception as error:
            print(f"{name:22}failed: {error!r:.200}")
            failed.append(name)
            continue
        gap = disagreement(found, wanted)
        failed += [name] * (gap > 1)
        print(
            f"{name:22}{gap:8.3f}{first:10.1f} s{1e3 * later:11.1f} ms{1e3 * on_cpu:10.1f} ms",
            flush=True,
        )
    raise SystemExit(f"\nThese disagree: {'; '.join(failed)}" if failed else print("\nAll agree."))
