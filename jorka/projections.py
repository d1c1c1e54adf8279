"""Maps onto structured sets, for :func:`jorka.projected`.

Each function here returns the map, which keeps the shape of its argument and is a pytree: its
parameters can be traced, a sparsity or a rank too. Maps on matrices take the matrix itself, or its
entries in C order. For the latter they need ``shape``, unless the matrix is square.
"""

import math
from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np
import optax
from jax import Array, lax

from jorka._inputs import checks
from jorka._inputs.arrays import as_data
from jorka._jax.display import prints_as_call
from jorka._jax.host import is_traced, to_device
from jorka._jax.programs import jit_on_any_mesh
from jorka._jax.pytree import PyTree, bind
from jorka._jax.types import ArrayLike, Scalar
from jorka._numerics.arithmetic import as_inexact, is_complex, unit
from jorka._numerics.selection import leading
from jorka._numerics.spectral import map_eigenvalues, map_singular_values

__all__ = [
    "Projection",
    "bounded_eigenvalues",
    "box",
    "hard_threshold",
    "hessenberg",
    "l1_ball",
    "nuclear_ball",
    "positive_semidefinite",
    "rank",
    "singular_value_threshold",
    "soft_threshold",
    "sphere",
    "symmetric",
    "triangular",
]

Projection = Callable[[Any], Array]
_Shape = tuple[int, int] | None


@prints_as_call
def hard_threshold(sparsity: int) -> Projection:
    """Keep the ``sparsity`` entries of largest size.

    Args:
        sparsity: How many entries to keep.

    Returns:
        The map, as a function of one array.

    >>> import jorka
    >>> jorka.projections.hard_threshold(1)([1.0, -3.0, 2.0])
    Array([ 0., -3.,  0.], dtype=float32)
    """
    level = checks.level("sparsity", sparsity)
    return _on_entries(_keep_largest, checks.Entries(level) if is_traced(level) else level)


@prints_as_call
def soft_threshold(threshold: Scalar) -> Projection:
    """Move every entry towards zero by ``threshold``.

    Args:
        threshold: How far to move them.

    Returns:
        The map, as a function of one array.

    >>> import jorka
    >>> jorka.projections.soft_threshold(1.0)([3.0, -2.0, 0.5])
    Array([ 2., -1.,  0.], dtype=float32)
    """
    return _on_entries(_shrink, checks.non_negative("threshold", threshold))


@prints_as_call
def l1_ball(radius: Scalar = 1.0) -> Projection:
    """The nearest point whose entries' sizes sum to at most ``radius``.

    Args:
        radius: The largest sum.

    Returns:
        The map, as a function of one array.

    >>> import jorka
    >>> jorka.projections.l1_ball(2.0)([3.0, -2.0])
    Array([ 1.5, -0.5], dtype=float32)
    """
    return _on_entries(_into_l1_ball, checks.positive("radius", radius))


@prints_as_call
def box(lower: ArrayLike, upper: ArrayLike) -> Projection:
    """Clip each entry to its bounds.

    Args:
        lower: A scalar, or one for each entry; it may be ``-inf``.
        upper: Likewise; it may be ``inf``.

    Returns:
        The map, as a function of one array.

    >>> import jorka
    >>> jorka.projections.box(0.0, 1.0)([-1.0, 0.5, 2.0])
    Array([0. , 0.5, 1. ], dtype=float32)
    """
    lower, upper = as_data("lower", lower), as_data("upper", upper)
    ordered = (lower <= upper).all()
    if not is_traced(ordered) and not ordered:
        raise ValueError("lower must be at most upper in every entry, and neither may be NaN.")
    return _Box(*to_device((lower.flatten(), upper.flatten())))


class _Box(PyTree):
    lower: Array
    upper: Array

    def __call__(self, x: ArrayLike) -> Array:
        return _on_entries(_into_box, self.lower, self.upper)(x)


@prints_as_call
def sphere(radius: Scalar = 1.0) -> Projection:
    """Scale to norm ``radius``. Zero, which has no direction, goes to equal entries.

    Args:
        radius: The norm of the result.

    Returns:
        The map, as a function of one array.

    >>> import jorka
    >>> jorka.projections.sphere(10.0)([3.0, 4.0]).round()
    Array([6., 8.], dtype=float32)
    """
    return _on_entries(_onto_sphere, checks.positive("radius", radius))


@prints_as_call
def rank(shape: _Shape, rank: int) -> Projection:
    """Keep the ``rank`` largest singular values.

    Args:
        shape: The matrix's rows and columns.
        rank: How many singular values to keep.

    Returns:
        The map, as a function of one array.

    >>> import jorka, numpy as np
    >>> jorka.projections.rank((2, 2), 1)(np.diag([3.0, 2.0])).diagonal().round()
    Array([3., 0.], dtype=float32)
    """
    if shape is not None and not is_traced(rank):
        checks.matrix_rank(rank, checks.matrix_shape(shape))
    most = math.inf if shape is None else min(checks.matrix_shape(shape))
    return _on_matrix(_truncate, shape, checks.level("rank", rank, most))


@prints_as_call
def singular_value_threshold(shape: _Shape, threshold: Scalar) -> Projection:
    """Move every singular value towards zero by ``threshold``.

    Args:
        shape: The matrix's rows and columns.
        threshold: How far to move them.

    Returns:
        The map, as a function of one array.

    >>> import jorka, numpy as np
    >>> shrink = jorka.projections.singular_value_threshold((2, 2), 1.0)
    >>> shrink(np.diag([3.0, 2.0])).diagonal().round()
    Array([2., 1.], dtype=float32)
    """
    return _on_matrix(map_singular_values, shape, soft_threshold(threshold))


@prints_as_call
def nuclear_ball(shape: _Shape, radius: Scalar = 1.0) -> Projection:
    """The nearest matrix whose singular values sum to at most ``radius``.

    Args:
        shape: The matrix's rows and columns.
        radius: The largest sum.

    Returns:
        The map, as a function of one array.

    >>> import jorka, numpy as np
    >>> jorka.projections.nuclear_ball((2, 2), 3.0)(np.diag([3.0, 2.0])).diagonal().round()
    Array([2., 1.], dtype=float32)
    """
    return _on_matrix(map_singular_values, shape, l1_ball(radius))


@prints_as_call
def symmetric(shape: _Shape = None) -> Projection:
    """The nearest symmetric matrix; Hermitian if complex.

    Args:
        shape: The matrix's rows and columns. It is needed only if the matrix comes flattened, and
            is not square.

    Returns:
        The map, as a function of one array.

    >>> import jorka
    >>> jorka.projections.symmetric()([[0.0, 2.0], [0.0, 0.0]])[0]
    Array([0., 1.], dtype=float32)
    """
    return _on_matrix(_hermitian_part, shape)


@prints_as_call
def bounded_eigenvalues(
    shape: _Shape, lower: ArrayLike = -np.inf, upper: ArrayLike = np.inf
) -> Projection:
    """The nearest symmetric matrix with eigenvalues from ``lower`` to ``upper``.

    Args:
        shape: The matrix's rows and columns.
        lower: The least eigenvalue.
        upper: The largest.

    Returns:
        The map, as a function of one array.

    >>> import jorka, numpy as np
    >>> jorka.projections.bounded_eigenvalues((2, 2), upper=1.0)(np.diag([3.0, 0.5])).diagonal()
    Array([1. , 0.5], dtype=float32)
    """
    return _on_matrix(_map_eigenvalues, shape, box(lower, upper))


@prints_as_call
def positive_semidefinite(shape: _Shape = None) -> Projection:
    """The nearest symmetric matrix without negative eigenvalues.

    Args:
        shape: The matrix's rows and columns. It is needed only if the matrix comes flattened, and
            is not square.

    Returns:
        The map, as a function of one array.

    >>> import jorka, numpy as np
    >>> jorka.projections.positive_semidefinite()(np.diag([2.0, -1.0])).diagonal()
    Array([2., 0.], dtype=float32)
    """
    return bounded_eigenvalues(shape, lower=0.0)


@prints_as_call
def triangular(shape: _Shape = None, *, lower: bool = False) -> Projection:
    """Zero the entries below the diagonal.

    Args:
        shape: The matrix's rows and columns. It is needed only if the matrix comes flattened, and
            is not square.
        lower: Zero those above it instead.

    Returns:
        The map, as a function of one array.

    >>> import jorka, numpy as np
    >>> jorka.projections.triangular()(np.ones((3, 3)))[2]
    Array([0., 0., 1.], dtype=float32)
    """
    return _on_matrix(_band, shape, lower=bool(lower), extra=0)


@prints_as_call
def hessenberg(shape: _Shape = None, *, lower: bool = False) -> Projection:
    """Like :func:`triangular`, but keep one more diagonal.

    Args:
        shape: The matrix's rows and columns. It is needed only if the matrix comes flattened, and
            is not square.
        lower: Keep the lower part, and not the upper.

    Returns:
        The map, as a function of one array.

    >>> import jorka, numpy as np
    >>> jorka.projections.hessenberg()(np.ones((3, 3)))[2]
    Array([0., 1., 1.], dtype=float32)
    """
    return _on_matrix(_band, shape, lower=bool(lower), extra=1)


def _on_entries(function: Callable[..., Array], *arrays: Any, **options: Any) -> Projection:
    return bind(_apply_to_entries, bind(function, *arrays, **options))


def _apply_to_entries(function: Projection, x: ArrayLike) -> Array:
    x = as_data("x", x)
    return _apply(function, x, (x.size,))


@jit_on_any_mesh(2, keep=64)
def _apply(function: Projection, x: Array, shape: tuple[int, ...]) -> Array:
    return function(as_inexact(x).reshape(shape)).reshape(x.shape)


def _on_matrix(
    function: Callable[..., Array], shape: _Shape, *arrays: Any, **options: Any
) -> Projection:
    shape = None if shape is None else checks.matrix_shape(shape)
    return bind(_apply_to_matrix, bind(function, *arrays, **options), shape=shape)


def _apply_to_matrix(function: Projection, x: ArrayLike, shape: tuple[int, ...] | None) -> Array:
    x = as_data("x", x)
    shape = shape or (x.shape if x.ndim == 2 else (math.isqrt(x.size),) * 2)
    checks.shape_holds(shape, x.size)
    return _apply(function, x, shape)


def _keep_largest(sparsity: Any, x: Array) -> Array:
    is_fixed = isinstance(sparsity, int)
    _, kept = lax.top_k(jnp.abs(x), checks.sparsity_level(sparsity, len(x)) if is_fixed else len(x))
    return (
        jnp.zeros_like(x).at[kept].set(x[kept] if is_fixed else leading(sparsity.number, x[kept]))
    )


def _with_sizes(x: Array, sizes: Array) -> Array:
    return jnp.sign(x) * sizes.astype(x.dtype)


def _shrink(threshold: Array, x: Array) -> Array:
    return _with_sizes(x, jnp.maximum(jnp.abs(x) - jnp.asarray(threshold, x.real.dtype), 0))


def _into_l1_ball(radius: Array, x: Array) -> Array:
    # optax's version fails on float32 under x64.
    sizes = jnp.sort(jnp.abs(x), descending=True)
    counts = jnp.arange(1, len(x) + 1, dtype=sizes.dtype)
    levels = (jnp.cumsum(sizes) - jnp.asarray(radius, sizes.dtype)) / counts
    return jnp.where(levels[-1] > 0, _shrink(levels[levels.argmax()], x), x)


def _into_box(lower: Array, upper: Array, x: Array) -> Array:
    if is_complex(x.dtype) or not {lower.size, upper.size} <= {1, x.size}:
        raise ValueError(f"lower and upper must be scalars or bound each of {x.size} real entries.")
    return optax.projections.projection_box(x, lower.astype(x.dtype), upper.astype(x.dtype))


def _onto_sphere(radius: Array, x: Array) -> Array:
    # optax's version squares the entries and turns zero into NaN.
    return jnp.asarray(radius, x.dtype) * unit(jnp.where((x == 0).all(), 1, x))


def _truncate(rank: Any, X: Array) -> Array:
    if isinstance(rank, int):
        checks.matrix_rank(rank, X.shape)
    return map_singular_values(bind(leading, rank), X)


def _hermitian_part(X: Array) -> Array:
    if X.shape[0] != X.shape[1]:
        raise ValueError(f"shape must be square for a symmetric matrix, got {X.shape}.")
    return (X + X.conj().T) / 2


def _map_eigenvalues(function: Projection, X: Array) -> Array:
    return map_eigenvalues(function, _hermitian_part(X))


def _band(X: Array, lower: bool, extra: int) -> Array:
    return jnp.tril(X, extra) if lower else jnp.triu(X, -extra)
