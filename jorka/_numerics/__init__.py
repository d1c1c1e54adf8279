"""Arithmetic, linear algebra and special functions that hold in float32."""

from jorka._numerics.arithmetic import (
    as_inexact,
    average,
    costly_total,
    count_kept,
    dot,
    is_complex,
    join_parts,
    like,
    norm,
    only,
    peaks,
    real_dtype,
    reciprocal,
    root,
    row_squares,
    split_parts,
    totals,
    unit,
)
from jorka._numerics.krylov import Product, conjugate_gradients, log_determinant
from jorka._numerics.lapack import cholesky, eigh, inverse_factor, svd
from jorka._numerics.significance import LEVEL, SIGNIFICANT, chi_square_limit
from jorka._numerics.small import cholesky_factors, inverses, packed, unpacked
from jorka._numerics.spectral import covariance_root
from jorka._numerics.whitening import Whitening, centring, whitening
