"""Outside ``jit``: saying why a recovery cannot be taken as it is."""

import warnings
from typing import Any

import numpy as np

from jorka._jax import as_python, in_trace, is_traced, numpy_or_jit, xp
from jorka._numerics import LEVEL
from jorka._recover.estimate import Estimate
from jorka._recover.methods import sure_method
from jorka._recover.model import Model
from jorka._status import RecoveryWarning, Status, warn_of
from jorka._systems.system import System
from jorka.priors._low_rank import LowRank

NOTHING_KEPT = "where leaves every measurement out; it must be True for those to keep."


class _UnitsWarning(RecoveryWarning, UserWarning):
    """The call can be read in two ways."""


def check_units(system: System, model: Model) -> None:
    """Ditherless bits have no units of their own."""
    if model.unit_norm or as_python(system.ditherless) is not True:
        return
    noisy, stated = map(as_python, _fixes_scale(model))
    if model.unit_norm is None and noisy is True:
        warnings.warn(
            "noise_std is read as relative to a signal of unit norm, as the thresholds are all "
            "zero. Pass unit_norm=False for the signal in the noise's units, or True to confirm.",
            _UnitsWarning,
            stacklevel=4,
        )
    if model.unit_norm is False and noisy is False and stated is False:
        raise ValueError(
            "unit_norm=False needs something to fix the scale, as the thresholds are all zero; "
            "give noise_std above 0, or a prior such as gaussian(std=...), discrete or bounded."
        )


@numpy_or_jit(keep=16)
def _fixes_scale(model: Model) -> tuple[Any, Any]:
    """Whether the noise does, and whether the prior does."""
    has_noise = model.noise_std is not None and xp.any(model.noise_std > 0)
    return has_noise, model.prior._scale().is_fixed


def warn_unless_converged(estimate: Estimate, system: System, model: Model) -> None:
    if is_traced(estimate.status):
        return
    status = Status(as_python(estimate.status))
    if status == Status.DIVERGED and model.prior._runs_users_code:
        raise ValueError(
            "prior returned NaN or infinity, or made the iteration blow up; it must give finite "
            "values for any noisy signal and any std above 0."
        )
    if status != Status.CONVERGED:
        warn_of("recover", estimate.status, {status: _cause(status, system, model)}, stacklevel=5)


def warn_of_error_bars(estimate: Estimate, system: System, model: Model) -> None:
    if in_trace() or estimate.status != Status.CONVERGED:
        return
    if caveat := model.prior._caveat(system.A, estimate.x, sure_method(system, model) == "exact"):
        warnings.warn(f"recover converged, but {caveat}", RecoveryWarning, stacklevel=4)


def _cause(status: Status, system: System, model: Model) -> str:
    if status == Status.UNBOUNDED:
        if system._kept is not None and not np.any(system._kept):
            return NOTHING_KEPT
        if not np.any(system.row_norms):
            return "A is zero, so the bits say nothing of the signal."
        if model.law is not None:
            return (
                "the bits do not fix the signal's size. They are all alike, or the link is far "
                "too sharp for them. Add dither, or give a prior with a known size."
            )
        if system.ditherless:
            cause = f"the signs look like noise, by a test at level {LEVEL}"
            if model.unit_norm is False:
                cause += ", or the noise is too weak to fix the signal's size"
            return f"{cause}. Check A, or add bits."
        if not (np.isfinite(system.lower).any() and np.isfinite(system.upper).any()):
            return "all signs are alike. Use a dither that covers the measurements' range."
        return (
            "the bits do not fix the signal's size. The dither may be far too narrow, or the bits "
            "too few; or a column of A, such as an intercept, explains the thresholds. Widen the "
            "dither to the measurements' range, or give noise_std."
        )
    if status == Status.INFEASIBLE and model.law is not None:
        return (
            "the bits contradict the link or the prior. Give the link a larger scale, or allow "
            "for wrong bits with links.lapsing."
        )
    if status == Status.INFEASIBLE:
        return (
            "the bits contradict the stated noise or prior. Leave noise_std and noise unset to "
            "have them estimated, or pass robust=True."
        )
    if status == Status.DIVERGED:
        return (
            "the iteration blew up, or its result fits the bits worse than its start did. Check "
            "that the prior suits the signal, or try method='exact' or robust=True."
        )
    if status == Status.INVALID_INPUT:
        return "the system or the prior was built from malformed data."
    if isinstance(model.prior, LowRank) and model.prior._chooses:
        return (
            "the rank may exceed max_rank, or the iterations ran out. Raise max_rank or max_steps."
        )
    return (
        "the iteration did not settle. There may be too few bits, or the prior may not suit the "
        "signal. If there are outliers, pass robust=True. To iterate longer, raise max_steps."
    )
