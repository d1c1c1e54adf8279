"""Sweeps that are saved and resumed."""

import dataclasses
import enum
import fractions
import functools
import json
import os
import shutil
import signal
import subprocess
import sys
import types
import warnings
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from jax.scipy import stats
from scipy import sparse
from scipy.sparse.linalg import LinearOperator

import jorka
from jorka import operators
from jorka._sweep import files, format_1
from jorka._sweep import sweep as sweeping
from tests.backend import x64_enabled

# As written by the first release with each format. Never write them again.
SAMPLE, SECOND_SAMPLE = (Path(__file__).with_name(f"checkpoint_format_{n}.npz") for n in (1, 2))


def trial(key, gain, solver, d, A):
    x = gain * A[0] * jax.random.randint(key, (d,), 0, 99)
    return {"x": x, "parts": (x[0] > 50, x[0].astype(jnp.bfloat16))}


def fading(first):
    return lambda count: first / (1 + count)


def sweep(function=trial, seed=0, **options):
    solvers = [jorka.skm(3, relaxation=fading(1.5))]
    grid = {"gain": [1.0, 2.0], "solver": solvers, "d": [2, 3]}
    usual = {"grid": grid, "shared": {"A": np.ones(3, np.float32)}, "trials": 3, "progress": False}
    return jorka.sweep(function, jax.random.key(seed), **usual | options)


def assert_same(found, wanted):
    assert found.complete
    for part, other in zip(*map(jax.tree.leaves, (found.values, wanted.values)), strict=True):
        assert part.dtype == other.dtype
        assert all(map(np.array_equal, part.flat, other.flat))


@pytest.fixture
def trials_run(monkeypatch):
    """Without the saved ones that are repeated as a test."""
    counts, finished_batches = [], sweeping.finished_batches

    def counted(*arguments):
        for batch in finished_batches(*arguments):
            counts.append(len(batch[0]))
            yield batch

    monkeypatch.setattr(sweeping, "finished_batches", counted)
    return counts


KILLED = """
import os, signal, sys, numpy as np
from tests.test_checkpoint import sweep
save, calls = np.savez, []
def dying(file, **arrays):
    calls.append(save(file, **arrays))
    if len(calls) == 4:
        file.truncate(100)
        os.kill(os.getpid(), signal.SIGKILL)
np.savez = dying
sweep(checkpoint=sys.argv[1], batch_size=2)
"""


def test_a_process_killed_while_it_writes_is_resumed(tmp_path, trials_run):
    path = tmp_path / "new" / "run.npz"
    killed = subprocess.run([sys.executable, "-c", KILLED, path], cwd=SAMPLE.parents[1])
    assert killed.returncode == -signal.SIGKILL
    resumed = sweep(checkpoint=path, batch_size=5)
    assert sum(trials_run) == 12 - 4
    assert_same(resumed, sweep())
    assert list(path.parent.iterdir()) == [path]


def test_the_first_format_opens_and_more_trials_extend_it(tmp_path, trials_run):
    path = shutil.copy(SAMPLE, tmp_path / "sweep.npz")
    fewer, same = (sweep(checkpoint=path, trials=trials) for trials in (2, 3))
    assert (trials_run, path.read_bytes()) == ([], SAMPLE.read_bytes())
    more = sweep(checkpoint=tmp_path, trials=5, static=["gain"])
    sweep(checkpoint=path, trials=5)
    assert (sum(trials_run), np.load(path)["format"]) == (8, 2)
    for found in fewer, same, more:
        assert_same(found, sweep(trials=found.done.shape[-1]))


@pytest.mark.parametrize(
    ("options", "difference"),
    [
        ({"seed": 1}, r"its key is \[0, 0\], not \[0, 1\]"),
        ({"grid": {"gain": [1.0, 3.0]}}, r"grid\['gain'\] is \[1.0, 2.0\], not \[1.0, 3.0\]"),
        (
            {"grid": {"solver": [jorka.skm(3, relaxation=fading(1.4))]}},
            r"grid\['solver'\] is .*1\.5.*, not .*1\.4",
        ),
        ({"shared": {"A": np.arange(3, dtype=np.float32)}}, r"shared\['A'\] is float32\[3\] #"),
        ({"function": lambda key, d, **_: jnp.ones(d)}, r"shape \(2,\), not float32 of shape"),
    ],
)
def test_another_sweep_is_refused_with_the_difference(tmp_path, options, difference):
    path = shutil.copy(SAMPLE, tmp_path / "sweep.npz")
    with pytest.raises(ValueError, match=difference):
        sweep(checkpoint=path, trials=9, **options)
    assert path.read_bytes() == SAMPLE.read_bytes()


def test_a_damaged_or_newer_file_is_named_and_kept(tmp_path):
    path, whole = tmp_path / "run.npz", SAMPLE.read_bytes()
    place = whole.index(np.load(SAMPLE)["0.2"].tobytes())
    for content in b"", whole[:-40], whole[:place] + b"\xff" + whole[place + 1 :]:
        path.write_bytes(content)
        with pytest.raises(ValueError, match=r"run\.npz is damaged"):
            sweep(checkpoint=path)
        assert path.read_bytes() == content
    np.savez(path, format=3)
    with pytest.raises(ValueError, match="has format 3"):
        sweep(checkpoint=path)


class Level(enum.Enum):
    LOW, MIDDLE, HIGH = 1, 2, 3


@dataclasses.dataclass
class Amplifier:
    gain: int

    def apply(self):
        return self.gain


class Private:
    def __init__(self, gain):
        self._gain = gain

    def apply(self):
        return self._gain


def by_keyword(gain):
    return lambda *, gain=gain: gain


def by_global(gain):
    return eval("lambda: GAIN", {"GAIN": gain})


def by_class(gain):
    config = type("Config", (), {"gain": gain})
    return lambda: config.gain


def scaling(gain):
    return LinearOperator((1, 1), lambda x: gain * x, lambda y: gain * y, dtype=float)


def called(function):
    return function()


def measured(A):
    return (operators.as_operator(A) @ np.ones(1))[0]


# How to hide 1, 2 or 3 in a value, and how to read it back.
CERTAIN = {
    "enum": (Level, lambda v: v.value),
    "range": (range, len),
    "fraction": (fractions.Fraction, float),
    "path": (lambda n: Path("data") / str(n), lambda v: int(v.name)),
    "array": (lambda n: np.full(2, n), lambda v: v[0]),
    "dict's order": (lambda n: dict.fromkeys([n, 1, 2, 3]), lambda v: next(iter(v))),
    "set": (lambda n: {n, 9}, min),
    "namespace": (lambda n: types.SimpleNamespace(_gain=n), lambda v: v._gain),
    "dataclass": (Amplifier, lambda v: v.gain),
    "its method": (lambda n: Amplifier(n).apply, called),
    "partial": (lambda n: functools.partial(abs, n), called),
    "keyword": (by_keyword, called),
    "global": (by_global, called),
    "code": (lambda n: [lambda: 1, lambda: 2, lambda: 3][n - 1], called),
    "jitted": (lambda n: jax.jit(lambda: n), called),
    "library's namesakes": (
        lambda n: [stats.uniform.pdf, stats.expon.pdf, stats.laplace.pdf][n - 1],
        lambda pdf: jnp.digitize(pdf(1.0), jnp.array([1.1, 0.5, 0.2])),
    ),
    "sparse matrix": (lambda n: sparse.csr_array([[n]]), measured),
    "schedule": (lambda n: optax.linear_schedule(n, 0, 9), lambda v: v(0)),
    "operator": (lambda n: operators.from_function(lambda x: n * x, 1), measured),
}
UNCERTAIN = {
    "object's method": (lambda n: Private(n).apply, called),
    "class's attribute": (by_class, called),
    "scipy": (scaling, measured),
    "mask": (lambda n: np.ma.masked_array([1, 1, 1], np.arange(3) >= n), lambda v: v.count()),
}
HOLDERS = [
    (lambda v: v, lambda v: v),
    (lambda v: (0, [v]), lambda v: v[1][0]),
    (lambda v: lambda: v, called),
    (Amplifier, lambda v: v.gain),
]


def sweep_of(values, read, path, **options):
    def trial(key, setting):
        return jnp.float32(read(setting))

    grid, key = {"setting": values}, jax.random.key(0)
    return jorka.sweep(trial, key, grid, checkpoint=path, progress=False, **options).values[:, 0]


NUMBERS = st.lists(st.integers(1, 3), min_size=2, max_size=2)


@settings(max_examples=60)
@given(
    st.sampled_from([*(CERTAIN | UNCERTAIN).values()]), st.sampled_from(HOLDERS), NUMBERS, NUMBERS
)
def test_a_resumed_sweep_equals_a_fresh_one_or_is_refused(tmp_path_factory, kind, holder, old, new):
    (hide, read), (wrap, unwrap), path = kind, holder, tmp_path_factory.mktemp("sweep")
    with warnings.catch_warnings(action="ignore"):
        for numbers in old, new:
            try:
                found = sweep_of([wrap(hide(n)) for n in numbers], lambda v: read(unwrap(v)), path)
            except ValueError as error:
                assert numbers is new and "grid['setting']" in str(error)
            else:
                assert found.tolist() == numbers


@pytest.mark.parametrize("name", CERTAIN)
def test_a_value_that_is_certain_resumes_and_another_is_refused(name, tmp_path, trials_run):
    hide, read = CERTAIN[name]
    assert [sweep_of([hide(1)], read, tmp_path) for _ in range(2)] == [1, 1]
    assert trials_run == [1]
    with pytest.raises(ValueError, match="is of another sweep"):
        sweep_of([hide(2)], read, tmp_path)


@pytest.mark.parametrize("name", UNCERTAIN)
def test_any_other_is_named_and_computed_anew(name, tmp_path, trials_run):
    hide, read = UNCERTAIN[name]
    for n in 1, 2:
        with pytest.warns(UserWarning, match=r"cannot identify.*grid\['setting'\].*Put a label"):
            found = sweep_of([None, hide(n)], lambda v: 0 if v is None else read(v), tmp_path)
        assert found.tolist() == [0, n]
    assert trials_run == [1, 1, 1]


def test_values_that_read_alike_are_computed_anew(tmp_path):
    def twin(gain):
        return dataclasses.make_dataclass("Twin", [], namespace={"gain": gain})()

    for gains in [1, 2], [2, 1]:
        with pytest.warns(UserWarning, match="tell apart"):
            assert sweep_of([*map(twin, gains)], lambda v: v.gain, tmp_path).tolist() == gains


@pytest.mark.parametrize(
    ("values", "text"),
    [
        ([Path("a"), Level.LOW], f"[{type(Path()).__name__}(), Level()]"),
        ([lambda: 1, lambda: 2], "[<lambda>(), <lambda>()]"),
        ([Private(1), 2], "[Private(), 2]"),
    ],
)
@pytest.mark.filterwarnings("ignore:checkpoint cannot identify", "ignore:.*another result")
def test_the_first_format_opens_whole_where_it_cannot_be_checked(tmp_path, values, text):
    call = {"key": "[0, 0]", "grid": "['setting']", "grid['setting']": text}
    header = json.dumps({"call": call, "parts": [[["", "float32", []]]]})
    saved = {"0.points": [0, 1], "0.trials": [0, 0], "0.0": np.float32([7, 8])}
    np.savez(tmp_path / "sweep.npz", format=1, header=header, **saved)
    with pytest.warns(UserWarning, match=r"earlier jorka.*grid\['setting'\]"):
        assert sweep_of(values, lambda v: 0, tmp_path, trials=2).tolist() == [7, 8]
    with warnings.catch_warnings(action="ignore"):
        assert sweep_of(values, lambda v: 0, tmp_path).tolist() == [7, 8]


def test_the_first_formats_texts_of_operators_are_as_released():
    assert format_1.text(operators.from_function(jnp.cumsum, 3), []) == (
        "Function(function=cumsum(None, None, None), args=[], known_norms=None, sides=[3], "
        "outputs=3, element=dtype('float32'), by_parts=False)"
    )
    A = types.SimpleNamespace(shape=(1, 1), matvec=np.array, rmatvec=np.array)
    assert format_1.text(operators.as_operator(A), []) == (
        "OnHost(source=Same(value=SimpleNamespace(matvec=array(), rmatvec=array(), shape=[1, 1])), "
        "element=dtype('float32'))"
    )


def second_sweep(path):
    """It has no function of its own in the grid, as Python's versions compile those differently."""
    A = np.ones((2, 8), np.float32)
    values = [
        (Level.LOW, range(3), fractions.Fraction(1, 3), Path("a/b"), {"b": {2, 1}}, Amplifier(2)),
        [jorka.projected(jorka.skm(3), jorka.projections.box(0, 1)), jorka.uniform_dither(1.0)],
        [operators.compose(A, operators.dct_basis(8)), jorka.equations(A, 1.0), abs],
        Private(1),
    ]

    def trial(key, setting, gain, A):
        return gain * A[0] * jax.random.randint(key, (8,), 0, 99)

    grid, shared = {"setting": values, "gain": [1.0, 2.0]}, {"A": A}
    options = {"trials": 2, "shared": shared, "checkpoint": path, "progress": False}
    return jorka.sweep(trial, jax.random.key(0), grid, **options)


def test_the_second_format_opens(tmp_path, trials_run):
    path = shutil.copy(SECOND_SAMPLE, tmp_path / "sweep.npz")
    with pytest.warns(UserWarning, match="cannot identify"):
        found = second_sweep(path)
    assert (sum(trials_run), path.read_bytes()) == (4, SECOND_SAMPLE.read_bytes())
    assert_same(found, second_sweep(None))


def draws(path, function=lambda key: jax.random.normal(key, (3,)), grid=None, **options):
    options = {"trials": 4, "progress": False} | options
    return jorka.sweep(function, jax.random.key(0), grid, checkpoint=path, **options)


def test_a_changed_function_is_warned_of(tmp_path):
    draws(tmp_path)
    with pytest.warns(UserWarning, match="now gives another result"):
        draws(tmp_path, lambda key: 1.5 * jax.random.normal(key, (3,)))


def test_a_changed_constant_of_any_class_in_the_grid_is_warned_of(tmp_path):
    first, second = (dataclasses.make_dataclass(name, [], namespace={"gain": 1.0}) for name in "AB")
    call = tmp_path, lambda key, radio: radio.gain, {"radio": [first(), second()]}
    draws(*call)
    draws(*call)
    first.gain = 2.0
    with pytest.warns(UserWarning, match="now gives another result"):
        draws(*call)


def test_draws_of_another_width_are_warned_of(tmp_path):
    def narrowed(key):
        return jax.random.uniform(key, (5,)).astype(np.float32)

    draws(tmp_path, narrowed)
    with x64_enabled(), pytest.warns(UserWarning, match="jax_enable_x64"):
        draws(tmp_path, narrowed)


def test_a_large_file_is_not_written_for_each_batch(tmp_path, monkeypatch):
    writes, replace = [], files.replace
    monkeypatch.setattr(files, "replace", lambda *given: writes.append(replace(*given)))
    call = tmp_path, lambda key: jax.random.normal(key, (2**16,))
    draws(*call, trials=60, batch_size=1)
    assert len(writes) < 10
    assert len(np.load(tmp_path / "sweep.npz")["0.trials"]) == 60


@pytest.mark.parametrize("refused", [range(2, 3), range(2, 7)])
def test_refused_renames_lose_nothing(tmp_path, monkeypatch, refused):
    calls, replace = [], os.replace

    def busy(*paths):
        calls.append(paths)
        if len(calls) in refused:
            raise PermissionError("in use")
        replace(*paths)

    monkeypatch.setattr(os, "replace", busy)
    monkeypatch.setattr(files, "_WAITS", (0, 0))
    with warnings.catch_warnings(record=True, action="always") as seen:
        assert draws(tmp_path, batch_size=1).complete
    assert ["try again" in str(warning.message) for warning in seen] == [True] * (len(refused) > 1)
    assert len(np.load(tmp_path / "sweep.npz")["0.trials"]) == 4


def test_a_drive_that_is_not_mounted_is_left_alone(tmp_path):
    with pytest.raises(ValueError, match="not mounted"):
        draws(tmp_path / "drive" / "MyDrive" / "run.npz")
    assert not list(tmp_path.iterdir())
    with pytest.warns(UserWarning, match="starts afresh"):
        assert draws(tmp_path / "volume" / "results" / "run.npz").complete


def test_a_second_sweep_on_one_file_is_refused(tmp_path):
    def meanwhile(key):
        with ThreadPoolExecutor() as pool, pytest.raises(ValueError, match="in use by another"):
            pool.submit(draws, tmp_path).result()
        return jax.random.normal(key, (3,))

    assert_same(draws(tmp_path, meanwhile), draws(tmp_path))
