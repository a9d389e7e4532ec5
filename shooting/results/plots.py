"""Pictures of a run and of a sweep. Matplotlib is slow to import, so this module is imported late."""

import textwrap
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
from jaxtyping import Bool, Float
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.backend_bases import FigureCanvasBase
from matplotlib.figure import Figure
from matplotlib.ticker import LogLocator, NullFormatter

from shooting.files.atomic import FilePath, replacing
from shooting.results.curve import Curve
from shooting.results.record import Record, Step, Trajectories, trajectories_of
from shooting.results.report import bracket

Column = Float[np.ndarray, " rows"]

# Names come from users, so neither mathtext nor TeX may interpret them.
_LITERAL: dict[str, Any] = {"parse_math": False, "usetex": False}
_MAX_LEGEND_ENTRIES = 10
_UPPER, _LOWER = "tab:red", "tab:green"


def image_format(path: FilePath) -> str:
    """The format that the file's suffix asks for; PNG if it has none."""
    suffix = Path(path).suffix[1:].lower() or "png"
    if suffix not in FigureCanvasBase.get_supported_filetypes() or suffix == "pgf":  # which needs TeX
        raise ValueError(f"{path}: cannot draw a .{suffix} file; end the name in .png, .pdf or .svg")
    return suffix


def plot_run(run: Record, path: FilePath | None = None) -> Figure:
    figure = _new_figure((13, 7), path)
    output, control, closing, state, costate, gap = figure.subplots(2, 3).ravel()
    lower, upper = bracket(run.lower, run.upper)
    title = f"least peak in [{lower}, {upper}]"
    if not run.success:
        title += "\n" + textwrap.fill(f"{run.status}: {run.message}", 140, max_lines=3)
    figure.suptitle(title, **_LITERAL)
    for axes, name in (
        (output, "Output y, and its running peak z"),
        (control, "Control"),
        (state, "States"),
        (costate, "Costates"),
    ):
        axes.set(title=name, xlabel="time")
    closing.set(title="Bracket", xlabel="ε")
    gap.set(title="Gap: peak − lower", xlabel="ε")

    held = trajectories_of(run) or (trajectories_of(run.steps[-1]) if run.steps else None)
    if held is not None:
        _draw_output(output, held)
        times, values = _points(held.control)
        _legend(control, control.plot(times, np.clip(values, held.low, held.high)), run.control_names)
        _draw_components(state, held.state, run.state_names)
        if held.costate is not None:
            _draw_components(costate, held.costate, run.state_names)
    if run.steps:
        _draw_bracket(closing, gap, run.steps)
    for axes in figure.axes:
        if axes.lines:
            axes.grid(alpha=0.25)
        else:
            axes.set(xticks=[], yticks=[], xlabel="")
            axes.text(0.5, 0.5, "none found", ha="center", color="gray", transform=axes.transAxes)
    return _finish(figure, path)


def plot_sweep(
    columns: dict[str, Column],
    lower: Column,
    upper: Column,
    reached: Bool[np.ndarray, " rows"],
    path: FilePath | None = None,
) -> Figure:
    """The least peak as a curve over one parameter, or as a heat map over two."""
    figure = _new_figure((7, 5), path)
    axes = figure.subplots()
    names, values = list(columns), list(columns.values())
    axes.set_xscale(_scale_of(values[0]))
    axes.set_xlabel(names[0], **_LITERAL)
    if len(columns) == 1:
        _draw_curve(axes, values[0], lower, upper, reached)
    else:
        axes.set_yscale(_scale_of(values[1]))
        axes.set_ylabel(names[1], **_LITERAL)
        _draw_heat_map(figure, axes, values[0], values[1], upper, reached)
    if axes.get_legend_handles_labels()[0]:
        figure.legend(loc="outside upper center", ncols=3, frameon=False)
    return _finish(figure, path)


def _new_figure(size: tuple[float, float], path: FilePath | None) -> Figure:
    if path is not None:
        image_format(path)
        return Figure(figsize=size, layout="constrained")
    from matplotlib import pyplot  # so that a notebook, or pyplot.show(), displays it

    return pyplot.figure(figsize=size, layout="constrained")


def _finish(figure: Figure, path: FilePath | None) -> Figure:
    if path is not None:
        with replacing(path) as file:
            figure.savefig(file, format=image_format(path), dpi=110)
    return figure


def _points(curve: Curve) -> tuple[Float[np.ndarray, " k"], Float[np.ndarray, "k *value"]]:
    """A curve's own samples, which crowd where it turns and keep both sides of a jump."""
    return curve.times.ravel(), curve.samples.reshape(-1, *curve.samples.shape[2:])


def _legend(axes: Axes, lines: Sequence[Artist], names: Sequence[str]) -> None:
    if len(names) <= _MAX_LEGEND_ENTRIES:
        # Set afterwards, because a label that starts with an underscore would be left out.
        legend = axes.legend(lines, ["-"] * len(names), fontsize="small", loc="best")
        for text, name in zip(legend.get_texts(), names, strict=True):
            text.set(text=name if len(name) <= 40 else name[:39] + "…", **_LITERAL)


def _draw_output(axes: Axes, held: Trajectories) -> None:
    axes.plot(*_points(held.output), label="y")
    if held.z is not None:
        axes.plot(*_points(held.z), "--", label="z")
    axes.legend(fontsize="small", loc="best")


def _draw_components(axes: Axes, curve: Curve, names: Sequence[str]) -> None:
    """Components in very different units share an axis that is logarithmic away from zero."""
    times, values = _points(curve)
    sizes = np.abs(np.where(np.isfinite(values), values, 0)).max(axis=0)
    sizes = sizes[sizes > 1e-12 * sizes.max()]
    if len(sizes) and sizes.max() > 100 * sizes.min():
        axes.set_yscale("symlog", linthresh=10 ** np.floor(np.log10(sizes.min())))
    _legend(axes, axes.plot(times, values), names)


def _draw_bracket(closing: Axes, gap: Axes, steps: Sequence[Step]) -> None:
    epsilon, peak, lower = np.array([(step.epsilon, step.peak, step.lower) for step in steps]).T
    admissible = np.array([step.admissible for step in steps], dtype=bool)
    closing.plot(epsilon[admissible], peak[admissible], "o-", color=_UPPER, label="peak")
    if not admissible.all():
        closing.plot(epsilon[~admissible], peak[~admissible], "x", color=_UPPER, label="peak, inadmissible")
    closing.plot(epsilon, lower, "o-", color=_LOWER, label="lower")
    closing.legend(fontsize="small", loc="best")
    width = peak - lower
    if (shown := np.isfinite(width) & (width > 0)).any():
        gap.semilogy(epsilon[shown], width[shown], "o-", color="black")
    for axes in (closing, gap):
        if axes.lines:
            axes.set(xscale="log", xlim=(1.2 * epsilon.max(), epsilon.min() / 1.2))
            axes.xaxis.set_major_locator(LogLocator(subs=(1, 2, 5)))
            axes.xaxis.set_major_formatter("{x:g}")
            axes.xaxis.set_minor_formatter(NullFormatter())


def _scale_of(values: Column) -> str:
    """Logarithmic for values that span decades and crowd at the low end."""
    levels = np.unique(values)
    spread = levels[0] > 0 and levels[-1] >= 100 * levels[0] and np.median(levels) < levels[-1] / 5
    return "log" if spread else "linear"


def _draw_curve(
    axes: Axes, x: Column, lower: Column, upper: Column, reached: Bool[np.ndarray, " rows"]
) -> None:
    order = np.argsort(x)
    axes.plot(x[order], upper[order], "o-", markersize=4, color=_UPPER, label="upper")
    axes.plot(x[order], lower[order], ".--", markersize=3, color=_LOWER, label="lower")
    if not reached.all():
        # Along the foot of the axes, since such a row may have no bounds to be drawn at.
        foot = np.full((~reached).sum(), 0.02)
        axes.plot(x[~reached], foot, "kx", transform=axes.get_xaxis_transform(), label="fell short")
    axes.set_ylabel("least peak")
    axes.grid(alpha=0.25)


def _draw_heat_map(
    figure: Figure, axes: Axes, x: Column, y: Column, upper: Column, reached: Bool[np.ndarray, " rows"]
) -> None:
    known = np.isfinite(upper)  # a failed row far from the others must not stretch their cells
    (xs, column), (ys, row) = (np.unique(values[known], return_inverse=True) for values in (x, y))
    colours: Any
    if min(len(xs), len(ys)) > 1 and len(xs) * len(ys) <= 2 * known.sum():  # a grid, perhaps with holes
        grid = np.full((len(ys), len(xs)), np.nan)
        grid[row, column] = upper[known]
        colours = axes.pcolormesh(_edges(xs), _edges(ys), grid)
    else:
        colours = axes.scatter(x[known], y[known], c=upper[known], s=np.clip(3e4 / len(x), 6, 120))
    figure.colorbar(colours, label="least peak (upper)")
    if not reached.all():
        axes.plot(x[~reached], y[~reached], "x", color=_UPPER, label="fell short")


def _edges(centres: Float[np.ndarray, " k"]) -> Float[np.ndarray, " k+1"]:
    """The borders of cells around `centres`, half-way between them as the axis shows them."""
    logarithmic = _scale_of(centres) == "log"
    padded = np.pad(np.log(centres) if logarithmic else centres, 1, mode="reflect", reflect_type="odd")
    edges = (padded[:-1] + padded[1:]) / 2
    return np.exp(edges) if logarithmic else edges
