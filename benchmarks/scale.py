"""Large problems, each in its own process for its peak memory: python benchmarks/scale.py"""

import argparse
import functools
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import pywt.data
import scipy.sparse
from matplotlib.figure import Figure
from measure import Compiled, peak_gigabytes, print_machine, print_table, seconds

import jorka
from jorka import operators, problems
from jorka.metrics import nmse_db, psnr

KEYS = np.arange(8, dtype=np.uint32).reshape(4, 2)
Finding = tuple[float, str]


def timed(run: Callable[[], Any]) -> tuple[float, Any]:
    """The first call, compiling included."""
    start = time.perf_counter()
    result = jax.block_until_ready(run())
    return time.perf_counter() - start, result


def ending(result: Any) -> str:
    return f"{jorka.Status(int(result.status)).name} in {result.steps} steps"


def image(output: Path) -> Finding:
    camera = jnp.asarray(pywt.data.camera(), float)
    sensor, basis = (
        operators.subsampled_dct(camera.shape, sign_key=KEYS[0]),
        operators.dct_basis(camera.shape),
    )
    y = sensor @ camera.ravel()
    bits = jorka.sample(KEYS[1], y, problems.range_dither(y), sequences=32)
    took, estimate = timed(
        lambda: jorka.recover(operators.compose(sensor, basis), *bits, sparsity="auto")
    )
    reach, cells = abs(y).max(), jorka.one_bit(sensor, *bits)
    midpoints = (cells.lower.clip(-reach) + cells.upper.clip(max=reach)) / 2
    pictures = {
        "back-projection": sensor.rmatvec(reach * bits.signs.mean(0)),
        "interval midpoints": sensor.rmatvec(midpoints),
        "recover": basis @ estimate.x,
    }
    scores = {name: f"{psnr(picture, camera, 255):.1f} dB" for name, picture in pictures.items()}
    figure = Figure(figsize=(12, 3.3), layout="constrained")
    for ax, (name, picture) in zip(
        figure.subplots(1, 4), {"original": camera, **pictures}.items(), strict=True
    ):
        ax.imshow(picture.reshape(camera.shape), cmap="gray", vmin=0, vmax=255)
        ax.set(title=f"{name} {scores.get(name, '')}", xticks=[], yticks=[])
    output.mkdir(parents=True, exist_ok=True)
    figure.savefig(output / "camera.png", dpi=90)
    listed = ", ".join(f"{name} {score}" for name, score in scores.items())
    return (
        took,
        f"PSNR: {listed}; {ending(estimate)}",
    )


def sparse_problem(n: int) -> tuple[Any, np.ndarray, jorka.Bits]:
    rng, d = np.random.default_rng(0), 20_000
    entries = (
        rng.standard_normal(5 * n, np.float32),
        rng.integers(d, size=5 * n),
        np.arange(0, 5 * n + 1, 5),
    )
    A, x = scipy.sparse.csr_array(entries, (n, d)), rng.standard_normal(d, np.float32)
    return A, x, jorka.sample(KEYS[0], A @ x, problems.range_dither(A @ x), sequences=8)


def sparse_solve(output: Path) -> Finding:
    A, x, bits = sparse_problem(1_000_000)
    took, solution = timed(
        lambda: jorka.solve(jorka.conjugate_cimmino(), jorka.one_bit(A, *bits), KEYS[1])
    )
    return took, f"NMSE {nmse_db(solution.x, x):.1f} dB; {ending(solution)}"


def sparse_recover(output: Path) -> Finding:
    A, x, bits = sparse_problem(1_000_000)
    took, estimate = timed(lambda: jorka.recover(A, *bits))
    return took, f"NMSE {nmse_db(estimate.x, x):.1f} dB; {ending(estimate)}"


def completion(output: Path) -> Finding:
    X = problems.low_rank_matrix(KEYS[0], (500, 500), 5)
    A = operators.entry_sampling(X.shape, *jax.random.bernoulli(KEYS[1], 0.3, X.shape).nonzero())
    y = A @ X.ravel()
    bits = jorka.sample(KEYS[2], y, problems.range_dither(y), sequences=10)
    took, estimate = timed(lambda: jorka.recover(A, *bits, rank=5, shape=X.shape))
    return took, f"NMSE {nmse_db(estimate.x, X):.1f} dB; {ending(estimate)}"


def stream(output: Path) -> Finding:
    """Packed signs come from a memory-mapped file, and thresholds from their seed."""
    n, m, rows = 10**5, 10**4, 40
    rng = np.random.default_rng(0)
    A, x = rng.standard_normal((n, 20), np.float32), rng.standard_normal(20, np.float32)
    y = A @ x

    def thresholds() -> Iterator[np.ndarray]:
        dither = np.random.default_rng(1)
        for _ in range(m // rows):
            yield (dither.random((rows, n), np.float32) - 0.5) * (2 * np.abs(y).max())

    with tempfile.NamedTemporaryFile() as file:
        for levels in thresholds():
            file.write(np.packbits(y >= levels, axis=-1).tobytes())
        file.flush()
        packed = np.memmap(file.name, np.uint8, "r", shape=(m, n // 8))
        signs = (part for part, _ in jorka.streams.chunks(packed, 0, rows))
        took, system = timed(
            lambda: jorka.streams.fold(A, zip(signs, thresholds(), strict=True), packed=True)
        )
    estimate = jorka.recover_system(system)
    return took, f"then NMSE {nmse_db(estimate.x, x):.1f} dB; {ending(estimate)}"


def growth() -> Iterator[list[str]]:
    def trial(key: jax.Array, A: jax.Array, method: Callable[..., Any]) -> jax.Array:
        y = A @ problems.dense_signal(key, A.shape[1])
        return method(
            A, *jorka.sample(jax.random.fold_in(key, 1), y, problems.range_dither(y), sequences=10)
        ).x

    def feasible(*data: jax.Array) -> jorka.Solution:
        return jorka.solve(jorka.conjugate_cimmino(), jorka.one_bit(*data), KEYS[0])

    for name, method in (("conjugate_cimmino", feasible), ("recover", jorka.recover)):
        batch = jax.vmap(functools.partial(trial, method=method), (0, None))
        one = functools.partial(trial, method=method)
        cases = {
            "rows, 100,000 to 1,000,000 (d = 100)": [
                Compiled(one, KEYS[0], problems.gaussian_matrix(KEYS[1], n, 100))
                for n in (10**5, 10**6)
            ],
            "vmapped trials, 100 to 1,000 (500 x 100)": [
                Compiled(
                    batch,
                    jax.random.split(KEYS[0], trials),
                    problems.gaussian_matrix(KEYS[1], 500, 100),
                )
                for trials in (100, 1000)
            ],
        }
        for what, (small, large) in cases.items():
            times = seconds({"small": small, "large": large})
            yield [
                f"`{name}`",
                what,
                f"{times['large'] / times['small']:.1f}x",
                f"{large.megabytes / small.megabytes:.1f}x",
            ]


CASES = {case.__name__: case for case in (image, sparse_solve, sparse_recover, completion, stream)}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("case", nargs="?", choices=[*CASES, "growth"], help="run only this one")
    parser.add_argument(
        "--output", type=Path, default=Path("build/figures"), help="folder to write"
    )
    arguments = parser.parse_args()
    if arguments.case in CASES:
        took, result = CASES[arguments.case](arguments.output)
        print(f"{arguments.case} | {took:.1f} s | {peak_gigabytes():.2f} GB | {result}")
    if arguments.case is None:
        command = [sys.executable, __file__, "--output", str(arguments.output)]
        header = ["case", "time, compiling included", "peak memory", "result"]
        rows = ([subprocess.check_output([*command, name], text=True).strip()] for name in CASES)
        print_table("large problems", header, rows)
    if arguments.case in (None, "growth"):
        print_table("ten times as much", ["method", "of", "time", "working memory"], growth())
        print_machine()
