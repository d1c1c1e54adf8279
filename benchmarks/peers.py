"""The other ways to do what jorka does, each written to be as fast as its library allows."""

import numba
import numpy as np
from scipy import optimize

Bounds = tuple[np.ndarray, np.ndarray]


class _Feasible(Exception):
    pass


def tighten(signs: np.ndarray, thresholds: np.ndarray) -> Bounds:
    # Adding an infinity is several times faster than np.where on random signs.
    beyond = signs * thresholds.dtype.type(np.inf)
    return np.minimum(thresholds, beyond).max(0), np.maximum(thresholds, beyond).min(0)


def lbfgsb(A: np.ndarray, signs: np.ndarray, thresholds: np.ndarray, tol: float) -> np.ndarray:
    """L-BFGS-B on the squared distances to the tightened rows, to jorka's stopping rule.

    The products take the precision of ``A``, and it stops at the first feasible evaluation.
    """
    lower, upper = tighten(signs, thresholds)
    allowed = tol * max(lower.max(), -upper.min())
    weights = 1 / (np.einsum("ij,ij->i", A, A) if isinstance(A, np.ndarray) else A.power(2).sum(1))

    def objective(x: np.ndarray) -> tuple[float, np.ndarray]:
        values = A @ x.astype(A.dtype, copy=False)
        excess = values - np.minimum(np.maximum(values, lower), upper)
        if np.abs(excess).max() <= allowed:
            raise _Feasible(x.copy())
        weighted = excess * weights
        return float(excess @ weighted) / 2, (weighted @ A).astype(float, copy=False)

    try:
        optimize.fmin_l_bfgs_b(objective, np.zeros(A.shape[1]), factr=0, pgtol=0)
    except _Feasible as found:
        return found.args[0]
    raise RuntimeError("L-BFGS-B stopped short of a feasible point")


def highs(A: np.ndarray, signs: np.ndarray, thresholds: np.ndarray) -> np.ndarray:
    """HiGHS on the tightened rows, each given once with both of its bounds."""
    rows = optimize.LinearConstraint(A, *tighten(signs, thresholds))
    free = optimize.Bounds(-np.inf, np.inf)
    result = optimize.milp(
        np.zeros(A.shape[1]), constraints=rows, bounds=free, options={"presolve": False}
    )
    assert result.success
    return result.x


@numba.njit(fastmath=True)
def numba_rka(A: np.ndarray, lower: np.ndarray, upper: np.ndarray, steps: int) -> np.ndarray:
    """The limit for RKA: a compiled loop whose draws, being uniform, cost almost nothing."""
    n, d = A.shape
    x, inverse = np.zeros(d, A.dtype), 1 / (A * A).sum(1)
    state = np.uint64(1)
    for _ in range(steps):
        state = state * np.uint64(6364136223846793005) + np.uint64(1442695040888963407)
        j = ((state >> np.uint64(32)) * np.uint64(n)) >> np.uint64(32)
        value = np.float32(0)
        for k in range(d):
            value += A[j, k] * x[k]
        step = np.float32((min(max(value, lower[j]), upper[j]) - value) * inverse[j])
        if step != 0:
            for k in range(d):
                x[k] += step * A[j, k]
    return x


def numpy_block_skm(
    A: np.ndarray, signs: np.ndarray, thresholds: np.ndarray, block_size: int, steps: int
) -> np.ndarray:
    """The paper's Block SKM as one would write it for a single trial, with no safeguard."""
    x = np.zeros(A.shape[1])
    for j in np.random.default_rng(0).integers(len(signs), size=steps):
        missing = signs[j] * (thresholds[j] - A @ x)
        rows = np.argpartition(missing, -block_size)[-block_size:]
        B = A[rows] * signs[j, rows, None]
        x += np.linalg.solve(B @ B.T, np.maximum(missing[rows], 0)) @ B
    return x


@numba.njit(fastmath=True)
def numba_sparse_rka(
    starts: np.ndarray,
    columns: np.ndarray,
    values: np.ndarray,
    b: np.ndarray,
    inverse: np.ndarray,
    d: int,
    steps: int,
) -> np.ndarray:
    """As :func:`numba_rka`, on equations in compressed rows with known inverse squared norms."""
    x, state = np.zeros(d, values.dtype), np.uint64(1)
    for _ in range(steps):
        state = state * np.uint64(6364136223846793005) + np.uint64(1442695040888963407)
        j = np.int64(((state >> np.uint64(32)) * np.uint64(len(b))) >> np.uint64(32))
        value = np.float32(0)
        for k in range(starts[j], starts[j + 1]):
            value += values[k] * x[columns[k]]
        step = (b[j] - value) * inverse[j]
        for k in range(starts[j], starts[j + 1]):
            x[columns[k]] += step * values[k]
    return x
