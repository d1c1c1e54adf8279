"""Entries, or groups of them, that are zero or drawn from one of a few normal slabs."""

from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jorka._factors import Belief, Factor, Findings, Gaussian, Setting, Terms, Tilted
from jorka._factors.moments import (
    cut_to,
    fitted_variance,
    log_density,
    mixed,
    occam,
    shares_of,
    times_normal,
)
from jorka._inputs import checks
from jorka._inputs.arrays import as_data
from jorka._jax import is_traced, jit_on_any_mesh, prints_as_call, scan, static, xp
from jorka._numerics import average, dot, is_complex, norm, reciprocal, root, totals
from jorka.operators import Operator
from jorka.priors._base import Prior, Scale, Signal
from jorka.priors._default import Default
from jorka.priors._supports import Mixture, can_search, has_twins, with_rivals

# The exact method settles in so few iterations that one update of the weights in each is too few.
_WEIGHT_STEPS = {"exact": 10}
# The faintest slab that can be told from zero, in units of a cavity's variance.
_FAINTEST = 3
# The fit's own noise level counts as so many entries, which steadies a small problem.
_TRUSTED = 50


@prints_as_call
def sparse(sparsity: int | str = "auto", *, groups: Any = None, nonnegative: bool = False) -> Prior:
    """A signal that is mostly zero. The posterior mean is nearly, not exactly, sparse.

    Args:
        sparsity: The number of non-zero entries, or of non-zero groups; it may be traced.
            ``"auto"`` learns a mix of zero and three sizes, which also suits a signal that is only
            compressible.
        groups: An integer label for each entry. Entries with the same label vanish together.
        nonnegative: No entry is below zero.

    Returns:
        A :class:`Prior`.

    >>> import jorka
    >>> system = jorka.equations([[1.0, 2.0, 0.0], [0.0, 2.0, 1.0]], [2.0, 2.0])
    >>> abs(jorka.recover_system(system, prior=jorka.priors.sparse(1), noise_std=0.0).x).round(1)
    Array([0., 1., 0.], dtype=float32)
    """
    if isinstance(sparsity, str):
        checks.one_of("sparsity", sparsity, ("auto",))
    read = checks.level if is_traced(sparsity) else checks.count
    count = None if isinstance(sparsity, str) else read("sparsity", sparsity)
    if groups is not None:
        groups = as_data("groups", groups).ravel()
        if not jnp.issubdtype(groups.dtype, jnp.integer) or not groups.size:
            raise TypeError(f"groups must be an integer label for each entry, got {groups.dtype}.")
        if isinstance(groups, np.ndarray):
            groups = np.unique(groups, return_inverse=True)[1]
        else:
            groups = jnp.unique(groups, return_inverse=True, size=len(groups))[1]
        if count is not None:
            holds = count <= (groups.max() + 1).astype(np.float32)
            checks.require(holds, "sparsity must be at most the number of groups.")
        groups = jnp.asarray(groups, np.int32)
    return Sparse(groups, count, checks.flag("nonnegative", nonnegative))


class Sparse(Prior):
    _no_evidence = None
    # Labels that count up from 0.
    groups: Array | None
    count: Any
    nonnegative: bool = static()
    # The weight and the size of the spike and of each slab, once they have been learned.
    weights: Array | None = None
    sizes: Array | None = None

    def _for_signal(self, signal: Signal) -> Prior:
        d = signal.size
        if self.groups is not None and len(self.groups) != d:
            raise ValueError(
                f"prior's groups must label each of {d} entries, got {len(self.groups)}."
            )
        if self.nonnegative and is_complex(signal.dtype):
            raise TypeError(
                "prior is nonnegative but the signal is complex; pass real_signal=True."
            )
        if is_traced(self.count):
            return self.replace(count=checks.at_most(d, self.count))
        is_full = self.count is not None and checks.sparsity_level(self.count, d) == d
        return Full() if is_full and not self.nonnegative else self

    def _scale(self) -> Scale:
        most = np.inf if self.groups is None else (self.groups.max() + 1).astype(np.float32)
        is_valid = self.count is None or xp.asarray(self.count, np.float32) <= most
        if self.sizes is None or self.weights is None:
            return Scale(is_valid=is_valid)
        return Scale(norm(root(self.weights) * self.sizes), True, is_valid)

    def _terms(self, setting: Setting) -> Terms:
        number, steps = setting.number, 0
        if self.sizes is not None:
            weights, sizes = number(self.weights), setting.variance_of(self.sizes)
        elif self.count is None:
            weights, sizes = number([0.5, 0.3, 0.18, 0.02]), number([0, 0.1, 2, 30])
            steps = _WEIGHT_STEPS.get(setting.method, 1)
        else:
            total = setting.unknowns if self.groups is None else self.groups.max() + 1
            share = xp.minimum(number(self.count) / number(total), 1)
            weights, sizes = xp.stack([1 - share, share]), xp.stack([0 * share, 1 / share])
        form = steps, self.sizes is None, self.nonnegative, setting.parts
        return Terms(_Slabs(weights, sizes, self.groups, *form), setting.standard())

    def _learned(self, factors: Any, unknowns: Belief, setting: Setting) -> Prior:
        return self.replace(weights=factors[0].weights, sizes=setting.std_of(factors[0].variances))

    def _caveat(self, A: Operator, x: Array, is_exact: bool) -> str | None:
        is_searched = is_exact and can_search(A, x.size)
        if is_searched or A.is_unitary or self.groups is not None or not has_twins(A, x):
            return None
        return (
            "some columns of A are nearly alike, so another support may fit as well and the error "
            "bars may be many times too small. For a real signal, method='exact' allows for that."
        )

    def _moments(self, findings: Findings, setting: Setting) -> Gaussian:
        assert self.sizes is not None and self.weights is not None
        mean = xp.maximum(findings.signal.mean, 0) if self.nonnegative else findings.signal.mean
        if self.groups is not None:
            return Gaussian(mean, findings.signal.variance)
        variances = setting.variance_of(self.sizes)[:, None] + setting.full(0)[None]
        law = Mixture(self.weights, 0 * variances, variances)
        return Gaussian(mean, with_rivals(findings, setting, law, setting.number(self.nonnegative)))

    def _probabilities(
        self, learned: Any, findings: Findings, moments: Gaussian, setting: Setting
    ) -> Array:
        slabs, cavity = learned._terms(setting).factor, findings.unknowns.cavity
        chances_of = _empirical_chances if self.count is None else _chances
        chances = xp.asarray(chances_of(slabs, cavity))
        # A rival support adds variance: it takes an entry away, or gives it a typical size.
        squares, own = moments.mean**2, findings.signal.variance
        energy, count = totals(squares + own, chances)
        lost = (moments.variance - own) * reciprocal(squares)
        gained = (moments.variance - own) * count * reciprocal(energy)
        chances = chances * xp.maximum(1 - lost, 0) + (1 - chances) * xp.minimum(gained, 1)
        return xp.minimum(chances[: setting.unknowns], 1)


class Full(Default):
    """A sparse signal in which no entry is zero."""

    def _probabilities(
        self, learned: Any, findings: Findings, moments: Gaussian, setting: Setting
    ) -> Array:
        return setting.full(1)[: setting.unknowns]


@jit_on_any_mesh(keep=16)
def _chances(slabs: "_Slabs", cavity: Gaussian) -> Array:
    """Of each entry's being other than zero."""
    return slabs.shares(cavity)[1]


@jit_on_any_mesh(keep=16)
def _empirical_chances(slabs: "_Slabs", cavity: Gaussian) -> Array:
    """The same, under a spike and one slab that are fitted anew.

    A learned slab may be far fainter than the noise. It then serves the estimate as well as the
    spike does, so its weight is arbitrary, and it holds some of the noise. Here the slab stays
    clear of the noise, and the noise is that of the spike's entries: Efron's empirical null (2004).
    """
    faintest = _FAINTEST * average(cavity.variance)
    if slabs.groups is not None:
        faintest *= ((slabs.groups.max() + 1).astype(faintest.dtype) / len(slabs.groups)) ** 0.5
    squares = cavity.mean**2 / cavity.variance

    def refit(last: tuple[_Slabs, Array, Array], _: None) -> tuple[Any, None]:
        slabs, scale, _chance = last
        slabs = slabs.replace(variances=slabs.variances.at[1].max(faintest))
        scaled = Gaussian(cavity.mean, scale * cavity.variance)
        of_zero, of_slab = slabs.shares(scaled)
        seen, count = totals(of_zero * squares, of_zero)
        return (slabs.tilt(scaled)[1], (seen + _TRUSTED) / (count + _TRUSTED), of_slab), None

    weights, variances = jnp.array([0.99, 0.01], squares.dtype), slabs.variances
    variances = jnp.stack([variances[0], variances.max()])
    two = slabs.replace(weights=weights, variances=variances, weight_steps=1, learns=True)
    return scan(refit, (two, jnp.ones_like(faintest), squares), length=40)[0][2]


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

    def _components(self, cavity: Gaussian) -> tuple[Tilted, Array, Array]:
        """Each one's tilted, its log evidence up to a constant, and its gain."""
        variances = self.variances[:, None]
        each = times_normal(Gaussian(cavity.mean[None], cavity.variance[None]), 0, variances)
        logs, gains = log_density(each), variances * each.curvature
        if self.nonnegative:
            each, logs = _above_zero(each, logs, gains)
        return each, logs, gains

    def shares(self, cavity: Gaussian) -> Array:
        return self._shares(self._components(cavity)[1])[0]

    def tilt(self, cavity: Gaussian) -> tuple[Tilted, Self]:
        each, logs, gains = self._components(cavity)
        shares, weights = self._shares(logs)
        if not self.learns:
            return mixed(shares, each), self
        terms = each.mean**2, jnp.ones_like(gains) if self.nonnegative else gains, each.variance
        sums = totals(*(row for term in terms for row in (shares * term)[1:]))
        fitted = [0 * self.variances[0]]
        for slab, old in enumerate(self.variances[1:]):
            energy, count, unexplained = sums[slab :: len(shares) - 1]
            by_moments = (energy + unexplained + 0.1 * old) / (count + 0.1)
            fitted.append(
                by_moments if self.nonnegative else fitted_variance(energy, count, unexplained)
            )
        return mixed(shares, each), self.replace(weights=weights, variances=jnp.stack(fitted))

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
            likelihoods = shares_of(logs)

            def refit(weights: Array, _: None) -> tuple[Array, None]:
                counts = weights * dot(likelihoods, in_use / dot(weights, likelihoods)) + 0.1
                return counts / counts.sum(), None

            weights, _ = scan(refit, weights, length=self.weight_steps)
        shares = shares_of(logs + jnp.log(weights)[:, None])
        shares = shares if self.groups is None else shares[:, self.groups]
        return jnp.tile(shares, (1, self.parts)), weights


def _above_zero(slabs: Tilted, logs: Array, gains: Array) -> tuple[Tilted, Array]:
    """The same for half-normal slabs; the spike stays as it is."""
    is_slab = gains > 0
    variance = jnp.where(is_slab, slabs.variance, 1)
    cut = cut_to(jnp.zeros_like(variance), jnp.full_like(variance, jnp.inf), slabs.mean, variance)
    halves = Tilted(
        jnp.maximum(slabs.mean + root(slabs.variance) * cut.mean, 0),
        slabs.variance * cut.variance,
        slabs.score + gains * cut.mean / jnp.sqrt(variance),
        slabs.curvature + gains**2 * cut.shrinkage / variance,
    )
    return halves, logs + jnp.where(is_slab, cut.log_mass + float(np.log(2)), 0)
