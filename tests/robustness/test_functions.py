"""A compiled program is reused only for a function that does the same."""

import functools
import gc
import pickle
import subprocess
import sys
import types
from pathlib import Path

import chex
import cloudpickle
import jax
import jax.extend
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from scipy import sparse

import jorka
from jorka import operators
from jorka._jax import jit_on_any_mesh, user_function
from tests.cases import KEY, case, first_state
from tests.test_accelerators import SOLVERS

SCHEDULES = {
    "constant_schedule": lambda v: (v,),
    "cosine_decay_schedule": lambda v: (v, 9),
    "cosine_onecycle_schedule": lambda v: (9, v),
    "exponential_decay": lambda v: (v, 3, 0.5),
    "join_schedules": lambda v: ([optax.constant_schedule(v), optax.constant_schedule(0.1)], [2]),
    "linear_onecycle_schedule": lambda v: (9, v),
    "linear_schedule": lambda v: (v, 0.1, 9),
    "piecewise_constant_schedule": lambda v: (1.0, {0: v}),
    "piecewise_interpolate_schedule": lambda v: ("linear", 0.5, {2: v}),
    "polynomial_schedule": lambda v: (v, 0.1, 2, 9),
    "sgdr_schedule": lambda v: (
        [{"init_value": 0.1, "peak_value": v, "warmup_steps": 1, "decay_steps": 9}],
    ),
    "warmup_constant_schedule": lambda v: (0.1, v, 2),
    "warmup_cosine_decay_schedule": lambda v: (0.1, v, 2, 9),
    "warmup_exponential_decay_schedule": lambda v: (0.1, v, 1, 3, 0.5),
}
RATE = 0.5


def relaxations(solver):
    """From zero, a step on x = 1 lands on the relaxation."""
    return np.asarray(landings(solver, first_state(jorka.rka(), jorka.equations([[1.0]], 1.0))))


@jax.jit
def landings(solver, state):
    return jax.vmap(lambda i: solver.step(state.replace(count=i), KEY)[0].x[0])(np.arange(4))


def first_step(solver):
    return float(jorka.solve(solver, jorka.equations([[1.0]], 1.0), KEY, max_steps=1).x[0])


def test_the_table_has_every_schedule_of_optax():
    exported = {name for name in dir(optax.schedules) if name[0].islower()}
    assert {name for name in exported if not name.startswith("inject")} <= set(SCHEDULES)


@pytest.mark.parametrize("name", SCHEDULES)
def test_each_schedule_is_told_from_its_sibling_and_equals_its_twin(name):
    def solver(value):
        return jorka.rka(relaxation=getattr(optax.schedules, name)(*SCHEDULES[name](value)))

    for value in (0.5, 0.25):
        expected = [solver(value).relaxation(step) for step in range(4)]
        np.testing.assert_allclose(relaxations(solver(value)), expected, rtol=1e-5)
    assert jax.tree.structure(solver(0.5)) == jax.tree.structure(solver(0.5))


class Slotted:
    __slots__ = ("rate",)


class Rate:
    def __call__(self, count):
        return self.rate


@pytest.mark.parametrize("own_jit", [False, True])
def test_a_function_is_run_with_what_it_reads_now(monkeypatch, own_jit):
    drops, rates = {}, np.zeros(10_000)
    holders = types.SimpleNamespace(), types.ModuleType("m"), type("C", (), {}), Slotted(), Rate()
    functions = [
        *(lambda count, holder=holder: holder.rate for holder in holders),
        holders[-1],
        optax.piecewise_constant_schedule(1.0, drops),
        functools.partial(_first, rates),
        lambda count: jnp.asarray(rates[:4])[count],
        lambda count: RATE,
    ]
    solvers = [jorka.rka(relaxation=function) for function in functions]
    for value in (0.5, 0.25, 0.125):
        drops[0] = rates[:] = value
        monkeypatch.setitem(globals(), "RATE", value)
        for holder in holders:
            holder.rate = value
        found = [relaxations(s)[0] if own_jit else first_step(s) for s in solvers]
        assert found == [value] * len(solvers)


def _first(values, count):
    return values[0]


class Halfway:
    """A solver of no known class."""

    def __init__(self, settings):
        self.settings = settings

    def init(self, system, key, x0=None):
        return jorka.rka().init(system, key, x0)

    def step(self, state, key):
        return state.replace(iterate=state.iterate + self.settings.gain / 2), None


def solved(solver, A=((1.0, 0.0), (0.0, 1.0)), b=(1.0, 1.0), **options):
    return jorka.solve(solver, jorka.equations(A, b), KEY, max_steps=2, **options)


CYCLIC = jorka.kaczmarz(jorka.rules.cyclic())
# For each place where a function can enter: a number that equals the gain which it reads.
USES = {
    "record": lambda s: solved(CYCLIC, record=lambda state: s.gain * state.x).history[0, 0],
    "projection": lambda s: solved(
        jorka.projected(CYCLIC, lambda x: jnp.minimum(jax.nn.relu(x), s.gain)),
        b=(9.0, 9.0),
        record=lambda state: state,
    ).history.x[-1, 1],
    "rule": lambda s: (
        1 + solved(jorka.kaczmarz(lambda state, key: jnp.int32(s.gain > 1.5 + 0 * state.x[0]))).x[1]
    ),
    "solver": lambda s: solved(Halfway(s), tol=None).x[0],
    "operator": lambda s: 1 / solved(CYCLIC, operators.from_function(lambda x: s.gain * x, 2)).x[0],
    "denoiser": lambda s: jorka.recover_system(
        jorka.intervals(np.eye(4), 0.0, 3.0),
        prior=jorka.priors.denoiser(lambda noisy, std: s.gain + 0 * noisy),
        noise_std=0.1,
    ).x[0],
}


@pytest.mark.parametrize("name", USES)
def test_a_rebuilt_function_reads_its_data_anew_and_compiles_nothing(name, compilations):
    class Settings:
        pass

    for Settings.gain in 1.0, 2.0:
        compilations.clear()
        assert USES[name](Settings) == pytest.approx(Settings.gain, rel=1e-3)
    assert compilations == []


def test_a_projection_in_ones_own_jit_is_followed(compilations):
    system, settings = jorka.equations([[1.0]], 9.0), types.SimpleNamespace()
    run = jax.jit(lambda solver: jorka.solve(solver, system, KEY, max_steps=1).x[0])
    for settings.most, is_new in (1.0, True), (1.0, False), (2.0, True), (2.0, False):
        compilations.clear()
        found = run(jorka.projected(jorka.rka(), lambda x: jnp.minimum(x, settings.most)))
        assert (bool(compilations), float(found)) == (is_new, settings.most)


def forwards(slope):
    gain = jax.custom_jvp(lambda level: level)
    gain.defjvp(lambda levels, changes: (levels[0], slope * changes[0]))
    return gain


def backwards(slope):
    gain = jax.custom_vjp(lambda slope, level: level, nondiff_argnums=(0,))
    gain.defvjp(lambda slope, level: (level, None), lambda slope, _, change: (slope * change,))
    return functools.partial(gain, slope)


@pytest.mark.parametrize("with_slope", [forwards, backwards])
def test_a_custom_derivative_is_that_of_the_present_function(with_slope):
    def landing(level, gain):
        solver = jorka.rka(relaxation=lambda count: gain(level))
        return jorka.solve(solver, jorka.equations([[1.0]], 1.0), KEY, tol=None, max_steps=1).x[0]

    assert [jax.grad(landing)(0.5, with_slope(slope)) for slope in (1.0, 3.0)] == [1, 3]


def test_a_callback_is_the_present_one_and_compiles_once(compilations):
    first, second = [], []
    for log in first.append, second.append, second.append:
        compilations.clear()
        solved(CYCLIC, record=lambda state, log=log: jax.debug.callback(log, state.count))
        jax.effects_barrier()
    assert len(second) == 2 * len(first) > 0
    assert compilations == []


def test_functions_that_came_and_went_are_not_confused():
    rates = [0.125, 0.25, 0.375]
    sent = [cloudpickle.dumps(jorka.rka(relaxation=lambda _, r=r: r)) for r in rates]
    assert [relaxations(pickle.loads(solver))[0] for solver in sent] == rates


def test_a_function_with_side_effects_can_be_in_a_loops_carry():
    traces = []

    def halve(x):
        traces.append(x.shape)
        return x / 2

    solver = jorka.projected(jorka.rka(), halve)
    assert jorka.solve(solver, jorka.equations([[1.0]], 1.0), KEY, max_steps=9).x[0] == 0.5


def test_a_comparator_is_run_on_its_present_data(compilations):
    data = case(20, 2, 1)

    def comparator(key, thresholds):
        return y >= thresholds

    for gain in (1, -1):
        compilations.clear()
        y = gain * data.A @ data.x
        options = {"rounds": 3, "solver": jorka.conjugate_cimmino()}
        result = jorka.adaptive.feedback(data.A, comparator, data.thresholds[0], KEY, **options)
        np.testing.assert_array_equal(result.signs, y >= result.thresholds)
    assert compilations == []


def test_programs_for_ever_new_functions_are_let_go():
    run = jit_on_any_mesh(keep=2)(lambda function: function())
    programs = jax.extend.backend.get_backend().live_executables
    gc.collect()
    before = len(programs())
    for value in range(12):
        run(user_function(functools.partial(jnp.ones, value)))
    gc.collect()
    assert len(programs()) - before <= 3


_IN_A_NEW_PROCESS = """
import pickle, sys
from tests.backend import start_quick_backend
start_quick_backend()
from tests.robustness.test_functions import continued
pickle.dump(continued(*pickle.load(sys.stdin.buffer)), sys.stdout.buffer)
"""


def continued(runs, systems, results):
    @jax.jit
    def use(runs, systems):
        steps = [solver.step(state, KEY)[0].x for solver, state in runs]
        return steps, [system.residual(np.ones(64)) for system in systems]

    return use(runs, systems), results


def test_everything_survives_pickle_into_a_new_process():
    data = case(128, 64, 4)
    solvers = [*SOLVERS.values(), jorka.rka(relaxation=optax.exponential_decay(0.5, 9, 0.5))]
    start = jax.jit(lambda solvers, system: [solver.init(system, KEY) for solver in solvers])
    runs = list(zip(solvers, start(solvers, data.system), strict=True))
    matrices = (
        sparse.csr_array(data.A),
        operators.compose(data.A, operators.dct_basis(64)),
        operators.from_function(lambda x: jax.numpy.tile(x, 2), 64),
    )
    systems = [jorka.one_bit(A, *data.data[1:]) for A in matrices]
    results = (
        jorka.solve(jorka.conjugate_cimmino(), data.system, KEY),
        jorka.recover(*data.data),
        jorka.adaptive.propose(*data.data, KEY),
    )
    printed = subprocess.check_output(
        [sys.executable, "-c", _IN_A_NEW_PROCESS],
        input=cloudpickle.dumps((runs, systems, results)),
        cwd=Path(__file__).parents[2],
    )
    chex.assert_trees_all_close(pickle.loads(printed), continued(runs, systems, results), atol=1e-4)


def test_plain_pickle_serves_all_that_holds_no_closure():
    for name, solver in SOLVERS.items():
        if name != "kaczmarz":
            assert jax.tree.structure(pickle.loads(pickle.dumps(solver))) == jax.tree.structure(
                solver
            )
    result = jorka.sweep(jax.random.normal, KEY, trials=2, progress=False)
    np.testing.assert_array_equal(pickle.loads(pickle.dumps(result)).values, result.values)


def test_a_cached_program_keeps_no_traced_value():
    def total(gain):
        A = operators.from_function(lambda x: gain * x, 2)
        return solved(jorka.rka(relaxation=lambda count: gain / 2), A, tol=None).x.sum()

    with jax.checking_leaks():
        assert np.isfinite(jax.grad(total)(1.0))
