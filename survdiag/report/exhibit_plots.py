"""The picture of a finding: two distributions, a batch among its peers, or a statistic across the waves."""

import numpy as np
from matplotlib.axes import Axes

from ..gate.exhibits import AcrossWaves, Distributions, Exhibit, Peers
from .content import Picture
from .drawing import BULK, GUIDE, MARKED, as_picture, drawing, legend, make_room, name_axes, panels, short

_MOST_TICKS = 12
_MOST_LABELS = 4
_BAND = "#dfe5ee"


def exhibit_picture(exhibit: Exhibit) -> Picture:
    with drawing():
        figure, (axes,) = panels(1, height=2.2)
        match exhibit:
            case Distributions():
                caption = _distributions(axes, exhibit)
            case Peers():
                caption = _peers(axes, exhibit)
            case AcrossWaves():
                caption = _across_waves(axes, exhibit)
        return as_picture(figure, caption)


def _distributions(axes: Axes, exhibit: Distributions) -> str:
    every = np.concatenate(list(exhibit.quantiles.values()))
    if every.min() > 0 and every.max() > 100 * np.quantile(every, 0.05):
        axes.set_xscale("log")
    else:
        make_room(axes, "x", every)
    for (name, values), colour, style in zip(exhibit.quantiles.items(), (BULK, MARKED), ("--", "-"), strict=False):
        share = np.linspace(0, 100, len(values) + 1)
        axes.step([values[0], *values], share, where="post", color=colour, ls=style, lw=1.6, label=" " + short(name))
    legend(axes)
    name_axes(axes, exhibit.column, "% of units at or below")
    return f"The distribution of {exhibit.column}. A vertical step is a heap on one value."


def _peers(axes: Axes, exhibit: Peers) -> str:
    places, marked = np.arange(len(exhibit.values)), exhibit.marked
    if exhibit.ratios and exhibit.values.max() > 20 * exhibit.values.min():
        axes.set_yscale("log")
    edges = np.append(places, len(places)) - 0.5
    low, high = (np.append(limit, limit[-1]) for limit in (exhibit.low, exhibit.high))
    axes.fill_between(edges, low, high, step="post", color=_BAND, lw=0)
    axes.scatter(
        places, exhibit.values, s=18 if len(places) < 100 else 5, color=BULK, lw=0, rasterized=len(places) > 100
    )
    axes.scatter(marked, exhibit.values[marked], s=42, marker="D", color=MARKED)
    if len(places) <= _MOST_TICKS:
        axes.set_xticks(places, [short(label, 70 // len(places) + 3) for label in exhibit.labels], parse_math=False)
    else:
        axes.set_xticks([])
        for place in marked[:_MOST_LABELS]:
            side = -1 if place > 0.7 * len(places) else 1
            axes.annotate(
                short(exhibit.labels[place], 22), (place, exhibit.values[place]), xytext=(8 * side, 0),
                textcoords="offset points", ha="left" if side > 0 else "right", va="center", fontsize=8,
                parse_math=False,
            )  # fmt: skip
    axes.margins(x=0.01, y=0.12)
    name_axes(axes, exhibit.batches, "")
    axes.set_title(short(exhibit.measure, 90), fontsize=9, loc="left", parse_math=False)
    band = " The band is where each was expected." if np.isfinite(low).any() else ""
    return f"Diamonds mark the finding among its peers.{band}"


def _across_waves(axes: Axes, exhibit: AcrossWaves) -> str:
    values, places = exhibit.values, np.arange(len(exhibit.values))
    if min(values.min(), exhibit.low) > 0 and values.max() > 20 * values.min():
        axes.set_yscale("log")
    axes.fill_between([places[-1] - 0.2, places[-1] + 0.2], exhibit.low, exhibit.high, color=_BAND, lw=0)
    axes.plot(places, values, color=GUIDE, lw=0.8, zorder=1)
    axes.scatter(places[:-1], values[:-1], s=28, color=BULK, zorder=2)
    axes.scatter(places[-1:], values[-1:], s=48, marker="D", color=MARKED, zorder=2)
    axes.set_xticks(places, [short(name, 70 // len(places) + 3) for name in exhibit.waves], parse_math=False)
    axes.set_xlim(-0.5, places[-1] + 0.5)
    axes.margins(y=0.12)
    axes.set_title(short(exhibit.measure, 90), fontsize=9, loc="left", parse_math=False)
    return "The diamond is this wave. The band is where sampling error and honest movement could have put it."
