"""Decoding a record of any length, in blocks that overlap by half."""

import functools
import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jorka._inputs import checks
from jorka._inputs.arrays import as_stored
from jorka._inputs.packed import PackedBits
from jorka._inputs.pieces import release_pages, with_progress
from jorka._jax import in_trace, is_traced, jit_on_any_mesh, to_device
from jorka._jax.types import Flag
from jorka._numerics import is_complex, real_dtype
from jorka._recover.estimate import Estimate
from jorka._status import Status, status_of, warn_of
from jorka._systems.faults import first_fault, raise_if_concrete, review, traits_of
from jorka.sigma_delta._basis import Basis, basis_of
from jorka.sigma_delta._block import Decoded, decode_block
from jorka.sigma_delta._loop import loop_order

# Lengths, in cycles of the band's highest frequency. A shorter block would let in more noise.
_BLOCK, _SHORTEST = 32, 4
# Beyond these, there is no room for shaped noise; or a block's matrices outgrow memory.
_WIDEST, _NARROWEST = 0.25, 1e-4
_CAUSES = {
    Status.INFEASIBLE: (
        "in some or all of the record the bits do not fit the stated loop, so x is a linear "
        "filter's answer there. The input may be noisy, or wider than bandwidth, or the loop may "
        "be another; for a real converter, pass order=None."
    ),
}


def decode(
    signs: Any, bandwidth: float, order: int | None = 2, *, progress: bool = True
) -> Estimate:
    """Recover a band-limited waveform from a sigma-delta modulator's bits, with error bars.

    Each bit is an inequality on the waveform, which a filter cannot use. Wherever the bits do not
    fit the stated loop, the answer is a linear filter's, and the status is ``INFEASIBLE``. For an
    unknown loop it is that filter's throughout, and the status is ``MAX_STEPS``.

    Args:
        signs: One record, as ±1, 0/1 or booleans, or :func:`~jorka.packed`. It may start in the
            middle of a run, and is read a block at a time.
        bandwidth: The input's highest frequency, in cycles a sample: ``0.5 / oversampling``. From
            0.0001 to 0.25, and not traced.
        order: That of :func:`modulate`, or ``None`` for any other loop.
        progress: Show a bar if it takes a while.

    Returns:
        An :class:`~jorka.Estimate` of the input at each bit's time. Its ``noise_std`` is that of
        white noise at the input, and ``std`` allows for the part of it that is in the band.

    >>> import jorka, numpy as np
    >>> y = 0.5 * np.sin(2 * np.pi * 0.005 * np.arange(2000))
    >>> found = jorka.sigma_delta.decode(jorka.sigma_delta.modulate(y), bandwidth=1 / 128)
    >>> bool(jorka.metrics.nmse_db(found.x, y) < -65)
    True
    """
    order = None if order is None else loop_order(order)
    bandwidth, progress = _checked_bandwidth(bandwidth), checks.flag("progress", progress)
    signs = _record(signs)
    (samples,), shortest = signs.shape, math.ceil(_SHORTEST / bandwidth)
    if samples < shortest:
        raise ValueError(
            f"signs is too short to decode: at this bandwidth it needs {shortest} bits, and has "
            f"{samples}. Take a longer record."
        )
    length = min(4 * math.ceil(_BLOCK / bandwidth / 4), samples)
    # Taking an unknown loop for a second-order one gives the filter a steep enough edge.
    model = bandwidth, order or 2, order is not None
    basis = jax.tree.map(jnp.asarray, basis_of(length, *model[:2], real_dtype()))
    starts = np.append(np.arange(0, samples - length, length // 2), samples - length)
    is_valid: Flag
    if in_trace():
        found, is_valid = _traced(jnp.asarray(_read(signs, 0, samples)), starts, basis, model)
    else:
        found, is_valid = _in_turn(signs, starts, basis, model, progress), np.True_
    unfit = Status.MAX_STEPS if order is None else Status.INFEASIBLE
    status = status_of({Status.INVALID_INPUT: ~is_valid, unfit: ~found.fits_loop.all()})
    warn_of("decode", status, _CAUSES)
    noise = (found.noise_variance**0.5).mean()
    # A block can miss noise that the others show. Of white noise, 2 * bandwidth is in the band.
    missed = 2 * bandwidth * (noise**2 - found.noise_variance).clip(0)
    std = (found.std**2 + missed.repeat(np.diff(_owned(starts, length)))) ** 0.5
    result: Any = found.x, status, std, noise, np.zeros((), noise.dtype), np.False_, None
    return to_device(Estimate._make((*result, found.steps.max())))


def _checked_bandwidth(bandwidth: float) -> float:
    if is_traced(bandwidth):
        raise TypeError(
            "bandwidth fixes the size of the compiled program and cannot be traced; under jit, "
            "list it in static_argnames."
        )
    expected = f"from {_NARROWEST} to {_WIDEST} cycles a sample (hertz over the bit rate)"
    return float(
        checks.number_where("bandwidth", bandwidth, lambda v: _NARROWEST <= v <= _WIDEST, expected)
    )


def _record(signs: Array) -> Array:
    if isinstance(signs, PackedBits):
        has_gaps, has_two_parts = bool(jax.tree.leaves(signs.gaps)), len(signs.parts) == 2
    else:
        signs, missing = as_stored("signs", signs)
        has_gaps, has_two_parts = missing is not None, is_complex(signs.dtype)
    if has_two_parts:
        raise TypeError("signs must be real; decode I and Q apart.")
    if has_gaps:
        raise ValueError("signs has missing bits; decode the stretches between them apart.")
    if len(signs.shape) != 1:
        raise ValueError(
            f"signs must have shape (T,), got {signs.shape}; use jax.vmap for a batch."
        )
    return signs


def _read(signs: Array, start: int, length: int) -> Array:
    index = (slice(start, start + length),)
    return signs.bits(index)[0][0] if isinstance(signs, PackedBits) else signs[index]


def _owned(starts: np.ndarray, length: int) -> np.ndarray:
    """Where each block's share of the record starts, and where the last ends.

    A block is least accurate at its ends, so its share is its middle half.
    """
    return np.concatenate([[0], starts[:-1] + length // 4 * 3, starts[-1:] + length])


@jit_on_any_mesh(2)
def _checked_block(
    signs: Any, basis: Basis, model: tuple[float, int, bool]
) -> tuple[Decoded, Array]:
    signs = signs.astype(basis.states.dtype)
    fault = first_fault(review(traits_of(signs, 0 * signs))[0])
    return decode_block(2 * (signs > 0).astype(signs.dtype) - 1, basis, *model), fault


def _in_turn(
    signs: Array, starts: np.ndarray, basis: Basis, model: tuple[float, int, bool], progress: bool
) -> Decoded:
    length, dtype, summaries = len(basis.states), basis.states.dtype, []
    edges = _owned(starts, length)
    x, std = np.empty((2, edges[-1]), dtype)
    for start, low, high in with_progress(
        list(zip(starts, edges, edges[1:], strict=False)), progress
    ):
        block = np.asarray(_read(signs, start, length), dtype)
        found, fault = jax.device_get(_checked_block(block, basis, model))
        raise_if_concrete(fault)
        x[low:high], std[low:high] = (part[low - start : high - start] for part in found[:2])
        summaries.append(found[2:])
        release_pages(signs)
    return Decoded._make((x, std, *map(np.array, zip(*summaries, strict=True))))


def _traced(
    signs: Array, starts: np.ndarray, basis: Basis, model: tuple[float, int, bool]
) -> tuple[Decoded, Array]:
    length = len(basis.states)
    block_at = functools.partial(lax.dynamic_slice_in_dim, signs, slice_size=length)
    found, faults = lax.map(lambda start: _checked_block(block_at(start), basis, model), starts)
    is_valid, last = (faults == 0).all(), _owned(starts, length)[-2] - starts[-1]

    def joined(blocks: Array) -> Array:
        middles = blocks[:-1, length // 4 : length // 4 * 3].ravel()
        return jnp.concatenate([blocks[:-1][:1, : length // 4].ravel(), middles, blocks[-1, last:]])

    x, std = jnp.where(is_valid, joined(found.x), 0), jnp.where(is_valid, joined(found.std), np.inf)
    return found._replace(x=x, std=std), is_valid
