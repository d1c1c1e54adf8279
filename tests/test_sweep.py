import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import sparse

import jorka
from jorka._sweep import programs, schedule
from jorka._sweep.batches import CORES, Runner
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
        {"traced": ["e"]},
        {"traced": 3},
        {"static": ["d"], "traced": ["d"]},
        {"traced": ["d"], "grid": {"d": [2**40]}},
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


def padded(key, n, gain):
    return gain * jnp.sum(jax.random.normal(key, (5,)), where=jnp.arange(5) < n)


def test_traced_integers_share_a_trace_and_every_trial_keeps_its_key():
    grid, seen = {"n": [1, 5, 3], "gain": [1.0, -2.0]}, []
    found = sweep(lambda key, **point: seen.append(1) or padded(key, **point), grid, traced=["n"])
    assert len(seen) == 1
    draws = np.cumsum([jax.random.normal(jax.random.fold_in(KEY, t), (5,)) for t in range(5)], 1)
    wanted = draws.T[[0, 4, 2], None] * np.array([[1], [-2]])
    np.testing.assert_allclose(found.values, wanted, atol=1e-5)
    mesh = jax.make_mesh((1,), ("devices",), devices=jax.devices()[:1])
    np.testing.assert_allclose(sweep(padded, grid, traced="n", mesh=mesh).values, wanted, atol=1e-5)


@pytest.mark.parametrize(
    "use",
    [
        lambda key, n: jorka.problems.gaussian_matrix(key, n, 2).sum(),
        lambda key, n: jnp.ones(9)[:n].sum(),
        lambda key, n: 1.0 if n > 2 else 0.0,
    ],
)
def test_a_traced_shape_is_refused_with_the_remedy(use):
    with pytest.raises(TypeError, match=r"traced names 'n'.*where=jnp.arange\(size\) < n"):
        sweep(lambda key, n, k: k * use(key, n), {"k": [1, 2], "n": [2, 3]}, traced=["k", "n"])


def test_a_cell_that_is_run_again_compiles_nothing_and_reads_what_is_there_now(compilations):
    def cell(key, weights, gain, trials, change=jnp.sin):
        def function(key, d):
            return gain * change(weights[:d]).sum() + 0 * jax.random.normal(key)

        found = jorka.sweep(function, key, {"d": [2, 3]}, trials=trials, progress=False)
        wanted = gain * np.cumsum(getattr(np, change.__name__)(weights))[1:, None]
        np.testing.assert_allclose(found.values, np.tile(wanted, trials), rtol=1e-5)

    weights, other = np.float32([1, 2, 3]), jax.random.key(1)
    cell(KEY, weights, 1.0, 4)
    compilations.clear()
    weights += 1
    cell(other, weights, 2.5, 40)
    assert compilations == []
    cell(KEY, weights, 1.0, 4, jnp.cos)
    assert compilations


def test_few_programs_are_kept(monkeypatch):
    monkeypatch.setattr(programs, "_MOST_KEPT", 2)
    found = sweep(lambda key, d: jnp.ones(d).sum(), {"d": range(11, 16)})
    assert found.values[:, 0].tolist() == [11, 12, 13, 14, 15]
    assert len(programs._KEPT) == 2


def test_long_compiling_is_mentioned_once_with_the_remedy(monkeypatch):
    monkeypatch.setattr(schedule, "_LONG", 0)
    with pytest.warns(UserWarning, match=r"compiling. With traced=\['d'\]") as caught:
        sweep(
            lambda key, d, k: jnp.sort(jax.random.normal(key, (d,)))[k], {"d": [7, 8, 9], "k": [1]}
        )
    assert len(caught) == 1


def test_an_interrupt_does_not_wait_for_a_long_group():
    def interrupted(key, d):
        if d == 3:
            raise KeyboardInterrupt
        return trial(key, 1.0, d, 0.0)

    with pytest.warns(RuntimeWarning, match="after 0 of"):
        sweep(interrupted, {"d": [2, 3]}, trials=2000, batch_size=1)


def test_batches_narrow_until_the_compiler_takes_them(monkeypatch):
    widths, compile_anyway = [], jax.stages.Lowered.compile

    def compiled(lowered):
        widths.append(jax.tree.leaves(lowered.out_info)[0].shape[0])
        if widths[-1] > 5:
            raise jax.errors.JaxRuntimeError("RESOURCE_EXHAUSTED: out of memory in hbm")
        return compile_anyway(lowered)

    monkeypatch.setattr(jax.stages.Lowered, "compile", compiled)
    assert sweep(lambda key: jax.random.gumbel(key, (7,)), None, trials=64 * CORES).complete
    assert widths[0] > 5 >= widths[-1]


def test_keys_sparse_matrices_and_an_axis_named_trial_are_taken():
    keys, shared = jax.random.split(KEY, 2), {"A": 3 * sparse.eye_array(2, format="csr")}

    def drawn(key, seed, trial, A):
        return trial * (A @ jax.random.normal(seed, (2,)))[0]

    frame = sweep(drawn, {"seed": keys, "trial": [0.5]}, trials=1, shared=shared).to_pandas()
    assert (list(frame["trial"]), list(frame["trial.number"])) == ([0.5, 0.5], [0, 0])
    wanted = [1.5 * jax.random.normal(key, (2,))[0] for key in keys]
    np.testing.assert_allclose(frame["value"], wanted, rtol=1e-5)
