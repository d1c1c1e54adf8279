"""A piecewise smooth signal: a heavy-tailed factor on the differences between neighbours."""

from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.special import ndtr

from jorka._factors import (
    Anything,
    Belief,
    Box,
    Factor,
    Findings,
    Gaussian,
    Rows,
    Setting,
    Terms,
    Tie,
    Tilted,
)
from jorka._factors.moments import log_density, mixed, times_normal
from jorka._inputs import checks
from jorka._jax import prints_as_call, static, xp
from jorka._jax.types import ArrayLike, Count
from jorka._numerics import totals
from jorka.operators._differences import Differences
from jorka.priors._base import OnGrid, Prior, Scale, Signal
from jorka.priors._bounded import Limits

# The factor is a mix of normals with these variances, in units of the learned scale.
_VARIANCES = 3.0 ** np.arange(-4, 9)
# 1 would give Laplace's law, whose tails are too light for edges between flat regions.
_TAIL = 0.4
# Pictures vary more over long distances than this law expects, and sums along rays or over masks
# see mostly that. So the scale is fitted to this share of a picture's energy.
_IN_PICTURES = 0.7
# Noise that is plainly there may be an error of A. In a real instrument that is greatest at edges,
# and sharpening them makes them ring. So then the evidence for an edge counts for this much less,
# and so does the energy. Noise is plain once it is this many standard errors from none.
_EDGE_DISCOUNT, _ENERGY_DISCOUNT, _PLAIN = 0.6, 0.2, 10
# Where the scale starts, for a line and for a picture. Few bits move it slowly, and a picture
# suffers far more from a scale that is too large.
_FIRST_SCALES = 0.03, 0.004
# So many updates of the scale are taken whole.
_WHOLE_STEPS = 40


@prints_as_call
def total_variation(
    shape: int | tuple[int, ...], *, lower: ArrayLike | None = None, upper: ArrayLike | None = None
) -> Prior:
    """A piecewise smooth signal or image. Its gradient has heavy tails, and a learned scale.

    Args:
        shape: The signal's length, or an image's shape.
        lower: A bound below the entries. They may rest on it, as a dark background does on 0.
        upper: A bound above them.

    Returns:
        A :class:`Prior`.

    >>> import jax, jorka, numpy as np
    >>> steps = np.repeat([-0.5, 0.5], 30)
    >>> bits = jorka.sample(jax.random.key(0), steps, jorka.uniform_dither(1.0), sequences=8)
    >>> prior = jorka.priors.total_variation(60)
    >>> found = jorka.recover(jorka.operators.identity(60), *bits, prior=prior)
    >>> bool(jorka.metrics.nmse_db(found.x, steps) < -15)
    True
    """
    limits = None if lower is None and upper is None else Limits.checked(lower, upper)
    return TotalVariation(limits, checks.sides(shape))


class WithinLimits(OnGrid):
    limits: Limits | None
    shape: tuple[int, ...] = static()

    def _for_signal(self, signal: Signal) -> Self:
        if self.limits is not None:
            self.limits.check_for(signal)
        return self

    def _scale(self) -> Scale:
        return Scale(is_valid=self.limits is None or self.limits.are_valid(), has_free_mean=True)

    def _moments(self, findings: Findings, setting: Setting) -> Gaussian:
        (mean, variance), limits = findings.signal, self.limits
        return Gaussian(xp.clip(mean, *limits.box(setting).ends) if limits else mean, variance)


class TotalVariation(WithinLimits):
    _ties_by_rows = True
    _no_evidence = "the normalising constant of total_variation() is not known"
    # The gradient's scale, once it has been learned.
    scale: Array | None = None

    def _terms(self, setting: Setting) -> Terms:
        number, learns = setting.number, self.scale is None
        differences = Differences(1.0, -1.0, (setting.parts, *self.shape), setting.A.dtype)
        first = number(_FIRST_SCALES[len(self.shape) > 1])
        scale = first if self.scale is None else setting.variance_of(self.scale)
        gradient = _Gradient(
            number(0), number(0), scale, np.int32(0), len(self.shape), setting.parts, learns
        )
        on_entries = Anything() if self.limits is None else _Clipping(self.limits.box(setting))
        return Terms(on_entries, setting.standard(), rows=(Rows.of(differences), gradient))

    def _learned(self, factors: Any, unknowns: Belief, setting: Setting) -> Prior:
        return self.replace(scale=setting.std_of(factors[1].scale))


class _Clipping(Factor):
    """Limits at which entries may rest, as a background does at zero.

    A density cut off at the limit would push such entries inside, all in one direction.
    """

    box: Box

    def tilt(self, cavity: Gaussian) -> tuple[Tilted, Self]:
        std = jnp.sqrt(cavity.variance)
        below, above = (self.box.lower - cavity.mean) / std, (cavity.mean - self.box.upper) / std
        outside = jnp.minimum(ndtr(below) + ndtr(above), 1)
        shift = jnp.maximum(below, 0) - jnp.maximum(above, 0)
        mean = jnp.clip(cavity.mean + std * shift, self.box.lower, self.box.upper)
        return Tilted(
            mean, cavity.variance * (1 - outside), shift / std, outside / cavity.variance
        ), self


class _Gradient(Tie):
    scale: Array
    updates: Count
    axes: int = static()
    parts: int = static()
    learns: bool = static()

    def tilt(self, cavity: Gaussian) -> tuple[Tilted, Self]:
        together, dtype = self.axes * self.parts, cavity.mean.dtype
        log_weights = (together + 1) / 2 * np.log(_VARIANCES) - _VARIANCES**_TAIL / (2 * _TAIL)
        variances = self.scale * jnp.asarray(_VARIANCES, dtype)[:, None, None]
        cavities = Gaussian(*(part.reshape(1, together, -1) for part in cavity))
        each = times_normal(cavities, 0, variances)
        is_picture, clarity = self.axes > 1, self.noise_share**2 * self.freedom / _PLAIN**2
        doubt = jnp.minimum(clarity**2, 1) if is_picture else 0
        logs = log_density(each).sum(1, keepdims=True) * (1 - _EDGE_DISCOUNT * doubt)
        logs += jnp.asarray(log_weights, dtype)[:, None, None]
        tilted = Tilted(*(part.ravel() for part in mixed(jax.nn.softmax(logs, axis=0), each)))
        if not self.learns:
            return tilted, self

        # MacKay's update: the estimate's energy should match its freedom, less the mean's.
        energy = totals(-tilted.mean * tilted.score)[0]
        energy *= _IN_PICTURES * (1 - _ENERGY_DISCOUNT * doubt) if is_picture else 1
        freedom, size = self.freedom - self.parts, len(cavity.mean) // self.axes
        least = max(size / (128 if is_picture else 16), 1)
        step = (energy - freedom) / jnp.maximum(jnp.maximum(energy, freedom), least)
        # An edge can come and go with the scale, in a cycle. Fading steps end that.
        gain = (_WHOLE_STEPS / jnp.maximum(self.updates, _WHOLE_STEPS).astype(dtype)) ** 3
        scale = jnp.clip(self.scale * jnp.exp(gain * jnp.clip(step, -0.7, 0.7)), 1e-12, 1e12)
        return tilted, self.replace(scale=scale, updates=self.updates + 1)
