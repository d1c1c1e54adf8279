"""Every solver's status on awkward systems, held against HiGHS: python benchmarks/verdicts.py"""

import argparse
import collections
from typing import NamedTuple

import jax
import numpy as np
from scipy.optimize import linprog

import jorka
from jorka import Status

KEY, TOLERANCE = jax.random.key(0), 1e-4
SHAPES = [(21, 3), (12, 8), (60, 12), (200, 30)]
MATRICES = ["normal", "far from zero", "other units", "uneven rows", "deficient", "correlated"]
POLYHEDRA = ["wide", "thin", "a point", "open", "empty", "barely empty", "noisy equations"]
_CIMMINO, _EVERYWHERE = jorka.conjugate_cimmino(), jorka.projections.box(-1e12, 1e12)
SOLVERS = {
    "conjugate_cimmino()": _CIMMINO,
    "conjugate_cimmino(normalize=False)": jorka.conjugate_cimmino(normalize=False),
    "preconditioned(conjugate_cimmino())": jorka.preconditioned(_CIMMINO),
    "rka()": jorka.rka(),
    "skm(8)": jorka.skm(8),
    "prskm(8)": jorka.prskm(8),
    "block_skm()": jorka.block_skm(),
    "kaczmarz(rules.cyclic())": jorka.kaczmarz(jorka.rules.cyclic()),
    "quantile_orka()": jorka.quantile_orka(),
    "projected(conjugate_cimmino(), box)": jorka.projected(_CIMMINO, _EVERYWHERE),
    "projected(prskm(8), box)": jorka.projected(jorka.prskm(8), _EVERYWHERE),
    "averaged(prskm(8), 2000)": jorka.averaged(jorka.prskm(8), 2000),
}


class Problem(NamedTuple):
    """Its numbers are exact in float32, so that jorka and HiGHS are given the same ones."""

    kinds: str
    A: np.ndarray
    lower: np.ndarray
    upper: np.ndarray

    @property
    def system(self) -> jorka.System:
        return jorka.intervals(*(part.astype(np.float32) for part in self[1:]))

    def violation(self, x: np.ndarray) -> float:
        """In float64, relative to the scale that ``solve`` documents."""
        values, ends = self.A @ np.asarray(x, float), np.abs(np.r_[self.lower, self.upper])
        scale = max(self.lower.max(), -self.upper.min())
        scale = scale if scale > 0 else ends[ends > 0].min()
        return max((self.lower - values).max(), (values - self.upper).max(), 0) / scale

    def least_violation(self) -> float:
        """By HiGHS, for unit rows, as a share of the bounds' size; negative if there is room."""
        A = self.A / np.linalg.norm(self.A, axis=0)
        norms = np.linalg.norm(A, axis=1)
        # An orthonormal basis of the same range, on which HiGHS's own tolerances are harmless.
        basis, gains, _ = np.linalg.svd(A / norms[:, None], full_matrices=False)
        basis, ends = basis[:, gains > 1e-12 * gains[0]], np.r_[-self.lower, self.upper]
        ends, closed = ends / np.r_[norms, norms], np.isfinite(ends)
        rows = np.c_[np.r_[-basis, basis], -np.ones(len(ends))][closed]
        limits = [(None, None)] * basis.shape[1] + [(-1, None)]
        ends = ends[closed] / np.abs(ends[closed]).max()
        return linprog(np.eye(rows.shape[1])[-1], rows, ends, bounds=limits).fun


def draw(seed: int, shapes: list[tuple[int, int]] = SHAPES) -> Problem:
    rng = np.random.default_rng(seed)
    n, d = shapes[rng.integers(len(shapes))]
    kinds = list(rng.choice(MATRICES, rng.integers(1, 3), replace=False))
    A, x, gains = rng.normal(size=(n, d)), rng.normal(size=d), np.ones(n)
    if "correlated" in kinds:
        A = A * np.logspace(0, -rng.uniform(1, 4), d) @ np.linalg.qr(rng.normal(size=(d, d)))[0]
    if "far from zero" in kinds:
        origin = 10 ** rng.uniform(1, 6) * A[:, 1].std()
        A[:, 0], A[:, 1], x[0] = 1, A[:, 1] + origin, x[0] - origin * x[1]
    if "deficient" in kinds:
        A[:, -1], x[-1] = 2 * A[:, rng.integers(d - 1)], 0
    if "other units" in kinds:
        units = 2.0 ** rng.integers(-15, 16, d)
        A, x = A * units, x / units
    if "uneven rows" in kinds:
        gains = 2.0 ** rng.integers(-15, 16, n)
    A = A.astype(np.float32).astype(float)
    y, polyhedron = A @ x, rng.choice(POLYHEDRA)
    width = {"wide": 0.5, "thin": 1e-3, "a point": 0, "noisy equations": 0}.get(polyhedron, 0.1)
    noise = {"empty": 1, "barely empty": 0.05, "noisy equations": 0.3}.get(polyhedron, 0)
    below, above = y.std() * width * rng.random((2, n))
    y = y + y.std() * noise * rng.normal(size=n)
    lower, upper = y - below, y + above
    if polyhedron == "open" or (noise and width and rng.random() < 0.5):
        is_lower = rng.random(n) < 0.5
        lower, upper = np.where(is_lower, lower, -np.inf), np.where(is_lower, np.inf, upper)
    lower, upper = (gains * end.astype(np.float32) for end in (lower, upper))
    return Problem(", ".join([*kinds, polyhedron]), gains[:, None] * A, lower, upper)


def is_false(problem: Problem, least: float, solution: jorka.Solution) -> bool:
    status = Status(int(solution.status))
    if status == Status.CONVERGED:
        return problem.violation(solution.x) > TOLERANCE
    return least < 1e-9 if status == Status.INFEASIBLE else status != Status.MAX_STEPS


def main() -> None:
    from measure import print_machine, print_table

    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--first", type=int, default=0, help="the first seed")
    parser.add_argument("--systems", type=int, default=2000)
    arguments = parser.parse_args()
    print_machine()
    counts = {name: collections.Counter() for name in SOLVERS}
    for seed in range(arguments.first, arguments.first + arguments.systems):
        problem = draw(seed)
        least, system = problem.least_violation(), problem.system
        truth = "empty" if least > 1e-2 else "feasible" if least < 1e-6 else "close"
        for name, solver in SOLVERS.items():
            solution = jorka.solve(solver, system, KEY, tol=TOLERANCE)
            status = Status(int(solution.status))
            counts[name].update([truth, (truth, status)])
            if is_false(problem, least, solution):
                counts[name]["false"] += 1
                print(f"False {status.name} from {name}, on seed {seed}: {problem.kinds}")
    rows = [
        [
            f"`{name}`",
            seen["false"],
            f"{seen['feasible', Status.CONVERGED]} of {seen['feasible']}",
            f"{seen['empty', Status.INFEASIBLE]} of {seen['empty']}",
        ]
        for name, seen in counts.items()
    ]
    header = ["Solver", "False verdicts", "Feasible, and solved", "Clearly empty, and proved so"]
    print_table(f"{arguments.systems} awkward systems", header, rows)


if __name__ == "__main__":
    main()
