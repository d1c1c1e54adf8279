"""Simulated one-bit converters."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.tree_util import Partial

from jorka._inputs import checks
from jorka._inputs.arrays import as_array
from jorka._jax.keys import batch_invariant
from jorka._jax.pytree import PyTree
from jorka._jax.staging import staged
from jorka._numerics.arithmetic import as_inexact, is_complex

Dither = Callable[[Array, tuple[int, ...]], Array]


class Bits(NamedTuple):
    """Signs and the thresholds they were taken against, both ``(m, n)``."""

    signs: Array
    thresholds: Array


def uniform_dither(scale: Any) -> Dither:
    """Thresholds uniform on ``[-scale, scale]``. ``scale`` should cover the measurements' range."""
    return Partial(_uniform, _level("scale", scale))


def gaussian_dither(std: Any) -> Dither:
    """Thresholds drawn from a zero-mean normal distribution."""
    return Partial(_gaussian, _level("std", std))


def no_dither() -> Dither:
    """Zero thresholds. The signs then give the signal's direction, and not its size."""
    return Partial(_zeros)


def _uniform(scale: Any, key: Array, shape: tuple[int, ...]) -> Array:
    return _scaled(jax.random.uniform(key, shape, minval=-1, maxval=1), scale, "scale")


def _gaussian(std: Any, key: Array, shape: tuple[int, ...]) -> Array:
    return _scaled(jax.random.normal(key, shape), std, "std")


def _zeros(key: Array, shape: tuple[int, ...]) -> Array:
    return jnp.zeros(shape)


def _level(name: str, value: Any) -> Any:
    return checks.numbers_where(name, value, lambda v: v >= 0, "at least 0")


def _scaled(draws: Array, level: Any, name: str) -> Array:
    if np.shape(level) not in ((), (1,), draws.shape):
        raise ValueError(
            f"{name} must be a scalar or one value a measurement {draws.shape}, "
            f"got shape {np.shape(level)}."
        )
    return draws * jnp.asarray(level, draws.dtype)


def sample(
    key: Array,
    y: Any,
    dither: Dither,
    *,
    sequences: int = 1,
    noise_std: Any = 0.0,
    comparator_std: Any = 0.0,
    flip_probability: Any = 0.0,
) -> Bits:
    """Compare the measurements ``y`` with ``sequences`` draws of ``dither``.

    ``signs[l, j]`` is +1 if ``y[j] + noise >= thresholds[l, j]`` and -1 otherwise, as int8.
    Complex ``y`` gives complex signs ``I + 1j * Q``; the two channels draw their own dither and
    noise, each at the stated level.

    Args:
        key: A PRNG key.
        y: The ``n`` measurements, usually ``A @ x``.
        dither: Any function of a key and a shape, such as :func:`uniform_dither`.
        sequences: The number ``m`` of threshold sequences.
        noise_std: Gaussian noise added once to each measurement, shared by its comparisons.
        comparator_std: Gaussian noise drawn anew for each bit.
        flip_probability: The chance that a bit is inverted after the comparison.

    >>> bits = sample(jax.random.key(0), [-2.0, 0.0, 2.0], no_dither())
    >>> bits.signs
    Array([[-1,  1,  1]], dtype=int8)
    """
    sequences = checks.count("sequences", sequences)
    converter = Converter.checked(key, y, dither, noise_std, comparator_std, flip_probability)
    return jax.vmap(converter.started())(jnp.arange(sequences))


class Converter(PyTree):
    """A simulated converter and what it is fed. A level of ``None`` is known to be zero."""

    key: Array
    y: Array
    dither: Dither
    noise_std: Any
    comparator_std: Any
    flip_probability: Any

    @classmethod
    def checked(
        cls, key: Array, y: Any, dither: Dither, noise_std: Any, comparator_std: Any, flips: Any
    ) -> "Converter":
        key = batch_invariant(checks.prng_key(key))
        y = checks.finite("y", as_inexact(as_array("y", y)))
        if y.ndim != 1 or y.size == 0:
            raise ValueError(
                f"y must be a non-empty vector, got shape {y.shape}; flatten it, or use jax.vmap."
            )
        if not callable(dither):
            raise TypeError(
                "dither must be a function of a key and a shape: try uniform_dither(1.0)."
            )
        levels = (
            _level("noise_std", noise_std),
            _level("comparator_std", comparator_std),
            checks.probability("flip_probability", flips),
        )
        return cls(key, y, dither, *(None if _is_zero(level) else level for level in levels))

    def for_jit(self) -> "Converter":
        """The same converter, as an argument of ``jit`` that new data does not recompile."""
        if isinstance(self.dither, Partial) and self.dither.func in (_uniform, _gaussian, _zeros):
            return self
        draw = staged(lambda key: _thresholds(self.dither, key, self.y.shape), self.key)
        return self.replace(dither=Partial(_ignoring_shape, draw))

    def started(self) -> Callable[[Array], Bits]:
        """The function from a sequence's number to its bits."""
        if not is_complex(self.y.dtype):
            return self._channel(self.key, self.y)
        i_key, q_key = jax.random.split(self.key)
        channels = self._channel(i_key, self.y.real), self._channel(q_key, self.y.imag)

        def convert(sequence: Array) -> Bits:
            i, q = (channel(sequence) for channel in channels)
            signs = lax.complex(i.signs.astype(jnp.float32), q.signs.astype(jnp.float32))
            return Bits(signs, lax.complex(i.thresholds, q.thresholds))

        return convert

    def _channel(self, key: Array, y: Array) -> Callable[[Array], Bits]:
        noise_key, sequence_key = jax.random.split(key)
        noisy = _add_noise(noise_key, y, self.noise_std, "noise_std")

        def convert(sequence: Array) -> Bits:
            keys = jax.random.split(jax.random.fold_in(sequence_key, sequence), 3)
            thresholds = _thresholds(self.dither, keys[0], y.shape).astype(y.dtype)
            seen = _add_noise(keys[1], noisy, self.comparator_std, "comparator_std")
            above = seen >= thresholds
            if self.flip_probability is not None:
                above ^= jax.random.bernoulli(keys[2], self.flip_probability, y.shape)
            # A sign cannot carry a traced NaN, so its threshold does, and the solver reports it.
            thresholds = jnp.where(jnp.isfinite(seen), thresholds, jnp.nan)
            return Bits(jnp.where(above, 1, -1).astype(jnp.int8), thresholds)

        return convert


def _thresholds(dither: Dither, key: Array, shape: tuple[int, ...]) -> Array:
    thresholds = as_array("dither's result", dither(key, shape))
    if thresholds.shape not in ((), shape) or is_complex(thresholds.dtype):
        raise ValueError(
            f"dither must return real thresholds of the shape it is given, {shape}; "
            f"got {thresholds.dtype} of shape {thresholds.shape}."
        )
    return thresholds


def _ignoring_shape(draw: Callable[[Array], Array], key: Array, shape: tuple[int, ...]) -> Array:
    return draw(key)


def _add_noise(key: Array, y: Array, std: Any, name: str) -> Array:
    if std is None:
        return y
    return y + _scaled(jax.random.normal(key, y.shape, y.dtype), std, name)


def _is_zero(level: Any) -> bool:
    return isinstance(level, float) and level == 0
