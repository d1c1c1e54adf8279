"""A signal correlated in time or space: independent frequencies, with a learned spectrum."""

import functools
import math
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jorka._factors import Belief, Factor, Findings, Gaussian, Setting, Terms, Tilted
from jorka._factors.moments import log_normal, occam, times_normal
from jorka._inputs import checks
from jorka._jax import each, prints_as_call, scan, static, xp
from jorka._numerics import average, like, totals
from jorka.operators import Operator
from jorka.operators._real_form import real_form
from jorka.operators._transforms import Transform
from jorka.priors._base import OnGrid, Prior, Scale, Signal

# A band holds this share of the frequencies below it, but at least a few and at most sqrt(d).
_GROWTH, _NARROWEST = 0.25, 4
# How many of its own coefficients the band below counts for.
_NEIGHBOUR = 0.5
# Shares of the highest precision, between which a cavity's variance is interpolated.
_PRECISIONS = 4.0 ** np.arange(-11, 1)


@prints_as_call
def stationary(shape: int | tuple[int, ...] | None = None) -> Prior:
    """A waveform or random field, whose mean and spectrum are learned.

    The spectrum has one level for each band of the DCT, or of the Fourier transform if the signal
    is complex. Bands widen with frequency. With several axes they are rings.

    Args:
        shape: The signal's shape, if it has several axes.

    Returns:
        A :class:`Prior`.

    >>> import jax, jorka, numpy as np
    >>> wave = np.sin(np.arange(200) / 10)
    >>> bits = jorka.sample(jax.random.key(0), wave, jorka.uniform_dither(1.0), sequences=8)
    >>> found = jorka.recover(jorka.operators.identity(200), *bits, prior=jorka.priors.stationary())
    >>> bool(jorka.metrics.nmse_db(found.x, wave) < -15)
    True
    """
    return Stationary(None if shape is None else checks.sides(shape))


class Stationary(OnGrid):
    _no_evidence = None
    shape: Any = static()
    # The size of the coefficients in each band, once it has been learned.
    spectrum: Array | None = None

    def _for_signal(self, signal: Signal) -> Self:
        if signal.ndim > 3:
            raise ValueError(f"prior's shape must have at most three axes, got {signal.shape}.")
        return self.replace(shape=signal.shape)

    def _scale(self) -> Scale:
        if self.spectrum is None:
            return Scale(has_free_mean=True)
        # The mean's band is as wide as the whole signal is large.
        return Scale(self.spectrum[0] / math.prod(self.shape) ** 0.5, True, has_free_mean=True)

    def _terms(self, setting: Setting) -> Terms:
        dtype, parts, learns = setting.A.dtype, setting.parts, self.spectrum is None
        basis: Operator = Transform(None, "inverse_dct", self.shape, dtype)
        if parts == 2:
            basis = real_form(
                Transform(None, "fourier", self.shape, like(np.complex64, dtype)), True
            )
        bands = _bands(self.shape, parts == 2)
        levels = setting.number([setting.unknowns] + [1] * parts * -(-int(bands.max()) // parts))
        if self.spectrum is not None:
            if self.spectrum.shape != levels.shape:
                raise TypeError(
                    "prior was learned on a real signal and is given a complex one, or the reverse."
                )
            levels = setting.variance_of(self.spectrum)
        labels = xp.tile(bands, parts)
        factor, start = (
            _Spectrum(labels, levels, parts, learns),
            Gaussian(setting.full(0), levels[labels]),
        )
        return Terms(factor, start, basis=basis, steady=True, mimics_noise=learns)

    def _learned(self, factors: Any, unknowns: Belief, setting: Setting) -> Prior:
        return self.replace(spectrum=setting.std_of(factors[0].levels))

    def _moments(self, findings: Findings, setting: Setting) -> Gaussian:
        if setting.method == "exact" or setting.A.A._widths != (1, 1):
            return findings.signal
        return Gaussian(findings.signal.mean, _sample_variances(findings, setting, self.shape))


def _sample_variances(findings: Findings, setting: Setting, shape: tuple[int, ...]) -> Array:
    """Each sample's own, if each row of ``A`` sees one.

    Its cavity is what it would be if all samples were as well measured as its neighbours are. They
    count by the square of their posterior covariance with it.
    """
    rows, spectrum, squares = findings.measurements, findings.unknowns, setting.A.squared()
    own = squares.of_columns(rows.site_precision())
    # As in the iteration, a site counts by the share of a typical cavity that it leaves.
    ratio = 1 / (1 + own * totals(rows.cavity.variance)[0] / totals(setting.A.squares)[0])
    variances = spectrum.tilted.variance.reshape(-1, *shape).mean(0)
    if setting.parts == 1:
        # Frequency k of the Fourier transform is frequency 2 k of the DCT.
        places = (
            np.minimum(2 * np.abs(np.fft.fftfreq(n, 1 / n)).round().astype(int), n - 1)
            for n in shape
        )
        variances = variances[np.ix_(*places)]
    kernel = abs(xp.fft.ifftn(variances)) ** 2 * (xp.arange(variances.size) > 0).reshape(
        shape
    ).astype(own.dtype)
    response = xp.fft.fftn(kernel + 1e-6 * kernel.mean())

    def around(values: Array) -> Array:
        sums = xp.fft.ifftn(response * xp.fft.fftn(values.reshape(-1, *shape).sum(0))).real
        return xp.maximum(xp.tile(sums.ravel(), setting.parts), 1e-6 * response.ravel()[0].real)

    prior, nearby = spectrum.site_precision(), around(own * ratio) / around(ratio)

    def cavity_among(precision: Array) -> Array:
        total, free = totals(1 / (prior + precision), prior / (prior + precision))
        return total / free

    grid = nearby.max() * setting.number(_PRECISIONS)
    cavity = xp.exp(xp.interp(xp.log(nearby), xp.log(grid), xp.log(each(cavity_among, grid))))
    return setting.number(cavity / (1 + cavity * own))


@functools.lru_cache(4)
def _bands(shape: tuple[int, ...], is_signed: bool) -> np.ndarray:
    """Each coefficient's band. The mean has band 0; signed frequencies take turns after that."""
    axes = [np.fft.fftfreq(side) if is_signed else np.arange(side) / side for side in shape]
    grids = np.meshgrid(*axes, indexing="ij")
    radius, d = np.square(grids).sum(0).ravel(), math.prod(shape)
    sides = (grids[0].ravel() < 0) if is_signed else np.zeros(d, bool)
    edges = [0]
    while edges[-1] < d:
        edges.append(edges[-1] + max(_NARROWEST, int(min(_GROWTH * edges[-1], d**0.5))))
    bands = np.zeros(d, np.int32)
    for side in range(1 + is_signed):
        (members,) = np.nonzero((sides == side) & (radius > 0))
        ranks = np.arange(len(members))
        # A last band that would be cut short joins the one before it.
        inner = [edge for edge in edges[1:] if edge <= len(members) - _NARROWEST]
        found = np.searchsorted(inner, ranks, "right")
        bands[members[np.argsort(radius[members], kind="stable")]] = (
            1 + side + (1 + is_signed) * found
        )
    return bands


class _Spectrum(Factor):
    labels: Array
    levels: Array
    parts: int = static()
    learns: bool = static()

    def tilt(self, cavity: Gaussian) -> tuple[Tilted, Self]:
        fitted = self._refitted(cavity) if self.learns else self
        return times_normal(cavity, 0, fitted.levels[self.labels]), fitted

    def log_evidence(self, cavity: Gaussian) -> Array:
        variance = self.levels[self.labels]
        both = variance + cavity.variance
        (total,) = totals(log_normal(cavity.mean, both))
        freedom = jax.ops.segment_sum(jnp.square(variance / both), self.labels, len(self.levels))
        return total + occam(freedom[1:]).sum() if self.learns else total

    def _refitted(self, cavity: Gaussian) -> Self:
        variance = self.levels[self.labels]
        tilted = times_normal(cavity, 0, variance)
        terms = jnp.stack([tilted.mean**2, variance * tilted.curvature], 1)
        sums = jax.ops.segment_sum(terms, self.labels, len(self.levels))
        typical = average(tilted.mean**2 + tilted.variance)

        def level(below: Array, band: Array) -> tuple[Array, Array]:
            # MacKay's update, with a say for the band below. A band that the bits do not see
            # then continues the last one that they do.
            own = (band[:, 0] + _NEIGHBOUR * below) / (band[:, 1] + _NEIGHBOUR)
            return own, own

        bands = sums[1:].reshape(-1, self.parts, 2)
        _, levels = scan(level, jnp.full(self.parts, typical), bands)
        of_mean = len(variance) * typical
        return self.replace(levels=jnp.clip(jnp.append(of_mean, levels), 1e-14, 1e14))
