"""Entries, or groups of them, that are zero or drawn from one of a few normal slabs."""

from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jorka._inputs import checks
from jorka._inputs.arrays import as_array
from jorka._jax.control import scan
from jorka._jax.display import prints_as_call
from jorka._jax.pytree import static
from jorka._numerics.arithmetic import dot, norm, root
from jorka._recovery.beliefs import Factor, Gaussian, Quadratic, Verdict
from jorka._recovery.factors import (
    cut_to,
    fitted_variance,
    log_density,
    mixed,
    normal_verdict,
    occam,
)
from jorka._recovery.terms import Lesson, Setting, Terms
from jorka.priors._base import Prior
from jorka.priors._default import Default
from jorka.priors._supports import squared_error

# The exact coupling settles in so few sweeps that one update of the weights in each is too few.
_WEIGHT_STEPS = {"exact": 10}


@prints_as_call
def sparse(sparsity: int | str = "auto", *, groups: Any = None, nonnegative: bool = False) -> Prior:
    """A signal that is mostly zero. The posterior mean is nearly, not exactly, sparse.

    Args:
        sparsity: The number of non-zero entries, or of non-zero groups. ``"auto"`` learns a mix
            of zero and three sizes, which also suits a signal that is only compressible.
        groups: An integer label for each entry. Entries with the same label vanish together.
        nonnegative: No entry is below zero.

    >>> import jorka
    >>> system = jorka.equations([[1.0, 2.0, 0.0], [0.0, 2.0, 1.0]], [2.0, 2.0])
    >>> abs(jorka.recover_system(system, prior=sparse(1), noise_std=0.0).x).round(1)
    Array([0., 1., 0.], dtype=float32)
    """
    if isinstance(sparsity, str):
        checks.one_of("sparsity", sparsity, ("auto",))
    count = None if isinstance(sparsity, str) else checks.count("sparsity", sparsity)
    if groups is not None:
        groups = as_array("groups", groups).ravel()
        if not jnp.issubdtype(groups.dtype, jnp.integer) or not groups.size:
            raise TypeError(f"groups must be an integer label for each entry, got {groups.dtype}.")
        groups = jnp.unique(groups, return_inverse=True, size=len(groups))[1].astype(jnp.int32)
        if count is not None:
            checks.require(
                count <= groups.max() + 1, "sparsity must be at most the number of groups."
            )
    return Sparse(groups, count, checks.flag("nonnegative", nonnegative))


class Sparse(Prior):
    # Labels that count up from 0.
    groups: Array | None
    count: int | None = static()
    nonnegative: bool = static()
    # The weight and the size of the spike and of each slab, once they have been learned.
    weights: Array | None = None
    sizes: Array | None = None

    def _fixes_scale(self) -> Any:
        return self.sizes is not None

    def _size(self) -> Any:
        return (
            0.0
            if self.sizes is None or self.weights is None
            else norm(root(self.weights) * self.sizes)
        )

    def _learned(self, lesson: Lesson) -> dict[str, Any]:
        return {"weights": lesson.factor.weights, "sizes": lesson.std_of(lesson.factor.variances)}

    def _is_valid(self) -> Any:
        return self.groups is None or self.count is None or self.count <= self.groups.max() + 1

    def _for_signal(self, shape: tuple[int, ...], complex_signal: bool, dtype: np.dtype) -> Any:
        d = int(np.prod(shape))
        if self.groups is not None and len(self.groups) != d:
            raise ValueError(
                f"prior's groups must label each of {d} entries, got {len(self.groups)}."
            )
        if self.nonnegative and complex_signal:
            raise TypeError(
                "prior is nonnegative but the signal is complex; pass real_signal=True."
            )
        is_full = self.count is not None and checks.sparsity_level(self.count, d) == d
        return Default() if is_full and not self.nonnegative else self

    def _terms(self, setting: Setting) -> Terms:
        dtype = setting.A.dtype
        if self.count is None:
            weights, sizes = (
                jnp.array(v, dtype) for v in ([0.5, 0.3, 0.18, 0.02], [0, 0.1, 2, 30])
            )
        else:
            total = setting.unknowns if self.groups is None else self.groups.max().astype(dtype) + 1
            share = jnp.asarray(self.count / total, dtype)
            weights, sizes = jnp.stack([1 - share, share]), jnp.stack([0 * share, 1 / share])
        steps = _WEIGHT_STEPS.get(setting.method, 1) if self.count is None else 0
        learns = self.sizes is None
        if self.sizes is not None and self.weights is not None:
            weights, sizes, steps = self.weights.astype(dtype), setting.variance_of(self.sizes), 0
        factor = _Slabs(weights, sizes, self.groups, steps, learns, self.nonnegative, setting.parts)
        return Terms(factor, setting.standard())


class _Slabs(Factor):
    # The first component is the spike at zero.
    weights: Array
    variances: Array
    groups: Array | None
    weight_steps: int = static()
    learns: bool = static()
    nonnegative: bool = static()
    # 2 for a complex signal, whose real and imaginary parts vanish together.
    parts: int = static()

    def _components(self, cavity: Gaussian) -> tuple[Verdict, Array, Array]:
        """Each one's verdict, its log evidence up to a constant, and its gain."""
        variances = self.variances[:, None]
        each = normal_verdict(Gaussian(cavity.mean[None], cavity.variance[None]), 0, variances)
        logs, gains = log_density(each), variances * each.curvature
        if self.nonnegative:
            each, logs = _above_zero(each, logs, gains)
        return each, logs, gains

    def judge(self, cavity: Gaussian) -> tuple[Verdict, Self]:
        each, logs, gains = self._components(cavity)
        shares, weights = self._shares(logs)
        if not self.learns:
            return mixed(shares, each), self
        if self.nonnegative:
            energy = (shares * (each.mean**2 + each.variance)).sum(1)
            fitted = (energy + 0.1 * self.variances) / (shares.sum(1) + 0.1)
        else:
            fitted = fitted_variance(
                *((shares * t).sum(1) for t in (each.mean**2, gains, each.variance))
            )
        learned = self.replace(weights=weights, variances=jnp.where(self.variances > 0, fitted, 0))
        return mixed(shares, each), learned

    def log_evidence(self, cavity: Gaussian) -> Array:
        _, logs, gains = self._components(cavity)
        of_groups, in_use = self._of_groups(logs)
        total = dot(jax.nn.logsumexp(of_groups + jnp.log(self.weights)[:, None], axis=0), in_use)
        total -= len(cavity.mean) * float(np.log(2 * np.pi)) / 2
        if not self.learns:
            return total
        freedom = (self._shares(logs)[0] * gains**2).sum(1)
        total += occam(freedom).sum()
        # Each learned weight is known about as well as its slab's count.
        return total + occam(freedom).sum() if self.weight_steps else total

    def overlooked(self, cavity: Gaussian, verdict: Verdict, data: Quadratic | None) -> Any:
        if data is None or self.groups is not None or self.parts == 2:
            return 0
        # One slab with the energy and the tails of them all.
        energies = self.weights * self.variances
        variance = (energies * self.variances).sum() / energies.sum()
        share = jnp.minimum(energies.sum() / variance, 0.9)
        x, stated = verdict.mean, verdict.variance
        given = lax.stop_gradient((x, x**2 > 4 * stated, *data, variance, share))
        error = squared_error(*given, self.nonnegative)
        # The search has its own scatter, and is believed only where it finds far more.
        return jnp.where(error.sum() > 2 * stated.sum(), jnp.maximum(error - stated, 0), 0)

    def _of_groups(self, logs: Array) -> tuple[Array, Array]:
        """The sums over entries that vanish together, and which of the sums are in use."""
        logs = logs.reshape(len(logs), self.parts, -1).sum(1)
        in_use = jnp.ones_like(logs[0])
        if self.groups is not None:
            logs = jnp.zeros_like(logs).at[:, self.groups].add(logs)
            in_use = (jnp.arange(len(in_use), dtype=jnp.int32) <= self.groups.max()).astype(
                logs.dtype
            )
        return logs, in_use

    def _shares(self, logs: Array) -> tuple[Array, Array]:
        """Each entry's chance of each component, and the components' weights."""
        (logs, in_use), weights = self._of_groups(logs), self.weights
        if self.weight_steps:
            likelihoods = jax.nn.softmax(logs, axis=0)

            def refit(weights: Array, _: None) -> tuple[Array, None]:
                counts = weights * dot(likelihoods, in_use / dot(weights, likelihoods)) + 0.1
                return counts / counts.sum(), None

            weights, _ = scan(refit, weights, length=self.weight_steps)
        shares = jax.nn.softmax(logs + jnp.log(weights)[:, None], axis=0)
        shares = shares if self.groups is None else shares[:, self.groups]
        return jnp.tile(shares, (1, self.parts)), weights


def _above_zero(slabs: Verdict, logs: Array, gains: Array) -> tuple[Verdict, Array]:
    """The same for half-normal slabs; the spike stays as it is."""
    is_slab = gains > 0
    spread = jnp.where(is_slab, slabs.variance, 1)
    cut = cut_to(jnp.zeros_like(spread), jnp.full_like(spread, jnp.inf), slabs.mean, spread)
    halves = Verdict(
        jnp.maximum(slabs.mean + root(slabs.variance) * cut.mean, 0),
        slabs.variance * cut.variance,
        slabs.score + gains * cut.mean / jnp.sqrt(spread),
        slabs.curvature + gains**2 * cut.shrinkage / spread,
    )
    return halves, logs + jnp.where(is_slab, cut.log_mass + float(np.log(2)), 0)
