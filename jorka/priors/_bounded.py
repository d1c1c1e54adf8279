"""A signal in a box."""

from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jorka._factors import (
    Belief,
    Box,
    Factor,
    Findings,
    Gaussian,
    Setting,
    Terms,
    Tilted,
    clipped,
    is_missing,
)
from jorka._factors.moments import added, cut_to, log_normal, mixed, occam, shares_of, times_normal
from jorka._inputs import checks
from jorka._inputs.arrays import as_data
from jorka._jax import PyTree, numpy_or_jit, prints_as_call, select, to_device, xp
from jorka._numerics import as_inexact, average, norm, only, totals
from jorka.priors._base import Prior, Scale, Signal, check_entries
from jorka.priors._supports import Mixture, with_rivals

# A variance, in units of the signal's square, at which the normal is flat across the box.
_UNIFORM = 1e4
# The log evidence that it takes to believe that every entry rests on a limit.
_RELUCTANCE = 2


@prints_as_call
def bounded(lower: Any, upper: Any) -> Prior:
    """A signal with ``lower <= x <= upper``.

    A learned share of the entries rests on each limit, as a dark background does on 0. The others
    are normal around the box's point nearest to 0. Their width is learned, and can make them
    uniform. For ditherless bits in a finite box they are taken as uniform, which fixes the scale.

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
    # Once they have been learned: the normal's width, and the share that rests on each limit.
    width: Array | None = None
    resting: Array | None = None

    def _for_signal(self, signal: Signal) -> Self:
        self.limits.check_for(signal)
        return self

    def _scale(self) -> Scale:
        reach = xp.maximum(abs(self.limits.lower), abs(self.limits.upper))
        is_finite, unbounded = xp.isfinite(reach).all(), 0 if self.width is None else self.width
        size = xp.where(is_finite, norm(reach) / (3 * reach.size) ** 0.5, unbounded)
        return Scale(size, self.width is not None or is_finite, self.limits.are_valid())

    def _terms(self, setting: Setting) -> Terms:
        box, number, A = self.limits.box(setting), setting.number, setting.A
        is_fixed = xp.asarray(self.width is not None or self._scale().is_fixed & setting.ditherless)
        if self.width is None:
            # Entries of one sign add up, where A has a mean.
            variance = 4 / xp.maximum(average(A.matvec(setting.full(1)) ** 2, A.kept), 1)
            at_zero = xp.stack([average(number(box.lower >= 0)), average(number(box.upper <= 0))])
            variance, resting = xp.where(is_fixed, _UNIFORM, variance), only(~is_fixed, at_zero / 3)
        else:
            variance, resting = setting.variance_of(self.width), number(self.resting)
        factor = _NormalInBox(box, variance, resting, is_fixed)
        mean, variance = factor.alone()
        start = Gaussian(mean, xp.maximum(variance, 1e-12))
        return Terms(factor, start, average(start.variance), mimics_noise=True)

    def _learned(self, factors: Any, unknowns: Belief, setting: Setting) -> Prior:
        return self.replace(width=setting.std_of(factors[0].variance), resting=factors[0].resting)

    def _moments(self, findings: Findings, setting: Setting) -> Gaussian:
        assert self.width is not None and self.resting is not None
        box, is_low = self.limits.box(setting), self.resting[0] > self.resting[1]
        inside = _NormalInBox(box, setting.variance_of(self.width), self.resting, False).alone()
        ends = xp.where(is_low, xp.stack(box.ends), xp.stack(box.ends[::-1]))
        law = Mixture(
            xp.stack([self.resting.max(), self.resting.min(), 1 - added(self.resting)]),
            xp.stack([*xp.where(is_missing(ends), inside.mean[None], ends), inside.mean]),
            xp.stack([0 * inside.mean, 0 * inside.mean, inside.variance]),
        )
        variance = with_rivals(findings, setting, law, xp.sign(self.resting[0] - self.resting[1]))
        return Gaussian(xp.clip(findings.signal.mean, *box.ends), variance)


class _NormalInBox(Factor):
    """Without the entries that rest on a limit, a dark background would be taken for noise."""

    box: Box
    variance: Array
    resting: Array
    is_fixed: Array | bool

    @property
    def centre(self) -> Array:
        return xp.clip(0, self.box.lower, self.box.upper)

    def alone(self) -> Gaussian:
        """The moments of the entries that do not rest."""
        normal = Gaussian(self.centre, xp.broadcast_to(self.variance, self.centre.shape))
        return Gaussian(*self.box.tilt(normal)[0][:2])

    def _components(self, cavity: Gaussian) -> tuple[Tilted, Array]:
        """The moments and log evidence of an entry inside, on the lower limit and on the upper."""
        normal, ends = times_normal(cavity, self.centre, self.variance), jnp.stack(self.box.ends)
        cut, _ = self.box.tilt(Gaussian(normal.mean, normal.variance))
        gain = self.variance * normal.curvature
        inside = cut._replace(
            score=normal.score + gain * cut.score,
            curvature=normal.curvature + gain**2 * cut.curvature,
        )
        log_inside = log_normal(cavity.mean - self.centre, self.variance + cavity.variance)
        log_inside += cut_to(*self.box.ends, normal.mean, normal.variance).log_mass
        log_inside -= cut_to(*self.box.ends, self.centre, self.variance).log_mass
        twice = Gaussian(*(jnp.stack([part] * 2) for part in cavity))
        is_open = is_missing(ends)
        ends = jnp.where(is_open, twice.mean, ends)
        log_ends = jnp.where(is_open, -jnp.inf, log_normal(twice.mean - ends, twice.variance))
        log_inside = jnp.where(self.box.lower == self.box.upper, log_ends[0], log_inside)
        parts = (inside, log_inside), (times_normal(twice, ends, 0), log_ends)
        return jax.tree.map(lambda one, two: jnp.concatenate([one[None], two]), *parts)

    def _log_weights(self) -> Array:
        return jnp.log(jnp.append(1 - added(self.resting), self.resting + 1e-20))[:, None]

    def log_evidence(self, cavity: Gaussian) -> Array:
        logs = jax.nn.logsumexp(self._components(cavity)[1] + self._log_weights(), axis=0)
        # Only entries whose variance the normal sets, and not the box, say anything of it.
        alone = self.alone().variance
        freedom = jnp.square(alone / self.variance) * alone / (alone + cavity.variance)
        total, freedom = totals(logs, freedom)
        learned = occam(freedom) + occam(freedom * self.resting).sum()
        return total + jnp.where(self.is_fixed, 0, learned)

    def tilt(self, cavity: Gaussian) -> tuple[Tilted, Self]:
        parts, logs = self._components(cavity)
        shares, before = shares_of(logs + self._log_weights()), self.alone()
        # Each entry's slope of the log evidence, in the share that rests on either limit.
        ratios = shares * jnp.exp(-self._log_weights())
        slopes = jnp.minimum(ratios[1:] - ratios[:1], 1e6)
        found, expected, *sums = totals(
            shares[0] * (jnp.square(parts.mean[0] - self.centre) + parts.variance[0]),
            shares[0] * (jnp.square(before.mean - self.centre) + before.variance),
            *slopes,
            *(2 * slopes**2 + 4),
        )
        # The evidence is highest where prior and posterior have the same energy. Longer steps than
        # EM's would swing, as both parameters move the entries' sum, which A may fix.
        step = jnp.clip(found / expected, 0.2, 5)
        variance = jnp.clip(self.variance * step, 1e-10, 1e10)
        slope, bend = jnp.stack(sums).reshape(2, 2)
        resting = jnp.maximum(self.resting + (slope - _RELUCTANCE) / bend, 0)
        resting /= jnp.maximum(added(resting) / 0.98, 1)
        learned = self.replace(variance=variance, resting=resting)
        return mixed(shares, parts), select(self.is_fixed | jnp.isnan(step), self, learned)
