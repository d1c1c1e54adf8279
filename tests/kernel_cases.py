"""Holds the one-kernel path against the plain scan: python -m tests.kernel_cases [group ...]

A mistake there can abort the process, so it has one of its own, and XLA's usual optimisations.
"""

import functools
import sys
from unittest import mock

import jax
import jax.numpy as jnp
import numpy as np

import jorka
from jorka._jax import kernel
from tests.cases import KEY, case

CASE = case(40, 6, 3)
STEPPERS = jorka.rka(), jorka.skm(1), jorka.block_skm()


def solved(solver, system, key=KEY, steps=20, **options):
    return jorka.solve(solver, system, key, max_steps=steps, **{"tol": None} | options).x


def from_bits(solver, A, signs, thresholds, **options):
    return solved(solver, jorka.one_bit(A, signs, thresholds), **options)


def all_three(*data, **options):
    return [from_bits(solver, *data, **options) for solver in STEPPERS]


def own_loop(solver, system):
    return jax.lax.scan(solver.step, solver.init(system, KEY), jax.random.split(KEY, 9))[0].x


def shapes():
    for n, d, m in (1, 1, 1), (1, 5, 2), (7, 1, 1), (70, 33, 2), (5000, 3, 1), (3, 5000, 1):
        yield all_three, *case(n, d, m).data
    yield functools.partial(all_three, steps=1), *CASE.data
    yield lambda *data: all_three(*data, steps=0) + all_three(*data, steps=2), *CASE.data
    yield functools.partial(from_bits, jorka.skm(5000), steps=3), *case(2500, 4, 2).data
    yield functools.partial(from_bits, jorka.block_skm(80), steps=3), *case(200, 90, 1).data
    yield functools.partial(from_bits, jorka.block_skm(), steps=3), *case(7000, 40, 1).data


def systems():
    A, signs, thresholds = CASE.data
    kept = np.arange(40) % 3 > 0
    zero_rows = A * kept[:, None]
    for system in (
        jorka.one_bit(A, signs, thresholds, where=kept),
        jorka.one_bit(zero_rows, signs, thresholds).tighten(),
        jorka.one_bit(A, signs[0], 0.0),
        jorka.one_bit(A * (1 + 2j), signs * (1 + 1j), thresholds),
        jorka.one_bit(A.astype(np.float16), signs > 0, thresholds),
        # Every row ties with every other.
        jorka.equations(np.eye(6), 1.0),
    ):
        solvers = jorka.rka(), jorka.skm(5), jorka.block_skm(3)
        yield lambda system, solvers=solvers: [solved(s, system, steps=4) for s in solvers], system


def solvers():
    for solver in (
        jorka.prskm(5),
        jorka.preconditioned(jorka.block_skm()),
        jorka.kaczmarz(jorka.rules.shuffled(), relaxation=lambda count: 1 / (1.0 + count)),
        jorka.kaczmarz(jorka.rules.blind(lambda state, key: jnp.sort(state.system.lower).argmax())),
        jorka.ht_orka(3, solver=jorka.rka()),
        jorka.st_orka(),
        jorka.svp_orka((2, 3), 1, solver=jorka.skm(4)),
        jorka.averaged(jorka.block_skm(), 5),
    ):
        yield functools.partial(solved, solver), CASE.system
    yield functools.partial(solved, STEPPERS[0], steps=600, tol=1e-3), CASE.system
    yield (
        functools.partial(solved, jorka.projected(STEPPERS[0], jnp.sort, every=7), tol=0.0),
        CASE.system,
    )
    recorded = functools.partial(jorka.solve, max_steps=7, record=True, record_every=3)
    yield lambda system: recorded(STEPPERS[2], system, KEY).history, CASE.system


def contexts():
    A, signs, thresholds = CASE.data
    # With every input a constant, XLA may fold any of them away.
    yield (lambda: all_three(*CASE.data),)
    yield (lambda: all_three(np.ones((1, 1)), np.ones((1, 1)), np.ones((1, 1)), steps=1),)
    yield lambda A: jorka.solve(STEPPERS[0], jorka.inequalities(A, 1.0), KEY).status, A
    nested = jax.vmap(jax.vmap(all_three, (None, 0, None)), (0, None, None))
    yield nested, np.stack([A, 2 * A]), np.stack([signs, -signs, signs]), thresholds
    yield jax.vmap(all_three), *(part[None] for part in CASE.data)
    yield lambda system: own_loop(STEPPERS[2], system), CASE.system
    yield lambda A: jax.lax.map(lambda A: all_three(A, signs, thresholds), A), np.stack([A, -A])

    def size(A, run=solved):
        return run(STEPPERS[2], jorka.one_bit(A, signs, thresholds)).sum()

    # Beside each transformed call is a plain one, which shares its traces.
    yield lambda A: (size(A), jax.grad(size)(A)), A
    looped = functools.partial(size, run=own_loop)
    yield lambda A: (looped(A), jax.grad(looped)(A), jax.vmap(looped)(jnp.stack([A, -A]))), A


def float64():
    jax.config.update("jax_enable_x64", True)
    yield all_three, *(part.astype(float) for part in case(70, 40, 2).data)
    yield all_three, *CASE.data


def result_and_marks(function, *args):
    jax.clear_caches()
    lowered = jax.jit(function).lower(*args)
    return lowered.compile()(*args), lowered.as_text().count("xla_cpu_small_call")


GROUPS = {group.__name__: group for group in (shapes, systems, solvers, contexts, float64)}

if __name__ == "__main__":
    for name in sys.argv[1:] or GROUPS:
        for number, call in enumerate(GROUPS[name]()):
            print(name, number, flush=True)
            fast, marks = result_and_marks(*call)
            with mock.patch.object(kernel, "_TESTED", ()):
                plain, none = result_and_marks(*call)
            assert marks and not none
            for found, expected in zip(*map(jax.tree.leaves, (fast, plain)), strict=True):
                limit = (
                    1e3
                    * np.finfo(np.result_type(found.dtype, np.float16)).eps
                    * abs(expected).max()
                )
                np.testing.assert_allclose(found, expected, rtol=0, atol=limit, equal_nan=False)
