"""What the low-rank solvers do differently when single entries of the matrix are sampled.

Noise flips some of the bits, and a step on the few worst rows then sees only those. And as an
entry says nothing of the rest, a matrix on the sphere can meet noisy signs by being zero there,
and hide its norm in entries that are easy or unseen.
"""

import jax.numpy as jnp

from jorka._solvers.block_skm import block_skm
from jorka._solvers.cimmino import conjugate_cimmino
from jorka._solvers.either import Either
from jorka._solvers.protocol import Solver, SplitSolver, as_solver
from jorka._systems.system import System
from jorka.operators._masked import unmasked
from jorka.operators._real_form import RealForm
from jorka.operators._transforms import Selection


def samples_entries(system: System) -> bool:
    A = system.A
    return isinstance(unmasked(A.inner if isinstance(A, RealForm) else A), Selection)


def with_margin(system: System) -> System:
    """Ditherless entries as ``sign * X >= margin``, with the size of ``X`` left free.

    It has solutions in the same directions, and zero is no longer one.
    """
    if system.ditherless is None or not samples_entries(system):
        return system
    margin = jnp.where(system.ditherless, system.A.shape[1] ** -0.5, 0).astype(system.A.dtype)
    bits = system.bits
    if bits is not None:
        bits = bits._replace(thresholds=bits.thresholds + margin * bits.signs.astype(margin.dtype))
    lower, upper = system.lower + margin, system.upper - margin
    return system.replace(lower=lower, upper=upper, bits=bits, ditherless=None)


def low_rank_step(solver: Solver | None) -> SplitSolver:
    """By default Block SKM; but sampled entries, whose rows are orthogonal, go all at once."""
    if solver is not None:
        return as_solver(solver)
    return Either(as_solver(conjugate_cimmino()), as_solver(block_skm()), samples_entries)
