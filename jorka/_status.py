"""How a run ended."""

import enum


class Status(enum.IntEnum):
    """The outcome of one trial. Results hold it in an integer array, so it survives ``vmap``."""

    CONVERGED = 0
    """The tolerance was met."""
    MAX_STEPS = 1
    """The steps ran out first, or no tolerance was set."""
    INFEASIBLE = 2
    """No point satisfies every constraint."""
    DIVERGED = 3
    """The iterates blew up; the estimate is the last one seen before that."""
    INVALID_INPUT = 4
    """Traced input held NaN, a non-sign or an impossible option; the estimate is zero."""
    UNBOUNDED = 5
    """From ``recover``: the bits do not bound the signal's size."""
