"""A sweep's finished trials in a file. docs/checkpoints.md defines the format."""

import json
import os
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jorka._sweep import format_1
from jorka._sweep.identity import identities

FORMAT = 2
# Each output's name, type and shape in one trial.
Layout = tuple[tuple[str, str, tuple[int, ...]], ...]


class Part(NamedTuple):
    """Trials whose outputs have one layout. A point is a place in the grid, in C order."""

    points: np.ndarray
    trials: np.ndarray
    outputs: list[np.ndarray]


def layout_of(outputs: Any, leading: int = 0) -> Layout:
    return tuple(
        (jax.tree_util.keystr(path), leaf.dtype.name, leaf.shape[leading:])
        for path, leaf in jax.tree.leaves_with_path(outputs)
    )


class Checkpoint:
    """Opening one reads it whole, and refuses it unless it is of the same call."""

    def __init__(
        self, path: Any, grid: dict[str, list[Any]], key: Any, shared: dict[str, Any]
    ) -> None:
        if not isinstance(path, str | os.PathLike):
            raise TypeError(f"checkpoint must be the path of a file, got {path!r}.")
        path = Path(path).expanduser().resolve()
        self.path = path / "sweep.npz" if path.is_dir() else path
        self._parts: dict[Layout, Part] = {}
        words = np.asarray(jax.random.key_data(key)).tolist()
        common = {"key": str(words), "grid": repr(list(grid))}
        axes = {f"grid[{name!r}]": values for name, values in grid.items()}
        data = {f"shared[{name!r}]": value for name, value in shared.items()}
        texts = {name: identities(values) for name, values in axes.items()}
        texts |= {name: identities([value]) for name, value in data.items()}
        listed = {name: ", ".join(text or "?" for text in own) for name, own in texts.items()}
        self._call = common | listed | {name: f"[{listed[name]}]" for name in axes}
        known = ([text is not None for text in own] for own in texts.values())
        self._is_known = np.all(np.meshgrid(*known, indexing="ij"), axis=0).ravel()
        unknown = [name for name, own in texts.items() if None in own]
        unchecked = self._open(common, axes, data) if self.path.exists() else []
        if unknown:
            warnings.warn(
                f"checkpoint cannot identify, or tell apart, values of {', '.join(unknown)}, so "
                "their trials are not saved, and run anew at every call. Put a label such as a "
                "string in the grid, and look the value up by it inside function.",
                stacklevel=3,
            )
        if unchecked := unknown if self.has_any(np.flatnonzero(~self._is_known)) else unchecked:
            warnings.warn(
                f"checkpoint {self.path} has trials from an earlier jorka, which cannot be checked "
                f"against {', '.join(unchecked)}. They are used; if that has changed, give a new "
                "path.",
                stacklevel=3,
            )

    def _open(
        self, common: dict[str, str], axes: dict[str, Any], data: dict[str, Any]
    ) -> list[str]:
        """Read and compare it. The result names the arguments that its version knows too poorly."""
        version, saved = self._read()
        if version == FORMAT:
            self._compare(saved, self._call)
            return []
        vague: dict[str, list[Any]] = {name: [] for name in axes | data}
        self._compare(
            saved, common | {n: format_1.text(v, vague[n]) for n, v in (axes | data).items()}
        )
        for name, values in axes.items():
            if len({format_1.text(v, []) for v in values}) < len(set(identities(values))):
                vague[name] += values
        return [name for name, objects in vague.items() if objects]

    def has_any(self, points: np.ndarray) -> bool:
        return any(np.isin(part.points, points).any() for part in self._parts.values())

    def restored(self, points: np.ndarray, trials: int, like: Any) -> Iterator[tuple[Any, Any]]:
        """The places in the result, and the outputs, of what is saved of these points."""
        for layout, part in self._parts.items():
            if not (chosen := np.isin(part.points, points)).any():
                continue
            if layout != layout_of(like):
                self._refuse([f"its results are {_text(layout)}, not {_text(layout_of(like))}"])
            chosen &= part.trials < trials
            outputs = jax.tree.unflatten(
                jax.tree.structure(like), [o[chosen] for o in part.outputs]
            )
            yield part.points[chosen] * trials + part.trials[chosen], outputs

    def add(self, positions: np.ndarray, trials: int, outputs: Any) -> None:
        layout = layout_of(outputs, leading=1)
        new = Part(*np.divmod(positions.astype(np.int64), trials), jax.tree.leaves(outputs))
        if not (is_known := self._is_known[new.points]).any():
            return
        new = jax.tree.map(lambda part: part[is_known], new)
        if layout in self._parts:
            new = jax.tree.map(lambda *both: np.concatenate(both), self._parts[layout], new)
        self._parts[layout] = new
        self.write()

    def write(self) -> None:
        """To another file first, so that a process killed at any moment leaves a whole one."""
        if jax.process_index() > 0:
            return
        header = json.dumps({"call": self._call, "parts": list(self._parts)})
        arrays: dict[str, Any] = {"format": np.int64(FORMAT), "header": np.str_(header)}
        for i, part in enumerate(self._parts.values()):
            arrays |= {f"{i}.points": part.points, f"{i}.trials": part.trials}
            for j, output in enumerate(part.outputs):
                # NumPy cannot save types such as bfloat16, only their bits.
                is_plain = output.dtype.isbuiltin == 1
                arrays[f"{i}.{j}"] = output if is_plain else output.view(f"u{output.itemsize}")
        partial = self.path.with_name(f"{self.path.name}.partial")
        self.path.parent.mkdir(parents=True, exist_ok=True)
        with partial.open("wb") as file:
            np.savez(file, **arrays)
            file.flush()
            os.fsync(file.fileno())
        partial.replace(self.path)

    def _read(self) -> tuple[int, dict[str, str]]:
        with self.path.open("rb") as file:
            try:
                arrays = dict(np.load(file, allow_pickle=False))
                if (version := int(arrays["format"])) in (1, FORMAT):
                    header = json.loads(str(arrays["header"]))
                    self._parts = dict(_part(arrays, *each) for each in enumerate(header["parts"]))
                    return version, dict(header["call"])
            # Damage can surface as almost any error of zipfile's, NumPy's or json's.
            except Exception as error:
                raise ValueError(
                    f"checkpoint {self.path} is damaged, or is not one of jorka's; it was left "
                    "as it is. Move it away to start again."
                ) from error
        raise ValueError(
            f"checkpoint {self.path} has format {version}, and this jorka reads up to {FORMAT}; "
            "upgrade."
        )

    def _compare(self, saved: dict[str, str], call: dict[str, str]) -> None:
        if differences := [
            f"its {name} is {saved.get(name, 'absent')}, not {call.get(name, 'absent')}"
            for name in saved | call
            if saved.get(name) != call.get(name)
        ]:
            self._refuse(differences)

    def _refuse(self, differences: list[str]) -> None:
        raise ValueError(
            f"checkpoint {self.path} is of another sweep: {'; '.join(differences)}. It was left "
            "as it is; repeat the earlier call, or give another path."
        )


def _part(arrays: dict[str, np.ndarray], i: int, listed: Any) -> tuple[Layout, Part]:
    layout = tuple((name, dtype, tuple(shape)) for name, dtype, shape in listed)
    points = arrays[f"{i}.points"]
    outputs = [
        arrays[f"{i}.{j}"].view(jnp.dtype(dtype)).reshape(len(points), *shape)
        for j, (_, dtype, shape) in enumerate(layout)
    ]
    return layout, Part(points, arrays[f"{i}.trials"].reshape(len(points)), outputs)


def _text(layout: Layout) -> str:
    return ", ".join(f"{name} {dtype} of shape {shape}".strip() for name, dtype, shape in layout)
