"""Checks on public data that the project does not ship: python benchmarks/real_data.py DIR

DIR holds afiro.npz, adlittle.npz and galenet.npz (Netlib LPs as C x >= b), illc1033.npz and
ash958.mtx (Harwell-Boeing), and menarche.csv (Milicer and Szczotka, 1966).
"""

import argparse
from collections.abc import Iterator
from pathlib import Path

import jax
import numpy as np
import scipy.io

import jorka
from jorka.metrics import nmse_db

Checks = Iterator[tuple[str, bool]]
KEY = jax.random.key(0)


def sampled(A: np.ndarray) -> tuple[np.ndarray, jorka.Bits]:
    x = np.random.default_rng(0).normal(size=A.shape[1]).astype(np.float32)
    y = A @ x
    return x, jorka.sample(KEY, y, jorka.problems.range_dither(y), sequences=40)


def ill_conditioned(folder: Path) -> Checks:
    A = np.load(folder / "illc1033.npz")["A"].astype(np.float32)
    x, bits = sampled(A)
    for name, system in (
        ("equations", jorka.equations(A, A @ x)),
        ("one-bit", jorka.one_bit(A, *bits).tighten()),
    ):
        plain, whitened = (
            jorka.solve(make(50), system, KEY, max_steps=20_000, tol=None)
            for make in (jorka.skm, jorka.prskm)
        )
        yield (
            f"illc1033, {name}: violation {plain.violation:.1e} by SKM "
            f"and {whitened.violation:.1e} by PrSKM; "
            f"NMSE {nmse_db(plain.x, x):.1f} and {nmse_db(whitened.x, x):.1f} dB",
            10 * whitened.violation < plain.violation,
        )


def sparse_and_dense(folder: Path) -> Checks:
    sparse = scipy.io.mmread(folder / "ash958.mtx").astype(np.float32)
    _, bits = sampled(sparse)
    methods = {
        "conjugate_cimmino": lambda A: jorka.solve(
            jorka.conjugate_cimmino(), jorka.one_bit(A, *bits), KEY
        ),
        "recover": lambda A: jorka.recover(A, *bits),
    }
    for name, method in methods.items():
        first, second = method(sparse), method(sparse.toarray())
        gap = float(np.abs(first.x - second.x).max())
        yield (
            f"ash958, {name}: sparse and dense differ by {gap:.0e}",
            gap < 1e-3 and first.status == jorka.Status.CONVERGED,
        )


def menarche(folder: Path) -> Checks:
    table = np.genfromtxt(folder / "menarche.csv", delimiter=",", names=True)
    counts = (
        np.column_stack([table["Menarche"], table["Total"] - table["Menarche"]]).astype(int).ravel()
    )
    signs, ages = (
        np.repeat(np.tile([-1, 1], len(table)), counts),
        np.repeat(np.repeat(table["Age"], 2), counts),
    )
    layouts = {
        "a row a girl": (np.ones((len(ages), 1)), signs, ages),
        "one row": (np.ones((1, 1)), signs[:, None], ages[:, None]),
    }
    for name, data in layouts.items():
        estimate = jorka.recover(*data)
        mean, spread = float(estimate.x[0]), float(estimate.noise_std)
        yield (
            f"menarche, {name}: mean {mean:.3f}, spread {spread:.3f}",
            abs(mean - 13.019) < 0.02 and abs(spread - 1.102) < 0.03,
        )


def linear_programs(folder: Path) -> Checks:
    jax.config.update("jax_enable_x64", True)
    solver = jorka.preconditioned(jorka.conjugate_cimmino())
    for name, expected in (
        ("afiro", "CONVERGED"),
        ("adlittle", "CONVERGED"),
        ("galenet", "INFEASIBLE"),
    ):
        program = np.load(folder / f"{name}.npz")
        solution = jorka.solve(
            solver, jorka.inequalities(program["C"], program["b"]), KEY, tol=1e-8
        )
        status = jorka.Status(int(solution.status)).name
        yield f"{name}: {status} after {solution.steps} steps", status == expected


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path, metavar="DIR")
    folder, failures = parser.parse_args().folder, 0
    for checks in (ill_conditioned, sparse_and_dense, menarche, linear_programs):
        for finding, passed in checks(folder):
            print("ok    " if passed else "FAILED", finding, flush=True)
            failures += not passed
    raise SystemExit(failures > 0)
