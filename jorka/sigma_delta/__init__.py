"""Sigma-delta modulators, whose thresholds follow their own past bits."""

from jorka.sigma_delta._decode import decode
from jorka.sigma_delta._loop import modulate, system

__all__ = ["decode", "modulate", "system"]
