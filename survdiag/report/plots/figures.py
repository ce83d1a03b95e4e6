"""A diagnosis's charts as matplotlib figures."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from ...diagnosis import Diagnosis
from .catalogue import charts
from .scene import BAND, GUIDE, Chart, Panel


def figures(result: Diagnosis) -> dict[str, Figure]:
    """Draw a diagnosis as matplotlib figures, by name. Plots of a family that did not run are left out.

    Above 1,000 units the crowded parts of a scatter are thinned. Isolated units are always drawn.
    """
    return {plot.name: _figure(chart) for plot, chart in charts(result)}


def _figure(chart: Chart) -> Figure:
    """It is a plain `Figure`, because pyplot's global state is not safe in threads."""
    figure = Figure(figsize=chart.inches, layout="constrained")
    for place, panel in enumerate(chart.panels, 1):
        axes = figure.add_subplot(*chart.shape, place)
        _draw(axes, panel)
        _set_axes(axes, panel)
    return figure


def _draw(axes: Axes, panel: Panel) -> None:
    for band in panel.bands:
        axes.fill_between(band.x, band.low, band.high, color=BAND, linewidth=0)
    for rule, values in ((axes.axvline, panel.x_guides), (axes.axhline, panel.y_guides)):
        for value in values:
            rule(value, color=GUIDE, linestyle="--", linewidth=0.7, zorder=0)
    for dots in panel.points:
        if dots.diamonds:
            axes.scatter(dots.x, dots.y, dots.area, marker="D", facecolors="none", edgecolors=dots.colour)
        else:
            axes.scatter(dots.x, dots.y, dots.area, color=dots.colour, alpha=dots.opacity, linewidths=0)
    handles = [axes.plot(line.x, line.y, color=line.colour, ls=line.style, lw=line.width)[0] for line in panel.lines]
    if named := [(handle, line.label) for handle, line in zip(handles, panel.lines, strict=True) if line.label]:
        # Names come from the file, so a dollar sign must not start mathematics.
        for text in axes.legend(*zip(*named, strict=True), fontsize=7.5, frameon=False).get_texts():
            text.set_parse_math(False)
    for label in panel.labels:
        axes.annotate(
            label.text, (label.x, label.y), xytext=(-8 if label.to_the_left else 8, 0), textcoords="offset points",
            ha="right" if label.to_the_left else "left", va="center", fontsize=8, parse_math=False,
            bbox={"facecolor": "white", "alpha": 0.75, "linewidth": 0, "pad": 0.5},
        )  # fmt: skip


def _set_axes(axes: Axes, panel: Panel) -> None:
    axes.spines[["top", "right"]].set_visible(False)
    axes.set_title(panel.title, fontsize=9, loc="left", parse_math=False)
    for name, drawn, axis in (("x", axes.xaxis, panel.x), ("y", axes.yaxis, panel.y)):
        if axis.knee or axis.logarithmic:
            getattr(axes, f"set_{name}scale")("function", functions=(axis.drawn, axis.values))
        drawn.set_ticks(
            [value for value, _ in axis.ticks], [text for _, text in axis.ticks], fontsize=8, parse_math=False
        )
        drawn.set_label_text(axis.title, fontsize=9, parse_math=False)
        getattr(axes, f"set_{name}lim")(*axis.values(np.array(axis.limits)))
