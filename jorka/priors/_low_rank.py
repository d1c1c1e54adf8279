"""A matrix of low rank."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from jorka._inputs import checks
from jorka._jax.display import prints_as_call
from jorka._jax.host import as_python
from jorka._jax.pytree import static
from jorka._recovery.beliefs import Gaussian
from jorka._recovery.couplings.factorised import Factorised, SeenEntries
from jorka._recovery.terms import Lesson, Setting, Terms
from jorka.operators._pattern import Pattern
from jorka.operators._transforms import Selection
from jorka.priors._base import Prior
from jorka.priors._default import Default
from jorka.priors._shrinker import Shrinker

# A fit of known rank starts with this many more factors, which lead it past local optima.
_SPARE = 4


@prints_as_call
def low_rank(
    shape: tuple[int, int], rank: int | str = "auto", *, biases: bool = False, max_rank: int = 12
) -> Prior:
    """A matrix of the given ``shape`` and low rank, real or complex.

    With real ``operators.entry_sampling`` the fit works on the two factors, and a sweep costs in
    proportion to the entries seen. The prior's ``rank`` attribute, in ``posterior(...).prior``,
    is the rank that was found.

    Args:
        shape: The matrix's rows and columns.
        rank: Its rank, without the biases. ``"auto"`` keeps the factors that the bits support.
        biases: Add a term for each row and each column, as ratings and votes need.
        max_rank: How many factors ``"auto"`` starts from; a sweep's cost grows with its square.
            If it keeps them all, the status is ``MAX_STEPS``.

    >>> import jorka
    >>> rows, columns = [0, 0, 0, 1, 1, 1, 2, 2], [0, 1, 2, 0, 1, 2, 0, 1]
    >>> A = jorka.operators.entry_sampling((3, 3), rows, columns)
    >>> system = jorka.equations(A, [1.0, 2.0, 3.0, 2.0, 4.0, 6.0, 3.0, 6.0])
    >>> jorka.recover_system(system, prior=low_rank((3, 3), 1), noise_std=0.01).x[2].round(1)
    Array([3., 6., 9.], dtype=float32)
    """
    shape, biases = checks.matrix_shape(shape), checks.flag("biases", biases)
    most = checks.count("max_rank", max_rank)
    if isinstance(rank, str):
        checks.one_of("rank", rank, ("auto",))
        return LowRank(None, shape, min(most, *shape), True, biases)
    return LowRank(None, shape, checks.matrix_rank(rank, shape), False, biases)


class LowRank(Prior):
    # A learned rank, which may be traced.
    found: Array | None
    shape: tuple[int, int] = static()
    capacity: int = static()
    is_automatic: bool = static()
    biases: bool = static()

    @property
    def rank(self) -> Any:
        if self.found is None:
            return "auto" if self.is_automatic else self.capacity
        return self.found if self.found.ndim else as_python(self.found)

    @property
    def _shape(self) -> tuple[int, ...]:
        return self.shape

    @property
    def _chooses(self) -> bool:
        return self.is_automatic and self.found is None

    def _without_evidence(self, method: str) -> str | None:
        if method == "factors":
            return None
        return "low_rank acts as a denoiser unless A is a real entry_sampling, with no offset"

    def _for_signal(self, shape: tuple[int, ...], complex_signal: bool, dtype: np.dtype) -> Any:
        is_full = not (self.is_automatic or self.biases) and self.capacity == min(self.shape)
        return Default() if is_full else self

    def _terms(self, setting: Setting) -> Terms:
        most = jnp.asarray(self.capacity if self.found is None else self.found, jnp.int32)
        if setting.method != "factors":
            allowed = jnp.arange(self.capacity, dtype=jnp.int32) < most
            shrinker = Shrinker.of(setting, allowed, self.shape, self._chooses, self.biases)
            return Terms(shrinker, setting.standard())
        assert isinstance(setting.A.A, Selection)
        size = min(self.capacity + (0 if self.is_automatic else _SPARE), *self.shape)
        allowed = jnp.arange(size, dtype=jnp.int32) < most + _SPARE
        entries = SeenEntries(
            Pattern.of(setting.A.A.indices, self.shape), allowed, most, self._chooses, self.biases
        )
        ones = jnp.ones(setting.A.shape[0], setting.A.dtype)
        return Terms(entries, Gaussian(0 * ones, ones))

    def _had_room(self, lesson: Lesson) -> Any:
        is_limited = self._chooses and self.capacity < min(self.shape)
        return self._learned(lesson)["found"] < self.capacity if is_limited else True

    def _learned(self, lesson: Lesson) -> dict[str, Any]:
        if not self.is_automatic:
            return {}
        if isinstance(lesson.coupling, Factorised):
            return {"found": lesson.coupling.rank()}
        return {"found": lesson.factor.rank(lesson.cavity)}
