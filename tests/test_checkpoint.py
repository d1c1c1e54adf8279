"""Sweeps that are saved and resumed."""

import shutil
import signal
import subprocess
import sys
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jorka
from jorka._sweep.batches import Runner

# As written by the first release with this format. Never write it again.
SAMPLE = Path(__file__).with_name("checkpoint_format_1.npz")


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
    counts, run = [], Runner.run
    monkeypatch.setattr(Runner, "run", lambda self, *job: counts.append(job[-1]) or run(self, *job))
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
    assert sum(trials_run) == 8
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
    np.savez(path, format=2)
    with pytest.raises(ValueError, match="has format 2"):
        sweep(checkpoint=path)
