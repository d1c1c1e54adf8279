"""Outside ``jit``: saying why a recovery cannot be taken as it is."""

import warnings
from typing import Any

import numpy as np
from jax import Array

from jorka._jax import as_python, fits_host, in_trace, is_traced, numpy_or_jit, xp
from jorka._numerics import LEVEL, SIGNIFICANT
from jorka._recover.certify import STATUSES, Fault
from jorka._recover.estimate import Estimate, rounding_of
from jorka._recover.link import is_repeated
from jorka._recover.methods import sure_method
from jorka._recover.model import Model
from jorka._status import RecoveryWarning, Status
from jorka._systems.system import System
from jorka.priors import Prior

_COMPARED = 64
_NOTHING_KEPT = "where leaves every measurement out; it must be True for those to keep."
CAUSES = {
    Fault.INVALID: "the system or the prior was built from malformed data.",
    Fault.NO_DATA: "A is zero, so the bits say nothing of the signal.",
    Fault.SIGNS_ALIKE: "all signs are alike. Use a dither that covers the measurements' range.",
    Fault.BLOWN_UP: (
        "the iteration blew up, or its result fits the bits worse than its start did. Check that "
        "the prior suits the signal, or try method='exact' or robust=True."
    ),
    Fault.NO_SIGNAL: f"the signs look like noise, at the level {LEVEL}. Check A, or add bits.",
    Fault.FREE_SIZE: (
        "the bits do not fix the signal's size. The dither may be far too narrow, or the bits too "
        "few; or a column of A, such as an intercept, explains the thresholds. Widen the dither to "
        "the measurements' range, or give noise_std."
    ),
    Fault.CONTRADICTION: (
        "the bits contradict the stated noise or prior. Leave noise_std and noise unset to have "
        "them estimated, or pass robust=True."
    ),
    Fault.RANK_LIMIT: "the rank may exceed max_rank. Raise max_rank.",
    Fault.UNSETTLED: (
        "the iteration did not settle. There may be too few bits, or the prior may not suit the "
        "signal. If there are outliers, pass robust=True. To iterate longer, raise max_steps."
    ),
    Fault.MISFIT: (
        "A x misses the data by more than the noise and the error bars allow. If columns of A lie "
        "far from zero or are nearly dependent, float32 cannot hold the answer: centre them, or "
        "set jax_enable_x64."
    ),
}
_UNDER_A_LINK = {
    Fault.FREE_SIZE: (
        "the bits do not fix the signal's size. A column separates them, or the link is far too "
        "sharp for them. Add dither, or give a prior with a known size."
    ),
    Fault.CONTRADICTION: (
        "the bits contradict the link or the prior. Give the link a larger scale, or allow for "
        "wrong bits with links.lapsing. If a link of your own rounds to 1, use jorka.links."
    ),
}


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


def check_sequences(system: System) -> None:
    """A table of many signals' bits would be read as the sequences of one, and give zero."""
    if system.sequences < 2 or system._has_cells or not fits_host(system.bits):
        return
    assert system.bits is not None
    signs, thresholds = map(np.asarray, system.bits)
    # Two sequences are enough to show most dither.
    if not (is_repeated(thresholds[:2]) and is_repeated(thresholds)):
        return
    signs = np.where(np.isfinite(thresholds), signs, 0)
    counts, sums = (part.sum(0, float) for part in (abs(signs), signs))
    agreement, pairs = (sums**2 - counts).sum(), (counts**2 - counts).sum()
    # The rows of different signals are correlated, so the scatter comes from some of the pairs.
    some = signs[:_COMPARED].astype(np.float32)
    products = (some @ some.T)[np.triu_indices(len(some), 1)]
    scatter = max(2 * pairs, 2 * len(signs) * (len(signs) - 1) * products.var()) ** 0.5
    if agreement < SIGNIFICANT * scatter < pairs / 2:
        warnings.warn(
            f"the {len(signs)} sequences of signs have the same thresholds, yet agree no better "
            "than chance. If they are of different signals, recover each with jax.vmap.",
            RecoveryWarning,
            stacklevel=4,
        )


@numpy_or_jit(keep=16)
def _fixes_scale(model: Model) -> tuple[Any, Any]:
    """Whether the noise does, and whether the prior does."""
    has_noise = model.noise_std is not None and xp.any(model.noise_std > 0)
    return has_noise, model.prior._scale().is_fixed


def warn_unless_converged(fault: Array, system: System, model: Model) -> None:
    if is_traced(fault) or (known := Fault(as_python(fault))) == Fault.NONE:
        return
    if known == Fault.BLOWN_UP and model.prior._runs_users_code:
        raise ValueError(
            "prior returned NaN or infinity, or made the iteration blow up; it must give finite "
            "values for any noisy signal and any std above 0."
        )
    causes = CAUSES if model.law is None else CAUSES | _UNDER_A_LINK
    if system.ditherless:
        causes = causes | {Fault.FREE_SIZE: "the noise is too weak to fix the signal's size."}
    warn_of_fault("recover", known, system, causes)


def warn_of_fault(call: str, fault: Fault, system: System, causes: dict[Fault, str]) -> None:
    is_empty = system._kept is not None and not np.any(system._kept)
    cause = _NOTHING_KEPT if is_empty else causes[fault]
    message = f"{call} ended with {STATUSES[fault].name}: {cause}"
    warnings.warn(message, RecoveryWarning, stacklevel=5 if call == "recover" else 3)


def warn_of_error_bars(estimate: Estimate, system: System, model: Model) -> None:
    if in_trace() or estimate.status != Status.CONVERGED:
        return
    caveat = model.prior._caveat(system.A, estimate.x, sure_method(system, model) == "exact")
    if _is_rounded(estimate, system, model.prior):
        caveat = (
            f"{estimate.std.dtype} cannot hold the answer as finely as the bits fix it. Subtract "
            "the level from the thresholds, or set jax_enable_x64."
        )
    if caveat:
        warnings.warn(f"recover converged, but {caveat}", RecoveryWarning, stacklevel=4)


def _is_rounded(estimate: Estimate, system: System, prior: Prior) -> bool:
    """Whether rounding is most of the error bars, in a fit that a change of origin would mend."""
    if not (rounding_of(np.asarray(estimate.x)) > 0.9 * np.asarray(estimate.std)).any():
        return False
    # Equations fix every digit, and nothing less is expected of them.
    is_exact = system.bits is None and (system.lower == system.upper).any()
    return prior._scale().has_free_mean and not is_exact
