"""The covariance matrix of several channels."""

import functools
from typing import Any, NamedTuple

import numpy as np
from jax import Array

from jorka._jax.control import repeat_while
from jorka._jax.host import xp
from jorka._jax.types import ArrayLike
from jorka._numerics.arithmetic import dot, reciprocal, root
from jorka._status import result_text, warn_of
from jorka.operators._base import refuse_huge
from jorka.spectra._capture import Capture, on_capture, read_capture
from jorka.spectra._errors import standard_errors
from jorka.spectra._moments import CAUSES, joined_parts, moments_of
from jorka.spectra._tiles import FEWEST_BLOCKS, Pairs

# So many channels for each sample mean that the axes are swapped.
_SWAPPED = 64
# The most steps towards a semidefinite matrix, and the most work that they may take in all.
_PROJECTION_STEPS, _PROJECTION_WORK = 200, 2**31


class Covariance(NamedTuple):
    """The result of :func:`covariance`.

    Attributes:
        matrix: ``E[x x^H]`` about the mean, which is positive semidefinite.
        std: Each entry's standard error; infinite where the bits say nothing.
        correlation_only: True if the thresholds leave any variance free. The diagonal is then 1.
        status: A :class:`~jorka.Status`, as an integer array.
    """

    matrix: Array
    std: Array
    correlation_only: Array
    status: Array

    def __repr__(self) -> str:
        return result_text(self)


def covariance(
    signs: ArrayLike, thresholds: ArrayLike = 0.0, *, progress: bool = True
) -> Covariance:
    """The covariance of a normal vector, from one bit or a few levels of each entry of each sample.

    Each channel's mean and variance are fitted first, and then each pair's correlation, by maximum
    likelihood. Without thresholds that gives correlations only: the arcsine law, or the tetrachoric
    or polychoric correlation. :func:`mean` reports the means. Against one constant threshold
    other than zero, a channel's variance rests on its mean being zero.

    Args:
        signs: ``(T, p)``, a column for each channel, in any form that :func:`~jorka.one_bit` takes;
            or :func:`~jorka.levels` without cuts. The rows may be correlated, for spans well under
            ``sqrt(T)`` samples. A ``np.memmap`` is read in chunks.
        thresholds: Anything that broadcasts against ``signs``.
        progress: Show a progress bar during long work.

    Returns:
        A :class:`Covariance`, with the ``(p, p)`` matrix and its error bars.

    >>> import jorka, numpy as np
    >>> x = np.random.default_rng(0).normal(size=(20_000, 2)) @ [[1.0, 0.6], [0.0, 0.8]]
    >>> jorka.spectra.covariance(x > 0).matrix.round(1)
    Array([[1. , 0.6],
           [0.6, 1. ]], dtype=float32)
    """
    capture = read_capture(signs, thresholds, progress, time_is_last=False)
    (columns, samples), channels = capture.shape, capture.channels
    advice = (
        f"signs must have a column for each channel, but has {columns:,} columns and {samples:,} "
        "rows. If its axes are swapped, transpose it, as in packed(channels.T, axis=0)"
    )
    if columns > _SWAPPED * max(samples, 4):
        raise ValueError(f"{advice}.")
    tables = FEWEST_BLOCKS * min(capture.levels, 16) ** 2 // 4
    refuse_huge("covariance", (tables, channels, channels), capture.dtype, advice)
    result = _covariance(capture)
    warn_of("covariance", result.status, CAUSES)
    return result


@on_capture()
def _covariance(capture: Capture) -> tuple[Covariance, Array]:
    channels, parts = capture.channels, capture.parts
    first, second = np.triu_indices(channels)
    moments = moments_of(capture, Pairs(first, second, 0))
    places: Any = np.zeros((channels, channels), np.int32)
    places[first, second] = places[second, first] = np.arange(len(first))
    places = places.reshape(parts, -1, parts, channels // parts).swapaxes(1, 2)
    # The errors of the upper triangle serve for the lower.
    upper = np.triu_indices(channels // parts)
    deviations = moments.deviations[:, :, places[:, :, *upper], 0]
    errors = standard_errors(joined_parts(xp.moveaxis(deviations, (2, 3), (0, 1))))
    mirror: Any = np.zeros(places.shape[2:], np.int32)
    mirror[upper] = mirror[upper[::-1]] = np.arange(len(errors))
    std = functools.reduce(
        xp.hypot, moments.unseen[places.reshape(-1, *mirror.shape), 0], errors[mirror]
    )
    fitted = joined_parts(moments.values[places, 0])
    matrix = _semidefinite(_nearest(fitted, std))
    std = xp.maximum(std, abs(matrix - fitted))
    return Covariance(matrix, std, moments.correlation_only, moments.status), moments.fault


def _nearest(matrix: Array, std: Array) -> Array:
    """Close to the semidefinite matrix that is the fewest error bars away, by ADMM.

    So a pair that the bits leave open gives way, and the others stay as they are.
    """
    sizes = root(xp.diag(matrix).real)
    scales, is_own = xp.outer(sizes, sizes), np.eye(len(matrix), dtype=bool)
    errors = xp.where(is_own, 0, xp.clip(std / scales, 1e-4, 1e2))
    typical = xp.exp(
        xp.log(xp.where(is_own, 1, xp.minimum(errors, 1))).sum() / max(errors.size - len(errors), 1)
    )
    shares = (1 / (1 + (errors / typical) ** 2)).astype(matrix.dtype)
    target = matrix * reciprocal(scales).astype(matrix.dtype)

    def step(last: Any) -> Any:
        sought, _, _, steps = last
        reflected = sought + 2 * (added := _lacking(sought, 0))
        near = reflected + shares * (target - reflected)
        change = near - sought - added
        return sought + change, near, abs(change).max() > typical / 100, steps + 1

    most = min(_PROJECTION_STEPS, _PROJECTION_WORK // len(matrix) ** 3)
    start = target, target, xp.asarray(True), xp.int32(0)
    near = repeat_while(lambda last: last[2] & (last[3] < most), step, start)[1]
    return xp.where(is_own, matrix, (near + near.conj().T) / 2 * scales.astype(matrix.dtype))


def _lacking(matrix: Array, floor: float) -> Array:
    """What raises each eigenvalue to ``floor`` times the largest."""
    values, vectors = xp.linalg.eigh(matrix)
    lacking = xp.maximum(floor * values[-1] - values, 0).astype(matrix.dtype)
    added = dot(vectors * lacking[None], vectors.conj().T)
    return (added + added.conj().T) / 2


def _semidefinite(matrix: Array) -> Array:
    """With the same diagonal, and with the correlations' negative eigenvalues raised."""
    sizes = root(xp.diag(matrix).real)
    inverse = reciprocal(sizes).astype(matrix.dtype)
    # Just clear of rounding, so that a Cholesky factor exists.
    added = _lacking(
        matrix * inverse[:, None] * inverse[None], 8 * float(np.finfo(sizes.dtype).eps)
    )
    gains = (1 / xp.sqrt(1 + xp.diag(added).real)).astype(matrix.dtype)
    scales = sizes.astype(matrix.dtype)
    raised = (matrix + added * xp.outer(scales, scales)) * xp.outer(gains, gains)
    return xp.where(xp.eye(len(matrix), dtype=bool), matrix, raised)
