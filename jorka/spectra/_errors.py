"""Standard errors, from the scatter of the blocks' shares of an estimate's error."""

import numpy as np
from jax import Array

from jorka._jax.host import xp
from jorka._numerics.arithmetic import reciprocal


def standard_errors(deviations: Array) -> Array:
    """From ``(groups, blocks, ...)``. Records may be correlated in time, or with each other, but
    the shares of the other kind are then independent; so it is the larger of two estimates."""
    peak = abs(deviations).max((0, 1))
    deviations = deviations * reciprocal(peak)[None, None].astype(deviations.dtype)
    variance = _variance(deviations.sum(0))
    if len(deviations) > 1:
        variance = xp.maximum(variance, _variance(deviations.sum(1)))
    return peak * xp.sqrt(variance) if deviations.size > peak.size else peak + np.inf


def unseen_variance(seen: Array, independent: Array) -> Array:
    """What to add to the blocks' scatter, given the variance of ``independent`` samples.

    Half of that is clear of the scatter's own noise. If the events all lie in one block, or in
    none, there is no scatter, and all of it is due.
    """
    return xp.maximum(independent - 2 * seen, 0)


def _variance(shares: Array) -> Array:
    count, shares = len(shares), shares - shares.mean(0, keepdims=True)
    squares = (shares * shares.conj()).real.sum(0)
    # Blocks that are short for the signal's memory are correlated, by more than chance gives.
    correlation = (shares[1:] * shares[:-1].conj()).real.sum(0) * reciprocal(squares)
    correlation = xp.clip(correlation - 0.5 * count**-0.5, 0, 0.7)
    # The first factor makes 1.96 standard errors about Student's 95% interval.
    return (1 + 3.5 / max(count, 8)) * squares * (1 + correlation) / (1 - correlation)
