"""Ways to choose the next constraint, for :func:`jorka.kaczmarz`.

A rule is a function of the solver's state and a key. ``cyclic``, ``shuffled``, ``uniform`` and
``weighted`` never look at the estimate. The others read every row at each step, so they take far
fewer steps that cost far more. Of a one-bit row's many constraints they choose the most violated.
"""

from typing import ClassVar

import jax
import jax.numpy as jnp
from jax import Array, lax

from jorka._inputs import checks
from jorka._jax.control import run_if
from jorka._jax.display import prints_as_call
from jorka._jax.keys import batch_invariant
from jorka._jax.types import ArrayLike, Scalar
from jorka._numerics.arithmetic import dot, peaks, reciprocal, root, totals
from jorka._solvers.draws import Lottery, Numbering, below, numbering, permuted, random_words
from jorka._solvers.kaczmarz import FunctionRule, RowRule, Rule, as_rule
from jorka._solvers.protocol import State
from jorka._systems.system import System, bit_bounds, shortfall
from jorka.operators._base import refuse_huge

__all__ = ["blind", "cyclic", "farthest", "greedy", "lookahead", "shuffled", "uniform", "weighted"]


@prints_as_call
def cyclic() -> RowRule:
    """Each constraint in turn: Kaczmarz's own rule, and ART's.

    Returns:
        A rule, for :func:`jorka.kaczmarz`.

    >>> import jax, jorka
    >>> system = jorka.equations([[2.0, 0.0], [0.0, 1.0]], [2.0, 3.0])
    >>> solver = jorka.kaczmarz(jorka.rules.cyclic())
    >>> jorka.solve(solver, system, jax.random.key(0)).x
    Array([1., 3.], dtype=float32)
    """
    return _Cyclic()


@prints_as_call
def shuffled() -> RowRule:
    """Each constraint once in every pass, in a new random order.

    Returns:
        A rule, for :func:`jorka.kaczmarz`.

    >>> import jax, jorka
    >>> system = jorka.equations([[2.0, 0.0], [0.0, 1.0]], [2.0, 3.0])
    >>> solver = jorka.kaczmarz(jorka.rules.shuffled())
    >>> jorka.solve(solver, system, jax.random.key(0)).x
    Array([1., 3.], dtype=float32)
    """
    return _Shuffled()


@prints_as_call
def uniform() -> RowRule:
    """Any constraint, with equal chances.

    Returns:
        A rule, for :func:`jorka.kaczmarz`.

    >>> import jax, jorka
    >>> system = jorka.equations([[2.0, 0.0], [0.0, 1.0]], [2.0, 3.0])
    >>> solver = jorka.kaczmarz(jorka.rules.uniform())
    >>> jorka.solve(solver, system, jax.random.key(0)).x
    Array([1., 3.], dtype=float32)
    """
    return _Uniform()


@prints_as_call
def weighted(weights: ArrayLike) -> RowRule:
    """A row with a chance in proportion to its weight, and any of its sequences.

    Args:
        weights: One for each row. Squared row norms give :func:`jorka.rka`. The I and Q parts of a
            complex row share its weight.

    Returns:
        A rule, for :func:`jorka.kaczmarz`.

    >>> import jax, jorka
    >>> system = jorka.equations([[2.0, 0.0], [0.0, 1.0]], [2.0, 3.0])
    >>> solver = jorka.kaczmarz(jorka.rules.weighted([1.0, 3.0]))
    >>> jorka.solve(solver, system, jax.random.key(0)).x
    Array([1., 3.], dtype=float32)
    """
    weights = jnp.asarray(checks.numbers_where("weights", weights, lambda v: v >= 0, "at least 0"))
    checks.require((weights > 0).any(), "weights must not all be zero.")
    return _Weighted(weights)


@prints_as_call
def farthest() -> RowRule:
    """The constraint that is farthest from the estimate: Motzkin's rule, by distance.

    Returns:
        A rule, for :func:`jorka.kaczmarz`.

    >>> import jax, jorka
    >>> system = jorka.equations([[2.0, 0.0], [0.0, 1.0]], [2.0, 3.0])
    >>> solver = jorka.kaczmarz(jorka.rules.farthest())
    >>> jorka.solve(solver, system, jax.random.key(0)).x
    Array([1., 3.], dtype=float32)
    """
    return FunctionRule(as_rule(_farthest))


@prints_as_call
def greedy(theta: Scalar = 0.5) -> RowRule:
    """Bai and Wu's relaxed greedy rule: a random choice among the far rows.

    A row is far if its squared distance is at least ``theta`` times the largest, plus ``1 - theta``
    times ``|r|^2 / |A|_F^2``. The far rows are drawn by their squared residuals ``r``.

    Args:
        theta: From 0 to 1; 1 gives :func:`farthest`.

    Returns:
        A rule, for :func:`jorka.kaczmarz`.

    >>> import jax, jorka
    >>> system = jorka.equations([[2.0, 0.0], [0.0, 1.0]], [2.0, 3.0])
    >>> solver = jorka.kaczmarz(jorka.rules.greedy())
    >>> jorka.solve(solver, system, jax.random.key(0)).x
    Array([1., 3.], dtype=float32)
    """
    return _Greedy(checks.probability("theta", theta))


@prints_as_call
def lookahead() -> RowRule:
    """The two rows, taken one after the other, whose squared moves have the largest sum.

    It keeps and reads an ``n x n`` matrix.

    Returns:
        A rule, for :func:`jorka.kaczmarz`.

    >>> import jax, jorka
    >>> system = jorka.equations([[2.0, 0.0], [0.0, 1.0]], [2.0, 3.0])
    >>> solver = jorka.kaczmarz(jorka.rules.lookahead())
    >>> jorka.solve(solver, system, jax.random.key(0)).x
    Array([1., 3.], dtype=float32)
    """
    return _Lookahead()


@prints_as_call
def blind(rule: RowRule) -> RowRule:
    """Declare that a rule of your own never reads the estimate.

    ``solve`` then makes the choices of many steps together, which is several times faster.

    Args:
        rule: A function of a state and a key. The state has ``system`` and ``count``, and ``None``
            for its ``iterate``.

    Returns:
        A rule, for :func:`jorka.kaczmarz`.

    >>> import jax, jorka
    >>> system = jorka.equations([[2.0, 0.0], [0.0, 1.0]], [2.0, 3.0])
    >>> solver = jorka.kaczmarz(jorka.rules.blind(lambda state, key: 1 - state.count))
    >>> jorka.solve(solver, system, jax.random.key(0)).x
    Array([1., 3.], dtype=float32)
    """
    return _Blind(as_rule(rule))


class _Blind(FunctionRule):
    is_blind: ClassVar[bool] = True


class _Cyclic(Rule):
    is_blind: ClassVar[bool] = True

    def prepared(self, state: State, key: Array) -> State:
        return state.replace(memory=numbering(state.system))

    def __call__(self, state: State, key: Array) -> Array:
        numbered = self._numbered(state)
        return numbered(state.count % numbered.count)

    def _numbered(self, state: State) -> Numbering:
        # A user's own rule may call this one, which is then not prepared.
        return state.memory if isinstance(state.memory, Numbering) else numbering(state.system)


class _Uniform(_Cyclic):
    def __call__(self, state: State, key: Array) -> Array:
        numbered = self._numbered(state)
        return numbered(below(random_words(key, 1)[0], jnp.uint32(numbered.count)))


class _Shuffled(Rule):
    is_blind: ClassVar[bool] = True

    def prepared(self, state: State, key: Array) -> State:
        # Were it a constant, XLA on GPU would try to work out the rows as it compiles, and fail.
        seed = lax.optimization_barrier(jax.random.key_data(batch_invariant(key)))
        return state.replace(memory=(numbering(state.system), seed))

    def __call__(self, state: State, key: Array) -> Array:
        numbered: Numbering = state.memory[0]
        sweep, place = jnp.divmod(state.count, numbered.count)
        return numbered(permuted(place, numbered.count, state.memory[1], sweep))


class _Weighted(Rule):
    is_blind: ClassVar[bool] = True
    weights: Array

    def prepared(self, state: State, key: Array) -> State:
        system, weights = state.system, self.weights
        if weights.shape != (rows := system.A.shape[0] // system._channels,):
            raise ValueError(
                f"weights must be one for each of the {rows} rows, got shape {weights.shape}."
            )
        valid = system.valid & ((weights >= 0) & jnp.isfinite(weights)).all() & (weights > 0).any()
        lottery = Lottery.of_constraints(system, root(jnp.tile(weights, system._channels)))
        return state.replace(system=system.replace(valid=valid), memory=lottery)

    def __call__(self, state: State, key: Array) -> Array:
        sequence, row = state.memory.draw_constraint(state.system, key)
        return sequence * state.system.A.shape[0] + row


def _farthest(state: State, key: Array) -> Array:
    values = state.system.A.matvec(state.iterate)
    return _worst_of(state.system, jnp.abs(_distances(state.system, values)).argmax(), values)


class _Greedy(Rule):
    theta: Scalar

    def prepared(self, state: State, key: Array) -> State:
        valid = state.system.valid & (self.theta >= 0) & (self.theta <= 1)
        return state.replace(system=state.system.replace(valid=valid))

    def __call__(self, state: State, key: Array) -> Array:
        system = state.system
        values = system.A.matvec(state.iterate)
        sizes = jnp.abs(_distances(system, values)), system.row_norms
        squares, norms = (
            jnp.square(size * reciprocal(peak))
            for size, peak in zip(sizes, peaks(*sizes), strict=True)
        )
        residual, total = totals(squares * norms, norms)
        theta = jnp.asarray(self.theta, squares.dtype)
        level = jnp.minimum(theta + (1 - theta) * residual * reciprocal(total), squares.max())
        weights = jnp.where(squares >= level, root(squares * norms), 0)
        return _worst_of(system, Lottery.by_squares(weights, guided=False).draw(key), values)


class _Lookahead(Rule):
    def prepared(self, state: State, key: Array) -> State:
        A, n = state.system.A, state.system.A.shape[0]
        refuse_huge("rules.lookahead()", (n, n), A.dtype, "use rules.farthest()")
        matrix = A.to_dense()
        # How each row's value changes on a unit move along each other row.
        return state.replace(
            memory=dot(matrix * reciprocal(state.system.row_norms)[:, None], matrix.T)
        )

    def __call__(self, state: State, key: Array) -> Array:
        system = state.system
        values = system.A.matvec(state.iterate)
        first = _distances(system, values)

        def best_start() -> Array:
            second = jax.vmap(_distances, (None, 0))(
                system, values[None] + first[:, None] * state.memory
            )
            # Of two equal pairs, the one that starts with the longer move.
            longer = 1 + 4 * float(jnp.finfo(first.dtype).eps)
            return jnp.hypot(longer * first, jnp.abs(second).max(1)).argmax()

        return _worst_of(
            system, run_if(state.count % 2 == 0, best_start, jnp.abs(first).argmax()), values
        )


def _distances(system: System, values: Array) -> Array:
    return shortfall(values, system.lower, system.upper) * reciprocal(system.row_norms)


def _worst_of(system: System, row: Array, values: Array) -> Array:
    """The number of the row's most violated constraint."""
    if system._kept is not None:
        # A row that is left out can win only once nothing is violated.
        row = jnp.where(system._kept[row], row, system._kept.argmax().astype(row.dtype))
    if system.bits is None:
        return row
    sizes = abs(shortfall(values[row], *bit_bounds(*(part[:, row] for part in system.bits))))
    if system._kept is not None:
        sizes = jnp.where(jnp.isfinite(system.bits.thresholds[:, row]), sizes, -1)
    sequence = sizes.argmax().astype(jnp.int32)
    return sequence * system.A.shape[0] + row.astype(jnp.int32)
