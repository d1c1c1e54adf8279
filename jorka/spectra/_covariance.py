"""The covariance matrix of several channels."""

from typing import Any, NamedTuple

import numpy as np
from jax import Array

from jorka._jax.host import xp
from jorka._numerics.arithmetic import dot, reciprocal, root
from jorka._status import result_text, warn_of
from jorka.operators._base import refuse_huge
from jorka.spectra._blocks import FEWEST_BLOCKS, Pairs
from jorka.spectra._capture import Capture, read_capture
from jorka.spectra._host import numpy_on_cpu
from jorka.spectra._moments import CAUSES, joined_parts, moments_of, standard_errors


class Covariance(NamedTuple):
    """The result of :func:`covariance`.

    Attributes:
        matrix: ``E[x x^H]``, which is positive semidefinite.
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


def covariance(signs: Any, thresholds: Any = 0.0) -> Covariance:
    """The covariance of a zero-mean normal vector, from one bit of each entry of each sample.

    Each channel's variance is fitted first, and then each pair's correlation, by maximum
    likelihood. With zero thresholds that is the arcsine law, and gives correlations only. A
    constant bias of a comparator is allowed for; against one constant threshold it still distorts
    the variance.

    Args:
        signs: ``(T, p)``, a column for each channel, in any form that :func:`~jorka.one_bit`
            takes. The rows may be correlated, for spans well under ``sqrt(T)`` samples.
        thresholds: Anything that broadcasts against ``signs``.

    >>> x = np.random.default_rng(0).normal(size=(20_000, 2)) @ [[1.0, 0.6], [0.0, 0.8]]
    >>> covariance(x > 0).matrix.round(1)
    Array([[1. , 0.6],
           [0.6, 1. ]], dtype=float32)
    """
    capture = read_capture(signs, thresholds, time_is_last=False)
    channels, advice = len(capture.units), "signs must have a column for each channel, and fewer"
    refuse_huge("covariance", (FEWEST_BLOCKS // 2, channels, channels), capture.units.dtype, advice)
    result = _covariance(capture)
    warn_of("covariance", result.status, CAUSES)
    return result


@numpy_on_cpu()
def _covariance(capture: Capture) -> Covariance:
    channels, parts = len(capture.units), capture.parts
    first, second = np.triu_indices(channels)
    rows, correlation_only, status = moments_of(capture, Pairs(first, second, 0 * first))
    places: Any = np.zeros((channels, channels), np.int32)
    places[first, second] = places[second, first] = np.arange(len(first))
    places = places.reshape(parts, -1, parts, channels // parts).swapaxes(1, 2)
    matrices = joined_parts(xp.moveaxis(rows[:, places], 0, 2))
    std = standard_errors(matrices[1:])
    return Covariance(_semidefinite(matrices[0]), std, correlation_only, status)


def _semidefinite(matrix: Array) -> Array:
    """With the same diagonal, and with the correlations' negative eigenvalues raised."""
    sizes = root(xp.diag(matrix).real)
    inverse = reciprocal(sizes).astype(matrix.dtype)
    values, vectors = xp.linalg.eigh(matrix * inverse[:, None] * inverse[None])
    # Just clear of rounding, so that a Cholesky factor exists.
    least = 8 * np.finfo(values.dtype).eps * values[-1]
    lacking = xp.maximum(least - values, 0).astype(matrix.dtype)
    added = dot(vectors * lacking[None], vectors.conj().T)
    added = (added + added.conj().T) / 2
    gains = (1 / xp.sqrt(1 + xp.diag(added).real)).astype(matrix.dtype)
    scales = sizes.astype(matrix.dtype)
    raised = (matrix + added * xp.outer(scales, scales)) * xp.outer(gains, gains)
    return xp.where(xp.eye(len(matrix), dtype=bool), matrix, raised)
