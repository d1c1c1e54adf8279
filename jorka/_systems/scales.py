"""The sizes against which a system's rows and bounds are judged."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jorka._jax.control import run_if
from jorka._jax.host import constant, xp
from jorka._jax.keys import fixed_noise
from jorka._jax.programs import jit_on_any_mesh, numpy_or_jit
from jorka._numerics.arithmetic import peaks, reciprocal, totals
from jorka._numerics.selection import kth_smallest
from jorka.operators import Operator

# The rounding error of a computed row, in units of the float's precision.
_ROUNDING = 128


def size_of_bounds(lower: Array, upper: Array) -> Array:
    """The violation at zero, which a loose bound such as ``x <= 1e30`` cannot inflate.

    If zero is feasible, it is the size of the tightest non-zero bound; 0 if there is none.
    """
    slack = xp.minimum(xp.where(lower < 0, -lower, np.inf), xp.where(upper > 0, upper, np.inf))
    demanded, tightest = peaks(xp.maximum(lower, -upper), -slack)
    return xp.where(demanded > 0, demanded, xp.where(xp.isfinite(tightest), -tightest, 0))


@numpy_or_jit(keep=64)
def without_stray_rows(A: Operator, norms: Array, lower: Array, upper: Array) -> Array:
    """``norms``, with 0 for each row that is only rounding error and has a reading of real size.

    Solvers move by distances, and such a row's bounds lie absurdly far away. A row that was
    scaled down together with its bounds, or whose columns are small in every row, is kept.
    """
    sizes, demand = constant((norms, xp.maximum(lower, -upper)))
    rounding = _ROUNDING * float(np.finfo(norms.dtype).eps)
    largest, least = peaks(sizes, xp.where((sizes > 0) & (demand > 0), -sizes, -np.inf))
    stray = run_if(
        -least < rounding * largest,
        lambda: _stray_rows(*constant((A, norms, lower, upper)), rounding),
        xp.zeros(len(norms), bool),
    )
    return xp.where(stray, 0, norms)


@jit_on_any_mesh(4, keep=16)
def _stray_rows(A: Operator, norms: Array, lower: Array, upper: Array, rounding: float) -> Array:
    d = A.shape[1]
    rows, columns = (fixed_noise((size,), A.dtype, draw) for draw, size in enumerate(A.shape))
    balanced = jnp.abs(A.matvec(columns * reciprocal(jnp.abs(A.rmatvec(rows)))))
    # The rows above this one are the majority, or enough to fix x.
    rank = jnp.minimum(d + 1, totals((norms > 0).astype(norms.dtype))[0] // 2 + 1)
    typical = jax.vmap(kth_smallest, (0, None))(jnp.stack([norms, balanced]), len(norms) + 1 - rank)
    # Each column's size comes from one probe, so the second test is given more room.
    tiny = (norms < rounding * typical[0]) & (balanced < rounding**0.5 * typical[1])
    nearest = jnp.minimum(jnp.abs(lower), jnp.abs(upper)) * reciprocal(norms)
    (reach,) = peaks(jnp.where(tiny | ~jnp.isfinite(nearest), 0, nearest))
    # A true row can see up to sqrt(d) times more of x than the others do.
    return tiny & (reach > 0) & (jnp.maximum(lower, -upper) > (10 + d**0.5) * reach * norms)
