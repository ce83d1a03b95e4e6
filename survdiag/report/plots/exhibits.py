"""The pictures of the gate: a finding's evidence, and the error that a table's list leaves."""

import re
from collections.abc import Sequence
from os.path import commonprefix

import numpy as np

from ...arrays import Floats, Ints
from ...gate.exhibits import AcrossWaves, Distributions, Exhibit, Peers
from ..content import Picture
from .scene import BULK, GUIDE, MARKED, Chart, Panel, short
from .svg import as_picture

_MOST_TICKS = 12
_HEIGHT = 2.2


def exhibit_picture(exhibit: Exhibit) -> Picture:
    match exhibit:
        case Distributions():
            panel, caption = _distributions(exhibit)
        case Peers():
            panel, caption = _peers(exhibit)
        case AcrossWaves():
            panel, caption = _across_waves(exhibit)
    return as_picture(Chart([panel], height=_HEIGHT), caption)


def tick_names(names: Sequence[str]) -> list[str]:
    """Names that are too long first lose the words that they all begin with, since the rest tells them apart."""
    room = 70 // len(names) + 3
    if len(names) > 1 and max(map(len, names)) > room:
        shared = re.sub(r"[^\W_]*$", "", commonprefix([name[:-1] for name in names]))  # noqa: RUF071
        names = ["…" * bool(shared) + name.removeprefix(shared) for name in names]
    return [short(name, room) for name in names]


def _distributions(exhibit: Distributions) -> tuple[Panel, str]:
    panel, every = Panel.of(exhibit.column, "% of units at or below"), np.concatenate(list(exhibit.quantiles.values()))
    panel.x.logarithmic = bool(every.min() > 0 and every.max() > 100 * np.quantile(every, 0.05))
    if not panel.x.logarithmic:
        panel.x.make_room(every)
    for (name, values), colour, style in zip(exhibit.quantiles.items(), (BULK, MARKED), ("--", "-"), strict=False):
        share = np.linspace(0, 100, len(values) + 1)
        panel.line(np.repeat(values, 2), np.repeat(share, 2)[1:-1], colour, style, 1.6, name)
    return panel, f"The distribution of {exhibit.column}. A vertical step is a heap on one value."


def _peers(exhibit: Peers) -> tuple[Panel, str]:
    panel, values, marked = Panel.of(exhibit.batches, "", exhibit.measure), exhibit.values, exhibit.marked
    places = np.arange(len(values), dtype=np.float64)
    panel.y.logarithmic = bool(exhibit.ratios and values.max() > 20 * values.min())
    few = len(places) <= _MOST_TICKS
    panel.x.names = tick_names(exhibit.labels) if few else []
    if limited := bool(np.isfinite(exhibit.low).all()):
        edges = np.repeat(np.append(places, len(places)) - 0.5, 2)[1:-1]
        panel.band(edges, np.repeat(exhibit.low, 2), np.repeat(exhibit.high, 2))
    panel.dots(places, values, 18 if len(places) < 100 else 5)
    panel.dots(places[marked], values[marked], 60, MARKED, diamonds=True)
    if not few:
        panel.name(places[marked], values[marked], [exhibit.labels[place] for place in marked])
    return panel, "Diamonds mark the finding among its peers." + " The band is where each was expected." * limited


def _across_waves(exhibit: AcrossWaves) -> tuple[Panel, str]:
    panel, values = Panel.of("", "", exhibit.measure), exhibit.values
    places = np.arange(len(values), dtype=np.float64)
    panel.y.logarithmic = bool(min(values.min(), exhibit.low) > 0 and values.max() > 20 * values.min())
    panel.x.names = tick_names(exhibit.waves)
    panel.band(places[-1] + np.array([-0.2, 0.2]), np.full(2, exhibit.low), np.full(2, exhibit.high))
    panel.line(places, values, GUIDE, width=0.8)
    panel.dots(places, values, 28)
    panel.dots(places[-1:], values[-1:], 70, MARKED, diamonds=True)
    return panel, "The diamond is this wave. The band is where sampling error and honest movement could have put it."


def remaining_error_picture(counts: Ints, worst: Floats, cut: int) -> Picture:
    panel = Panel.of("units checked, in the order of the list", "error left, over its limit")
    panel.y.knee = 0.5 if worst.max() > 12 else 0
    panel.y.cover([0])
    panel.line(counts.astype(np.float64), worst, width=1.6)
    caption = "The error expected to remain in the worst cell. At the cut (vertical line) it is within its limit of 1."
    return as_picture(Chart([panel.guides(x=[cut], y=[1])], height=2.6), caption)
