"""What the low-rank solvers do differently when single entries of the matrix are sampled.

A Gaussian row sees all of a matrix, and an entry sees almost none. On the sphere, a matrix can
then hide its whole norm in a few easy or unseen entries, and meet every noisy sign elsewhere by
being zero. And a step on the few worst rows only ever sees the bits that noise has flipped.
"""

from typing import Any

import jax.numpy as jnp
from jax import Array

from jorka._solvers.block_skm import block_skm
from jorka._solvers.cimmino import conjugate_cimmino
from jorka._solvers.protocol import Solver, SplitSolver, State
from jorka._systems.system import System
from jorka.operators._real_form import RealForm
from jorka.operators._transforms import Selection


def samples_entries(system: System) -> bool:
    A = system.A
    return isinstance(A.inner if isinstance(A, RealForm) else A, Selection)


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


class BlocksOrAllEntries(SplitSolver):
    """Block SKM; but for sampled entries, whose rows are orthogonal, a step on all of them."""

    def _for(self, system: System) -> Solver:
        return conjugate_cimmino() if samples_entries(system) else block_skm()

    def init(self, system: System, key: Array, x0: Any = None) -> State:
        return self._for(system).init(system, key, x0)

    def _draw(self, state: State, key: Array, count: Array) -> Any:
        return self._for(state.system)._draw(state, key, count)

    def _update(self, state: State, draw: Any) -> tuple[State, Any]:
        return self._for(state.system)._update(state, draw)

    def _settle(self, state: State, steps: int) -> State:
        return self._for(state.system)._settle(state, steps)

    def _move(self, state: State, x: Array) -> State:
        return self._for(state.system)._move(state, x)

    def _rows_per_step(self, system: System) -> int:
        return self._for(system)._rows_per_step(system)
