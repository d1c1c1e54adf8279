"""What solvers ask of a sensing matrix."""

from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import DTypeLike

from jorka._inputs.arrays import as_array
from jorka._jax.control import scan
from jorka._jax.keys import fixed_signs
from jorka._jax.programs import jit_on_any_mesh, methods_on_any_mesh
from jorka._jax.pytree import PyTree
from jorka._jax.types import ArrayLike, Count, Scalar
from jorka._jax.varying import in_shard_map, vary, varying_axes
from jorka._numerics.arithmetic import is_complex, norm, real_dtype

# Half a gigabyte in float32.
DENSE_LIMIT = 2**27
# An estimated norm then has a standard error of at most 18%.
_PROBES = 16
# Exact norms cost a product for each row; past this many entries they are estimated.
_EXACT_NORMS_LIMIT = 2**26
_PRODUCTS = "matvec", "rmatvec", "row_norms", "to_dense", "_squared"


def refuse_huge(what: str, shape: tuple[int, ...], dtype: DTypeLike, alternative: str) -> None:
    """Raise before building a dense array of more than ``DENSE_LIMIT`` entries."""
    entries = float(np.prod(shape, dtype=float))
    if entries > DENSE_LIMIT:
        gigabytes = entries * np.dtype(dtype).itemsize / 1e9
        raise ValueError(
            f"{what} needs a dense {' x '.join(map(str, shape))} array ({gigabytes:,.1f} GB); "
            f"{alternative}."
        )


class Window(NamedTuple):
    """Some of a row's entries. Spare places have the value 0, and any valid column."""

    columns: Array
    values: Array


class Operator(PyTree):
    """A linear map, known by its products. Subclasses are frozen dataclasses and pytrees.

    A subclass defines ``shape``, ``dtype`` and ``matvec``; the rest has defaults. Row-action
    solvers also need exact ``row_norms``, which a subclass declares with ``has_rows = True``.
    """

    # Makes NumPy leave ``array @ operator`` alone rather than build an object array.
    __array_ufunc__: ClassVar[None] = None

    def __init_subclass__(cls) -> None:
        super().__init_subclass__()
        methods_on_any_mesh(cls, *_PRODUCTS)

    @property
    def shape(self) -> tuple[int, int]:
        raise NotImplementedError

    @property
    def dtype(self) -> np.dtype:
        raise NotImplementedError

    @property
    def has_rows(self) -> bool:
        """Whether ``row_norms`` is exact."""
        return False

    @property
    def is_unitary(self) -> bool:
        """Whether this is an orthonormal basis, which leaves the norms of rows as they are."""
        return False

    @property
    def _takes_real(self) -> bool:
        """Whether it is complex but is defined for real signals only, as a real FFT may be."""
        return False

    @property
    def _works_in_numpy(self) -> bool:
        """Whether its products are written with ``xp``."""
        return False

    def matvec(self, x: Array) -> Array:
        """``A @ x``, for ``x`` of the operator's dtype."""
        raise NotImplementedError

    def rmatvec(self, y: Array) -> Array:
        """The adjoint product ``A.conj().T @ y``."""
        zero = jnp.zeros(self.shape[1], self.dtype)
        if in_shard_map():
            # The adjoint of a shared input would sum over the devices.
            axes = varying_axes((y, jax.eval_shape(self.matvec, zero)))
            zero, y = vary((zero, y), axes)
        # Unlike jax.linear_transpose, this allows operations that are linear only as a whole.
        return jax.vjp(self.matvec, zero)[1](y.conj())[0].conj()

    def row(self, index: Array) -> Array:
        """One row as a dense vector."""
        return self.rmatvec(jax.nn.one_hot(index, self.shape[0], dtype=self.dtype)).conj()

    def rows(self, indices: Array) -> Array:
        """Several rows as a dense matrix."""
        return jax.vmap(self.row)(indices)

    def row_norms(self) -> Array:
        """Each row's Euclidean norm; by default an estimate from fixed random probes."""
        return _probed_norms(self)

    def to_dense(self) -> Array:
        """The matrix itself. Refused above 2**27 entries."""
        refuse_huge("to_dense()", self.shape, self.dtype, "use products such as A @ x")
        n, d = self.shape
        if n < d:
            return self.rows(jnp.arange(n))
        return jax.vmap(self.matvec, out_axes=1)(jnp.eye(d, dtype=self.dtype))

    def _squared(self, gain: Scalar) -> "tuple[Operator, Any] | None":
        """The squared entries of ``gain * A`` if they are known, and 1 / each row's count."""
        return None

    @property
    def _widths(self) -> tuple[int, int] | None:
        """If its rows are short: how many entries to read at once, and the most that a row has."""
        return None

    def _row_lengths(self, rows: Array) -> Array:
        raise NotImplementedError

    def _window(self, row: Array, offset: Count, width: int) -> Window:
        """The row's entries from number ``offset`` on."""
        raise NotImplementedError

    def __repr__(self) -> str:
        try:
            return f"{type(self).__name__}(shape={self.shape}, dtype={np.dtype(self.dtype)})"
        except (AttributeError, NotImplementedError, TypeError):
            # A pytree may hold anything in place of its arrays, such as the axes for vmap.
            return super().__repr__()

    def __matmul__(self, x: ArrayLike) -> Array:
        x = as_array("x", x)
        if x.ndim not in (1, 2) or x.shape[0] != self.shape[1]:
            raise ValueError(
                f"x must have {self.shape[1]} rows to be multiplied by an operator of shape "
                f"{self.shape}, got shape {x.shape}; flatten an image or matrix with x.ravel()."
            )
        if is_complex(x.dtype) and not is_complex(self.dtype):
            return jax.lax.complex(self @ x.real, self @ x.imag)
        x = x.astype(self.dtype)
        return self.matvec(x) if x.ndim == 1 else jax.vmap(self.matvec, 1, 1)(x)


methods_on_any_mesh(Operator, "rmatvec", "row_norms", "to_dense", may_use_numpy=False)


def exact_norms_affordable(operator: Operator) -> bool:
    return operator.shape[0] * max(operator.shape) <= _EXACT_NORMS_LIMIT


@jit_on_any_mesh(keep=64)
def norms_row_by_row(operator: Operator) -> Array:
    n = operator.shape[0]
    return jax.lax.map(lambda i: norm(operator.row(i)), jnp.arange(n), batch_size=min(n, 32))


@jit_on_any_mesh(keep=64)
def _probed_norms(A: Operator) -> Array:
    def accumulate(total: Array, draw: Array) -> tuple[Array, None]:
        image = A.matvec(fixed_signs(A.shape[1:], total.dtype, draw).astype(A.dtype))
        return jnp.hypot(total, jnp.abs(image)), None

    start = jnp.zeros(A.shape[0], real_dtype(A.dtype))
    total, _ = scan(accumulate, start, jnp.arange(_PROBES))
    estimates = total / _PROBES**0.5
    # Rows that differ by no more than the probes' scatter share one, far better, estimate.
    common = norm(estimates) / jnp.sqrt(jnp.maximum(jnp.sign(estimates).sum(), 1))
    return jnp.where((estimates > common / 2) & (estimates < common * 2), common, estimates)


class Around(Operator):
    """An operator with the shape and the type of another, whose rows it changes."""

    inner: Operator

    @property
    def shape(self) -> tuple[int, int]:
        return self.inner.shape

    @property
    def dtype(self) -> np.dtype:
        return self.inner.dtype

    @property
    def has_rows(self) -> bool:
        return self.inner.has_rows
