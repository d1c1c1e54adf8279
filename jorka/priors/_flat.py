"""No belief at all: regression."""

from typing import Self

from jorka._factors import Gaussian, Normal, Setting, Terms
from jorka._jax import prints_as_call, xp
from jorka.priors._base import Prior, Scale, Signal

# The variance of a measurement beforehand, in units of the thresholds' or the noise's.
_VAGUE = 1e6


@prints_as_call
def flat() -> Prior:
    """No assumption on the signal, as in probit or interval regression.

    A linear change of the unknowns does not change the fit. If a column separates the signs, the
    bits bound its coefficient on one side only. That coefficient gets an error bar of a thousand
    times its natural size, or more.

    Returns:
        A :class:`Prior`.

    >>> import jorka
    >>> system = jorka.equations([[1.0, 2000.0], [1.0, 2010.0]], [1.0, 2.0])
    >>> prior = jorka.priors.flat()
    >>> intercept, slope = jorka.recover_system(system, prior=prior, noise_std=0.0).x.tolist()
    >>> round(intercept), round(slope, 3)
    (-199, 0.1)
    """
    return Flat()


class Flat(Prior):
    """A very wide normal law. On whitened unknowns it is Zellner's prior."""

    _on_entries = False
    _no_evidence = "flat() has no width of its own, which the evidence would depend on"

    def _for_signal(self, signal: Signal) -> Self:
        return self

    def _scale(self) -> Scale:
        return Scale(has_free_mean=True, is_flat=True)

    def _terms(self, setting: Setting) -> Terms:
        # For a direction every width is the same prior, and this one keeps the size near 1.
        width = setting.number(xp.where(setting.direction_only, 1, _VAGUE))
        natural = setting.natural_variances()
        first = setting.number(xp.where(setting.A.count >= 2 * setting.size, width, 1))
        start = Gaussian(setting.full(0), first * natural)
        return Terms(Normal(width * natural), start, steady=True, mimics_noise=True)
