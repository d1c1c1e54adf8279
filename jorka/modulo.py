"""Modulo ("unlimited") sampling: a signal is folded into a small range before it is compared."""

import warnings

import jax.numpy as jnp
import numpy as np
from jax import Array

from jorka._factors import Rows
from jorka._inputs import checks
from jorka._inputs.arrays import as_array, as_data
from jorka._jax import as_python, constant, jit_on_any_mesh, scan
from jorka._jax.types import ArrayLike, MatrixLike, Scalar
from jorka._numerics import SIGNIFICANT, as_inexact, is_complex, norm, reciprocal, totals
from jorka._numerics.krylov import shortest_solution
from jorka._status import RecoveryWarning
from jorka._systems.build import one_bit, system_of_bits
from jorka._systems.system import System
from jorka.operators._convert import wrap as as_operator

__all__ = ["system", "wrap"]

# Below, values are in periods of 2 * limit. The tracker has this many phases, and as many rates.
_GRID = 32
# From one sample to the next the rate changes by up to so many grid steps, at a cost in nats each.
_SHARPEST_TURN, _COST_OF_A_TURN = 4, 1.0
# A cell's likelihood falls by this many nats a period outside it, which leaves room for noise.
_STRICTNESS = 25.0
# A sample is left out if its cell's next fold is this near the fit as well.
_DOUBTFUL = 1 / 8
# Some stretch of a slipped fit is this many nats less likely than random phases would be.
_SLIP = 15.0
_FIT_STEPS, _REFITS = 200, 2


def wrap(y: ArrayLike, limit: Scalar) -> Array:
    """Fold a signal into ``[-limit, limit)``, as a modulo converter does before it samples.

    Args:
        y: Real values, of any shape.
        limit: Half the converter's range.

    Returns:
        ``y``, less the nearest multiple of ``2 * limit``.

    >>> import jorka
    >>> jorka.modulo.wrap([0.5, 1.0, 2.5, -3.5], 1.0)
    Array([ 0.5, -1. ,  0.5,  0.5], dtype=float32)
    """
    y = checks.finite("y", as_inexact(as_array("y", y)))
    if is_complex(y.dtype):
        raise TypeError("y must be real; fold y.real and y.imag apart.")
    return _wrapped(y, checks.positive("limit", limit))


@jit_on_any_mesh()
def _wrapped(y: Array, limit: Array) -> Array:
    limit = jnp.where(limit > 0, limit, np.nan).astype(y.dtype)
    # This remainder is exact, and so is each correction.
    rest = jnp.fmod(y, 2 * limit)
    return rest - 2 * limit * ((rest >= limit).astype(y.dtype) - (rest < -limit).astype(y.dtype))


def system(
    A: MatrixLike,
    signs: ArrayLike,
    thresholds: ArrayLike,
    limit: Scalar,
    *,
    layout: str | None = None,
) -> System:
    """Find each sample's fold from the bits of ``wrap(A @ x, limit)``, and unfold its cell.

    The signal must move smoothly from row to row. If no folds are found that fit it, there is a
    :class:`~jorka.RecoveryWarning`, and the system is not ``valid``: solving it gives
    ``INVALID_INPUT``. The first sample is taken as unfolded, unless ``A`` rules that out.

    Args:
        A: The real sensing matrix or operator, with its rows in time order.
        signs: The bits, as for :func:`~jorka.one_bit`. Use 3 or more sequences.
        thresholds: What they were compared with. They should cover ``[-limit, limit]``.
        limit: Half the converter's range.
        layout: As for :func:`~jorka.one_bit`.

    Returns:
        A :class:`~jorka.System` for ``x``. Its last two sequences are the ends of each fold.

    >>> import jax, jorka, numpy as np
    >>> A = np.sin(np.arange(600) / 50)[:, None]
    >>> folded = jorka.modulo.wrap(A @ [7.0], 1.0)
    >>> bits = jorka.sample(jax.random.key(0), folded, jorka.uniform_dither(1.0), sequences=4)
    >>> jorka.recover_system(jorka.modulo.system(A, *bits, 1.0)).x.round(1)
    Array([7.], dtype=float32)
    """
    limit, A = checks.positive("limit", limit), as_operator(A, "A", as_data)
    folded = system_of_bits(A, signs, thresholds, layout, False)
    if folded.A.shape != A.shape:
        raise TypeError("A and signs must be real; unfold I and Q apart, each with its real rows.")
    signs, thresholds, is_unfolded = _unfolded(folded, limit)
    if as_python(is_unfolded) is False:
        warnings.warn(
            "modulo.system found no folds that fit the bits, so the system is not valid. The "
            "signal may move too fast to unfold: sample it more often, add sequences, or raise "
            "limit. Check too that the rows are in time order, and that the thresholds cover "
            "[-limit, limit].",
            RecoveryWarning,
            stacklevel=2,
        )
    unfolded = one_bit(A, signs, thresholds, layout="mn")
    return unfolded.replace(valid=unfolded.valid & is_unfolded)


@jit_on_any_mesh(keep=16)
def _unfolded(folded: System, limit: Array) -> tuple[Array, Array, Array]:
    assert folded.bits is not None
    (signs, thresholds), period = folded.bits, 2 * limit.astype(folded.lower.dtype)
    ends = (jnp.clip(constant(end / period), -0.5, 0.5) for end in (folded.lower, folded.upper))
    lower, upper = ends
    # Noise may have crossed the ends. If by much, the sequences lie on both sides of a fold.
    centres = (lower + upper) / 2
    radii = jnp.maximum((upper - lower) / 2, jnp.minimum(2 * (lower - upper), 0.5))
    path, evidence = _track(centres, radii)
    gain = reciprocal(norm(folded.row_norms))
    fit = _fitted(constant(Rows.of(folded.A, gain, folded.row_norms)), path, centres, radii)
    folds = jnp.round(fit - centres)
    is_sure = 1 - abs(fit - centres - folds) - radii > _DOUBTFUL
    is_unfolded = (evidence > 0) & (_worst_stretch(_log_odds(fit, centres, radii)) < _SLIP)

    sides = jnp.broadcast_to(jnp.asarray([[1], [-1]], signs.dtype), (2, len(fit)))
    thresholds = jnp.concatenate([thresholds, -period / 2 * sides.astype(period.dtype)])
    return (
        jnp.where(is_sure[None], jnp.concatenate([signs, sides]), 1),
        jnp.where(is_sure[None], thresholds + period * folds[None], -np.inf),
        is_unfolded & folded.valid & (limit > 0),
    )


def _log_odds(values: Array, centres: Array, radii: Array) -> Array:
    """How much better ``values`` explain their cells than random phases would."""
    outside = jnp.maximum(abs(values - centres - jnp.round(values - centres)) - radii, 0)
    by_chance = 2 * radii - 2 * jnp.expm1(-_STRICTNESS * (0.5 - radii)) / _STRICTNESS
    return -_STRICTNESS * outside - jnp.log(by_chance)


def _track(centres: Array, radii: Array) -> tuple[Array, Array]:
    """The smoothest path through the cells, by Viterbi's algorithm, and its log odds.

    The state is a phase and a rate. Both wrap around, so one step may pass several folds.
    """
    grid, turns = np.arange(_GRID, dtype=np.int32), range(-_SHARPEST_TURN, _SHARPEST_TURN + 1)
    # No phase lies on the fold itself, which so many cells touch that a path would cling to it.
    phases = jnp.asarray((grid + 0.5) / _GRID, centres.dtype)
    behind = (grid[None] - grid[:, None]) % _GRID

    def forward(best: Array, cell: tuple[Array, Array]) -> tuple[Array, tuple[Array, Array]]:
        ways = jnp.stack([jnp.roll(best, turn, 0) - _COST_OF_A_TURN * abs(turn) for turn in turns])
        best = ways.max(0)[grid[:, None], behind] + _log_odds(phases, *cell)[None]
        return best - best.max(), (ways.argmax(0).astype(np.int8), best.max())

    def backward(state: tuple[Array, Array], ways: Array) -> tuple[tuple[Array, Array], Array]:
        rate, phase = state[0], (state[1] - state[0]) % _GRID
        turn = ways[rate, phase].astype(np.int32) - _SHARPEST_TURN
        return ((rate - turn) % _GRID, phase), turn

    best, (ways, gains) = scan(forward, jnp.zeros((_GRID, _GRID), centres.dtype), (centres, radii))
    last = jnp.divmod(best.argmax().astype(np.int32), np.int32(_GRID))
    (rate, phase), taken = scan(backward, last, ways[::-1])
    rates = rate + jnp.cumsum(taken[::-1], dtype=np.int32)
    # Of the rates that give the same phases, those with the least drift.
    rates -= _GRID * jnp.round(rates.mean(dtype=centres.dtype) / _GRID).astype(np.int32)
    steps = phase + jnp.cumsum(rates, dtype=np.int32)
    return (steps.astype(centres.dtype) + 0.5) / _GRID, gains.sum()


def _fitted(A: Rows, path: Array, centres: Array, radii: Array) -> Array:
    """``A x`` by least squares, with each cell moved to the fold nearest the last fit."""
    scales = (1 + (radii / _DOUBTFUL) ** 2) ** -0.5

    def fit_of(values: Array) -> Array:
        products = (lambda x: scales * A.matvec(x)), (lambda y: A.rmatvec(scales * y))
        return A.matvec(shortest_solution(*products, scales * values, _FIT_STEPS))

    # The cells leave a common number of folds open. A fixes it, as far as it cannot fit a constant.
    of_ones = fit_of(jnp.ones_like(path))
    unexplained = scales * (1 - of_ones)

    def refit(fit: Array, _: None) -> tuple[Array, None]:
        values = centres + jnp.round(fit - centres)
        fit = fit_of(values)
        along, square = totals(scales * (fit - values) * unexplained, unexplained**2)
        # A scaled value errs by under _DOUBTFUL, and the shift must be sure to half a fold.
        is_ruled_out = square > (2 * SIGNIFICANT * _DOUBTFUL) ** 2
        shift = jnp.where(is_ruled_out, along * reciprocal(square), -fit[0])
        return fit + jnp.round(shift) * of_ones, None

    return scan(refit, path - jnp.round(path[0]), length=_REFITS)[0]


def _worst_stretch(gains: Array) -> Array:
    """The greatest loss over any run of consecutive entries."""
    return scan(lambda loss, gain: (jnp.maximum(loss - gain, 0),) * 2, 0 * gains[0], gains)[1].max()
