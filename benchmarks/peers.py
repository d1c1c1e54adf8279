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


@numba.njit
def _below(state: np.uint64, limit: int) -> tuple[np.uint64, int]:
    """A uniform draw that costs almost nothing, and the generator's next state."""
    state = state * np.uint64(6364136223846793005) + np.uint64(1442695040888963407)
    return state, np.int64(((state >> np.uint64(32)) * np.uint64(limit)) >> np.uint64(32))


@numba.njit(fastmath=True)
def _product(A: np.ndarray, j: int, x: np.ndarray) -> np.float32:
    value = np.float32(0)
    for k in range(len(x)):
        value += A[j, k] * x[k]
    return value


@numba.njit(fastmath=True)
def _add_row(A: np.ndarray, j: int, gain: float, x: np.ndarray) -> None:
    if gain != 0:
        for k in range(len(x)):
            x[k] += np.float32(gain) * A[j, k]


@numba.njit(fastmath=True)
def numba_rka(
    A: np.ndarray, lower: np.ndarray, upper: np.ndarray, steps: int, by_norms: bool = False
) -> np.ndarray:
    """RKA as a compiled loop. With uniform draws, and not ``by_norms``, it is the limit."""
    squares = (A * A).sum(1)
    x, inverse, state = np.zeros(A.shape[1], A.dtype), 1 / squares, np.uint64(1)
    totals = np.cumsum(squares.astype(np.float64))
    for _ in range(steps):
        if by_norms:
            j = np.searchsorted(totals, np.random.random() * totals[-1])
        else:
            state, j = _below(state, len(A))
        value = _product(A, j, x)
        _add_row(A, j, (min(max(value, lower[j]), upper[j]) - value) * inverse[j], x)
    return x


@numba.njit(fastmath=True)
def numba_skm(
    A: np.ndarray, signs: np.ndarray, thresholds: np.ndarray, sample_size: int, steps: int
) -> np.ndarray:
    """SKM as a compiled loop, on samples that may repeat a constraint."""
    x, inverse, state = np.zeros(A.shape[1], A.dtype), 1 / (A * A).sum(1), np.uint64(1)
    for _ in range(steps):
        worst, row, sign = np.float32(0), 0, 0
        for _ in range(sample_size):
            state, i = _below(state, len(signs))
            state, j = _below(state, len(A))
            missing = np.float32(signs[i, j]) * (thresholds[i, j] - _product(A, j, x))
            if missing > worst:
                worst, row, sign = missing, j, signs[i, j]
        _add_row(A, row, sign * worst * inverse[row], x)
    return x


@numba.njit(fastmath=True)
def numba_block_skm(
    A: np.ndarray, signs: np.ndarray, thresholds: np.ndarray, block_size: int, steps: int
) -> np.ndarray:
    """jorka's safeguarded Block SKM as a compiled loop, which works on the violated rows only."""
    (n, d), columns = A.shape, A.T.copy()
    x, inverse, state = np.zeros(d, A.dtype), 1 / np.sqrt((A * A).sum(1)), np.uint64(1)
    values, missing, violated = np.zeros(n, A.dtype), np.zeros(n, A.dtype), np.zeros(n, np.int64)
    B, L = np.zeros((block_size, d), A.dtype), np.zeros((block_size, block_size), A.dtype)
    r, w, direction = np.zeros(block_size, A.dtype), np.zeros(block_size, A.dtype), x.copy()
    for _ in range(steps):
        state, sequence = _below(state, len(signs))
        if d < 32:
            values.fill(0)
            for k in range(d):
                _add_row(columns, k, x[k], values)
        else:
            np.dot(A, x, values)
        count = 0
        for j in range(n):
            values[j] = np.float32(signs[sequence, j]) * (thresholds[sequence, j] - values[j])
            count += values[j] > 0
        if count == 0:
            continue
        count = 0
        for j in range(n):
            if values[j] > 0:
                missing[count], violated[count] = values[j], j
                count += 1
        size = min(count, block_size)
        for i in range(size):
            place = i if count == size else missing[:count].argmax()
            j = violated[place]
            r[i], gain = missing[place] * inverse[j], np.float32(signs[sequence, j]) * inverse[j]
            missing[place] = 0
            for k in range(d):
                B[i, k] = gain * A[j, k]
            # One more row of Cholesky's factor, and of the first substitution.
            for k in range(i + 1):
                rest = _product(B, i, B[k]) - _product(L, i, L[k, :k])
                L[i, k] = np.sqrt(rest + 1e-3) if k == i else rest / L[k, k]
            w[i] = (r[i] - _product(L, i, w[:i])) / L[i, i]
        direction.fill(0)
        pull, ridge = 0.0, 0.0
        for i in range(size - 1, -1, -1):
            w[i] /= L[i, i]
            _add_row(L, i, -w[i], w[:i])
            if w[i] > 0:
                _add_row(B, i, w[i], direction)
                pull += w[i] * r[i]
                ridge += 1e-3 * w[i] * w[i]
        gain = 1 + 0.95 / size if size < block_size else 1
        _add_row(direction.reshape(1, d), 0, gain * pull / (direction @ direction + ridge), x)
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
        state, j = _below(state, len(b))
        value = np.float32(0)
        for k in range(starts[j], starts[j + 1]):
            value += values[k] * x[columns[k]]
        step = (b[j] - value) * inverse[j]
        for k in range(starts[j], starts[j + 1]):
            x[columns[k]] += step * values[k]
    return x
