"""From a stated model to the factors and operators that the engine works on."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jorka._numerics.arithmetic import dot, norm
from jorka._recovery.beliefs import Factor, Gaussian, Likelihood, average
from jorka._recovery.factors import Anything, Joined, concatenated
from jorka._recovery.likelihoods.choice import likelihood_of
from jorka._recovery.model import Model
from jorka._recovery.terms import Setting
from jorka._recovery.units import Rows, Units, guesses, units_of
from jorka._systems.system import System
from jorka.operators import Operator
from jorka.operators._dense import Dense
from jorka.operators._product import Product, WithColumn
from jorka.operators._squares import squares_of
from jorka.operators._transforms import Transform


class Factors(NamedTuple):
    """One for each of the graph's operators, the likelihood first; and that on the unknowns."""

    rows: tuple[Any, ...]
    prior: Factor

    @property
    def likelihood(self) -> Likelihood:
        return self.rows[0]

    def with_likelihood(self, likelihood: Likelihood) -> "Factors":
        return self._replace(rows=(likelihood, *self.rows[1:]))


class Graph(NamedTuple):
    """The unknowns are ``c``, with ``x = shift + basis @ c``, and then any offset."""

    units: Units
    operators: tuple[Rows, ...]
    factors: Factors
    start: Gaussian
    typical: Array
    basis: Operator | None
    shift: Array | None
    # How many of the unknowns are c.
    coefficients: int
    # Ditherless signs, of which only the direction is wanted; None if it is known not to be so.
    direction_only: Array | None
    # The stated noise variance for a signal of unit norm, if that is what the user gave.
    relative_noise: Array | None
    tol: Array

    def linear_part(self, unknowns: Array) -> Array:
        c = unknowns[: self.coefficients]
        return c if self.basis is None else self.basis.matvec(c)

    def signal(self, unknowns: Array) -> Array:
        x = self.linear_part(unknowns)
        return x if self.shift is None else x + self.shift

    def signal_variance(self, variance: Array) -> Array:
        """That of ``x``, if the unknowns were independent."""
        variance = variance[: self.coefficients]
        return variance if self.basis is None else squares_of(self.basis).of_rows(variance)


def units_for(system: System, model: Model) -> Units:
    """No result depends on them, so they have no derivative."""
    system, model, noise = *lax.stop_gradient((system, model)), 0.0
    if model.unit_norm is False and model.noise_std is not None:
        levels = jnp.asarray(model.noise_std, system.A.dtype)
        noise = norm(levels) / levels.size**0.5
    return units_of(system, jnp.asarray(model.prior._size(), system.A.dtype), noise)


def graph_of(system: System, model: Model, units: Units, method: str, per_bit: bool) -> Graph:
    A = Rows.of(system.A, 1 / units.row, system.row_norms)
    direction_only = model.direction_only(system)
    flags = (False if flag is None else flag for flag in (system.ditherless, direction_only))
    parts = 1 + system._complex_signal
    terms = model.prior._terms(
        Setting(A, guesses(system, units.measurement), units.signal, parts, method, *flags)
    )
    known = None if terms.shift is None else A.matvec(terms.shift)
    operators = [A if terms.basis is None else _through(A, terms.basis)]
    if method == "factors":
        # The unknowns are the seen entries alone.
        operators = [A.replace(A=Transform(None, "identity", A.shape[:1], A.dtype))]
    factors: list[Any] = [likelihood_of(system, model, units, A, known, method, per_bit)]
    if terms.rows is not None:
        operators.append(terms.rows[0])
        factors.append(terms.rows[1])
    prior, start = terms.factor, terms.start
    if model.offset:
        # A bias on the thresholds is one more unknown, which only the measurements see.
        operators = [_with_column(B, -1.0 if i == 0 else 0.0) for i, B in enumerate(operators)]
        prior = Joined(prior, Anything(), 1)
        start = concatenated(start, Gaussian(jnp.zeros(1, A.dtype), jnp.ones(1, A.dtype)))
    relative_noise = None
    if direction_only is not None and model.noise_std is not None:
        relative_noise = factors[0].variance * jnp.square(units.signal)
    return Graph(
        units,
        tuple(operators),
        Factors(tuple(factors), prior),
        start,
        average(terms.start.variance) if terms.typical is None else terms.typical,
        terms.basis,
        terms.shift,
        len(terms.start.mean),
        direction_only,
        relative_noise,
        jnp.asarray(model.tol, A.dtype),
    )


def _through(A: Rows, basis: Operator) -> Rows:
    if basis.is_unitary:
        return A.replace(A=Product(A.A, basis))
    if isinstance(basis, Dense) and isinstance(A.A, Dense):
        return Rows.of(Dense(dot(A.A.matrix, basis.matrix)), A.gain)
    return Rows.of(Product(A.A, basis), A.gain)


def _with_column(B: Rows, entry: float) -> Rows:
    return Rows(WithColumn(B.A, entry / B.gain), B.gain, B.squares + entry**2)
