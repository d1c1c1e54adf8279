"""Simulated one-bit converters."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array, lax
from jax.tree_util import Partial

from jorka._inputs import checks
from jorka._inputs.arrays import as_array, as_data
from jorka._inputs.link import NOT_A_CHANCE, are_chances, chances_at, checked_link, staged_link
from jorka._jax.functions import staged
from jorka._jax.host import fits_host, to_device, using_numpy, with_numpy, xp
from jorka._jax.keys import as_keys, batch_invariant, fold_words, split_words
from jorka._jax.programs import jit_on_any_mesh
from jorka._jax.pytree import PyTree
from jorka._jax.types import ArrayLike, Link, Scalar
from jorka._numerics.arithmetic import as_inexact, is_complex

Dither = Callable[[Array, tuple[int, ...]], Array]
# Beyond this many bits, NumPy's comparisons are slower than XLA's.
_MOST_BITS_ON_HOST = 2**18


class Bits(NamedTuple):
    """Signs and the thresholds they were taken against, both ``(m, n)``."""

    signs: Array
    thresholds: Array


def uniform_dither(scale: ArrayLike) -> Dither:
    """Thresholds drawn uniformly from ``[-scale, scale]``.

    Args:
        scale: A scalar, or one for each measurement. It should cover the measurements' range.

    Returns:
        A function from a key and a shape to thresholds, for :func:`sample`.

    >>> import jax, jorka
    >>> round(float(jorka.uniform_dither(2.0)(jax.random.key(0), (10_000,)).max()), 1)
    2.0
    """
    return Partial(_uniform, _level("scale", scale))


def gaussian_dither(std: ArrayLike) -> Dither:
    """Thresholds drawn from a zero-mean normal distribution.

    Args:
        std: Their standard deviation: a scalar, or one for each measurement.

    Returns:
        A function from a key and a shape to thresholds, for :func:`sample`.

    >>> import jax, jorka
    >>> round(float(jorka.gaussian_dither(2.0)(jax.random.key(0), (10_000,)).std()), 1)
    2.0
    """
    return Partial(_gaussian, _level("std", std))


def no_dither() -> Dither:
    """Thresholds of zero. The signs then give the signal's direction, and not its size.

    Returns:
        A function from a key and a shape to thresholds, for :func:`sample`.

    >>> import jax, jorka
    >>> jorka.no_dither()(jax.random.key(0), (2,))
    Array([0., 0.], dtype=float32)
    """
    return Partial(_zeros)


def _uniform(scale: Scalar, keys: Array, shape: tuple[int, ...]) -> Array:
    return _scaled(_draws(_standard_uniform, keys, tuple(shape), 0.0), shape, scale, "scale")


def _gaussian(std: Scalar, keys: Array, shape: tuple[int, ...]) -> Array:
    return _scaled(_draws(_standard_normal, keys, tuple(shape), 0.0), shape, std, "std")


def _zeros(keys: Array, shape: tuple[int, ...]) -> Array:
    return xp.zeros(shape, float)


def _is_built_in(dither: Dither) -> bool:
    """These take a vector of keys too."""
    return isinstance(dither, Partial) and dither.func in (_uniform, _gaussian, _zeros)


@jit_on_any_mesh(0, 2)
def _draws(law: Callable[..., Array], keys: Array, shape: tuple[int, ...], option: Any) -> Array:
    def draw(key: Array) -> Array:
        return law(key, option, shape)

    return (jax.vmap(draw) if jax.random.key_data(keys).ndim > 1 else draw)(keys)


@jit_on_any_mesh(keep=16)
def _drawn_through(link: Link, keys: Array, u: Array) -> tuple[Array, Array]:
    chances = chances_at(link, u)
    return jax.vmap(functools.partial(_bernoulli, shape=u.shape[1:]))(keys, chances), are_chances(
        chances
    )


def _bernoulli(key: Array, chance: Array, shape: tuple[int, ...]) -> Array:
    """JAX's, but for the draw's lower digits. Without them no chance is under 1e-7 in float32."""
    dtype = jax.typeof(chance).dtype
    first, second = (jax.random.uniform(k, shape, dtype) for k in (key, jax.random.fold_in(key, 1)))
    return second * float(np.finfo(dtype).eps) < chance - first


def _standard_uniform(key: Array, like: Array, shape: tuple[int, ...]) -> Array:
    return jax.random.uniform(key, shape, like.dtype, -1, 1)


def _standard_normal(key: Array, like: Array, shape: tuple[int, ...]) -> Array:
    return jax.random.normal(key, shape, like.dtype)


def _level(name: str, value: ArrayLike) -> Scalar:
    return checks.numbers_where(name, value, lambda v: v >= 0, "at least 0")


def _scaled(draws: Array, shape: tuple[int, ...], level: Scalar, name: str) -> Array:
    if np.shape(level) not in ((), (1,), tuple(shape)):
        raise ValueError(
            f"{name} must be a scalar or one value a measurement {shape}, "
            f"got shape {np.shape(level)}."
        )
    level = xp.asarray(level, draws.dtype)
    return draws * (level[None] if 0 < level.ndim < draws.ndim else level)


def sample(
    key: Array,
    y: ArrayLike,
    dither: Dither,
    *,
    sequences: int = 1,
    noise_std: ArrayLike = 0.0,
    comparator_std: ArrayLike = 0.0,
    flip_probability: Scalar = 0.0,
    link: Link | None = None,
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
        link: In place of a sharp comparison, a function from ``y + noise - threshold`` to the
            chance of +1, such as those of :mod:`jorka.links`. Each bit is drawn on its own.

    Returns:
        :class:`Bits`: the signs and the thresholds, both ``(m, n)``.

    >>> import jax, jorka
    >>> bits = jorka.sample(jax.random.key(0), [-2.0, 0.0, 2.0], no_dither())
    >>> bits.signs
    Array([[-1,  1,  1]], dtype=int8)
    """
    sequences = checks.count("sequences", sequences)
    converter = Converter.checked(key, y, dither, noise_std, comparator_std, flip_probability)
    converter = converter.through(link)
    size = sequences * (converter.y.nbytes + len(converter.y) + 32)
    checks.fits_memory("sequences", size, "use streams.sample, which keeps no bits")
    # Only the draws are compiled: XLA would round a fused product and sum differently.
    is_small = sequences * len(converter.y) <= _MOST_BITS_ON_HOST
    with using_numpy(is_small and fits_host((converter.y, jax.random.key_data(converter.key)))):
        return to_device(converter.started()(np.arange(sequences, dtype=np.int32)))


class Converter(PyTree):
    """A simulated converter and what it is fed. A level of ``None`` is known to be zero."""

    key: Array
    y: Array
    dither: Dither
    noise_std: Any
    comparator_std: Any
    flip_probability: Any
    link: Any = None

    @classmethod
    def checked(
        cls,
        key: Array,
        y: ArrayLike,
        dither: Dither,
        noise_std: ArrayLike,
        comparator_std: ArrayLike,
        flips: Any,
    ) -> "Converter":
        key = batch_invariant(checks.prng_key(key))
        y = checks.finite("y", as_inexact(as_data("y", y)))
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

    def through(self, link: Link | None) -> "Converter":
        link = link if link is None else staged_link(checked_link(link, self.y.dtype))
        return self.replace(link=link)

    def for_jit(self) -> "Converter":
        """The same converter, as an argument of ``jit`` that new data does not recompile."""
        if _is_built_in(self.dither):
            return self
        draw = staged(lambda key: _thresholds(self.dither, key, self.y.shape), self.key)
        return self.replace(dither=Partial(_ignoring_shape, draw))

    def started(self) -> Callable[[Any], Bits]:
        """The function from a vector of sequences' numbers to their bits."""
        words = xp.asarray(jax.random.key_data(self.key))
        if not is_complex(self.y.dtype):
            return self._channel(words, self.y)
        i_key, q_key = split_words(words, 2)
        channels = self._channel(i_key, self.y.real), self._channel(q_key, self.y.imag)

        def convert(sequences: Array) -> Bits:
            i, q = (channel(sequences) for channel in channels)
            signs = _complex(i.signs.astype(np.float32), q.signs.astype(np.float32))
            return Bits(signs, _complex(i.thresholds, q.thresholds))

        return convert

    def _channel(self, words: Array, y: Array) -> Callable[[Any], Bits]:
        noisy, (noise_key, sequence_key) = y[None], split_words(words, 2)
        if self.noise_std is not None:
            noisy = noisy + self._noise(noise_key, y, self.noise_std, "noise_std")[None]

        def convert(sequences: Array) -> Bits:
            keys = split_words(fold_words(sequence_key, sequences), 3)
            thresholds = self._dithers(as_keys(keys[0], self.key)).astype(y.dtype)
            thresholds, seen = xp.broadcast_to(thresholds, (len(sequences), len(y))), noisy
            is_finite = xp.isfinite(thresholds)
            checks.require(
                is_finite.all(), "dither gave NaN or infinity; it must give finite thresholds."
            )
            if self.comparator_std is not None:
                seen = noisy + self._noise(keys[1], y, self.comparator_std, "comparator_std")
            above, is_sound = seen >= thresholds, xp.isfinite(seen) & is_finite
            if self.link is not None:
                own = as_keys(fold_words(keys[1], np.ones((), np.uint32)), self.key)
                above, is_chance = _drawn_through(self.link, own, seen - thresholds)
                checks.require(is_chance.all(), f"{NOT_A_CHANCE}.")
                is_sound = is_sound & is_chance
            if self.flip_probability is not None:
                flip_keys = as_keys(keys[2], self.key)
                flips = _draws(_bernoulli, flip_keys, y.shape, self.flip_probability)
                above = above ^ flips
            # A sign cannot carry a traced NaN, so its threshold does, and the solver reports it.
            thresholds = xp.where(is_sound, thresholds, np.nan)
            return Bits(xp.where(above, np.int8(1), np.int8(-1)), thresholds)

        return convert

    def _noise(self, words: Array, y: Array, std: Scalar, name: str) -> Array:
        draws = _draws(_standard_normal, as_keys(words, self.key), y.shape, np.zeros((), y.dtype))
        return _scaled(draws, y.shape, std, name)

    def _dithers(self, keys: Array) -> Array:
        if _is_built_in(self.dither):
            return self.dither(keys, self.y.shape)
        # A user's function runs as it is, so that it reads its present data.
        with using_numpy(False):
            drawn = jax.vmap(lambda key: _thresholds(self.dither, key, self.y.shape))(keys)
        return xp.asarray(drawn).reshape(len(keys), -1)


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


@with_numpy(lambda *parts: np.stack(parts, -1).view(np.result_type(parts[0], 1j))[..., 0])
def _complex(real: Array, imaginary: Array) -> Array:
    return lax.complex(real, imaginary)


def _is_zero(level: Scalar) -> bool:
    return isinstance(level, float) and level == 0
