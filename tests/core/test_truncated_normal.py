import jax
import numpy as np
import pytest
from scipy import integrate, special

from jorka._numerics.truncated_normal import truncated_normal

STARTS = [-np.inf, -30, -6, -2, -0.3, -0.01, 0, 0.4, 2, 4.9, 5.1, 12, 19, 21, 300]
WIDTHS = [1e-5, 1e-2, 0.1, 0.29, 0.31, 1, 5, np.inf]


def by_quadrature(lower, upper):
    peak = np.clip(0, lower, upper)
    reach = 12 / max(1, abs(peak) / 3)
    offsets = np.linspace(max(lower - peak, -reach), min(upper - peak, reach), 4001)
    density = np.exp(-offsets * (peak + offsets / 2))
    mass, first, second = (integrate.simpson(density * offsets**k, x=offsets) for k in range(3))
    log_mass = np.log(mass / np.sqrt(2 * np.pi)) - peak**2 / 2
    return log_mass, peak + first / mass, second / mass - (first / mass) ** 2


@pytest.mark.parametrize("side", [1, -1])
def test_moments_hold_in_float32_from_slivers_to_far_tails(side):
    ends = [(a, w if a == -np.inf else a + w) for a in STARTS for w in WIDTHS]
    ends = np.sort(side * np.array(ends, np.float32))
    ends = ends[ends[:, 0] < ends[:, 1]]
    found = jax.jit(truncated_normal)(*ends.T)
    log_mass, mean, variance = np.transpose([by_quadrature(*pair) for pair in ends.astype(float)])
    np.testing.assert_allclose(found.log_mass, log_mass, rtol=1e-5, atol=1e-3)
    np.testing.assert_allclose(found.mean, mean, rtol=1e-4, atol=1e-4)
    np.testing.assert_allclose(found.shrinkage, 1 - variance, atol=3e-4)
    np.testing.assert_allclose(found.variance, variance, rtol=0.25)


def test_tail_masses_hold_in_float64(float64):
    starts = np.linspace(-8, 40, 500)
    found = truncated_normal(*jax.numpy.array([starts, starts + np.inf]))
    np.testing.assert_allclose(found.log_mass, special.log_ndtr(-starts), rtol=1e-12, atol=1e-12)
