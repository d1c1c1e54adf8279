"""A signal in a box."""

from typing import Any, Self

import jax.numpy as jnp
import numpy as np
from jax import Array

from jorka._inputs import checks
from jorka._inputs.arrays import as_array
from jorka._jax.display import prints_as_call
from jorka._jax.pytree import PyTree
from jorka._numerics.arithmetic import as_inexact, norm, totals
from jorka._recovery.beliefs import Factor, Gaussian, Verdict
from jorka._recovery.factors import Box, cut_to, log_normal, normal_verdict, occam
from jorka._recovery.terms import Lesson, Setting, Terms
from jorka._recovery.units import clipped
from jorka.priors._base import Prior, check_entries

# A variance, in units of the signal's square, at which the normal is flat across the box.
_UNIFORM = 1e4


@prints_as_call
def bounded(lower: Any, upper: Any) -> Prior:
    """A signal with ``lower <= x <= upper``: scalars or one for each entry, and may be infinite.

    Within the box the entries are normal about its point nearest 0, with a learned width that
    can make them uniform. For ditherless bits in a finite box they are uniform, which fixes the
    scale. Real bounds hold for both parts of a complex signal.

    >>> import jorka
    >>> estimate = jorka.recover([[1.0]], [1], [0.8], prior=bounded(0.0, 1.0), noise_std=0.0)
    >>> round(float(estimate.x[0]), 1)
    0.9
    """
    return Bounded(Limits.checked(lower, upper))


class Limits(PyTree):
    lower: Array
    upper: Array

    @classmethod
    def checked(cls, lower: Any, upper: Any) -> "Limits":
        lower = as_inexact(as_array("lower", -np.inf if lower is None else lower))
        upper = as_inexact(as_array("upper", np.inf if upper is None else upper))
        limits = cls(lower.ravel(), upper.ravel())
        if 1 not in (lower.size, upper.size) and lower.size != upper.size:
            raise ValueError("lower and upper must be scalars, or of one size.")
        checks.require(
            limits.are_valid(),
            "lower must be at most upper in every entry, and neither may be NaN.",
        )
        return limits

    def are_valid(self) -> Array:
        parts = ((part(self.lower), part(self.upper)) for part in (jnp.real, jnp.imag))
        return jnp.all(
            jnp.stack([((a <= b) & (a < jnp.inf) & (b > -jnp.inf)).all() for a, b in parts])
        )

    def are_finite(self) -> Array:
        return jnp.isfinite(self.lower).all() & jnp.isfinite(self.upper).all()

    def check_for(self, shape: tuple[int, ...], complex_signal: bool) -> None:
        check_entries(shape, complex_signal, lower=self.lower, upper=self.upper)

    def box(self, setting: Setting) -> Box:
        return Box(
            *(clipped(setting.entries(end, for_each_part=True)) for end in (self.lower, self.upper))
        )


class Bounded(Prior):
    limits: Limits
    # That of the normal within the box, once it has been learned.
    width: Array | None = None

    @property
    def _mimics_noise(self) -> bool:
        return True

    def _fixes_scale(self) -> Any:
        return self.width is not None or self.limits.are_finite()

    def _size(self) -> Any:
        reach = jnp.maximum(jnp.abs(self.limits.lower), jnp.abs(self.limits.upper))
        unbounded = 0 if self.width is None else self.width
        return jnp.where(self.limits.are_finite(), norm(reach) / (3 * reach.size) ** 0.5, unbounded)

    def _is_valid(self) -> Any:
        return self.limits.are_valid()

    def _for_signal(self, shape: tuple[int, ...], complex_signal: bool, dtype: np.dtype) -> Self:
        self.limits.check_for(shape, complex_signal)
        return self

    def _terms(self, setting: Setting) -> Terms:
        is_fixed = jnp.asarray(self._fixes_scale() & setting.ditherless)
        variance = jnp.where(is_fixed, _UNIFORM, 4).astype(setting.A.dtype)
        if self.width is not None:
            is_fixed, variance = jnp.bool_(True), setting.variance_of(self.width)
        factor = _NormalInBox(self.limits.box(setting), variance, is_fixed)
        mean, variance = factor.alone()
        return Terms(factor, Gaussian(mean, jnp.maximum(variance, 1e-12)))

    def _learned(self, lesson: Lesson) -> dict[str, Any]:
        return {"width": lesson.std_of(lesson.factor.variance)}


class _NormalInBox(Factor):
    box: Box
    variance: Array
    is_fixed: Array

    @property
    def centre(self) -> Array:
        return jnp.clip(0, self.box.lower, self.box.upper)

    def alone(self) -> Gaussian:
        normal = Gaussian(self.centre, jnp.broadcast_to(self.variance, self.centre.shape))
        return Gaussian(*self.box.judge(normal)[0][:2])

    def log_evidence(self, cavity: Gaussian) -> Array:
        normal = normal_verdict(cavity, self.centre, self.variance)
        ends = self.box.lower, self.box.upper
        inside = cut_to(*ends, normal.mean, normal.variance).log_mass
        inside -= cut_to(*ends, self.centre, self.variance).log_mass
        logs = log_normal(cavity.mean - self.centre, self.variance + cavity.variance) + inside
        pinned = log_normal(cavity.mean - self.centre, cavity.variance)
        # Only entries whose spread the normal sets, and not the box, say anything of it.
        spread = self.alone().variance
        freedom = jnp.square(spread / self.variance) * spread / (spread + cavity.variance)
        total, freedom = totals(jnp.where(ends[0] == ends[1], pinned, logs), freedom)
        return total + jnp.where(self.is_fixed, 0, occam(freedom))

    def judge(self, cavity: Gaussian) -> tuple[Verdict, Self]:
        normal = normal_verdict(cavity, self.centre, self.variance)
        cut, _ = self.box.judge(Gaussian(normal.mean, normal.variance))
        gain = self.variance * normal.curvature
        verdict = cut._replace(
            score=normal.score + gain * cut.score,
            curvature=normal.curvature + gain**2 * cut.curvature,
        )
        # The evidence is highest where prior and posterior have the same energy. Only the share of
        # the entries that the bits fix can differ, so the step is lengthened by that share.
        before = self.alone()
        found, expected, left, spread = totals(
            jnp.square(cut.mean - self.centre) + cut.variance,
            jnp.square(before.mean - self.centre) + before.variance,
            cut.variance,
            before.variance,
        )
        step = jnp.log(found / expected) / jnp.clip(1 - left / spread, 0.1, 1)
        variance = jnp.clip(self.variance * jnp.exp(jnp.clip(step, -1.5, 1.5)), 1e-10, 1e10)
        return verdict, self.replace(
            variance=jnp.where(self.is_fixed | jnp.isnan(step), self.variance, variance)
        )
