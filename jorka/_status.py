"""How a run ended, and how the user is told."""

import enum
import warnings
from typing import Any

import numpy as np
from jax import Array

from jorka._jax.display import brief, is_known
from jorka._jax.host import as_python, is_traced, xp


class Status(enum.IntEnum):
    """The outcome of one trial. Results hold it in an integer array, so it survives ``vmap``."""

    CONVERGED = 0
    """The tolerance was met."""
    MAX_STEPS = 1
    """The steps ran out or stopped gaining, or no tolerance was set."""
    INFEASIBLE = 2
    """No point satisfies every constraint."""
    DIVERGED = 3
    """The iterates blew up; the estimate is the last one seen before that."""
    INVALID_INPUT = 4
    """Traced input held NaN, a non-sign or an impossible option; the estimate is zero."""
    UNBOUNDED = 5
    """The bits do not determine what was asked for, such as the signal's size."""


class RecoveryWarning(RuntimeWarning):
    """An estimate ended with a status other than ``CONVERGED``, or its call was ambiguous."""


_WIDTH = 88
_MEANINGS = {
    Status.MAX_STEPS: "the tolerance was not met, or none was set; the result may still be good",
    Status.INFEASIBLE: "the data contradict each other, or the stated noise",
    Status.DIVERGED: "the iteration blew up; do not use the result",
    Status.INVALID_INPUT: "make the same call outside jit and vmap to see what is wrong",
    Status.UNBOUNDED: "the bits leave part of the answer open; outside jit a warning says which",
}


def status_of(cases: dict[Status, Any]) -> Array:
    """The first status whose flag holds, or else ``CONVERGED``."""
    status: Any = np.int32(Status.CONVERGED)
    for code, present in reversed(cases.items()):
        status = xp.where(present, np.int32(code), status)
    return status


def warn_of(call: str, status: Array, causes: dict[Status, str], stacklevel: int = 3) -> None:
    """From a public function, if its ``status`` is known and has one of the ``causes``."""
    if not is_traced(status) and (known := Status(as_python(status))) in causes:
        message = f"{call} ended with {known.name}: {causes[known]}"
        warnings.warn(message, RecoveryWarning, stacklevel)


def result_text(result: Any, meanings: dict[Status, str] | None = None) -> str:
    """A named tuple with a ``status``: that by name, or for a batch how often each occurs."""
    fields, status, notes = result._asdict(), brief(result.status), []
    if is_known(result.status) and np.isin(codes := np.asarray(result.status), list(Status)).all():
        seen = dict(zip(*np.unique(codes.astype(int), return_counts=True), strict=True))
        counts = [f"{Status(code).name}: {count}" for code, count in seen.items()]
        status = "{" + ", ".join(counts) + "}" if codes.ndim else Status(int(codes)).name
        meanings = _MEANINGS | (meanings or {})
        notes = [f"{code.name}: {text}." for code, text in meanings.items() if code in seen]
    lines = [f"{type(result).__name__}(status={status}"]
    for name, value in fields.items():
        if name != "status" and value is not None:
            item = f"{name}={brief(value)}"
            fits = len(lines[-1]) + len(item) < _WIDTH
            lines[-1:] = [f"{lines[-1]}, {item}"] if fits else [f"{lines[-1]},", f"    {item}"]
    return "\n".join([*lines[:-1], f"{lines[-1]})", *notes])
