"""A signal correlated in time or space: independent frequencies, with a learned spectrum."""

import functools
import math
from typing import Any, ClassVar, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jorka._inputs import checks
from jorka._jax.control import scan
from jorka._jax.display import prints_as_call
from jorka._jax.pytree import static
from jorka._numerics.arithmetic import totals
from jorka._recovery.beliefs import Factor, Gaussian, Verdict, average
from jorka._recovery.factors import log_normal, normal_verdict, occam
from jorka._recovery.terms import Lesson, Setting, Terms
from jorka.operators import Operator
from jorka.operators._real_form import real_form
from jorka.operators._transforms import Transform
from jorka.priors._base import Prior

# A band holds this share of the frequencies below it, but at least a few and at most sqrt(d).
_GROWTH, _NARROWEST = 0.25, 4
# How many of its own coefficients the band below counts for.
_NEIGHBOUR = 0.5


@prints_as_call
def stationary(shape: int | tuple[int, ...] | None = None) -> Prior:
    """A signal that is correlated in time or space, with a learned mean and spectrum.

    The spectrum has one level for each band of the DCT, or of the Fourier transform if the signal
    is complex. Bands widen with frequency, and are rings if ``shape`` has several axes.
    """
    return Stationary(None if shape is None else checks.sides(shape))


class Stationary(Prior):
    shape: tuple[int, ...] | None = static()
    # The size of the coefficients in each band, once it has been learned.
    spectrum: Array | None = None

    @property
    def _shape(self) -> tuple[int, ...] | None:
        return self.shape

    @property
    def _on_entries(self) -> bool:
        return False

    @property
    def _mimics_noise(self) -> bool:
        return self.spectrum is None

    def _fixes_scale(self) -> Any:
        return self.spectrum is not None

    def _size(self) -> Any:
        # The mean's band is as wide as the whole signal is large.
        return (
            0.0 if self.spectrum is None else self.spectrum[0] / math.prod(self.shape or ()) ** 0.5
        )

    def _learned(self, lesson: Lesson) -> dict[str, Any]:
        return {"spectrum": lesson.std_of(lesson.factor.levels)}

    def _for_signal(self, shape: tuple[int, ...], complex_signal: bool, dtype: np.dtype) -> Self:
        if len(shape) > 3:
            raise ValueError(f"prior's shape must have at most three axes, got {shape}.")
        return self.replace(shape=shape)

    def _terms(self, setting: Setting) -> Terms:
        assert self.shape is not None
        dtype, parts = setting.A.dtype, setting.parts
        bands = _bands(self.shape, parts == 2)
        basis: Operator
        if parts == 1:
            basis = Transform(None, "inverse_dct", self.shape, dtype)
        else:
            fourier = Transform(None, "fourier", self.shape, np.result_type(dtype, np.complex64))
            basis = real_form(fourier, True)
        labels = jax.lax.optimization_barrier(jnp.tile(bands, parts))
        per_side = -(-int(bands.max()) // parts)
        mean, variance = setting.first_belief()
        levels = jnp.full(1 + parts * per_side, variance[0]).at[0].set(setting.unknowns)
        if self.spectrum is not None:
            if self.spectrum.shape != levels.shape:
                raise TypeError(
                    "prior was learned on a real signal and is given a complex one, or the reverse."
                )
            levels = setting.variance_of(self.spectrum)
        start = Gaussian(basis.rmatvec(mean), levels[labels])
        return Terms(
            _Spectrum(labels, levels, parts, self.spectrum is None),
            start,
            basis,
            typical=variance[0],
        )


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
    steady: ClassVar[bool] = True
    labels: Array
    levels: Array
    parts: int = static()
    learns: bool = static()

    def judge(self, cavity: Gaussian) -> tuple[Verdict, Self]:
        fitted = self._refitted(cavity) if self.learns else self
        return normal_verdict(cavity, 0, fitted.levels[self.labels]), fitted

    def log_evidence(self, cavity: Gaussian) -> Array:
        variance = self.levels[self.labels]
        spread = variance + cavity.variance
        (total,) = totals(log_normal(cavity.mean, spread))
        freedom = jax.ops.segment_sum(jnp.square(variance / spread), self.labels, len(self.levels))
        return total + occam(freedom[1:]).sum() if self.learns else total

    def _refitted(self, cavity: Gaussian) -> Self:
        variance = self.levels[self.labels]
        verdict = normal_verdict(cavity, 0, variance)
        terms = jnp.stack([verdict.mean**2, variance * verdict.curvature], 1)
        sums = jax.ops.segment_sum(terms, self.labels, len(self.levels))
        typical = average(verdict.mean**2 + verdict.variance)

        def level(below: Array, band: Array) -> tuple[Array, Array]:
            # MacKay's update, with a say for the band below. A band that the bits do not see
            # then continues the last one that they do.
            own = (band[:, 0] + _NEIGHBOUR * below) / (band[:, 1] + _NEIGHBOUR)
            return own, own

        bands = sums[1:].reshape(-1, self.parts, 2)
        _, levels = scan(level, jnp.full(self.parts, typical), bands)
        of_mean = len(variance) * typical
        return self.replace(levels=jnp.clip(jnp.append(of_mean, levels), 1e-14, 1e14))
