"""A sweep's finished trials in a file. docs/checkpoints.md defines the format."""

import contextlib
import json
import os
import time
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jorka._sweep import files, format_1
from jorka._sweep.identity import identities

FORMAT = 2
# A file of over so many bytes is written at most every few seconds, and for a share of the time.
_SMALL, _PAUSE, _WRITING_SHARE = 2**17, 5.0, 0.05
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
    """Entering it locks the file, reads it whole, and refuses it unless it is of the same call."""

    def __init__(
        self, path: Any, grid: dict[str, list[Any]], key: Any, shared: dict[str, Any]
    ) -> None:
        if not isinstance(path, str | os.PathLike):
            raise TypeError(f"checkpoint must be the path of a file, got {path!r}.")
        path = Path(path).expanduser().resolve()
        self.path = path / "sweep.npz" if path.is_dir() else path
        self._parts: dict[Layout, Part] = {}
        # The batches that the file does not hold yet, and when it is next worth writing.
        self._unsaved: list[tuple[Layout, Part]] = []
        self._due, self._is_behind = 0.0, False
        words = np.asarray(jax.random.key_data(key)).tolist()
        self._common = {"key": str(words), "grid": repr(list(grid))}
        self._axes = {f"grid[{name!r}]": values for name, values in grid.items()}
        self._data = {f"shared[{name!r}]": value for name, value in shared.items()}
        self._texts = {name: identities(values) for name, values in self._axes.items()}
        self._texts |= {name: identities([value]) for name, value in self._data.items()}
        listed = {name: ", ".join(text or "?" for text in own) for name, own in self._texts.items()}
        self._call = self._common | listed | {name: f"[{listed[name]}]" for name in self._axes}
        known = ([text is not None for text in own] for own in self._texts.values())
        self._is_known = np.all(np.meshgrid(*known, indexing="ij"), axis=0).ravel()

    @contextlib.contextmanager
    def opened(self) -> Iterator[None]:
        """On leaving, it writes what is left."""
        with files.locked(self.path) if jax.process_index() == 0 else contextlib.nullcontext():
            self._warn_of(self._open() if self.path.exists() else [])
            try:
                yield
            finally:
                self._save(is_last=True)

    def _warn_of(self, unchecked: list[str]) -> None:
        unknown = [name for name, own in self._texts.items() if None in own]
        if unknown:
            warnings.warn(
                f"checkpoint cannot identify, or tell apart, values of {', '.join(unknown)}, so "
                "their trials are not saved, and run anew at every call. Put a label such as a "
                "string in the grid, and look the value up by it inside function.",
                stacklevel=6,
            )
        if unchecked := unknown if self.has_any(np.flatnonzero(~self._is_known)) else unchecked:
            warnings.warn(
                f"checkpoint {self.path} has trials from an earlier jorka, which cannot be checked "
                f"against {', '.join(unchecked)}. They are used; if that has changed, give a new "
                "path.",
                stacklevel=6,
            )

    def _open(self) -> list[str]:
        """Read and compare it. The result names the arguments that its version knows too poorly."""
        version, saved = self._read()
        if version == FORMAT:
            self._compare(saved, self._call)
            return []
        given = self._axes | self._data
        vague: dict[str, list[Any]] = {name: [] for name in given}
        self._compare(
            saved, self._common | {n: format_1.text(v, vague[n]) for n, v in given.items()}
        )
        for name, values in self._axes.items():
            if len({format_1.text(v, []) for v in values}) < len(set(self._texts[name])):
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
        self._unsaved.append((layout, jax.tree.map(lambda part: part[is_known], new)))
        if time.monotonic() >= self._due:
            self._save()

    def _save(self, is_last: bool = False) -> None:
        """A file that cannot be written does not end the sweep; the next save may succeed."""
        if not (self._unsaved or self._is_behind):
            return
        for layout in dict.fromkeys(layout for layout, _ in self._unsaved):
            parts = [part for own, part in [*self._parts.items(), *self._unsaved] if own == layout]
            self._parts[layout] = jax.tree.map(lambda *each: np.concatenate(each), *parts)
        self._unsaved, start, was_behind = [], time.monotonic(), self._is_behind
        try:
            self._is_behind = True
            self.write()
            self._is_behind = False
        except OSError as error:
            if is_last or not was_behind:
                outcome = "it lacks the last trials" if is_last else "the sweep will try again"
                message = f"checkpoint {self.path} could not be written, so {outcome}: {error!r}"
                warnings.warn(message, RuntimeWarning, stacklevel=5 if is_last else 4)
        now, size = (
            time.monotonic(),
            sum(part.nbytes for part in jax.tree.leaves([*self._parts.values()])),
        )
        self._due = now + (size > _SMALL) * max(_PAUSE, (now - start) / _WRITING_SHARE)

    def write(self) -> None:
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
        files.replace(self.path, lambda file: np.savez(file, **arrays))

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
