"""The prior of a user who states none. It must help where it fits, and yield where it does not."""

import math
from typing import ClassVar, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.linalg import solve_triangular

from jorka._core.numerics import dot, norms, reciprocal, totals
from jorka._recovery.beliefs import LEVEL, Factor, Gaussian, Verdict
from jorka._recovery.couplings.exact import cholesky, dense_if_small
from jorka._recovery.factors import log_density, mixed, normal_verdict
from jorka._recovery.terms import Setting, Terms
from jorka.operators._dense import Dense
from jorka.priors._base import Prior
from jorka.priors._gaussian import Fitted

# Wrongly taking entries as alike gives error bars that are too small; the other mistake is safe.
_SCALED_LOG_ODDS = math.log(100)


class Default(Prior):
    @property
    def _mimics_noise(self) -> bool:
        return True

    def _for_signal(self, shape: tuple[int, ...], complex_signal: bool, dtype: np.dtype) -> Self:
        return self

    def _terms(self, setting: Setting) -> Terms:
        (n, d), first = setting.A.shape, setting.first_belief()
        alike = Fitted(*first, True, True, setting.parts)
        if setting.method == "message_passing":
            return Terms(_Yielding(alike, None), first)
        natural, inflation = setting.natural_variances(), _inflation(setting)
        # Near the float's limit, other columns cancel one exactly and no bit can show its size.
        spreads = natural * jnp.where(inflation * jnp.finfo(natural.dtype).eps < 0.03, inflation, 1)
        scaled = Fitted(setting.full(0), first.variance * spreads, False, True, setting.parts)
        # Where the rows suffice, the first fit is free. From below, a variance can stop short and
        # leave the noise to take the blame.
        free = d * natural * inflation if n >= 2 * d else first.variance * natural
        start = Gaussian(first.mean, jnp.maximum(free, first.variance))
        return Terms(_Yielding(alike, scaled), start, typical=first.variance[0])


class _Yielding(Factor):
    """Two accounts of the entries, weighed by their evidence, and a tail for any that fits neither.

    Either the entries are ``alike``, or each is ``scaled`` to how well ``A`` measures it, as the
    coefficients of columns in different units are.
    """

    steady: ClassVar[bool] = True
    alike: Fitted
    scaled: Fitted | None

    def judge(self, cavity: Gaussian) -> tuple[Verdict, Self]:
        accounts = [self.alike.refitted(cavity)]
        if self.scaled is not None:
            accounts.append(self.scaled.replace(mean=accounts[0].mean).refitted(cavity))
        verdicts = [normal_verdict(cavity, a.mean, a.variance) for a in accounts]
        logs = [log_density(verdict) for verdict in verdicts]
        if self.scaled is not None:
            weights = jax.nn.log_softmax(jnp.stack(totals(*logs)).at[1].add(_SCALED_LOG_ODDS))
            logs = [jnp.broadcast_to(weight, logs[0].shape) for weight in weights]
        else:
            logs = [jnp.zeros_like(logs[0])]
        fits = sum(
            jnp.exp(weight) * log_density(v) for weight, v in zip(logs, verdicts, strict=True)
        )
        alike = accounts[0]
        away = jnp.maximum(jnp.square(cavity.mean - alike.mean) - cavity.variance, 0)
        verdicts.append(normal_verdict(cavity, alike.mean, alike.variance + away))
        logs.append(log_density(verdicts[-1]) - fits + math.log(LEVEL / len(away) ** 0.5))
        shares = jax.nn.softmax(jnp.stack(logs), axis=0)
        verdict = mixed(shares, jax.tree.map(lambda *parts: jnp.stack(parts), *verdicts))
        return verdict, type(self)(alike, accounts[1] if self.scaled is not None else None)


def _inflation(setting: Setting) -> Array:
    """How many times the other columns raise the variance of each one's coefficient.

    It is large for a column that they nearly cancel, as an intercept does a year.
    """
    A, (n, d) = dense_if_small(setting.A), setting.A.shape
    if setting.method != "exact" or n <= d or not isinstance(A.A, Dense):
        return setting.full(1)
    matrix, identity = A.to_dense(), jnp.eye(d, dtype=A.dtype)
    scales = reciprocal(norms(matrix, 0))
    balanced = matrix * scales[None]
    gram = dot(balanced.T, balanced) + identity * (scales == 0).astype(A.dtype)[None]
    return jnp.square(solve_triangular(cholesky(gram), identity, lower=True)).sum(0)
