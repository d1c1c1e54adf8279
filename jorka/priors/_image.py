"""Natural images: sparse in the DCT of every small patch."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jorka._factors import Box, Setting, Terms
from jorka._inputs import checks
from jorka._jax import bind, prints_as_call, scan
from jorka._jax.types import ArrayLike
from jorka._numerics import dot
from jorka.priors._base import Prior
from jorka.priors._bounded import Limits
from jorka.priors._denoiser import restoring
from jorka.priors._total_variation import WithinLimits

_SIDE = 8
# Half of all offsets, as on a chessboard: the rest would double the time for under 0.05 dB.
_OFFSETS = np.array([(i, j) for i in range(_SIDE) for j in range(i % 2, _SIDE, 2)], np.int32)
# The usual hard threshold for overlapping patches, in units of the noise.
_THRESHOLD = 2.7
# It is higher by this in a picture that is nearly all noise, where few coefficients are real.
_IN_NOISE = 1.2


@prints_as_call
def image(
    shape: tuple[int, ...], *, lower: ArrayLike | None = None, upper: ArrayLike | None = None
) -> Prior:
    """A natural image. It needs no trained weights.

    Overlapping 8 x 8 patches are thresholded in the DCT. That first estimate then sets a Wiener
    filter for each patch. Both steps run at two scales.

    Args:
        shape: ``(rows, columns)``, or with a last axis of colours.
        lower: A bound below the pixels.
        upper: A bound above them.

    Returns:
        A :class:`Prior`.

    >>> import jax, jorka, numpy as np
    >>> picture = np.outer(np.arange(16), np.ones(16)).ravel() / 15
    >>> bits = jorka.sample(jax.random.key(0), picture, jorka.uniform_dither(1.0), sequences=8)
    >>> prior = jorka.priors.image((16, 16))
    >>> found = jorka.recover(jorka.operators.identity(256), *bits, prior=prior)
    >>> found.x.shape, bool(jorka.metrics.nmse_db(found.x, picture) < -15)
    ((16, 16), True)
    """
    sides = checks.sides(shape)
    if len(sides) not in (2, 3):
        raise ValueError(
            f"shape must be (rows, columns) or (rows, columns, colours), got {shape!r}; for a "
            "waveform, use stationary or total_variation."
        )
    limits = None if lower is None and upper is None else Limits.checked(lower, upper)
    return Image(limits, sides)


class Image(WithinLimits):
    _no_evidence = "image() is a denoiser, and no distribution"

    def _terms(self, setting: Setting) -> Terms:
        box = None if self.limits is None else self.limits.box(setting)
        restore = bind(_restore, box, sides=(setting.parts, *self.shape[:2], -1))
        return restoring(restore, setting)


def _restore(box: Box | None, noisy: Array, std: Array, sides: tuple[int, ...]) -> Array:
    planes = noisy.reshape(sides) / std
    # Brightness and differences of colour are nearly independent, where the colours are not.
    colours = jnp.asarray(_dct_matrix(planes.shape[-1]), noisy.dtype)
    planes = jnp.moveaxis(dot(planes, colours.T), -1, 1)
    restored = lax.map(_at_two_scales, planes.reshape(-1, *planes.shape[2:])).reshape(planes.shape)
    restored = std * dot(jnp.moveaxis(restored, 1, -1), colours).ravel()
    return restored if box is None else jnp.clip(restored, box.lower, box.upper)


def _at_two_scales(plane: Array) -> Array:
    """For noise of level 1. Where that drowns the picture, patches are too small to average it."""
    share = 1 / jnp.maximum(plane.var(), 1)
    fine, half = _denoise(plane), tuple(-(-side // 2) for side in plane.shape)
    binned, own = (jax.image.resize(p, half, "linear", antialias=False) for p in (plane, fine))
    change = _denoise(2 * binned) / 2 - own
    return fine + jnp.sqrt(share) * jax.image.resize(change, plane.shape, "linear")


def _denoise(plane: Array) -> Array:
    threshold = _THRESHOLD + _IN_NOISE / jnp.maximum(plane.var(), 1) ** 3
    # A smooth threshold lets the iteration settle.
    pilot = _filtered(plane, None, lambda c: 1 - 1 / (1 + jnp.minimum(c / threshold, 1e3) ** 8))
    return _filtered(plane, pilot, lambda c: 1 - 1 / (1 + c**2))


def _filtered(plane: Array, guide: Array | None, gain_of: Callable[[Array], Array]) -> Array:
    """Scale each patch's coefficients by the gain of the guide's, and average the patches."""
    rows, columns = (-(-side // _SIDE) + 1 for side in plane.shape)
    extent = rows * _SIDE, columns * _SIDE
    margins = [(_SIDE, e - side) for e, side in zip(extent, plane.shape, strict=True)]
    transform = jnp.asarray(np.kron(*[_dct_matrix(_SIDE)] * 2), plane.dtype)
    padded = jnp.pad(plane, margins, "symmetric")
    guide = None if guide is None else jnp.pad(guide, margins, "symmetric")

    def coefficients(picture: Array, offset: Array) -> Array:
        tiles = lax.dynamic_slice(picture, offset, extent).reshape(rows, _SIDE, columns, _SIDE)
        return dot(tiles.swapaxes(1, 2).reshape(-1, _SIDE**2), transform.T)

    def add(sums: Array, offset: Array) -> tuple[Array, None]:
        seen = coefficients(padded, offset)
        gains = gain_of(jnp.abs(seen if guide is None else coefficients(guide, offset)))
        gains = jnp.where(jnp.arange(_SIDE**2)[None] == 0, 1, gains)
        # A patch that keeps few coefficients keeps little noise, and counts for more.
        weights = 1 / dot(gains**2, jnp.ones(_SIDE**2, plane.dtype))[:, None]
        patches = jnp.stack(
            [dot(weights * gains * seen, transform), jnp.broadcast_to(weights, seen.shape)]
        )
        tiles = patches.reshape(2, rows, columns, _SIDE, _SIDE).swapaxes(2, 3).reshape(2, *extent)
        corner = jnp.int32(0), offset[0], offset[1]
        return lax.dynamic_update_slice(
            sums, tiles + lax.dynamic_slice(sums, corner, tiles.shape), corner
        ), None

    sums, _ = scan(add, jnp.zeros((2, *padded.shape), plane.dtype), jnp.asarray(_OFFSETS))
    total, weight = sums[:, _SIDE : _SIDE + plane.shape[0], _SIDE : _SIDE + plane.shape[1]]
    return total / weight


def _dct_matrix(size: int) -> np.ndarray:
    matrix = np.cos(np.pi / size * np.outer(np.arange(size), np.arange(size) + 0.5))
    return matrix / np.linalg.norm(matrix, axis=1, keepdims=True)
