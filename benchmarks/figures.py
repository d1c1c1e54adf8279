"""Redraw the paper's figures, and print their values: python benchmarks/figures.py"""

import argparse
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import experiments
import jax
import numpy as np
from matplotlib.figure import Figure
from measure import decibels, print_machine, print_table

import jorka

KEY = jax.random.key(0)


class Panel(NamedTuple):
    trial: Callable[..., Any]
    title: str
    parameter: str
    label: str
    values: list[int]
    trials: int


_SEQUENCES = "m", "threshold sequences m", [1, 10, 20, experiments.MOST_SEQUENCES]
PANELS = {
    "figure_3": [
        Panel(experiments.figure_3a, "(a) 30 x 30, rank 2, n = 1,800", *_SEQUENCES, 24),
        Panel(experiments.figure_3b, "(b) d = 100, s = 10, n = 500", *_SEQUENCES, 200),
    ],
    "figure_4": [
        Panel(
            experiments.figure_4a,
            "(a) rank 2, no noise",
            "log2_oversampling",
            "log2(n / 60)",
            [3, 4, 5, 6],
            48,
        ),
        Panel(experiments.figure_4b, "(b) rank 1", "oversampling", "n / 900", [5, 10, 15, 20], 40),
    ],
    "figure_5": [
        Panel(
            experiments.figure_5a,
            "(a) d = 100, s = 15",
            "oversampling",
            "n / (s log(d / s))",
            [10, 50, 100, 200],
            150,
        ),
        Panel(
            experiments.figure_5b,
            "(b) d = 256, s = 25, no dither",
            "n",
            "n",
            [1000, 1500, 2000, 2500],
            100,
        ),
    ],
}


def draw_figure_1(figure: Figure, trials: int | None, tiny: bool) -> None:
    trials = trials or 1000
    curves = jorka.sweep(experiments.figure_1, KEY, trials=trials).values
    ax, steps = figure.subplots(), np.arange(20, experiments.STEPS + 1, 20)
    for name, errors in curves.items():
        jorka.plot.error_curve(
            steps, errors.T, label=name, ax=ax, linestyle="--" if name == "SKM" else "-"
        )
    ax.set(title=f"100 x 10, m = 40 ({trials} trials)", xlabel="steps")
    rows = [
        [name, decibels(errors[:, 4]), decibels(errors[:, -1])] for name, errors in curves.items()
    ]
    print_table(f"figure_1, {trials} trials", ["NMSE (dB) after", "100 steps", "1,000 steps"], rows)


def draw_figure_2(figure: Figure, trials: int | None, tiny: bool) -> None:
    """For [[a, b], [b, c]] as ((a + c) / 2, (a - c) / 2, b), the nuclear ball is a cylinder."""
    x = np.array([0.25, 0.2, 0.1])
    matrix_key, dither_key = jax.random.split(jax.random.key(3))
    sensing = np.asarray(jax.random.normal(matrix_key, (4, 2, 2)))
    A = np.column_stack(
        [
            sensing[:, 0, 0] + sensing[:, 1, 1],
            sensing[:, 0, 0] - sensing[:, 1, 1],
            sensing[:, 0, 1] + sensing[:, 1, 0],
        ]
    )
    signs, thresholds = jorka.sample(dither_key, A @ x, jorka.uniform_dither(2.0), sequences=60)
    angles = np.linspace(0, 2 * np.pi, 60)
    circle = np.cos(angles) / 2, np.sin(angles) / 2
    figure.set_size_inches(11, 7)
    for column, m in enumerate((2, 6, 60), start=1):
        solid = figure.add_subplot(2, 3, column, projection="3d")
        jorka.plot.polyhedron(jorka.one_bit(A, signs[:m], thresholds[:m]), 1, ax=solid, color="C0")
        heights = np.array([[-0.5], [0.5]]) * np.ones(60)
        solid.plot_wireframe(
            heights, *(np.tile(side, (2, 1)) for side in circle), cstride=6, color="k", lw=0.4
        )
        solid.plot(*x[:, None], "o", color="gold", markeredgecolor="k", markersize=3)
        solid.set(title=f"m = {m}", xticks=[-1, 0, 1], yticks=[-1, 0, 1], zticks=[-1, 0, 1])

        cut = figure.add_subplot(2, 3, column + 3)
        section = jorka.one_bit(A[:, 1:], signs[:m], thresholds[:m] - A[:, 0] * x[0])
        jorka.plot.polyhedron(section, 1, ax=cut, color="C0", label="one-bit polyhedron")
        cut.plot(*circle, "r", label="nuclear norm 1")
        cut.plot(*x[1:], "o", color="gold", markeredgecolor="k", markersize=3, label="signal")
        cut.set(title="section through the signal", xlabel="(a - c) / 2", ylabel="b")
    cut.legend(loc="lower center", fontsize="small")
    zoom = cut.inset_axes((0.03, 0.62, 0.35, 0.35))
    jorka.plot.polyhedron(section, 1, ax=zoom, color="C0")
    zoom.plot(*x[1:], "o", color="gold", markeredgecolor="k", markersize=3)
    zoom.set(
        xlim=x[1] + np.array([-0.05, 0.05]),
        ylim=x[2] + np.array([-0.05, 0.05]),
        xticks=[],
        yticks=[],
    )
    cut.indicate_inset_zoom(zoom)


def draw_panels(figure: Figure, name: str, trials: int | None, tiny: bool) -> None:
    figure.set_size_inches(11, 4.2)
    for ax, panel in zip(figure.subplots(1, 2), PANELS[name], strict=True):
        values, count = panel.values[:1] if tiny else panel.values, trials or panel.trials
        # Padding to the largest n would cost more than compiling for each; m costs a step nothing.
        traced = {panel.parameter} & {"m"}
        result = jorka.sweep(
            panel.trial, KEY, {panel.parameter: values}, trials=count, traced=traced
        )
        if not result.complete:
            raise SystemExit(f"{name} was cut short")
        for method, errors in result.values.items():
            jorka.plot.error_curve(values, errors, label=method, ax=ax, marker="o")
        ax.set(title=f"{panel.title} ({count} trials)", xlabel=panel.label, xticks=values)
        rows = [[method, *map(decibels, errors)] for method, errors in result.values.items()]
        print_table(f"{name} {panel.title}, {count} trials", [panel.label, *map(str, values)], rows)


def main() -> None:
    single = {"figure_1": draw_figure_1, "figure_2": draw_figure_2}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "figures", nargs="*", help=f"any of {', '.join(single | PANELS)}; default all"
    )
    parser.add_argument("--trials", type=int, help="trials at each point; the paper used 1000")
    parser.add_argument("--tiny", action="store_true", help="two trials of each first point")
    parser.add_argument(
        "--output", type=Path, default=Path("build/figures"), help="folder to write"
    )
    arguments = parser.parse_args()
    if unknown := set(arguments.figures) - set(single | PANELS):
        parser.error(f"no such figure: {', '.join(sorted(unknown))}")
    arguments.output.mkdir(parents=True, exist_ok=True)
    trials = arguments.trials or (2 if arguments.tiny else None)
    print_machine()
    warnings.filterwarnings("ignore", "sweep has spent")
    for name in arguments.figures or single | PANELS:
        figure = Figure(layout="constrained")
        if name in single:
            single[name](figure, trials, arguments.tiny)
        else:
            draw_panels(figure, name, trials, arguments.tiny)
        figure.savefig(arguments.output / f"{name}.png", dpi=90)
    print(f"Saved in {arguments.output}")


if __name__ == "__main__":
    main()
