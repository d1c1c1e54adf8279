import numpy as np
import pytest
from matplotlib.figure import Figure

import jorka
from jorka import plot
from tests.cases import KEY, case


@pytest.fixture
def ax():
    return Figure().subplots()


def area(patch):
    x, y = patch.get_xy().T
    return abs(x[:-1] @ y[1:] - y[:-1] @ x[1:]) / 2


def test_the_error_curve_is_the_mean_in_decibels_within_its_band(ax):
    errors = np.random.default_rng(0).exponential([[0.1], [0.01]], (2, 400))
    errors[1, 0] = np.nan
    plot.error_curve([1, 2], errors, ax=ax)
    np.testing.assert_allclose(ax.lines[0].get_ydata(), 10 * np.log10(np.nanmean(errors, 1)))
    band = ax.collections[0].get_paths()[0].vertices
    assert np.ptp(band[band[:, 0] == 1, 1]) == pytest.approx(2 * 4.34 * 1.96 / 20, rel=0.15)
    with pytest.raises(ValueError, match="not in dB"):
        plot.error_curve([1, 2], [-10, -20], ax=ax)


def test_a_phase_diagram_has_a_cell_for_each_point(ax):
    def trial(key, n, gain, s):
        return {"nmse": 10.0 ** (s - n), "is_easy": n > s}

    grid = {"n": [3, 1, 2], "gain": [1.0], "s": [0, 2]}
    result = jorka.sweep(trial, KEY, grid, traced=["n", "s"], trials=2, progress=False)
    for options in {}, {"success_db": -15}, {"output": "is_easy"}:
        plot.phase_diagram(result, ax=ax, **options)
    decibels, successes, easy = (mesh.get_array() for mesh in ax.collections)
    np.testing.assert_allclose(decibels, [[-10, -20, -30], [10, 0, -10]], atol=1e-4)
    assert (successes.tolist(), easy.tolist()) == ([[0, 1, 1], [0, 0, 0]], [[1, 1, 1], [0, 0, 1]])
    assert (ax.get_xlabel(), ax.get_ylabel()) == ("n", "s")
    with pytest.raises(ValueError, match="output must pick"):
        plot.phase_diagram(result, "error", ax=ax)
    with pytest.raises(ValueError, match="exactly two"):
        plot.phase_diagram(jorka.sweep(lambda key: 1.0, KEY, progress=False), ax=ax)


def test_the_signal_gets_its_band(ax):
    plot.signal([0, 0], [1, 1], [1, 1], ax=ax)
    heights = ax.collections[0].get_paths()[0].vertices[:, 1]
    np.testing.assert_allclose([heights.min(), heights.max()], [-0.96, 2.96])


def test_the_polyhedron_is_cut_to_the_window(ax):
    plot.polyhedron(jorka.inequalities([[1.0, 1.0]], 0.0), 2, ax=ax)
    plot.polyhedron(jorka.inequalities([[1.0, 0.0], [-1.0, 0.0]], 1.0), 2, ax=ax)
    assert [area(patch) for patch in ax.patches] == [pytest.approx(8)]


def test_the_polyhedron_shrinks_around_the_signal(ax):
    data = case(5, 2, 60)
    plot.shrinking_polyhedron(*data.data, [2, 6, 60], truth=data.x, ax=ax)
    assert area(ax.patches[0]) > area(ax.patches[1]) > area(ax.patches[2])
    assert all(patch.get_path().contains_point(data.x) for patch in ax.patches)
    with pytest.raises(ValueError, match="2 or 3"):
        plot.polyhedron(case().system, 1)
