import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jorka
from jorka._sweep.batches import Runner
from tests.cases import KEY

GRID = {"gain": [1, 2.5], "d": np.array([2, 3]), "shift": jnp.array([0.0, 1.0, 2.0])}


def trial(key, gain, d, shift):
    x = gain * jax.random.normal(key, (d,)) + shift
    return {"x": x, "first": x[0], "size": jnp.int32(d)}


def sweep(function=trial, grid=GRID, **options):
    return jorka.sweep(function, KEY, grid, **{"trials": 5, "progress": False, **options})


@pytest.mark.parametrize("options", [{}, {"batch_size": 7}, {"memory": 1}, {"static": ["gain"]}])
def test_results_are_those_of_a_loop_whatever_the_batches(options):
    result = sweep(**options)
    assert result.complete
    for i, j, k, t in np.ndindex(2, 2, 3, 5):
        expected = trial(jax.random.fold_in(KEY, t), GRID["gain"][i], j + 2, float(k))
        np.testing.assert_allclose(result["x"][i, j, k, t], expected["x"], atol=1e-6)
        assert result["first"][i, j, k, t] == result["x"][i, j, k, t][0]


def test_only_shapes_cause_tracing():
    traced = []
    sweep(lambda key, **point: traced.append(point["d"]) or trial(key, **point), batch_size=4)
    assert traced == [2, 3]


def test_batches_shrink_to_the_memory_given(monkeypatch):
    sizes, run = [], Runner.run
    monkeypatch.setattr(Runner, "run", lambda self, *job: sizes.append(job[-1]) or run(self, *job))
    sweep(
        lambda key: jnp.sort(jax.random.normal(key, (10_000,)))[5], None, trials=100, memory=10**6
    )
    assert sum(sizes) == 100
    assert 1 < max(sizes) <= 25


def test_results_go_into_numpy_and_pandas(capsys):
    frame = sweep(progress=True).to_pandas()
    assert "60/60" in capsys.readouterr().err
    assert list(frame.columns) == ["gain", "d", "shift", "trial", "first", "size", "x"]
    assert (frame["d"] == frame["size"]).all()
    shared = sweep(
        lambda key, gain, A: gain * A.sum(), {"gain": [1.0, 2.0]}, shared={"A": np.ones(3)}
    )
    np.testing.assert_array_equal(shared, [[3] * 5, [6] * 5])


@pytest.mark.parametrize("failure", [KeyboardInterrupt, ZeroDivisionError])
def test_an_interruption_keeps_what_had_finished(failure):
    def fragile(key, **point):
        if point["d"] == 3:
            raise failure
        return trial(key, **point)

    with pytest.warns(RuntimeWarning, match=f"after 30 of 60.*{failure.__name__}"):
        result = sweep(fragile)
    assert result.done[:, 0].all()
    assert not result.complete
    assert np.isnan(result["first"][:, 1]).all()
    assert (result["size"][:, 1] == -1).all()
    assert len(result.to_pandas()) == 30


@pytest.mark.parametrize(
    "options",
    [
        {"grid": {"d": []}},
        {"grid": {"d": 3}},
        {"trials": 0},
        {"static": ["e"]},
        {"batch_size": 0},
        {"mesh": 4},
        {"function": 1},
    ],
)
def test_bad_arguments_are_named(options):
    with pytest.raises((ValueError, TypeError), match=f"^{next(iter(options))}"):
        sweep(**options)


def test_a_sweep_runs_without_jit():
    with jax.disable_jit():
        found = jorka.sweep(lambda key, gain: 2 * gain, KEY, {"gain": [1.0, 2.0]}, progress=False)
    assert found.values.tolist() == [[2], [4]]


def test_a_shared_number_has_no_type_of_its_own_on_a_mesh():
    mesh = jax.make_mesh((1,), ("devices",), devices=jax.devices()[:1])
    options = {"shared": {"gain": 0.1}, "mesh": mesh, "progress": False}
    found = jorka.sweep(lambda key, gain: gain * jnp.ones((), "float16"), KEY, **options)
    assert found.values.dtype == np.float16


def test_unfinished_trials_hold_nan_in_any_float_type():
    with pytest.warns(RuntimeWarning, match="stopped"):
        found = jorka.sweep(lambda key, n: jnp.bfloat16(1 / n), KEY, {"n": [1, 0]}, progress=False)
    np.testing.assert_array_equal(found.values.astype(float), [[1], [np.nan]])


@pytest.mark.parametrize(("origin", "unit"), [(1.42e9, 10), (1.42e9, 1000), (0, 1e-50), (0, 1e50)])
def test_values_that_float32_would_change_arrive_as_they_are(origin, unit):
    grid = {"value": [origin + unit * k for k in (1.0, 2.0, 3.0)]}
    with pytest.warns(UserWarning, match=r"grid\['value'\] has values that float32 cannot"):
        found = jorka.sweep(lambda key, value: (value - origin) / unit, KEY, grid, progress=False)
    np.testing.assert_allclose(found.values.ravel(), [1, 2, 3], rtol=1e-6)
