"""The level of every test that decides a status."""

from statistics import NormalDist

from jax import Array

LEVEL = 1e-3
# The normal deviate that goes with it.
SIGNIFICANT = NormalDist().inv_cdf(1 - LEVEL)


def chi_square_limit(freedom: Array | float) -> Array:
    """What a chi-square over its ``freedom`` exceeds at the test level (Wilson-Hilferty)."""
    variance = 2 / (9 * freedom)
    return (1 - variance + SIGNIFICANT * variance**0.5) ** 3
