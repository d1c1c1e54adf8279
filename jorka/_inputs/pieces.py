"""Reading an array that may be larger than memory, a piece at a time."""

import mmap
import time
from collections.abc import Iterator, Sequence
from typing import Any, TypeVar

import jax
import numpy as np

T = TypeVar("T")
# Little memory, and enough entries to spread the cost of a call.
PIECE = 2**22
# The seconds of work before a progress bar appears.
_PATIENCE = 2.0


def slices(length: int, width: int) -> list[slice]:
    """Pieces along an axis that has ``width`` entries at each place."""
    size = max(PIECE // max(width, 1), 1)
    return [slice(start, start + size) for start in range(0, length, size)]


def pieces(array: np.ndarray) -> Iterator[tuple[slice, ...]]:
    """Indices that cover it, in the order of its memory."""
    axis = int(np.argmax(np.abs(array.strides) * (np.array(array.shape) > 1)))
    for part in slices(array.shape[axis], array.size // max(array.shape[axis], 1)):
        yield (*[slice(None)] * axis, part)
        release_pages(array)


def release_pages(tree: Any) -> None:
    """Those of any read-only memory maps, which would otherwise count as the process's memory."""
    for array in jax.tree.leaves(tree):
        while isinstance(getattr(array, "base", None), np.ndarray):
            array = array.base
        is_read_only = isinstance(array, np.memmap) and array.mode == "r"
        if is_read_only and isinstance(array.base, mmap.mmap) and hasattr(mmap, "MADV_DONTNEED"):
            array.base.madvise(mmap.MADV_DONTNEED)


def with_progress(items: Sequence[T], is_shown: bool) -> Iterator[T]:
    """With a bar, once they have taken a while."""
    start = time.perf_counter()
    for done, item in enumerate(items):
        if is_shown and time.perf_counter() - start > _PATIENCE:
            # Imported here because, in a notebook without widgets, importing it warns.
            from tqdm.auto import tqdm

            yield from tqdm(items[done:], total=len(items), initial=done, unit="chunk", leave=False)
            return
        yield item
