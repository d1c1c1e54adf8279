"""Which of a grid's parameters are vmapped, and the settings of the others."""

import functools
import itertools
import warnings
from collections.abc import Callable, Iterable, Iterator, Mapping
from typing import Any, NamedTuple

import jax
import numpy as np

Axes = dict[str, list[Any]]


class Group(NamedTuple):
    """The trials that one program runs."""

    function: Callable[..., Any]
    fixed: dict[str, Any]
    # Their places in the result, in C order; and for each, its number and its vmapped parameters.
    positions: np.ndarray
    jobs: tuple[np.ndarray, dict[str, np.ndarray]]

    def trial(self, common: Any, job: Any) -> Any:
        (key, shared), (number, varying) = common, job
        return self.function(jax.random.fold_in(key, number), **shared, **self.fixed, **varying)

    def take(self, chosen: Any) -> "Group":
        positions, jobs = jax.tree.map(lambda part: part[chosen], (self.positions, self.jobs))
        return self._replace(positions=positions, jobs=jobs)


def read_grid(grid: Mapping[str, Iterable[Any]]) -> Axes:
    if not isinstance(grid, Mapping):
        raise TypeError("grid must be a dict from each parameter's name to its values.")
    axes = {}
    for name, values in grid.items():
        if isinstance(values, np.ndarray | jax.Array) and values.ndim < 2:
            is_key = jax.dtypes.issubdtype(values.dtype, jax.dtypes.prng_key)
            values = list(values.ravel()) if is_key else values.tolist()
        listed = [] if isinstance(values, str) or not isinstance(values, Iterable) else list(values)
        if not listed:
            raise ValueError(f"grid[{name!r}] must be a non-empty list of values, got {values!r}.")
        axes[name] = [value.item() if isinstance(value, np.generic) else value for value in listed]
    return axes


def groups_of(
    function: Callable[..., Any], axes: Axes, trials: int, static: Any, traced: Any
) -> list[Group]:
    static, traced = _names("static", static, axes), _names("traced", traced, axes)
    if both := static & traced:
        raise ValueError(f"static and traced both name {sorted(both)}; keep each in one of them.")
    floats = [name for name, values in axes.items() if name not in static and _are_floats(values)]
    mapped = {name: _as_integers(name, axes[name]) for name in traced.difference(floats)}
    for name in filter(functools.partial(_survive_rounding, axes), floats):
        mapped[name] = np.array(axes[name], jax.dtypes.canonicalize_dtype(float))
    # NumPy's scalars keep their digits, and have the methods that a traced value has.
    exact = {name: [*np.array(axes[name], float)] for name in floats if name not in mapped}
    return list(_groups(function, axes | exact, mapped, trials))


def _names(option: str, names: Any, axes: Axes) -> set[str]:
    if not isinstance(names, Iterable):
        raise TypeError(f"{option} must be a list of the grid's names, got {names!r}.")
    chosen = {names} if isinstance(names, str) else set(names)
    if unknown := chosen - set(axes):
        raise ValueError(
            f"{option} names {sorted(unknown)}, which are not in the grid; it has {list(axes)}."
        )
    return chosen


def _are_floats(values: list[Any]) -> bool:
    kinds = set(map(type, values))
    return float in kinds and kinds <= {int, float}


def _as_integers(name: str, values: list[Any]) -> np.ndarray:
    limits = np.iinfo(jax.dtypes.canonicalize_dtype(int))
    if not all(isinstance(value, int) and limits.min <= value <= limits.max for value in values):
        raise TypeError(
            f"traced names {name!r}, whose values are not all integers that fit {limits.dtype}; "
            "leave it out of traced."
        )
    return np.array(values, bool if set(map(type, values)) == {bool} else limits.dtype)


def _survive_rounding(axes: Axes, name: str) -> bool:
    """Whether JAX's floats move no value by over a hundredth of the way to the next one."""
    dtype, given = jax.dtypes.canonicalize_dtype(float), np.unique(np.array(axes[name], float))
    given = given[np.isfinite(given)]
    with np.errstate(over="ignore"):
        moved = np.abs(given.astype(dtype) - given)
    gaps = np.diff(given, prepend=-np.inf, append=np.inf)
    if (moved <= 0.01 * np.minimum.reduce([gaps[:-1], gaps[1:], np.abs(given)])).all():
        return True
    warnings.warn(
        f"grid[{name!r}] has values that {dtype} cannot hold or tell apart, so each is traced "
        "on its own, and JAX's arithmetic will still round it. Sweep an offset or a factor "
        f"instead, or turn on jax_enable_x64; static=[{name!r}] silences this.",
        stacklevel=4,
    )
    return False


def _groups(
    function: Callable[..., Any], axes: Axes, mapped: dict[str, np.ndarray], trials: int
) -> Iterator[Group]:
    shape = (*map(len, axes.values()), trials)
    places = np.arange(np.prod(shape)).reshape(shape)
    looped = [name for name in axes if name not in mapped]
    for choice in itertools.product(*(range(len(axes[name])) for name in looped)):
        chosen = dict(zip(looped, choice, strict=True))
        positions = places[tuple(chosen.get(name, slice(None)) for name in axes)].ravel()
        *indices, numbers = np.unravel_index(positions, shape)
        pairs = zip(axes, indices, strict=True)
        varying = {name: mapped[name][index] for name, index in pairs if name in mapped}
        fixed = {name: axes[name][index] for name, index in chosen.items()}
        yield Group(function, fixed, positions, (numbers.astype(np.uint32), varying))
