"""Choosing thresholds from the estimate so far, in an outer scan around any solver."""

from jorka.adaptive._feedback import Proposal, feedback, propose
from jorka.adaptive._rounds import Adapted
from jorka.adaptive._shrinking import shrink_thresholds

__all__ = ["Adapted", "Proposal", "feedback", "propose", "shrink_thresholds"]
