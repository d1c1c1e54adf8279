"""``sweep``: a function of a key and parameters, over a grid and many trials."""

import contextlib
import functools
import itertools
import operator
import os
import warnings
from collections.abc import Callable, Iterable, Iterator, Mapping
from typing import Any

import jax
import numpy as np
from jax import Array
from jax.sharding import Mesh

from jorka._inputs import checks
from jorka._inputs.arrays import as_leaves
from jorka._jax.keys import batch_invariant
from jorka._sweep.batches import Runner
from jorka._sweep.checkpoint import Checkpoint
from jorka._sweep.result import SweepResult, assemble


def sweep(
    function: Callable[..., Any],
    key: Array,
    grid: Mapping[str, Iterable[Any]] | None = None,
    *,
    trials: int = 1,
    static: Iterable[str] = (),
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

    Args:
        function: A JAX function that returns an array or any pytree of arrays.
        key: A PRNG key.
        grid: The values of each parameter. Lists that hold a float and only numbers are vmapped.
            Integers and all else may set shapes, so each value is compiled on its own.
        trials: The trials at each point.
        static: Names of float parameters that should not be traced.
        shared: Arrays for every call, such as a fixed ``A``. Closing over them would compile
            them in.
        batch_size: The trials to vmap at once; by default up to 256 a device, within ``memory``.
        memory: The bytes that a batch may use on each device: by default a quarter of an
            accelerator's memory, or 512 MiB on CPU.
        mesh: Devices to spread each batch over, on one host or several.
        progress: Show a progress bar.
        checkpoint: A file in which each finished batch is saved, and from which the same call
            resumes. ``trials``, ``batch_size`` and ``mesh`` may change. Another key, grid, shared
            data or shape of the results is refused; a change to ``function`` cannot be seen.
            Points with a value that it cannot identify get a warning, and are never saved.

    >>> def trial(key, d, gain):
    ...     return gain * jax.random.normal(key, (d,)).var()
    >>> grid = {"d": [10, 100], "gain": [1.0, 2.0, 3.0]}
    >>> sweep(trial, jax.random.key(0), grid, trials=5, progress=False).values.shape
    (2, 3, 5)
    """
    if not callable(function):
        raise TypeError(f"function must take a key and the parameters, got {function!r}.")
    if mesh is not None and not isinstance(mesh, Mesh):
        raise TypeError("mesh must be a jax.sharding.Mesh, as from jax.make_mesh.")
    axes, trials = _read_grid(grid or {}), checks.count("trials", trials)
    static = {static} if isinstance(static, str) else set(static)
    if unknown := static - set(axes):
        raise ValueError(f"static names {sorted(unknown)}, which are not in the grid.")
    floats = [name for name, values in axes.items() if name not in static and _are_floats(values)]
    traced = [*filter(functools.partial(_survive_rounding, axes), floats)]
    # NumPy's scalars keep their digits, and have the methods that a traced value has.
    exact = {name: [*np.array(axes[name], float)] for name in floats if name not in traced}
    batch_size = checks.optional_count("batch_size", batch_size)
    memory = checks.optional_count("memory", memory)
    common = batch_invariant(checks.prng_key(key)), as_leaves("shared", dict(shared or {}))

    # Imported here because, in a notebook without widgets, importing it warns.
    from tqdm.auto import tqdm

    groups = list(_groups(function, axes | exact, traced, trials))
    saved = None if checkpoint is None else Checkpoint(checkpoint, axes, *common)
    finished = [] if saved is None else _restored(saved, groups, common, trials)
    done = np.concatenate([np.zeros(0, int), *(positions for positions, _ in finished)])
    total = trials * int(np.prod([len(values) for values in axes.values()]))
    is_quiet = not progress or jax.process_index() > 0
    with (
        tqdm(total=total, initial=len(done), unit="trial", disable=is_quiet) as bar,
        contextlib.nullcontext() if mesh is None else jax.set_mesh(mesh),
    ):
        try:
            for trial, positions, jobs in groups:
                if not (left := ~np.isin(positions, done)).any():
                    continue
                positions, jobs = jax.tree.map(operator.itemgetter(left), (positions, jobs))
                runner = Runner(trial, common, mesh)
                size = runner.compile(jobs, len(positions), batch_size, memory)
                for start in range(0, len(positions), size):
                    batch = positions[start : start + size]
                    outputs = runner.run(jobs, start, len(batch))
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


def _restored(
    saved: Checkpoint, groups: list[Any], common: Any, trials: int
) -> list[tuple[np.ndarray, Any]]:
    """Before anything runs, so that a refusal, or a path that cannot be written, costs nothing."""
    finished: list[tuple[np.ndarray, Any]] = []
    for trial, positions, jobs in groups:
        if saved.has_any(points := positions // trials):
            like = jax.eval_shape(trial, common, jax.tree.map(operator.itemgetter(0), jobs))
            finished += saved.restored(points, trials, like)
    if not saved.path.exists():
        saved.write()
    return finished


def _read_grid(grid: Mapping[str, Iterable[Any]]) -> dict[str, list[Any]]:
    if not isinstance(grid, Mapping):
        raise TypeError("grid must be a dict from each parameter's name to its values.")
    axes = {}
    for name, values in grid.items():
        if isinstance(values, np.ndarray | jax.Array) and values.ndim < 2:
            values = values.tolist()
        listed = [] if isinstance(values, str) or not isinstance(values, Iterable) else list(values)
        if not listed:
            raise ValueError(f"grid[{name!r}] must be a non-empty list of values, got {values!r}.")
        axes[name] = [value.item() if isinstance(value, np.generic) else value for value in listed]
    return axes


def _are_floats(values: list[Any]) -> bool:
    kinds = set(map(type, values))
    return float in kinds and kinds <= {int, float}


def _survive_rounding(axes: dict[str, list[Any]], name: str) -> bool:
    """Whether JAX's floats move no value by over a hundredth of the way to the next one."""
    dtype, given = jax.dtypes.canonicalize_dtype(float), np.unique(np.array(axes[name], float))
    given = given[np.isfinite(given)]
    with np.errstate(over="ignore"):
        moved = np.abs(given.astype(dtype) - given)
    gaps = np.diff(given, prepend=-np.inf, append=np.inf)
    if (moved <= 0.01 * np.minimum.reduce([gaps[:-1], gaps[1:], np.abs(given)])).all():
        return True
    warnings.warn(
        f"grid[{name!r}] has values that {dtype} cannot hold or tell apart, so each is compiled "
        "on its own, and JAX's arithmetic will still round it. Sweep an offset or a factor "
        f"instead, or turn on jax_enable_x64; static=[{name!r}] silences this.",
        stacklevel=3,
    )
    return False


def _groups(
    function: Callable[..., Any], axes: dict[str, list[Any]], traced: list[str], trials: int
) -> Iterator[tuple[Callable[[Any, Any], Any], np.ndarray, Any]]:
    """For each setting of the static parameters: its trial, its places in the result, its jobs."""
    shape = (*map(len, axes.values()), trials)
    places = np.arange(np.prod(shape)).reshape(shape)
    looped = [name for name in axes if name not in traced]
    for choice in itertools.product(*(range(len(axes[name])) for name in looped)):
        chosen = dict(zip(looped, choice, strict=True))
        positions = places[tuple(chosen.get(name, slice(None)) for name in axes)].ravel()
        *indices, numbers = np.unravel_index(positions, shape)
        varying = {
            name: np.array(axes[name], jax.dtypes.canonicalize_dtype(float))[index]
            for name, index in zip(axes, indices, strict=True)
            if name in traced
        }
        fixed = {name: axes[name][index] for name, index in chosen.items()}
        yield _as_trial(function, fixed), positions, (numbers.astype(np.uint32), varying)


def _as_trial(function: Callable[..., Any], fixed: dict[str, Any]) -> Callable[[Any, Any], Any]:
    def trial(common: Any, job: Any) -> Any:
        (key, shared), (number, varying) = common, job
        return function(jax.random.fold_in(key, number), **shared, **fixed, **varying)

    return trial


def _check_alike(outputs: Any, earlier: Any) -> None:
    if len({jax.tree.structure(outputs), jax.tree.structure(earlier)}) > 1:
        raise ValueError("function must return the same outputs at every point of the grid.")
