import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import jorka
from tests.cases import KEY

Y = np.linspace(-1, 1, 400, dtype=np.float32)


def test_signs_are_the_comparison_and_a_tie_is_positive(strict):
    bits = jorka.sample(KEY, Y, jorka.uniform_dither(2.0), sequences=5)
    chex.assert_shape(list(bits), (5, 400))
    assert bits.signs.dtype == jnp.int8
    np.testing.assert_array_equal(bits.signs, np.where(np.asarray(bits.thresholds) <= Y, 1, -1))
    assert jorka.sample(KEY, [0.0], jorka.no_dither()).signs[0, 0] == 1


@pytest.mark.parametrize(
    ("dither", "law"),
    [
        (jorka.uniform_dither(2.0), stats.uniform(-2, 4)),
        (jorka.gaussian_dither(3.0), stats.norm(0, 3)),
        (lambda key, shape: jax.random.laplace(key, shape), stats.laplace()),
    ],
)
def test_thresholds_follow_the_dither(dither, law):
    thresholds = np.asarray(jorka.sample(KEY, Y, dither, sequences=5).thresholds)
    assert stats.kstest(thresholds.ravel(), law.cdf).pvalue > 1e-3
    assert abs(np.corrcoef(thresholds)[0, 1]) < 0.2


@pytest.mark.parametrize(
    ("option", "positive", "shared"),
    [
        ({"noise_std": 2.0}, stats.norm.cdf(0.5), True),
        ({"comparator_std": 2.0}, stats.norm.cdf(0.5), False),
        ({"flip_probability": 0.2}, 0.8, False),
    ],
)
def test_each_kind_of_noise(option, positive, shared):
    signs = np.asarray(
        jorka.sample(KEY, np.ones(8000), jorka.no_dither(), sequences=2, **option)[0]
    )
    assert np.mean(signs > 0) == pytest.approx(positive, abs=0.02)
    assert (signs[0] == signs[1]).all() == shared


def test_jit_vmap_and_legacy_keys_give_the_same_bits():
    def draw(key, noise_std):
        return jorka.sample(key, Y, jorka.uniform_dither(1.0), sequences=5, noise_std=noise_std)

    batched = jax.jit(jax.vmap(draw, (None, 0)))(jax.random.PRNGKey(0), jnp.array([0.0, 0.3]))
    for signs, noise_std in zip(batched.signs, (0.0, 0.3), strict=True):
        np.testing.assert_array_equal(signs, draw(KEY, noise_std).signs)


@pytest.mark.parametrize("partitionable", [True, False])
def test_the_draws_are_those_of_jaxs_own_keys(partitionable):
    with jax.threefry_partitionable(partitionable):
        noise_key, sequence_key = jax.random.split(KEY)
        keys = jax.random.split(jax.random.fold_in(sequence_key, 4), 3)
        noise, dither, jitter = (
            np.asarray(jax.random.normal(key, Y.shape)) for key in (noise_key, keys[0], keys[1])
        )
        options = {"sequences": 5, "noise_std": 0.3, "comparator_std": 0.2}
        signs, thresholds = jax.device_get(
            jorka.sample(KEY, Y, jorka.gaussian_dither(0.7), **options)
        )
    np.testing.assert_array_equal(thresholds[4], 0.7 * dither)
    np.testing.assert_array_equal(signs[4] > 0, Y + 0.3 * noise + 0.2 * jitter >= 0.7 * dither)


def test_only_the_draws_are_compiled(compilations):
    jorka.sample(KEY, Y[:77], jorka.problems.range_dither(Y[:77]), sequences=3)
    assert len(compilations) == 1


def test_a_dither_reads_its_present_data():
    def dither(key, shape):
        return level

    for level in (0.5, 2.0):
        np.testing.assert_array_equal(jorka.sample(KEY, Y, dither).thresholds, [[level] * 400])


def test_a_traced_nan_reaches_the_status():
    @jax.jit
    def is_valid(y):
        return jorka.one_bit(np.eye(2), *jorka.sample(KEY, y, jorka.uniform_dither(1.0))).valid

    assert is_valid(jnp.ones(2))
    assert not is_valid(jnp.array([1.0, np.nan]))


@pytest.mark.parametrize(
    ("changes", "named"),
    [
        ({"key": 0}, "key"),
        ({"key": jax.random.split(KEY)}, "key"),
        ({"y": [np.nan]}, "y"),
        ({"y": []}, "y"),
        ({"dither": 1.0}, "dither"),
        ({"dither": lambda key, shape: jnp.zeros(3)}, "dither"),
        ({"sequences": 0}, "sequences"),
        ({"sequences": 2.5}, "sequences"),
        ({"noise_std": -1}, "noise_std"),
        ({"noise_std": [1, 2]}, "noise_std"),
        ({"flip_probability": 2}, "flip_probability"),
    ],
)
def test_bad_input_is_named(changes, named):
    with pytest.raises((ValueError, TypeError), match=f"^{named}"):
        jorka.sample(**{"key": KEY, "y": Y, "dither": jorka.no_dither(), **changes})


@pytest.mark.parametrize("threshold", [np.nan, np.inf, -np.inf])
def test_a_dither_must_be_finite(threshold):
    def drawn(level):
        return jorka.sample(KEY, [1.0, 2.0], lambda key, shape: level * np.ones(shape))

    with pytest.raises(ValueError, match="dither gave NaN or infinity"):
        drawn(threshold)
    assert not jax.jit(lambda level: jorka.one_bit(np.eye(2), *drawn(level)).valid)(threshold)


def test_chances_below_a_floats_step_are_kept():
    """Among so many bits, some draws are exactly zero."""
    options = {"dither": jorka.no_dither(), "sequences": 2**11}
    flipped = jorka.sample(KEY, np.ones(2**14), flip_probability=1e-13, **options)
    assert (flipped.signs > 0).all()
    photons = jorka.sample(KEY, np.full(2**14, 1e-13), link=jorka.links.photons(), **options)
    assert (photons.signs < 0).all()
