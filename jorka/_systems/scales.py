"""The sizes against which a system's rows and bounds are judged."""

import jax
import jax.numpy as jnp
from jax import Array, lax

from jorka._core.control import run_if
from jorka._core.keys import own_key
from jorka._core.numerics import peaks, reciprocal
from jorka._core.selection import kth_smallest
from jorka.operators import Operator

# The rounding error of a computed row, in units of the float's precision.
_ROUNDING = 128


def size_of_bounds(lower: Array, upper: Array) -> Array:
    """The violation at zero, which a loose bound such as ``x <= 1e30`` cannot inflate.

    If zero is feasible, it is the size of the tightest non-zero bound; 0 if there is none.
    """
    slack = jnp.minimum(jnp.where(lower < 0, -lower, jnp.inf), jnp.where(upper > 0, upper, jnp.inf))
    demanded, tightest = peaks(jnp.maximum(lower, -upper), -slack)
    return jnp.where(demanded > 0, demanded, jnp.where(jnp.isfinite(tightest), -tightest, 0))


def without_stray_rows(A: Operator, norms: Array, lower: Array, upper: Array) -> Array:
    """``norms``, with 0 for each row that is only rounding error and has a reading of real size.

    Solvers move by distances, and such a row's bounds lie absurdly far away. A row that was
    scaled down together with its bounds, or whose columns are small in every row, is kept.
    """
    sizes, demand = lax.stop_gradient((norms, jnp.maximum(lower, -upper)))
    rounding = _ROUNDING * float(jnp.finfo(norms.dtype).eps)
    largest, least = peaks(sizes, jnp.where((sizes > 0) & (demand > 0), -sizes, -jnp.inf))
    stray = run_if(
        -least < rounding * largest,
        lambda: _stray_rows(*lax.stop_gradient((A, norms, lower, upper)), rounding),
        jnp.zeros(len(norms), bool),
    )
    return jnp.where(stray, 0, norms)


def _stray_rows(A: Operator, norms: Array, lower: Array, upper: Array, rounding: float) -> Array:
    d = A.shape[1]
    rows, columns = (jax.random.normal(own_key(), (size,), A.dtype) for size in A.shape)
    # The rows above this one are the majority, or enough to fix x.
    rank = jnp.minimum(d + 1, (norms > 0).sum() // 2 + 1)
    tiny = _far_below(norms, rounding, rank)
    balanced = jnp.abs(A.matvec(columns * reciprocal(jnp.abs(A.rmatvec(rows)))))
    # Each column's size comes from one probe, so this test is given more room.
    tiny &= _far_below(balanced, rounding**0.5, rank)
    nearest = jnp.minimum(jnp.abs(lower), jnp.abs(upper)) * reciprocal(norms)
    (reach,) = peaks(jnp.where(tiny | ~jnp.isfinite(nearest), 0, nearest))
    # A true row can see up to sqrt(d) times more of x than the others do.
    return tiny & (reach > 0) & (jnp.maximum(lower, -upper) > (10 + d**0.5) * reach * norms)


def _far_below(sizes: Array, share: float, rank: Array) -> Array:
    """Which sizes are under ``share`` of the ``rank``-th largest."""

    return sizes < share * kth_smallest(sizes, len(sizes) + 1 - rank)
