"""What a prior is told of the problem, and what it hands to the inference."""

from typing import Any, NamedTuple, Self

from jax import Array

from jorka._factors.protocol import LEAST_RATIO, Belief, Factor, Gaussian, Tie
from jorka._factors.rows import Rows
from jorka._jax import PyTree, static, xp
from jorka._numerics import is_complex, join_parts, reciprocal, root
from jorka.operators import Operator

# Stands in for infinity, so that differences of bounds stay numbers.
_OPEN = 1e8


class Setting(PyTree):
    """The inference sees ``x / unit - origin``, which is of order 1.

    It holds real parts and then, if ``parts`` is 2, imaginary ones. ``origin`` is real.
    """

    A: Rows
    unit: Array
    origin: Array
    # Whether every threshold is zero, and whether only a direction is sought.
    ditherless: Array | bool
    direction_only: Array | bool
    parts: int = static()
    method: str = static()

    @property
    def size(self) -> int:
        return self.A.shape[1]

    @property
    def unknowns(self) -> int:
        return self.size // self.parts

    @property
    def origins(self) -> Array:
        return xp.where(xp.arange(self.size) < self.unknowns, self.origin, 0)

    def without_rows(self) -> Self:
        """For changes of unit alone."""
        return self.replace(A=None)

    def number(self, value: Any) -> Array:
        return xp.asarray(value, self.unit.dtype)

    def full(self, value: Array | float) -> Array:
        return xp.broadcast_to(self.number(value), (self.size,))

    def standard(self) -> Gaussian:
        return Gaussian(self.full(0), self.full(1))

    def natural_variances(self) -> Array:
        """The variance at which each entry adds an even share to measurements of order 1."""
        columns = self.A.squared().of_columns(xp.ones(self.A.shape[0], self.A.dtype))
        even = self.A.count / self.size * reciprocal(columns)
        return xp.where(columns > 0, xp.minimum(even, 1e20), 1)

    def entries(self, values: Array, *, for_each_part: bool = False) -> Array:
        """A scalar, or a value for each entry, in the inference's terms.

        A real one is the real part, or ``for_each_part`` holds for the imaginary part too.
        """
        values = xp.broadcast_to(values.ravel(), (self.unknowns,))
        if for_each_part and self.parts == 2 and not is_complex(values.dtype):
            return self.number(xp.tile(values, 2)) / self.unit - self.origins
        return self.from_user(values)

    def from_user(self, values: Array) -> Array:
        """The inverse of :meth:`for_user`."""
        real, *imaginary = (
            self.number(part) / self.unit for part in (values.real, values.imag)[: self.parts]
        )
        return xp.concatenate([real.ravel() - self.origin, *(part.ravel() for part in imaginary)])

    def variance_of(self, std: Array) -> Array:
        """Each part's variance, for a root mean squared modulus in the user's units."""
        return xp.square(self.number(std) / self.unit) / self.parts

    def std_of(self, variance: Array) -> Array:
        """The inverse of :meth:`variance_of`."""
        return root(self.parts * variance) * self.unit

    def for_user(self, values: Array) -> Array:
        """Any number of entries, with their parts joined and in the user's units."""
        values = join_parts(values * self.unit) if self.parts == 2 else values * self.unit
        return values + (self.origin * self.unit).astype(values.dtype)


class Smoothing(NamedTuple):
    """What keeps the iteration stable if a prior passes smooth signals whole."""

    # The most that its site's precision may be for the means, over the cavity's precision.
    stiffest: Array
    # The share of a move in the entries' mean that is left to the measurements.
    mean_share: Array


class Terms(PyTree):
    """A prior as factors on unknowns ``c``, with ``x = shift + basis @ c``."""

    factor: Factor
    start: Gaussian
    # The variance to expect of an entry at first, which the start may exceed.
    typical: Any = 1.0
    basis: Operator | None = None
    shift: Array | None = None
    # A further factor, on the product of this operator with c.
    rows: tuple[Rows, Tie] | None = None
    smoothing: Smoothing | None = None
    # To the other entries, each keeps at least this share of its cavity's variance.
    least_ratio: float = static(default=LEAST_RATIO)
    # Whether it is normal or nearly so: its site then hardly depends on the cavity.
    steady: bool = static(default=False)
    # How many of the unknowns, from the first, need one cavity variance for all.
    pooled: int = static(default=0)
    # Whether it can pass white noise off as signal.
    mimics_noise: bool = static(default=False)


class Findings(NamedTuple):
    """A finished fit, as far as it concerns the prior's own unknowns."""

    signal: Gaussian
    measurements: Belief
    unknowns: Belief
    # Whether the linear step kept the full covariance.
    is_exact: Array


def clipped(bounds: Array) -> Array:
    return xp.clip(bounds, -_OPEN, _OPEN)


def is_missing(thresholds: Array) -> Array:
    """Which of the ``clipped`` thresholds were infinite."""
    return abs(thresholds) > _OPEN / 2
