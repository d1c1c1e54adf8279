"""What priors, likelihoods and the inference have in common."""

from jorka._factors.protocol import (
    LEAST_RATIO,
    Belief,
    Factor,
    Gaussian,
    Likelihood,
    Noise,
    Tie,
    Tilted,
    blend,
    resolution,
)
from jorka._factors.rows import Coordinates, Rows
from jorka._factors.simple import Anything, Box, Joined, Normal
from jorka._factors.terms import Findings, Setting, Smoothing, Terms, clipped, is_missing
