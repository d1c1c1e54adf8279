"""The order of a sweep's work: the next group compiles while this one runs."""

import collections
import contextlib
import time
import warnings
from collections.abc import Iterator
from concurrent.futures import Future
from typing import Any

import numpy as np

from jorka._sweep.batches import Limits, Pool, Runner
from jorka._sweep.grid import Group

# The seconds of compiling that are worth a word, if they are most of the time so far.
_LONG = 15.0
_MOST_AHEAD = 8


def finished_batches(
    groups: list[Group], common: Any, limits: Limits, integers: list[str]
) -> Iterator[tuple[np.ndarray, Any]]:
    """Each batch's positions and outputs, in order. ``integers`` could be traced, but are not."""
    pool, start, compiling = Pool(), time.perf_counter(), 0.0

    def prepared(group: Group) -> Future[Runner]:
        # A failure waits its turn, so that the groups before it are not lost.
        outcome: Future[Runner] = Future()
        try:
            outcome.set_result(Runner(group, common, limits, pool))
        except (KeyboardInterrupt, Exception) as error:
            outcome.set_exception(error)
        return outcome

    try:
        waiting, ahead = collections.deque(groups), collections.deque[Future[Runner]]()
        while waiting or ahead:
            began = time.perf_counter()
            runner = (ahead.popleft() if ahead else prepared(waiting.popleft())).result()
            while waiting and (not ahead or (pool.has_idle_cores and len(ahead) < _MOST_AHEAD)):
                ahead.append(prepared(waiting.popleft()))
                if ahead[-1].exception():
                    waiting.clear()
            if (
                ahead
                and isinstance(ahead[-1].exception(), KeyboardInterrupt)
                and not runner.is_brief
            ):
                # An interrupt does not wait for long.
                ahead[-1].result()
            runner.wait()
            compiling += (now := time.perf_counter()) - began
            if integers and compiling > max(_LONG, (now - start) / 2):
                integers = _suggest_tracing(integers, compiling, now - start)
            yield from _in_order(runner)
    finally:
        pool.shutdown(wait=False, cancel_futures=True)


def _in_order(runner: Runner) -> Iterator[tuple[np.ndarray, Any]]:
    positions, running = runner.group.positions, collections.deque[Any]()
    for start in range(0, len(positions), runner.size):
        batch = positions[start : start + runner.size]
        running.append((batch, runner.run(start, len(batch))))
        is_last = start + len(batch) == len(positions)
        while len(running) >= (1 if is_last else runner.side_by_side):
            batch, outputs = running.popleft()
            yield batch, outputs.result()


def _suggest_tracing(integers: list[str], compiling: float, total: float) -> list[str]:
    """It leaves nothing more to suggest."""
    # Where warnings are errors, a slow machine must not end the sweep.
    with contextlib.suppress(UserWarning):
        warnings.warn(
            f"sweep has spent {compiling:.0f} of {total:.0f} seconds compiling. With "
            f"traced={integers}, one program serves all their values; function then makes its "
            "arrays at their largest size, and leaves the rest out with where=.",
            stacklevel=4,
        )
    return []
