"""One of two likelihoods, as a traced flag decides, so that the rest of a fit is compiled once."""

from typing import Self

import jax
import jax.numpy as jnp
from jax import Array

from jorka._factors import Belief, Gaussian, Likelihood, Noise, Tilted
from jorka._jax import run_if, select


class Either(Likelihood):
    first: Likelihood
    second: Likelihood
    is_second: Array

    def informed(self, other: Belief) -> Self:
        return self.replace(first=self.first.informed(other), second=self.second.informed(other))

    def tilt(self, cavity: Gaussian) -> tuple[Tilted, Self]:
        blank = Tilted(*[jnp.zeros_like(cavity.mean)] * 4)
        tilted, first = _tilt_if(~self.is_second, self.first, cavity, blank)
        tilted, second = _tilt_if(self.is_second, self.second, cavity, tilted)
        return tilted, self.replace(first=first, second=second)

    def log_evidence(self, cavity: Gaussian) -> Array:
        first = run_if(~self.is_second, lambda: self.first.log_evidence(cavity), 0 * self.floor[0])
        return run_if(self.is_second, lambda: self.second.log_evidence(cavity), first)

    def noise(self) -> Noise:
        return select(self.is_second, self.second.noise(), self.first.noise())


def _tilt_if(
    flag: Array, likelihood: Likelihood, cavity: Gaussian, otherwise: Tilted
) -> tuple[Tilted, Likelihood]:
    """The likelihood's data is handed on untouched, as an iteration must."""
    (leaves, structure), is_data = jax.tree.flatten(likelihood), list[bool]()

    def tilt() -> tuple[Tilted, list[Array]]:
        tilted, learned = likelihood.tilt(cavity)
        is_data[:] = (a is b for a, b in zip(leaves, jax.tree.leaves(learned), strict=True))
        return tilted, jax.tree.leaves(learned)

    tilted, learned = run_if(flag, tilt, (otherwise, leaves))
    kept = (old if same else new for same, old, new in zip(is_data, leaves, learned, strict=True))
    return tilted, jax.tree.unflatten(structure, kept)
