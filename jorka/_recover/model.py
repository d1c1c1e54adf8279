"""What the user states: a prior, a converter, and how to solve."""

import math
from typing import Any

import jax
import numpy as np
from jax import Array

from jorka import priors
from jorka._inputs import checks
from jorka._inputs.arrays import as_data, as_numpy
from jorka._inputs.link import checked_link
from jorka._jax import PyTree, fits_host, numpy_or_jit, static, xp
from jorka._jax.types import ArrayLike, Link, MatrixLike, Scalar
from jorka._numerics import like, only
from jorka._recover.link import Law
from jorka._systems.system import System, for_kept_rows
from jorka.operators import Operator
from jorka.operators._dense import Dense
from jorka.operators._sparse import Sparse
from jorka.priors._base import own_shape
from jorka.priors._default import Default
from jorka.priors._flat import Flat

METHODS = ("auto", "exact", "message_passing", "matrix_free")


class Model(PyTree):
    prior: priors.Prior
    # A scalar, one for each measurement, or None if it is to be learned.
    noise_std: Any
    tol: Any
    max_steps: Array | int
    shape: tuple[int, ...] = static()
    noise: str = static()
    robust: bool = static()
    unit_norm: bool | None = static()
    offset: bool = static()
    method: str = static()
    # The user's link; and that with the bits, once they have been surveyed.
    link: Link | None = None
    law: Law | None = None
    # In a plain call, A with the digits that the user gave, if float32 would round them.
    stated_matrix: Any = None
    # With two axes, of which either may have length 1.
    A_std: Array | None = None

    @classmethod
    def checked(
        cls,
        system: System,
        *,
        prior: priors.Prior | None,
        sparsity: int | str | None,
        rank: int | str | None,
        shape: Any,
        noise_std: Any,
        robust: bool,
        unit_norm: bool,
        offset: bool,
        noise: str,
        method: str,
        max_steps: int,
        tol: Scalar,
        link: Link | None = None,
        A_std: Array | None = None,
    ) -> "Model":
        if link is not None:
            _check_beside_link(system, noise_std, noise, robust, unit_norm)
            link = checked_link(link, system.lower.dtype)
        if shape is not None:
            shape = checks.sides(shape)
            checks.shape_holds(shape, system.unknowns)
        prior = _chosen_prior(prior, sparsity, rank, shape)
        own = own_shape(prior)
        if own is not None and math.prod(own) != system.unknowns:
            raise ValueError(
                f"prior has shape {own}, with {math.prod(own)} entries, but A has "
                f"{system.unknowns} columns; give the prior the signal's shape."
            )
        if own and shape and own != shape:
            raise ValueError(f"shape is {shape} but the prior's is {own}; give only one of them.")
        shape = own or shape or (system.unknowns,)
        dtype = like(np.complex64 if system._complex_signal else float, system.A.dtype)
        prior = prior._for_signal(jax.ShapeDtypeStruct(shape, dtype))
        if checks.one_of("method", method, METHODS) == "message_passing" and (
            offset or not prior._on_entries
        ):
            raise ValueError(
                "method='message_passing' needs independent columns, which this prior or an "
                "offset rules out; use 'auto'."
            )
        return cls(
            prior,
            _noise_levels(system, noise_std),
            checks.positive("tol", tol),
            checks.step_limit("max_steps", max_steps),
            shape,
            checks.one_of("noise", noise, ("auto", "measurement", "comparator")),
            checks.flag("robust", robust),
            None if unit_norm is None else checks.flag("unit_norm", unit_norm),
            checks.flag("offset", offset),
            method,
            link,
            A_std=None if A_std is None else _matrix_errors(system, A_std, shape),
        )

    def with_digits_of(self, A: MatrixLike, system: System) -> "Model":
        """A flat prior lets ``A`` be whitened, which the host can do before it is rounded."""
        is_real = system._channels == 1 and not system._complex_signal
        is_table = hasattr(A, "__array__") or isinstance(A, list | tuple)
        if not (
            isinstance(self.prior, Flat) and is_real and is_table and fits_host((system, self))
        ):
            return self
        if not isinstance(system.A, Dense) or isinstance(A, jax.Array | Operator):
            return self
        matrix = as_numpy("A", A)[0].reshape(system.A.shape)
        return self if matrix.itemsize < 8 else self.replace(stated_matrix=matrix.astype(float))

    def is_valid(self, system: System) -> Array:
        """Whether whatever was traced, and so could not raise, makes sense."""
        valid = system.valid & self.prior._scale().is_valid & (self.tol > 0)
        if self.noise_std is not None:
            valid &= xp.all((self.noise_std >= 0) & xp.isfinite(self.noise_std))
        return valid if self.A_std is None else valid & xp.all(self.A_std >= 0)

    def direction_only(self, system: System) -> Array | None:
        """None if it is known not to be so."""
        return None if self.unit_norm is False else system.ditherless


def is_affordable(A: Operator) -> bool:
    """Whether the unknowns' full covariance is worth its cost, which is that of ``d`` products."""
    n, d = A.shape
    if isinstance(A, Dense):
        return d <= 2048 and n * d * d <= 2**35
    has_few_entries = isinstance(A, Sparse) and A.values.shape[-1] * d <= 2**27
    return d <= 1024 and (n * d <= 2**22 or has_few_entries)


def _chosen_prior(
    prior: priors.Prior | None, sparsity: int | str | None, rank: int | str | None, shape: Any
) -> priors.Prior:
    options = {"sparsity": sparsity, "rank": rank, "prior": prior}
    if len(given := [name for name, value in options.items() if value is not None]) > 1:
        raise ValueError(f"{given[0]} and {given[1]} cannot both be given; choose one.")
    if sparsity is not None:
        return priors.sparse(sparsity)
    if rank is not None:
        if shape is None:
            raise ValueError("rank needs shape=(rows, columns), or A of shape (n, n1, n2).")
        return priors.low_rank(shape, rank)
    if not isinstance(prior, priors.Prior | None):
        raise TypeError(
            f"prior must come from jorka.priors, with the call, as in priors.flat(); got "
            f"{prior!r}. Wrap a function with priors.denoiser."
        )
    return Default() if prior is None else prior


def _check_beside_link(
    system: System, noise_std: ArrayLike, noise: str, robust: bool, unit_norm: bool
) -> None:
    for name, is_given, remedy in (
        ("noise_std", noise_std is not None, "put the noise in the link, as in links.probit(std)"),
        ("noise", noise != "auto", "under a link each bit draws its own"),
        ("robust", robust, "allow for flipped bits with links.lapsing"),
        ("unit_norm", unit_norm, "a link fixes the scale, so divide the result by its norm"),
    ):
        if is_given:
            raise ValueError(f"link and {name} cannot both be given; {remedy}.")
    if system.bits is None or system._has_cells:
        raise ValueError(
            "link needs every bit, so system must come from one_bit with signs: not tightened, "
            "and not from intervals or levels."
        )


def _matrix_errors(system: System, A_std: ArrayLike, shape: tuple[int, ...]) -> Array:
    """Infinity is allowed: it is the error bar of an estimate that failed."""
    errors, n, d = as_data("A_std", A_std), system.A.shape[0] // system._channels, system.unknowns
    if errors.dtype.kind in "bc":
        raise TypeError(
            f"A_std must be real numbers, got {errors.dtype}. For a complex entry, give the root "
            "mean squared modulus of its error, as Estimate.std does."
        )
    wanted = (n, d) if errors.ndim <= 2 else (n, *shape)
    pairs = zip(errors.shape[::-1], wanted[::-1], strict=False)
    if errors.ndim > len(wanted) or any(size not in (1, full) for size, full in pairs):
        raise ValueError(
            f"A_std must broadcast against A's shape {(n, d)}, got {errors.shape}. For one value a "
            f"row, give it the shape {(n, 1)}."
        )
    errors, is_valid = _as_table(errors, system._kept, wanted)
    checks.require(is_valid, "A_std must be at least 0, and not NaN; give the errors' sizes.")
    return errors


@numpy_or_jit(2)
def _as_table(errors: Array, kept: Array | None, wanted: tuple[int, ...]) -> tuple[Array, Array]:
    errors = errors.reshape((1,) * (len(wanted) - errors.ndim) + errors.shape)
    if errors.ndim > 2:
        errors = xp.broadcast_to(errors, (len(errors), *wanted[1:])).reshape(len(errors), -1)
    errors = only(None if kept is None else kept[: wanted[0], None], errors)
    return errors, (errors >= 0).all()


def _noise_levels(system: System, noise_std: ArrayLike | None) -> Any:
    if noise_std is None:
        return None
    levels = for_kept_rows(system, "noise_std", noise_std)
    levels = checks.numbers_where("noise_std", levels, lambda v: v >= 0, "at least 0")
    if np.shape(levels) not in ((), (rows := system.A.shape[0] // system._channels,)):
        raise ValueError(
            f"noise_std must be a scalar or one level for each of the {rows} measurements, got "
            f"shape {np.shape(levels)}."
        )
    return levels
