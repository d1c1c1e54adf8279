"""``sweep``: a function of a key and parameters, over a grid and many trials."""

import contextlib
import math
import os
import warnings
from collections.abc import Callable, Iterable, Mapping
from typing import Any

import jax
import numpy as np
from jax import Array
from jax.sharding import Mesh

from jorka._inputs import checks
from jorka._inputs.arrays import as_leaves
from jorka._jax.keys import batch_invariant
from jorka._sweep.batches import Limits
from jorka._sweep.checkpoint import Checkpoint
from jorka._sweep.grid import groups_of, read_grid
from jorka._sweep.result import SweepResult, assemble
from jorka._sweep.resume import restored
from jorka._sweep.schedule import finished_batches
from jorka.operators import as_operator

# Its place in the grid, its number and its parameters, with NumPy's working copies.
_BYTES_A_TRIAL = 64


def sweep(
    function: Callable[..., Any],
    key: Array,
    grid: Mapping[str, Iterable[Any]] | None = None,
    *,
    trials: int = 1,
    static: Iterable[str] = (),
    traced: Iterable[str] = (),
    shared: Mapping[str, Any] | None = None,
    batch_size: int | None = None,
    memory: int | None = None,
    mesh: Mesh | None = None,
    progress: bool = True,
    checkpoint: str | os.PathLike[str] | None = None,
) -> SweepResult:
    """Run ``function(key, **parameters)`` for every point of ``grid`` and every trial.

    Trial ``t`` gets ``jax.random.fold_in(key, t)`` at every point, so comparisons are paired and
    no draw depends on the grid, the batch size or the devices. A key of another generator is
    first made a Threefry key, the only kind for which that holds. An interrupt, or a failure after
    some batches, ends the sweep with a warning and returns what had finished.

    ``function`` is traced at every call, but compiled only if it does something new. The last 32
    programs are kept, and serve for other keys, trials, data and most other numbers.

    Args:
        function: A JAX function that returns an array or any pytree of arrays.
        key: A PRNG key.
        grid: The values of each parameter. Lists that hold a float and only numbers are vmapped.
            Integers and all else may set shapes, so each value is traced on its own.
        trials: The trials at each point.
        static: Names of float parameters that should not be traced.
        traced: Names of integer parameters to vmap, so that one program serves all their values.
            They cannot set a shape: pad to the largest size, and leave the rest out by ``where=``.
        shared: Arrays for every call, such as a fixed ``A``; a SciPy sparse matrix arrives as an
            operator. A checkpoint checks these, and not those that ``function`` closes over.
        batch_size: The most trials to vmap at once. By default it is up to 256 a device, within
            ``memory``; on CPU, as many as fit the cache, with a batch running on each core.
        memory: The bytes that batches may use on each device: by default a quarter of an
            accelerator's memory, or 512 MiB on CPU.
        mesh: Devices to spread each batch over, on one host or several.
        progress: Show a progress bar.
        checkpoint: A file in which finished batches are saved, and from which the same call
            resumes. ``trials``, ``traced``, ``batch_size`` and ``mesh`` may change. Another key,
            grid, shared data or shape of the results is refused. A saved trial is run again, and
            there is a warning if it differs.
            Points with a value that it cannot identify get a warning, and are never saved.

    Returns:
        A :class:`SweepResult`. Each output has leading axes ``(*grid, trials)``.

    >>> import jax, jorka
    >>> def trial(key, d, gain):
    ...     return gain * jax.random.normal(key, (d,)).var()
    >>> grid = {"d": [10, 100], "gain": [1.0, 2.0, 3.0]}
    >>> jorka.sweep(trial, jax.random.key(0), grid, trials=5, progress=False).values.shape
    (2, 3, 5)
    """
    if not callable(function):
        raise TypeError(f"function must take a key and the parameters, got {function!r}.")
    if mesh is not None and not isinstance(mesh, Mesh):
        raise TypeError("mesh must be a jax.sharding.Mesh, as from jax.make_mesh.")
    axes, trials = read_grid(grid or {}), checks.count("trials", trials)
    total = trials * math.prod(map(len, axes.values()))
    checks.fits_memory("trials", total * _BYTES_A_TRIAL, "run fewer, or average many in each")
    groups = groups_of(function, axes, trials, static, traced)
    sizes = checks.optional_count("batch_size", batch_size), checks.optional_count("memory", memory)
    shared = jax.tree.map(
        lambda v: as_operator(v) if hasattr(v, "tocsr") else v, dict(shared or {})
    )
    common = batch_invariant(checks.prng_key(key)), as_leaves("shared", shared)
    integers = [n for n in groups[0].fixed if len(axes[n]) > 1 and {*map(type, axes[n])} == {int}]
    limits, finished = Limits(*sizes, mesh), []

    # Imported here because, in a notebook without widgets, importing it warns.
    from tqdm.auto import tqdm

    with contextlib.ExitStack() as stack:
        saved = None if checkpoint is None else Checkpoint(checkpoint, axes, *common)
        if saved is not None:
            stack.enter_context(saved.opened())
        if mesh is not None:
            stack.enter_context(jax.set_mesh(mesh))
        if saved is not None:
            finished = restored(saved, groups, common, trials, limits)
        done = np.concatenate([np.zeros(0, int), *(positions for positions, _ in finished)])
        left = [g.take(undone) for g in groups if (undone := ~np.isin(g.positions, done)).any()]
        is_quiet = not progress or jax.process_index() > 0
        bar = stack.enter_context(
            tqdm(total=total, initial=len(done), unit="trial", disable=is_quiet)
        )
        try:
            for batch, outputs in finished_batches(left, common, limits, integers):
                if finished:
                    _check_alike(outputs, finished[0][1])
                finished.append((batch, outputs))
                if saved is not None:
                    saved.add(batch, trials, outputs)
                bar.update(len(batch))
        except (KeyboardInterrupt, Exception) as error:
            if not finished and not isinstance(error, KeyboardInterrupt):
                raise
            kept = sum(len(batch) for batch, _ in finished)
            message = f"sweep stopped after {kept} of {total} trials (see .done): {error!r}"
            warnings.warn(message, RuntimeWarning, stacklevel=2)
    return assemble(axes, trials, finished)


def _check_alike(outputs: Any, earlier: Any) -> None:
    if len({jax.tree.structure(outputs), jax.tree.structure(earlier)}) > 1:
        raise ValueError("function must return the same outputs at every point of the grid.")
