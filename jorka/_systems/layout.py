"""Bringing signs and thresholds into one ``(m, n)`` layout."""

import warnings
from typing import Any

from jax import Array

from jorka._core import checks


def orient(signs: Any, thresholds: Any, n: int, layout: str | None) -> tuple[Array, Array]:
    """Signs as ``(m, n)``, and two-dimensional thresholds that broadcast against them."""
    checks.one_of("layout", layout, (None, "mn", "nm"))
    signs, thresholds = checks.as_array("signs", signs), checks.as_array("thresholds", thresholds)
    given_signs, given_thresholds = signs.shape, thresholds.shape
    if signs.size == 0:
        raise ValueError(f"signs is empty (shape {given_signs}); give at least one sequence.")
    if signs.ndim == 1:
        signs, layout = signs[None], "mn"
    transposed = _is_transposed(signs.shape, n, layout)
    if transposed is None:
        raise ValueError(
            f"signs must have shape (m, {n}), ({n}, m) or ({n},) for {n} measurements, got "
            f"{given_signs}{f' with layout={layout!r}' if layout and len(given_signs) > 1 else ''}"
            "; use jax.vmap for a batch of trials."
        )
    # NumPy's rule reads a vector along the last axis; failing that it is one value a measurement.
    if thresholds.ndim == 1 and transposed and thresholds.size != signs.shape[1]:
        thresholds = thresholds[:, None]
    if thresholds.ndim < 2:
        thresholds = thresholds.reshape(1, -1)
    if transposed:
        signs, thresholds = signs.T, thresholds.T
    if len(signs) == 1 and thresholds.shape == (n, 1):
        thresholds = thresholds.T
    if thresholds.ndim != 2 or any(
        have not in (1, want) for have, want in zip(thresholds.shape, signs.shape, strict=True)
    ):
        raise ValueError(
            f"thresholds of shape {given_thresholds} do not broadcast against signs of shape "
            f"{given_signs}; give both the same shape, or one threshold for all."
        )
    return signs, thresholds


def _is_transposed(shape: tuple[int, ...], n: int, layout: str | None) -> bool | None:
    if len(shape) != 2:
        return None
    if layout is None and shape == (n, n) and n > 1:
        warnings.warn(
            f"signs is {n} x {n}, so its layout is ambiguous: reading it as (m, n), one sequence "
            "a row. Pass layout='mn' to confirm, or layout='nm' for one sequence a column.",
            stacklevel=5,
        )
    if layout != "nm" and shape[1] == n:
        return False
    return True if layout != "mn" and shape[0] == n else None
