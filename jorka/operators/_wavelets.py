"""Orthonormal wavelet bases with periodic ends."""

import math
import re
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import DTypeLike

from jorka._inputs import checks
from jorka._inputs.arrays import as_array
from jorka._jax.pytree import static
from jorka._numerics.arithmetic import dot, real_dtype
from jorka.operators._base import Operator

# Beyond this order the roots behind Daubechies' filters lose digits.
_HIGHEST_ORDER = 10


class Wavelets(Operator):
    # The scaling filter, as PyWavelets' rec_lo.
    low: Array
    sides: tuple[int, ...] = static()
    levels: int = static()

    @property
    def shape(self) -> tuple[int, int]:
        return math.prod(self.sides), math.prod(self.sides)

    @property
    def dtype(self) -> np.dtype:
        return self.low.dtype

    @property
    def has_rows(self) -> bool:
        return True

    @property
    def is_unitary(self) -> bool:
        return True

    def row_norms(self) -> Array:
        return jnp.ones(self.shape[0], self.dtype)

    def matvec(self, x: Array) -> Array:
        x = x.reshape(self.sides)
        for level in reversed(range(self.levels)):
            corner = tuple(slice(side >> level) for side in self.sides)
            block = x[corner]
            for _ in self.sides:
                block = jnp.moveaxis(self._merge(block), -1, 0)
            # Updated in place, the corner can be overwritten while XLA still reads it.
            margins = [(0, side - (side >> level)) for side in self.sides]
            x = jnp.where(jnp.pad(jnp.ones(block.shape, bool), margins), jnp.pad(block, margins), x)
        return x.ravel()

    def _merge(self, halves: Array) -> Array:
        """One level along the last axis, from its approximation and then its detail."""
        taps = len(self.low)
        high = self.low[::-1] * jnp.asarray((-1) ** np.arange(taps), self.dtype)
        coarse, detail = jnp.split(halves, 2, -1)
        phases = [jnp.zeros_like(coarse)] * 2
        for tap in range(taps):
            shift, phase = divmod(tap - taps // 2 + 1, 2)
            phases[phase] += jnp.roll(self.low[tap] * coarse + high[tap] * detail, shift, -1)
        return jnp.stack(phases, -1).reshape(halves.shape)


def wavelet_basis(
    shape: int | tuple[int, ...],
    wavelet: Any = "db4",
    *,
    levels: int | None = None,
    dtype: DTypeLike = float,
) -> Operator:
    """The map from orthonormal wavelet coefficients to a signal or image, for :func:`compose`.

    The coefficients are laid out as by PyWavelets' ``coeffs_to_array`` of
    ``wavedecn(x, wavelet, "periodization", levels)``.

    Args:
        shape: The signal's length, or an image's shape. ``2**levels`` must divide each side.
        wavelet: A name as in PyWavelets, or the taps of an orthonormal scaling filter (its
            ``rec_lo``). Only ``"haar"`` and ``"db1"`` to ``"db10"`` work without that package.
        levels: By default as many as the sides and the filter's length allow.
        dtype: The float type.

    Returns:
        An :class:`Operator` from coefficients to the flattened signal.

    >>> import jorka
    >>> (jorka.operators.wavelet_basis(4, "haar") @ [2.0, 0.0, 0.0, 0.0]).round(3)
    Array([1., 1., 1., 1.], dtype=float32)
    """
    sides, low = checks.sides(shape), _scaling_filter(wavelet).astype(real_dtype(dtype))
    halvings = min((side & -side).bit_length() - 1 for side in sides)
    if levels is None:
        levels = max(1, min(halvings, int(math.log2(min(sides) / (len(low) - 1)))))
    if checks.count("levels", levels) > halvings:
        raise ValueError(
            f"shape {sides} can be halved only {halvings} times, and {levels} levels need more; "
            "pad the signal, or lower levels."
        )
    return Wavelets(low, sides, int(levels))


def _scaling_filter(wavelet: Any) -> Array:
    if isinstance(wavelet, str):
        wavelet = _named(wavelet)
    low = as_array("wavelet", getattr(wavelet, "rec_lo", wavelet))
    if low.ndim != 1 or len(low) % 2 or not low.size or not jnp.issubdtype(low.dtype, jnp.floating):
        raise ValueError("wavelet must be a name, or an even number of real filter taps.")
    overlaps = jnp.stack(
        [dot(low[k:], low[: len(low) - k]) - float(k == 0) for k in range(0, len(low), 2)]
    )
    # A biorthogonal pair may have one orthonormal filter, as bior1.3 has Haar's.
    is_own_dual = not hasattr(wavelet, "dec_lo") or np.allclose(
        wavelet.dec_lo[::-1], wavelet.rec_lo
    )
    checks.require(
        (jnp.abs(overlaps) < 1e-4).all() & is_own_dual,
        "wavelet must be orthonormal, as haar, db, sym and coif are; bior and rbio are not.",
    )
    return low


def _named(name: str) -> Any:
    match = re.fullmatch(r"db([1-9]\d*)", "db1" if name == "haar" else name)
    if match and int(match[1]) <= _HIGHEST_ORDER:
        return _daubechies(int(match[1]))
    try:
        import pywt
    except ModuleNotFoundError as error:
        error.add_note(f"wavelet={name!r} needs PyWavelets; install it, or pass the filter's taps.")
        raise
    if name not in pywt.wavelist(kind="discrete"):
        raise ValueError(
            f"wavelet must be a name from pywt.wavelist(), such as 'db4'; got {name!r}."
        )
    return pywt.Wavelet(name)


def _daubechies(order: int) -> np.ndarray:
    """The minimum-phase factor of the half-band filter with ``order`` vanishing moments."""
    roots = np.roots([math.comb(order - 1 + k, k) for k in reversed(range(order))])
    middle = 1 - 2 * roots.astype(complex)
    zeros = middle + np.sqrt(middle**2 - 1)
    taps = np.poly([*np.where(abs(zeros) < 1, zeros, 1 / zeros), *[-1] * order]).real
    return taps / np.linalg.norm(taps)
