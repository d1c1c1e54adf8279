"""Sensing operators, accepted wherever a matrix ``A`` is."""

from jorka.operators._base import Operator
from jorka.operators._convert import as_operator
from jorka.operators._convolution import convolution
from jorka.operators._function import from_function
from jorka.operators._lifted import lifted
from jorka.operators._product import compose, stack
from jorka.operators._real_part import real_part
from jorka.operators._transforms import (
    dct_basis,
    entry_sampling,
    identity,
    subsampled_dct,
    subsampled_fourier,
)
from jorka.operators._wavelets import wavelet_basis

__all__ = [
    "Operator",
    "as_operator",
    "compose",
    "convolution",
    "dct_basis",
    "entry_sampling",
    "from_function",
    "identity",
    "lifted",
    "real_part",
    "stack",
    "subsampled_dct",
    "subsampled_fourier",
    "wavelet_basis",
]
