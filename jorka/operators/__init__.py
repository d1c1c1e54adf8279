"""Sensing operators, accepted wherever a matrix ``A`` is."""

from jorka.operators._base import Operator
from jorka.operators._convert import as_operator
from jorka.operators._function import from_function
from jorka.operators._product import compose, stack
from jorka.operators._transforms import (
    dct_basis,
    entry_sampling,
    identity,
    subsampled_dct,
    subsampled_fourier,
)

__all__ = [
    "Operator",
    "as_operator",
    "compose",
    "dct_basis",
    "entry_sampling",
    "from_function",
    "identity",
    "stack",
    "subsampled_dct",
    "subsampled_fourier",
]
