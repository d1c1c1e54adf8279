"""A piecewise smooth signal: a heavy-tailed factor on the differences between neighbours."""

from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.special import ndtr

from jorka._inputs import checks
from jorka._jax.display import prints_as_call
from jorka._jax.pytree import static
from jorka._numerics.arithmetic import totals
from jorka._recovery.beliefs import Factor, Gaussian, Verdict
from jorka._recovery.factors import Anything, Box, log_density, mixed, normal_verdict
from jorka._recovery.terms import Lesson, Setting, Terms
from jorka._recovery.units import Rows
from jorka.operators._differences import Differences
from jorka.priors._base import Prior
from jorka.priors._bounded import Limits

# The factor is a mix of normals with these variances, in units of the learned scale.
_VARIANCES = 3.0 ** np.arange(-4, 9)
# 1 would give Laplace's law, whose tails are too light for edges between flat regions.
_TAIL = 0.4


@prints_as_call
def total_variation(shape: int | tuple[int, ...], *, lower: Any = None, upper: Any = None) -> Prior:
    """A piecewise smooth signal or image: its gradient has heavy tails and a learned scale.

    ``lower`` and ``upper`` bound the entries, which may rest on them, as a background does on 0.
    """
    limits = None if lower is None and upper is None else Limits.checked(lower, upper)
    return TotalVariation(limits, checks.sides(shape))


class OnGrid(Prior):
    """A prior for a signal of a given shape, perhaps within limits."""

    limits: Limits | None
    shape: tuple[int, ...] = static()

    @property
    def _shape(self) -> tuple[int, ...]:
        return self.shape

    @property
    def _on_entries(self) -> bool:
        return False

    def _is_valid(self) -> Any:
        return self.limits is None or self.limits.are_valid()

    def _for_signal(self, shape: tuple[int, ...], complex_signal: bool, dtype: np.dtype) -> Self:
        if self.limits is not None:
            self.limits.check_for(shape, complex_signal)
        return self


class TotalVariation(OnGrid):
    # The gradient's scale, once it has been learned.
    scale: Array | None = None

    def _without_evidence(self, method: str) -> str:
        return "the normalising constant of total_variation() is not known"

    def _learned(self, lesson: Lesson) -> dict[str, Any]:
        return {"scale": lesson.std_of(lesson.on_rows.scale)}

    def _terms(self, setting: Setting) -> Terms:
        dtype, first = setting.A.dtype, setting.first_belief()
        differences = Differences(1.0, -1.0, (setting.parts, *self.shape), dtype)
        learns = self.scale is None
        scale = 0.03 * first.variance[0] if self.scale is None else setting.variance_of(self.scale)
        gradient = _Gradient(scale, jnp.zeros((), dtype), len(self.shape), setting.parts, learns)
        on_entries = Anything() if self.limits is None else _Clipping(self.limits.box(setting))
        return Terms(on_entries, first, rows=(Rows.of(differences), gradient))


class _Clipping(Factor):
    """Limits at which entries may rest, as a background does at zero.

    A density cut off at the limit would push such entries inside, all in one direction.
    """

    box: Box

    def judge(self, cavity: Gaussian) -> tuple[Verdict, Self]:
        std = jnp.sqrt(cavity.variance)
        below, above = (self.box.lower - cavity.mean) / std, (cavity.mean - self.box.upper) / std
        outside = jnp.minimum(ndtr(below) + ndtr(above), 1)
        shift = jnp.maximum(below, 0) - jnp.maximum(above, 0)
        mean = jnp.clip(cavity.mean + std * shift, self.box.lower, self.box.upper)
        return Verdict(
            mean, cavity.variance * (1 - outside), shift / std, outside / cavity.variance
        ), self


class _Gradient(Factor):
    scale: Array
    # How many entries rest at a limit, and so have no say in the scale.
    resting: Array
    axes: int = static()
    parts: int = static()
    learns: bool = static()

    def beside(self, cavity: Gaussian, verdict: Verdict) -> Self:
        return self.replace(resting=totals(verdict.curvature * cavity.variance)[0])

    def judge(self, cavity: Gaussian) -> tuple[Verdict, Self]:
        together, dtype = self.axes * self.parts, cavity.mean.dtype
        log_weights = (together + 1) / 2 * np.log(_VARIANCES) - _VARIANCES**_TAIL / (2 * _TAIL)
        variances = self.scale * jnp.asarray(_VARIANCES, dtype)[:, None, None]
        each = normal_verdict(
            Gaussian(*(part.reshape(1, together, -1) for part in cavity)), 0, variances
        )
        logs = (
            log_density(each).sum(1, keepdims=True) + jnp.asarray(log_weights, dtype)[:, None, None]
        )
        verdict = Verdict(*(part.ravel() for part in mixed(jax.nn.softmax(logs, axis=0), each)))
        if not self.learns:
            return verdict, self

        # MacKay's update: the estimate's energy should match the degrees of freedom that the bits
        # fix, which are those of the signal's, less its mean, that this factor does not.
        energy, own = totals(-verdict.mean * verdict.score, verdict.curvature * cavity.variance)
        free = len(cavity.mean) // self.axes - self.parts
        own += self.resting
        step = (energy - (free - own)) / jnp.maximum(
            jnp.maximum(energy, free - own), max(free / 16, 1)
        )
        scale = jnp.clip(self.scale * jnp.exp(jnp.clip(step, -0.7, 0.7)), 1e-12, 1e12)
        return verdict, self.replace(scale=scale)
