"""A signal in a box."""

from typing import Any, Self

import jax.numpy as jnp
import numpy as np
from jax import Array

from jorka._factors import Belief, Box, Factor, Gaussian, Setting, Terms, Tilted, clipped
from jorka._factors.moments import cut_to, log_normal, occam, times_normal
from jorka._inputs import checks
from jorka._inputs.arrays import as_data
from jorka._jax import PyTree, numpy_or_jit, prints_as_call, to_device, xp
from jorka._numerics import as_inexact, average, norm, totals
from jorka.priors._base import Prior, Scale, Signal, check_entries

# A variance, in units of the signal's square, at which the normal is flat across the box.
_UNIFORM = 1e4


@prints_as_call
def bounded(lower: Any, upper: Any) -> Prior:
    """A signal with ``lower <= x <= upper``.

    Within the box, the entries are normal around its point nearest to 0. Their width is learned,
    and can make them uniform. For ditherless bits in a finite box they are taken as uniform, which
    fixes the scale.

    Args:
        lower: A scalar, or one for each entry; it may be ``-inf``. A real bound holds for both
            parts of a complex signal.
        upper: Likewise; it may be ``inf``.

    Returns:
        A :class:`Prior`.

    >>> import jorka
    >>> prior = jorka.priors.bounded(0.0, 1.0)
    >>> estimate = jorka.recover([[1.0]], [1], [0.8], prior=prior, noise_std=0.0)
    >>> round(float(estimate.x[0]), 1)
    0.9
    """
    return Bounded(Limits.checked(lower, upper))


class Limits(PyTree):
    lower: Array
    upper: Array

    @classmethod
    def checked(cls, lower: Any, upper: Any) -> "Limits":
        lower = as_inexact(as_data("lower", -np.inf if lower is None else lower))
        upper = as_inexact(as_data("upper", np.inf if upper is None else upper))
        limits = cls(lower.ravel(), upper.ravel())
        if 1 not in (lower.size, upper.size) and lower.size != upper.size:
            raise ValueError("lower and upper must be scalars, or of one size.")
        checks.require(
            _are_valid(limits),
            "lower must be at most upper in every entry, and neither may be NaN.",
        )
        return to_device(limits)

    def are_valid(self) -> Array:
        real, imaginary = (
            ((a <= b) & (a < np.inf) & (b > -np.inf)).all()
            for a, b in ((self.lower.real, self.upper.real), (self.lower.imag, self.upper.imag))
        )
        return real & imaginary

    def check_for(self, signal: Signal) -> None:
        check_entries(signal, lower=self.lower, upper=self.upper)

    def box(self, setting: Setting) -> Box:
        ends = (setting.entries(end, for_each_part=True) for end in (self.lower, self.upper))
        return Box(*map(clipped, ends))


_are_valid = numpy_or_jit()(Limits.are_valid)


class Bounded(Prior):
    _no_evidence = None
    limits: Limits
    # That of the normal within the box, once it has been learned.
    width: Array | None = None

    def _for_signal(self, signal: Signal) -> Self:
        self.limits.check_for(signal)
        return self

    def _scale(self) -> Scale:
        reach = xp.maximum(abs(self.limits.lower), abs(self.limits.upper))
        is_finite, unbounded = xp.isfinite(reach).all(), 0 if self.width is None else self.width
        size = xp.where(is_finite, norm(reach) / (3 * reach.size) ** 0.5, unbounded)
        return Scale(size, self.width is not None or is_finite, self.limits.are_valid())

    def _terms(self, setting: Setting) -> Terms:
        is_fixed = xp.asarray(self.width is not None or self._scale().is_fixed & setting.ditherless)
        variance = setting.number(xp.where(is_fixed, _UNIFORM, 4))
        variance = variance if self.width is None else setting.variance_of(self.width)
        factor = _NormalInBox(self.limits.box(setting), variance, is_fixed)
        mean, variance = factor.alone()
        start = Gaussian(mean, xp.maximum(variance, 1e-12))
        return Terms(factor, start, average(start.variance), mimics_noise=True)

    def _learned(self, factors: Any, unknowns: Belief, setting: Setting) -> Prior:
        return self.replace(width=setting.std_of(factors[0].variance))


class _NormalInBox(Factor):
    box: Box
    variance: Array
    is_fixed: Array

    @property
    def centre(self) -> Array:
        return xp.clip(0, self.box.lower, self.box.upper)

    def alone(self) -> Gaussian:
        normal = Gaussian(self.centre, xp.broadcast_to(self.variance, self.centre.shape))
        return Gaussian(*self.box.tilt(normal)[0][:2])

    def log_evidence(self, cavity: Gaussian) -> Array:
        normal = times_normal(cavity, self.centre, self.variance)
        ends = self.box.lower, self.box.upper
        inside = cut_to(*ends, normal.mean, normal.variance).log_mass
        inside -= cut_to(*ends, self.centre, self.variance).log_mass
        logs = log_normal(cavity.mean - self.centre, self.variance + cavity.variance) + inside
        pinned = log_normal(cavity.mean - self.centre, cavity.variance)
        # Only entries whose variance the normal sets, and not the box, say anything of it.
        alone = self.alone().variance
        freedom = jnp.square(alone / self.variance) * alone / (alone + cavity.variance)
        total, freedom = totals(jnp.where(ends[0] == ends[1], pinned, logs), freedom)
        return total + jnp.where(self.is_fixed, 0, occam(freedom))

    def tilt(self, cavity: Gaussian) -> tuple[Tilted, Self]:
        normal = times_normal(cavity, self.centre, self.variance)
        cut, _ = self.box.tilt(Gaussian(normal.mean, normal.variance))
        gain = self.variance * normal.curvature
        tilted = cut._replace(
            score=normal.score + gain * cut.score,
            curvature=normal.curvature + gain**2 * cut.curvature,
        )
        # The evidence is highest where prior and posterior have the same energy. Only the share of
        # the entries that the bits fix can differ, so the step is lengthened by that share.
        before = self.alone()
        found, expected, left, alone = totals(
            jnp.square(cut.mean - self.centre) + cut.variance,
            jnp.square(before.mean - self.centre) + before.variance,
            cut.variance,
            before.variance,
        )
        step = jnp.log(found / expected) / jnp.clip(1 - left / alone, 0.1, 1)
        variance = jnp.clip(self.variance * jnp.exp(jnp.clip(step, -1.5, 1.5)), 1e-10, 1e10)
        return tilted, self.replace(
            variance=jnp.where(self.is_fixed | jnp.isnan(step), self.variance, variance)
        )
