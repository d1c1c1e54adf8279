"""Taking a checkpoint's trials, and testing that the function still gives them."""

import warnings
from typing import Any

import jax
import numpy as np

from jorka._sweep.batches import Limits
from jorka._sweep.checkpoint import Checkpoint
from jorka._sweep.grid import Group
from jorka._sweep.schedule import finished_batches

Batch = tuple[np.ndarray, Any]
# Arithmetic in another batch, or on another device, may move a result by these shares of its size
# and of its scatter between trials.
_OF_SIZE, _OF_SCATTER = 1e-3, 0.1


def restored(
    saved: Checkpoint, groups: list[Group], common: Any, trials: int, limits: Limits
) -> list[Batch]:
    """Before anything runs, so that a refusal, or a path that cannot be written, costs nothing."""
    found: list[tuple[Group, Batch]] = []
    for group in groups:
        if saved.has_any(points := group.positions // trials):
            like = jax.eval_shape(group.trial, common, group.take(0).jobs)
            found += [(group, batch) for batch in saved.restored(points, trials, like)]
    if not saved.path.exists():
        saved.write()
    if any(_differs(*pair, common, trials, limits) for pair in _to_repeat(found)):
        warnings.warn(
            f"checkpoint {saved.path} holds a trial that now gives another result. If function, "
            "anything that it reads, or jax_enable_x64 has changed, give a new path; the saved "
            "trials are used as they are.",
            stacklevel=3,
        )
    return [batch for _, batch in found]


def _to_repeat(found: list[tuple[Group, Batch]]) -> list[tuple[Group, Batch]]:
    """One group; and one for each object of the grid, as a text may miss some of what it holds."""
    chosen, met = list[tuple[Group, Batch]](), set[int]()
    for group, batch in reversed(found):
        objects = {id(v) for v in group.fixed.values() if not (v is None or np.isscalar(v))}
        if len(batch[0]) and (not chosen or objects - met):
            chosen.append((group, batch))
            met |= objects
    return chosen


def _differs(group: Group, batch: Batch, common: Any, trials: int, limits: Limits) -> bool:
    positions, outputs = batch
    one = group.take(group.positions == positions[-1])
    ((_, again),) = finished_batches([one], common, limits._replace(batch_size=None), [])
    at_point = positions // trials == positions[-1] // trials

    def differs(saved: np.ndarray, new: np.ndarray) -> bool:
        saved, new = (np.nan_to_num(p.astype(complex), posinf=0, neginf=0) for p in (saved, new))
        own, scatter = saved[-1].ravel(), saved.std(0).ravel()
        allowed = _OF_SIZE * np.linalg.norm(own) + _OF_SCATTER * np.linalg.norm(scatter)
        return bool(np.linalg.norm(new.ravel() - own) > allowed)

    saved = (part[at_point] for part in jax.tree.leaves(outputs))
    return any(map(differs, saved, jax.tree.leaves(again)))
