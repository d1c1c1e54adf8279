"""Whether each workaround for XLA on CPU still pays: python benchmarks/workarounds.py

It needs only NumPy and SciPy, so that it runs on any JAX that jorka supports.
"""

import contextlib
import functools
import sys
from collections.abc import Iterator
from typing import Any
from unittest import mock

import jax
import numpy as np
from measure import Compiled, Rows, run_sections, seconds
from scipy import sparse

import jorka
from jorka._numerics import dot

RNG, KEY = np.random.default_rng(0), np.zeros(2, np.uint32)


def bits(A: Any, m: int) -> tuple[Any, ...]:
    y = A @ RNG.normal(size=A.shape[1])
    thresholds = np.abs(y).max() * RNG.uniform(-1, 1, (m, len(y)))
    return jax.device_put((jorka.operators.as_operator(A), y >= thresholds, thresholds))


def stepping(solver: jorka.Solver, steps: int, *data: Any) -> jorka.Solution:
    return jorka.solve(solver, jorka.one_bit(*data), KEY, max_steps=steps, tol=None)


@contextlib.contextmanager
def replaced(name: str, plain: Any) -> Iterator[None]:
    """With ``plain`` for that function, in every module of jorka that has it."""
    modules = [m for n, m in sys.modules.items() if n.startswith("jorka.") and name in vars(m)]
    assert modules, name
    with contextlib.ExitStack() as stack:
        for module in modules:
            stack.enter_context(mock.patch.object(module, name, plain))
        yield


def workarounds() -> Rows:
    yield ["without", "in", "time", "compiling"]
    dense = bits(RNG.normal(size=(500, 100)), 30)
    places = np.arange(60_000).repeat(12), RNG.integers(20_000, size=720_000)
    short = bits(sparse.csr_array((RNG.normal(size=720_000), places)), 4)
    cimmino = "`conjugate_cimmino`", functools.partial(stepping, jorka.conjugate_cimmino(), 10)
    rka = "`rka`", functools.partial(stepping, jorka.rka(), 20_000)
    skm = "`skm`", functools.partial(stepping, jorka.skm(50), 2000)
    recover = "`recover`", functools.partial(jorka.recover, method="message_passing")
    for name, plain, (call, function), data in (
        ("totals", lambda *terms: tuple(term.sum() for term in terms), recover, dense),
        ("totals", lambda *terms: tuple(term.sum() for term in terms), cimmino, dense),
        ("one_kernel", lambda function, data: function(data), rka, dense),
        ("peaks", lambda *terms: tuple(term.max() for term in terms), cimmino, dense),
        ("row_squares", lambda matrix: (matrix * matrix).sum(1), cimmino, dense),
        ("row_sums", lambda matrix: matrix.sum(1), cimmino, short),
        ("materialised", lambda vector: vector, cimmino, short),
        ("inner", dot, rka, dense),
        ("random_words", lambda key, count: jax.random.bits(key, (count,), "uint32"), skm, dense),
    ):
        runs = {}
        for side, context in ("ours", contextlib.nullcontext()), ("plain", replaced(name, plain)):
            jax.clear_caches()
            with context:
                run = Compiled(function, *data)
                runs[side] = run.compile_seconds, run.function.lower(*data).compile()
        times = seconds({side: functools.partial(run[1], *data) for side, run in runs.items()}, 0.1)
        ratios = times["plain"] / times["ours"], runs["plain"][0] / runs["ours"][0]
        yield [f"`{name}`", call, *(f"{ratio:.2f}x" for ratio in ratios)]


if __name__ == "__main__":
    run_sections(workarounds)
