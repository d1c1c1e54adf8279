"""The last sweep as a function of the data, by the implicit function theorem."""

import jax
import jax.numpy as jnp
from jax import Array, lax

from jorka._jax.implicit import at_fixed_point, with_leaves
from jorka._recovery.couplings.protocol import Coupling
from jorka._recovery.graph import Graph
from jorka._recovery.iteration import Sweep, advance, start


def following(graph: Graph, method: type[Coupling], last: Sweep, most_steps: Array) -> Sweep:
    """``last``, in which what the sweeps settled now moves with ``graph``."""
    last = lax.stop_gradient(last)
    bookkeeping = {"progress": last.progress, "wandering": last.wandering}
    leaves, structure = jax.tree.flatten(_essence(last))
    fresh = jax.tree.leaves(_essence(start(graph, method)))
    settled = _settled_leaves(graph, last)
    held = [
        new if jnp.issubdtype(old.dtype, jnp.inexact) else old
        for old, new in zip(leaves, fresh, strict=True)
    ]

    def assembled(values: dict[int, Array]) -> Sweep:
        return with_leaves(structure, held, values)._replace(**bookkeeping)

    def step(values: dict[int, Array]) -> dict[int, Array]:
        sweep = assembled(values)
        after = advance(graph, sweep._replace(coupling=sweep.coupling.anchored()))
        return {i: jax.tree.leaves(_essence(after))[i] for i in settled}

    return assembled(at_fixed_point(step, {i: leaves[i] for i in settled}, most_steps))


def _essence(sweep: Sweep) -> Sweep:
    return sweep._replace(progress=None, wandering=None)  # type: ignore[arg-type]


def _settled_leaves(graph: Graph, last: Sweep) -> list[int]:
    """Which floats a sweep computes. The others are data, which it passes on untouched."""
    found: list[int] = []

    def compare(before: Sweep) -> None:
        olds, news = (jax.tree.leaves(_essence(s)) for s in (before, advance(graph, before)))
        for i, (old, new) in enumerate(zip(olds, news, strict=True)):
            if old is not new and jnp.issubdtype(old.dtype, jnp.floating):
                found.append(i)

    jax.eval_shape(compare, last)
    return found
