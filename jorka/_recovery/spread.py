"""How the signal and the offset, as one vector, scatter about their posterior mean."""

import jax
import jax.numpy as jnp
from jax import Array, lax

from jorka._numerics.arithmetic import dot, root, totals
from jorka._recovery.beliefs import Gaussian
from jorka._recovery.couplings.exact import Exact
from jorka._recovery.couplings.linear import (
    Product,
    conjugate_gradients,
    log_determinant,
    precision_product,
)
from jorka._recovery.factors import Anything
from jorka._recovery.graph import Graph
from jorka._recovery.sides import Side, entry_variances
from jorka._recovery.summary import Precisions
from jorka.operators._squares import squares_of

# A draw is solved for until its residual is this share of what it was, or for so many steps.
_TOLERANCE, _MOST_STEPS = 1e-4, 2000


class NormalSpread:
    """The normal distribution that the sites make."""

    def __init__(self, graph: Graph, precisions: Precisions, is_dense: bool) -> None:
        self.graph, self.precisions = graph, precisions
        self.root = self._covariance_root() if is_dense else None

    def joint_root(self) -> Array:
        assert self.root is not None
        columns = jnp.hstack([self.root, jnp.diag(root(self.precisions.extra))])
        return jax.vmap(self._signal, 1, 1)(columns)

    def covariance(self) -> Array:
        columns = self.joint_root()
        return dot(columns, columns.T)

    def draw(self, key: Array) -> Array:
        *keys, for_own, for_extra = jax.random.split(key, len(self.precisions.rows) + 2)
        extra = _scatter(for_extra, self.precisions.extra)
        if self.root is not None:
            normal = jax.random.normal(for_own, extra.shape, extra.dtype)
            return self._signal(dot(self.root, normal) + extra)
        # The mean that sites would give whose centres were drawn from themselves.
        blocks = zip(self.graph.operators, keys, self.precisions.rows, strict=True)
        pulls = (B.rmatvec(_scatter(key, precision)) for B, key, precision in blocks)
        scale = self._scale()
        force = scale * sum(pulls, _scatter(for_own, self.precisions.unknowns))
        allowed = _TOLERANCE**2 * totals(force**2)[0]
        solution, _ = conjugate_gradients(
            self._product(scale), force, force, lambda _: allowed, _MOST_STEPS
        )
        return self._signal(scale * solution + extra)

    def log_volume(self) -> Array:
        """Half the log determinant of the unknowns' covariance."""
        if self.root is not None:
            return jnp.log(jnp.abs(jnp.diag(self.root))).sum()
        scale = self._scale()
        return totals(jnp.log(scale))[0] - log_determinant(self._product(scale), scale) / 2

    def _signal(self, unknowns: Array) -> Array:
        offset = unknowns[self.graph.coefficients :].sum()
        return jnp.append(self.graph.linear_part(unknowns), offset)

    def _covariance_root(self) -> Array:
        rows, unknowns, _ = self.precisions
        blanks = tuple(Gaussian(0 * part, 0 * part) for part in rows)
        exact = Exact.start(
            self.graph.operators, Anything(), Gaussian(0 * unknowns, 1 / unknowns), blanks
        )
        sites = tuple(s._replace(precision=part) for s, part in zip(exact.rows, rows, strict=True))
        # The second factorisation is of a matrix that the first has whitened.
        rough = lax.stop_gradient(exact.replace(rows=sites).solve()[1].root)
        return exact.replace(rows=sites, root=rough).anchored().solve()[1].root

    def _scale(self) -> Array:
        pairs = zip(self.graph.operators, self.precisions.rows, strict=True)
        terms = (squares_of(B.A, B.gain, B.squares).of_columns(part) for B, part in pairs)
        return lax.rsqrt(sum(terms, self.precisions.unknowns))

    def _product(self, scale: Array) -> Product:
        rows, unknowns, _ = self.precisions
        return precision_product(self.graph.operators, rows, unknowns, scale)


class FactorSpread:
    """That of a product of two sides."""

    def __init__(self, left: Side, right: Side) -> None:
        self.left, self.right = left, right

    def covariance(self) -> Array:
        left, right = self.left, self.right
        (height, width), dtype = (len(left.mean), len(right.mean)), left.mean.dtype
        in_row, in_column = (
            dot(dot(other.mean, side.covariance), other.mean.T)
            for side, other in ((left, right), (right, left))
        )
        both = dot(left.covariance.reshape(height, -1), right.covariance.reshape(width, -1).T)
        same_row, same_column = jnp.eye(height, dtype=dtype), jnp.eye(width, dtype=dtype)
        whole = same_row[:, None, :, None] * in_row[:, :, None, :]
        whole += same_column[None, :, None, :] * in_column.swapaxes(0, 1)[..., None]
        return jnp.pad(whole.reshape(both.size, -1) + jnp.diag(both.ravel()), (0, 1))

    def variances(self) -> Array:
        return entry_variances(self.left, self.right).ravel()

    def draw(self, key: Array) -> Array:
        left, right = map(Side.deviations, (self.left, self.right), jax.random.split(key))
        change = dot(left, (self.right.mean + right).T) + dot(self.left.mean, right.T)
        return jnp.pad(change.ravel(), (0, 1))

    def log_volume(self) -> float:
        """The sides' own is in the local evidence."""
        return 0.0


def _scatter(key: Array, variance: Array) -> Array:
    return root(variance) * jax.random.normal(key, variance.shape, variance.dtype)
