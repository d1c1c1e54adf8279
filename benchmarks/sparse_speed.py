"""Sparse matrices and streams: python benchmarks/sparse_speed.py [section ...]"""

import functools
from typing import Any

import imaging
import jax
import numpy as np
import peers
from measure import Compiled, Rows, once, run_sections, seconds
from scipy import sparse
from scipy.sparse import linalg
from skimage import transform
from speed import KEY, TOL, beside_lbfgsb, milliseconds

import jorka
from jorka import operators, projections, rules, streams


def matrix(n: int, d: int, fewest: int = 6, most: int = 18, full_rows: int = 0) -> sparse.csr_array:
    rng = np.random.default_rng(0)
    rows = np.repeat(np.arange(n, dtype=np.int32), rng.integers(fewest, most + 1, n))
    places = rows, rng.integers(0, d, len(rows), np.int32)
    A = sparse.csr_array((rng.standard_normal(len(rows), np.float32), places), (n, d))
    full = rng.standard_normal((full_rows, d), np.float32) * np.float32(most / d) ** 0.5
    return sparse.vstack([sparse.csr_array(full), A], "csr") if full_rows else A


def stepping(solver: jorka.Solver, system: jorka.System, steps: int) -> Compiled:
    return Compiled(functools.partial(jorka.solve, max_steps=steps, tol=None), solver, system, KEY)


def rka_step() -> Rows:
    yield ["n, d", "jorka", "Numba", "slower than Numba", "compile, memory"]
    steps = 2**21
    for d in 20_000, 200_000:
        A = matrix(3 * d, d)
        b = np.random.default_rng(1).standard_normal(3 * d, np.float32)
        run, inverse = stepping(jorka.rka(), jorka.equations(A, b), steps), 1 / (A * A).sum(1)
        peer = functools.partial(
            peers.numba_sparse_rka, A.indptr, A.indices, A.data, b, inverse, d, steps
        )
        ours, theirs = (time / steps for time in seconds({"jorka": run, "numba": peer}, 0).values())
        yield [
            A.shape,
            f"{1e9 * ours:.0f} ns",
            f"{1e9 * theirs:.0f} ns",
            f"{ours / theirs:.1f}x",
            run.cost,
        ]


def other_steps() -> Rows:
    yield ["n = 100,000", "d = 20,000", "d = 200,000"]
    boxed = jorka.projected(jorka.rka(), projections.box(0.0, np.inf))
    for name, solver, steps, full_rows, dither in (
        ("`rka`", jorka.rka(), 2**17, 0, 1),
        ("`rka`, one full row", jorka.rka(), 2**17, 1, 1),
        ("`rka` in a box, ditherless", boxed, 2**17, 0, 0),
        ("`quantile_orka`", jorka.quantile_orka(), 2**12, 0, 1),
    ):
        times = []
        for d in 20_000, 200_000:
            A = matrix(100_000, d, full_rows=full_rows)
            signs, thresholds = np.random.default_rng(1).standard_normal(
                (2, A.shape[0]), np.float32
            )
            system = jorka.one_bit(A, signs > 0, dither * thresholds).tighten()
            times.append(seconds({"": stepping(solver, system, steps)}, 0)[""] / steps)
        yield [name, *(f"{1e6 * time:.2f} µs" for time in times)]


def products() -> Rows:
    yield ["300,000 x 100,000", "jorka", "faster than SciPy"]
    A = matrix(300_000, 100_000)
    operator, rng = operators.as_operator(A), np.random.default_rng(1)
    for name, size, theirs in ("matvec", A.shape[1], A), ("rmatvec", A.shape[0], A.T):
        x = rng.standard_normal(size, np.float32)
        ours = Compiled(getattr(type(operator), name), operator, jax.device_put(x))
        times = seconds({"jorka": ours, "scipy": functools.partial(theirs.dot, x)})
        yield [f"`{name}`", milliseconds(times["jorka"]), f"{times['scipy'] / times['jorka']:.1f}x"]


def feasible_point() -> Rows:
    yield [
        "n, d, m",
        "jorka",
        "steps",
        "vs L-BFGS-B with float32 products",
        "converting A",
        "compile, memory",
    ]
    A, rng = matrix(300_000, 100_000), np.random.default_rng(1)
    y = A @ rng.standard_normal(A.shape[1], np.float32)
    thresholds = np.abs(y).max() * rng.uniform(-1, 1, (8, len(y))).astype(np.float32)
    signs = np.where(y >= thresholds, 1, -1).astype(np.int8)

    def solve(*data: Any) -> jorka.Solution:
        return jorka.solve(jorka.conjugate_cimmino(), jorka.one_bit(*data), KEY, tol=TOL)

    run = Compiled(solve, *jax.device_put((operators.as_operator(A), signs, thresholds)))
    assert run().status == jorka.Status.CONVERGED
    times = beside_lbfgsb([(A, signs, thresholds)], {"jorka": run})
    converting = milliseconds(once(lambda: operators.as_operator(A)))
    ratio = f"{times['float32'] / times['jorka']:.1f}x"
    yield [
        (*A.shape, 8),
        milliseconds(times["jorka"]),
        int(run().steps),
        ratio,
        converting,
        run.cost,
    ]


def tomography() -> Rows:
    """Each inverts its own model's projections of a phantom from 180 angles, within [0, 1]."""
    yield ["256 x 256", "time", "PSNR", "faster than SART"]
    picture, angles = imaging.phantom(256).astype(np.float32), np.arange(180.0)
    sinogram, A = transform.radon(picture, angles), imaging.radon_matrix(256, 180)
    system = jorka.equations(A, A @ picture.ravel())
    solver = jorka.projected(jorka.kaczmarz(rules.shuffled()), projections.box(0.0, 1.0))
    images = [None]

    def sart() -> None:
        for _ in range(10):
            images.append(transform.iradon_sart(sinogram, angles, images[-1], clip=(0, 1)))

    theirs, quality = once(sart), imaging.psnr(images[-1], picture)
    yield ["scikit-image's SART, 10 sweeps", f"{theirs:.1f} s", f"{quality:.1f} dB", ""]
    for sweeps in 5, 10:
        run = stepping(solver, system, sweeps * A.shape[0])
        ours, quality = once(run), imaging.psnr(run().x, picture)
        yield [
            f"`rules.shuffled()`, {sweeps} sweeps",
            f"{ours:.2f} s",
            f"{quality:.1f} dB",
            f"{theirs / ours:.1f}x",
        ]


def fold() -> Rows:
    yield ["n, m", "`streams.fold`, a bit", "slower than NumPy's `max` of the thresholds"]
    thresholds = np.random.default_rng(0).random((1000, 100_000), np.float32)
    A, packed = operators.as_operator(np.ones((100_000, 1))), np.packbits(thresholds < 0.5, axis=-1)
    times = seconds(
        {
            "jorka": lambda: streams.fold(A, streams.chunks(packed, thresholds), packed=True),
            "numpy": lambda: thresholds.max(0),
        }
    )
    yield [
        thresholds.shape[::-1],
        f"{1e9 * times['jorka'] / thresholds.size:.1f} ns",
        f"{times['jorka'] / times['numpy']:.1f}x",
    ]


def host_operators() -> Rows:
    yield ["a step of `conjugate_cimmino`", "as an array", "as SciPy's `LinearOperator`"]
    for n, d in (500, 100), (1800, 900):
        A = np.random.default_rng(0).standard_normal((n, d), np.float32)
        on_host = linalg.LinearOperator(A.shape, A.dot, A.T.dot, dtype=A.dtype)
        systems = {"array": A, "host": on_host}.items()
        solver = jorka.conjugate_cimmino()
        runs = {name: stepping(solver, jorka.equations(B, A[:, 0]), 64) for name, B in systems}
        yield [f"{n:,} x {d}", *(milliseconds(time / 64) for time in seconds(runs).values())]


if __name__ == "__main__":
    run_sections(rka_step, other_steps, products, feasible_point, tomography, fold, host_operators)
