"""A matrix of low rank."""

from typing import Any

import numpy as np
from jax import Array

from jorka._factors import Belief, Findings, Gaussian, Setting, Terms
from jorka._inputs import checks
from jorka._jax import as_python, is_traced, prints_as_call, static, xp
from jorka._jax.types import Flag
from jorka._numerics import reciprocal, totals
from jorka.priors._base import OnGrid, Prior, Scale, Signal
from jorka.priors._default import Default
from jorka.priors._shrinker import Shrinker


@prints_as_call
def low_rank(
    shape: tuple[int, int], rank: int | str = "auto", *, biases: bool = False, max_rank: int = 12
) -> Prior:
    """A matrix of the given ``shape`` and low rank, real or complex.

    With real ``operators.entry_sampling`` the fit works on the two factors, and an iteration
    costs in proportion to the entries seen. The prior's ``rank`` attribute, in
    ``posterior(...).prior``, is the rank that was found.

    Args:
        shape: The matrix's rows and columns.
        rank: Its rank, without the biases. ``"auto"`` keeps the factors that the bits support. It
            may be traced, and the status is then ``INVALID_INPUT`` if it exceeds ``max_rank``.
        biases: Add a term for each row and each column, as ratings and votes need.
        max_rank: How many factors ``"auto"`` starts from; the cost grows with its square. If it
            keeps them all, the status is ``MAX_STEPS``.

    Returns:
        A :class:`Prior`.

    >>> import jorka
    >>> rows, columns = [0, 0, 0, 1, 1, 1, 2, 2], [0, 1, 2, 0, 1, 2, 0, 1]
    >>> A = jorka.operators.entry_sampling((3, 3), rows, columns)
    >>> system = jorka.equations(A, [1.0, 2.0, 3.0, 2.0, 4.0, 6.0, 3.0, 6.0])
    >>> prior = jorka.priors.low_rank((3, 3), 1)
    >>> jorka.recover_system(system, prior=prior, noise_std=0.01).x[2].round(1)
    Array([3., 6., 9.], dtype=float32)
    """
    shape, biases = checks.matrix_shape(shape), checks.flag("biases", biases)
    most = checks.count("max_rank", max_rank)
    if isinstance(rank, str):
        checks.one_of("rank", rank, ("auto",))
        return LowRank(None, shape, min(most, *shape), True, biases)
    if is_traced(rank):
        rank = checks.level("rank", rank, most := min(most, *shape))
        return LowRank(xp.nan_to_num(rank, nan=-1).astype(np.int32), shape, most, True, biases)
    return LowRank(None, shape, checks.matrix_rank(rank, shape), False, biases)


class LowRank(OnGrid):
    """The terms here are for any ``A``. Sampled entries have an algorithm of their own."""

    # Its shrinker acts on the cavity alone.
    _on_entries = True
    _no_evidence = "low_rank acts as a denoiser unless A is a real entry_sampling, with no offset"
    # A rank that is learned or traced; negative if that was out of range.
    found: Array | None
    shape: tuple[int, int] = static()
    capacity: int = static()
    is_automatic: bool = static()
    biases: bool = static()

    @property
    def rank(self) -> Any:
        if not self.is_automatic:
            return self.capacity
        return (
            "auto"
            if self.found is None
            else self.found
            if self.found.ndim
            else as_python(self.found)
        )

    @property
    def _chooses(self) -> bool:
        return self.is_automatic and self.found is None

    @property
    def _most(self) -> Array:
        is_learned = self.is_automatic and self.found is not None
        return xp.asarray(self.found if is_learned else self.capacity, np.int32)

    def _for_signal(self, signal: Signal) -> Prior:
        is_full = not (self.is_automatic or self.biases) and self.capacity == min(self.shape)
        return Default() if is_full else self

    def _scale(self) -> Scale:
        return Scale(is_valid=self.found is None or self.found >= 0, has_free_mean=self.biases)

    def _terms(self, setting: Setting) -> Terms:
        allowed = xp.arange(self.capacity, dtype=np.int32) < self._most
        shrinker = Shrinker(allowed, self.shape, setting.parts, self._chooses, self.biases)
        return Terms(shrinker, setting.standard(), pooled=setting.size)

    def _learned(self, factors: Any, unknowns: Belief, setting: Setting) -> Prior | None:
        return self.replace(found=factors[0].rank(unknowns.cavity)) if self.is_automatic else None

    def _is_exhausted(self, learned: Any) -> Flag:
        return self._chooses and self.capacity < min(self.shape) and learned.found >= self.capacity

    def _moments(self, findings: Findings, setting: Setting) -> Gaussian:
        """An entry whose whole row or column nothing measures is as large as the others."""
        mean, variance = findings.signal
        seen = (
            (setting.A.squared().of_columns(setting.A.squares) > 0).reshape(-1, *self.shape).any(0)
        )
        seen = xp.tile((seen.any(0)[None] & seen.any(1)[:, None]).ravel(), setting.parts)
        square, count = totals(xp.where(seen, mean**2, 0), seen.astype(mean.dtype))
        return Gaussian(mean, xp.where(seen, variance, variance + square * reciprocal(count)))
