"""Imaging problems, and the total variation fit that a practitioner would tune for them."""

from collections.abc import Callable
from typing import Any

import numpy as np
import pywt.data
from scipy import optimize, sparse
from skimage import data, transform


def camera(side: int) -> np.ndarray:
    return pywt.data.camera().reshape(side, 512 // side, side, -1).mean((1, 3)) / 255


def photographs(side: int) -> dict[str, np.ndarray]:
    pictures = {name: getattr(pywt.data, name)() for name in ("camera", "ascent", "aero")}
    return {
        name: picture.reshape(side, 512 // side, side, -1).mean((1, 3)) / 255
        for name, picture in pictures.items()
    }


def phantom(side: int) -> np.ndarray:
    return transform.resize(data.shepp_logan_phantom(), (side, side), anti_aliasing=True)


def radon_matrix(side: int, angles: int) -> sparse.csr_array:
    """Parallel rays, with each pixel shared between its two nearest; rays that miss are dropped."""
    rows, columns = np.indices((side, side)).reshape(2, -1) - (side - 1) / 2
    bins, turns = int(side * 2**0.5) + 3, np.arange(angles)[:, None] * np.pi / angles
    places = rows * np.sin(turns) + columns * np.cos(turns) + (bins - 1) / 2
    below, share = np.divmod(places, 1)
    rays = (below + bins * np.arange(angles)[:, None]).astype(int).ravel()
    entries = np.r_[1 - share.ravel(), share.ravel()]
    pixels = np.tile(np.arange(side**2), 2 * angles)
    A = sparse.csr_array((entries, (np.r_[rays, rays + 1], pixels)), (bins * angles, side**2))
    return A[A.sum(1) > 0].astype(np.float32)


def psnr(estimate: Any, truth: np.ndarray) -> float:
    return float(-10 * np.log10(np.mean((np.ravel(estimate) - truth.ravel()) ** 2)))


def tuned_total_variation(A: Any, lower: Any, upper: Any, truth: np.ndarray) -> np.ndarray:
    """The best of many weights and two data terms, judged against the truth, with ``x >= 0``.

    The terms are the squared distances to the intervals, and to their middles if most are closed.
    """
    lower, upper, A = np.asarray(lower, float), np.asarray(upper, float), A.astype(float)
    terms = [(lower, upper)]
    if (closed := np.isfinite(upper - lower)).mean() > 0.5:
        middles = (np.where(closed, lower, 0) + np.where(closed, upper, 0)) / 2
        terms.append((np.where(closed, middles, lower), np.where(closed, middles, upper)))
    gain = float(np.sum(A**2)) / truth.size
    fits = []
    for ends in terms:
        x = np.full(truth.size, truth.mean())
        for weight in gain * np.geomspace(1, 1e-3, 11):
            options = {"maxiter": 300, "ftol": 1e-12}
            loss = _loss(A, *ends, weight, truth.shape)
            limits = optimize.Bounds(0, np.inf)
            x = optimize.minimize(
                loss, x, jac=True, method="L-BFGS-B", bounds=limits, options=options
            ).x
            fits.append(x)
    return max(fits, key=lambda x: psnr(x, truth)).reshape(truth.shape)


def _loss(A: Any, lower: Any, upper: Any, weight: float, shape: Any) -> Callable[..., Any]:
    def value_and_slope(x: np.ndarray) -> tuple[float, np.ndarray]:
        values, picture = A @ x, x.reshape(shape)
        excess = values - np.clip(values, lower, upper)
        steps = [np.diff(picture, axis=i, append=picture.take([-1], i)) for i in (0, 1)]
        lengths = np.sqrt(steps[0] ** 2 + steps[1] ** 2 + 1e-6)
        bend = sum(np.diff(steps[i] / lengths, axis=i, prepend=0) for i in (0, 1))
        return excess @ excess / 2 + weight * lengths.sum(), A.T @ excess - weight * np.ravel(bend)

    return value_and_slope
