"""What a sweep gives back."""

import dataclasses
from typing import Any

import jax
import numpy as np
from jax.typing import DTypeLike

from jorka._jax.display import brief


@dataclasses.dataclass(frozen=True)
class SweepResult:
    """The outputs of a sweep, in NumPy.

    Attributes:
        grid: Each parameter's values, in the order of the axes.
        values: What the function returned, each array with leading axes ``(*grid, trials)``. An
            output whose shape varies over the grid becomes an array of objects.
        done: Which trials finished, ``(*grid, trials)``. The others hold NaN, -1 or False.
    """

    grid: dict[str, list[Any]]
    values: Any
    done: np.ndarray

    @property
    def complete(self) -> bool:
        """Whether every trial finished."""
        return bool(self.done.all())

    def __repr__(self) -> str:
        done = f"{self.done.sum()} of {self.done.size} trials done"
        return (
            f"SweepResult({done},\n    grid={brief(self.grid)},\n    values={brief(self.values)})"
        )

    def __getitem__(self, name: Any) -> Any:
        return self.values[name]

    def __array__(self, dtype: DTypeLike | None = None, copy: bool | None = None) -> np.ndarray:
        if not isinstance(self.values, np.ndarray):
            raise TypeError("The sweep has several outputs; pick one from its .values.")
        return np.array(self.values, dtype=dtype, copy=copy)

    def to_pandas(self) -> Any:
        """A data frame with a row for each finished trial: parameters, ``trial``, then outputs."""
        import pandas

        *positions, trials = np.nonzero(self.done)
        columns: dict[str, Any] = {
            name: [values[i] for i in position]
            for (name, values), position in zip(self.grid.items(), positions, strict=True)
        }
        columns["trial.number" if "trial" in columns else "trial"] = trials
        for path, output in jax.tree.leaves_with_path(self.values):
            name = jax.tree_util.keystr(path, simple=True, separator=".") or "value"
            rows = output[self.done]
            columns[f"{name}.output" if name in columns else name] = (
                rows if rows.ndim == 1 else list(rows)
            )
        return pandas.DataFrame(columns)


def assemble(
    grid: dict[str, list[Any]], trials: int, batches: list[tuple[np.ndarray, Any]]
) -> SweepResult:
    """Lay out ``(positions, outputs)`` batches, the positions counting in C order."""
    shape = (*map(len, grid.values()), trials)
    done = np.zeros(np.prod(shape), bool)
    for positions, _ in batches:
        done[positions] = True

    def gather(*parts: np.ndarray) -> np.ndarray:
        if len({part.shape[1:] for part in parts}) > 1:
            parts = tuple(np.fromiter(part, object, len(part)) for part in parts)
        dtype = np.result_type(*parts)
        is_inexact = jax.dtypes.issubdtype(dtype, np.inexact)
        missing = np.nan if is_inexact else {"i": -1, "O": None}.get(dtype.kind, 0)
        whole = np.full((len(done), *parts[0].shape[1:]), missing, dtype)
        for (positions, _), part in zip(batches, parts, strict=True):
            whole[positions] = part
        return whole.reshape(*shape, *whole.shape[1:])

    values = jax.tree.map(gather, *(outputs for _, outputs in batches)) if batches else None
    return SweepResult(grid, values, done.reshape(shape))
