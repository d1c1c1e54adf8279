"""Plots of errors, sweeps, estimates and the polyhedron. They need the ``plot`` extra.

Each draws on ``ax``, or on the current axes, and returns them.
"""

import contextlib
from collections.abc import Sequence
from statistics import NormalDist
from typing import TYPE_CHECKING, Any

import numpy as np

from jorka._inputs import checks
from jorka._inputs.arrays import as_numpy
from jorka._jax.display import brief
from jorka._jax.types import ArrayLike, MatrixLike
from jorka._sweep.result import SweepResult
from jorka._systems.build import one_bit
from jorka._systems.system import System, present_bits

if TYPE_CHECKING:
    from matplotlib.axes import Axes

__all__ = ["error_curve", "phase_diagram", "polyhedron", "shrinking_polyhedron", "signal"]


def error_curve(
    x: ArrayLike,
    nmse: ArrayLike,
    *,
    label: str | None = None,
    confidence: float = 0.95,
    ax: "Axes | None" = None,
    **style: Any,
) -> Any:
    """Draw the mean NMSE in decibels against ``x``, with a confidence band for that mean.

    Args:
        x: The values along the horizontal axis.
        nmse: Linear errors of shape ``(len(x), trials)``, as from ``sweep``. NaN, as of an
            unfinished trial, is left out.
        label: The curve's name in a legend.
        confidence: The band's level.
        ax: The axes to draw on; by default the current ones.
        **style: For ``ax.plot``.

    Returns:
        The axes.

    >>> import jorka, matplotlib.pyplot as plt
    >>> ax = jorka.plot.error_curve([10, 20], [[0.1, 0.2], [0.01, 0.02]], label="RKA")
    >>> plt.close()
    """
    values, missing = as_numpy("nmse", nmse)
    x = np.asarray(x)
    errors = np.ma.masked_invalid(np.where(missing is not None and missing, np.nan, values))
    if errors.ndim not in (1, 2) or len(errors) != len(x) or (errors < 0).any():
        raise ValueError(
            f"nmse must be linear, not in dB, and of shape ({len(x)}, trials); got {errors.shape}."
        )
    errors = errors.reshape(len(x), -1)
    quantile = NormalDist().inv_cdf((1 + checks.fraction("confidence", confidence)) / 2)
    mean = errors.mean(1)
    # The interval is taken on the logarithm, where it cannot reach below zero.
    spread = errors.std(1) / mean / np.ma.sqrt(errors.count(1) - 1)
    centre, half = 10 * np.ma.log10(mean), 10 / np.log(10) * quantile * spread
    ax = _axes(ax)
    (line,) = ax.plot(x, centre, label=label, **style)
    ax.fill_between(x, centre - half, centre + half, color=line.get_color(), alpha=0.2, linewidth=0)
    ax.set_ylabel("NMSE (dB)")
    ax.grid(alpha=0.3)
    if label:
        ax.legend()
    return ax


def phase_diagram(
    result: SweepResult,
    output: Any = None,
    *,
    success_db: float | None = None,
    ax: "Axes | None" = None,
    **style: Any,
) -> "Axes":
    """A sweep over two parameters as a map of colours, with the first along the x axis.

    Args:
        result: From ``sweep``. Any other parameters must have one value each.
        output: The name or place of the output to draw, if the function has several. A linear NMSE
            is drawn as its mean in decibels, and a boolean as the share of trials that are true.
            Unfinished trials, and those that gave NaN, are left out.
        success_db: Draw the share of trials whose NMSE is below so many decibels, such as -20. A
            trial that gave NaN has failed.
        ax: The axes to draw on; by default the current ones.
        **style: For ``ax.pcolormesh``, such as ``cmap`` or ``vmin``.

    Returns:
        The axes.

    >>> import jax, jorka, matplotlib.pyplot as plt
    >>> grid = {"a": [0.1, 0.2], "b": [0.1, 0.5]}
    >>> result = jorka.sweep(lambda key, a, b: a * b, jax.random.key(0), grid, progress=False)
    >>> ax = jorka.plot.phase_diagram(result)
    >>> plt.close()
    """
    values: Any = np.ma.masked_array(_one_output(result, output), ~result.done)
    varied = {name: own for name, own in result.grid.items() if len(own) > 1}
    if len(varied) != 2:
        raise ValueError(f"result must vary exactly two parameters, but it varies {list(varied)}.")
    values = values.reshape(*map(len, varied.values()), -1)
    if success_db is not None:
        values, label = values < 10 ** (success_db / 10), f"share of trials below {success_db:g} dB"
    else:
        label = "share of trials" if values.dtype == bool else "mean NMSE (dB)"
    if values.dtype == bool:
        colours, style = values.mean(-1), {"vmin": 0, "vmax": 1, **style}
    else:
        mean = np.ma.masked_invalid(values).mean(-1)
        colours = 10 * np.ma.log10(np.ma.maximum(mean, np.finfo(values.dtype).eps ** 2))
    ax, (across, up) = _axes(ax), map(_coordinates, varied.values())
    colours = colours[np.ix_(across[1], up[1])].T
    mesh = ax.pcolormesh(across[0], up[0], colours, shading="nearest", **style)
    ax.figure.colorbar(mesh, ax=ax, label=label)
    for axis, (name, own) in zip((ax.xaxis, ax.yaxis), varied.items(), strict=True):
        axis.set_label_text(name)
        if not _are_numbers(own):
            axis.set_ticks(range(len(own)), map(str, own))
    return ax


def _one_output(result: SweepResult, output: Any) -> np.ndarray:
    if not isinstance(result, SweepResult):
        raise TypeError(f"result must come from jorka.sweep, got {type(result).__name__}.")
    found = result.values
    if output is None and isinstance(found, dict) and ("nmse" in found or len(found) == 1):
        output = "nmse" if "nmse" in found else next(iter(found))
    with contextlib.suppress(LookupError, TypeError, AttributeError):
        is_field = isinstance(output, str) and isinstance(found, tuple)
        found = found if output is None else getattr(found, output) if is_field else found[output]
    if not isinstance(found, np.ndarray) or found.shape != result.done.shape:
        raise ValueError(f"output must pick one number for each trial from {brief(result.values)}.")
    if found.dtype.kind not in "bf" or (found < 0).any():
        raise ValueError("output must be a linear NMSE, not in dB, or a boolean.")
    return found


def _are_numbers(values: list[Any]) -> bool:
    return all(type(value) in (int, float) and np.isfinite(value) for value in values)


def _coordinates(values: list[Any]) -> tuple[np.ndarray, np.ndarray]:
    """Increasing ones, and the place of each among the ``values``."""
    return np.unique(values if _are_numbers(values) else range(len(values)), return_index=True)


def signal(
    truth: Any, estimate: Any, std: Any = None, *, label: str = "estimate", ax: "Axes | None" = None
) -> "Axes":
    """Draw a real signal and its estimate.

    Args:
        truth: The signal.
        estimate: The estimate.
        std: The estimate's error bars, to draw a 95% band.
        label: The estimate's name in the legend.
        ax: The axes to draw on; by default the current ones.

    Returns:
        The axes.

    >>> import jorka, matplotlib.pyplot as plt
    >>> ax = jorka.plot.signal([0.0, 1.0, 0.0], [0.1, 0.9, 0.0], std=[0.1, 0.1, 0.1])
    >>> plt.close()
    """
    if np.iscomplexobj(truth) or np.iscomplexobj(estimate):
        raise TypeError("truth and estimate must be real; plot .real and .imag apart.")
    truth, estimate = np.ravel(truth), np.ravel(estimate)
    if truth.shape != estimate.shape:
        raise ValueError(f"estimate has {len(estimate)} entries but truth has {len(truth)}.")
    ax = _axes(ax)
    ax.plot(truth, color="black", linewidth=1, label="signal", zorder=3)
    (line,) = ax.plot(estimate, linewidth=1, label=label)
    if std is not None:
        ends = (estimate + side * 1.96 * np.ravel(std) for side in (-1, 1))
        ax.fill_between(
            np.arange(len(truth)),
            *ends,
            color=line.get_color(),
            alpha=0.3,
            linewidth=0,
            label="95% interval",
        )
    ax.set_xlabel("index")
    ax.legend()
    return ax


def polyhedron(system: System, limit: float, *, ax: "Axes | None" = None, **style: Any) -> "Axes":
    """Draw the feasible set of a system in 2 or 3 unknowns. An empty set draws nothing.

    Args:
        system: The constraints.
        limit: The set is cut to entries within ``±limit``.
        ax: The axes to draw on; by default the current ones.
        **style: ``color``, ``alpha``, ``label`` and the like.

    Returns:
        The axes.

    >>> import jorka, matplotlib.pyplot as plt
    >>> ax = jorka.plot.polyhedron(jorka.inequalities([[1.0, 1.0]], 0.5), 1.0)
    >>> plt.close()
    """
    from scipy.spatial import ConvexHull

    d, limit = system.A.shape[1], checks.positive("limit", limit)
    if d not in (2, 3):
        raise ValueError(f"system must have 2 or 3 real unknowns to be drawn, got {d}.")
    ax, corners = _axes(ax, d), _corners(system, limit)
    style = {"alpha": 0.4, **style}
    if corners is not None and d == 2:
        ax.fill(*corners[ConvexHull(corners).vertices].T, **style)
    elif corners is not None:
        ax.plot_trisurf(*corners.T, triangles=ConvexHull(corners).simplices, **style)
    for name in "xyz"[:d]:
        ax.set(**{f"{name}lim": (-limit, limit)})
    ax.set_aspect("equal")
    return ax


def shrinking_polyhedron(
    A: MatrixLike,
    signs: ArrayLike,
    thresholds: ArrayLike,
    sequences: Sequence[int],
    *,
    truth: Any = None,
    limit: float | None = None,
    ax: "Axes | None" = None,
) -> Any:
    """Draw how the polyhedron shrinks as sequences are added, as in the paper's Figure 2.

    Args:
        A: A sensing matrix with 2 or 3 columns.
        signs: The ``(m, n)`` bits.
        thresholds: What they were compared with; anything that broadcasts against ``signs``.
        sequences: How many sequences to use for each polyhedron, such as ``[1, 4, 16]``.
        truth: The signal, to mark it.
        limit: The half-width of the view; by default the size of signal that the thresholds could
            measure.
        ax: The axes to draw on; by default the current ones.

    Returns:
        The axes.

    >>> import jax, jorka, matplotlib.pyplot as plt, numpy as np
    >>> A = np.random.default_rng(0).normal(size=(6, 2))
    >>> bits = jorka.sample(jax.random.key(0), A.sum(1), jorka.uniform_dither(3.0), sequences=8)
    >>> ax = jorka.plot.shrinking_polyhedron(A, *bits, [2, 8], truth=[1.0, 1.0])
    >>> plt.close()
    """
    whole = one_bit(A, signs, thresholds, layout="mn")
    assert whole.bits is not None
    if not len(sequences) or max(sequences) > whole.sequences:
        raise ValueError(f"sequences must be counts from 1 to {whole.sequences}, got {sequences}.")
    if limit is None:
        reach = np.abs(whole.bits.thresholds).max(where=np.asarray(present_bits(whole)), initial=0)
        limit = float(reach / np.max(whole.row_norms)) * 1.5 or 1.0
    for index, count in enumerate(sequences):
        bits = (part[: checks.count("sequences", count)] for part in whole.bits)
        system = one_bit(whole.A, *bits, layout="mn")
        ax = polyhedron(system, limit, ax=ax, color=f"C{index}", label=f"m = {count}")
    assert ax is not None
    if truth is not None:
        ax.plot(*np.reshape(truth, (-1, 1)), "k+", label="signal")
    ax.legend()
    return ax


def _corners(system: System, limit: float) -> np.ndarray | None:
    from scipy.optimize import linprog
    from scipy.spatial import HalfspaceIntersection

    A, d = np.asarray(system.A.to_dense(), float), system.A.shape[1]
    normals = np.vstack([A, -A, np.eye(d), -np.eye(d)])
    ends = np.concatenate([system.upper, -np.asarray(system.lower), np.full(2 * d, limit)]) / limit
    sizes = np.linalg.norm(normals, axis=1)
    if (ends[sizes == 0] < 0).any():
        return None
    kept = np.isfinite(ends) & (sizes > 0)
    normals, ends = normals[kept] / sizes[kept, None], ends[kept] / sizes[kept]
    # The centre of the largest ball inside.
    ball = linprog(-np.eye(d + 1)[d], np.c_[normals, np.ones(len(ends))], ends, bounds=(None, None))
    if not ball.success or ball.x[d] < 1e-9:
        return None
    return limit * HalfspaceIntersection(np.c_[normals, -ends], ball.x[:d]).intersections


def _axes(ax: "Axes | None", dimensions: int = 2) -> Any:
    if ax is not None:
        return ax
    try:
        from matplotlib import pyplot
    except ModuleNotFoundError as error:
        error.add_note('jorka.plot needs it; in a clone, run: pip install ".[plot]"')
        raise
    return pyplot.gca() if dimensions == 2 else pyplot.figure().add_subplot(projection="3d")
