"""What the plots share: colours, axes that survive a gross value, and thinning for large files."""

import base64
import io
import threading
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import FuncFormatter, MaxNLocator, NullLocator, SymmetricalLogLocator

from ..arrays import Floats, Ints, largest
from .content import Picture

BULK, MARKED, GUIDE = "#4a6fa5", "#b3261e", "#555555"
LINE_STYLES = ("-", "--", "-.", ":")
LABELS_SHOWN = 4
MOST_POINTS = 3_000
_GRID = 160
_SQUASHED = 12
_DRAWING = threading.Lock()


@contextmanager
def drawing() -> Iterator[None]:
    """Draw one figure at a time, because matplotlib's font cache is shared between them."""
    with _DRAWING, warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph|constrained_layout")
        yield


def as_picture(figure: Figure, caption: str) -> Picture:
    svg = io.BytesIO()
    figure.savefig(svg, format="svg", dpi=130, metadata={"Date": None, "Creator": None})
    return Picture(caption, "data:image/svg+xml;base64," + base64.b64encode(svg.getvalue()).decode())


def panels(count: int, per_row: int = 2, height: float = 3.0) -> tuple[Figure, list[Axes]]:
    """Lay out a figure. It is a plain `Figure`, because pyplot's global state is not safe in threads."""
    columns = min(count, per_row)
    rows = -(-count // columns)
    figure = Figure(figsize=(9.0 if columns > 1 else 7.0, height * rows), layout="constrained")
    axes = [figure.add_subplot(rows, columns, place + 1) for place in range(count)]
    for one in axes:
        one.spines[["top", "right"]].set_visible(False)
        one.tick_params(labelsize=8)
        for axis in (one.xaxis, one.yaxis):
            axis.set_major_locator(MaxNLocator(6, steps=[1, 2, 5, 10]))
            axis.set_major_formatter(FuncFormatter(_tick))
    return figure, axes


def _tick(value: float, _: int | None) -> str:
    for size, suffix in ((1e9, "bn"), (1e6, "m"), (1e4, "k")):
        if size <= abs(value) < 1e13:
            return f"{value / (1e3 if suffix == 'k' else size):,.5g}{suffix}"
    return f"{value:,.5g}"


def short(text: str, length: int = 32) -> str:
    text = "".join(character if character.isprintable() else " " for character in text)
    return text if len(text) <= length else text[: length - 1] + "…"


def name_axes(axes: Axes, x: str, y: str) -> None:
    """Label the axes. Names come from the file, so a dollar sign must not start mathematics."""
    for axis, text, scale in ((axes.xaxis, x, axes.get_xscale()), (axes.yaxis, y, axes.get_yscale())):
        suffix = " (log tails)" if scale == "symlog" else ""
        axis.set_label_text(short(text, 44) + suffix, fontsize=9, parse_math=False)


def make_room(axes: Axes, which: str, values: Floats) -> Floats:
    """Make an axis logarithmic in its tails if a few values would flatten the rest. Return the values as drawn."""
    finite = np.abs(values[np.isfinite(values)])
    bulk = float(np.quantile(finite, 0.95)) if len(finite) else 0.0
    if bulk <= 0 or finite.max() < _SQUASHED * bulk:
        return values
    linear = 10 ** np.ceil(np.log10(bulk))
    (axes.set_xscale if which == "x" else axes.set_yscale)("symlog", linthresh=linear, linscale=2)
    axis = axes.xaxis if which == "x" else axes.yaxis
    locator = SymmetricalLogLocator(base=10, linthresh=linear)
    locator.set_params(numticks=7)
    axis.set_major_locator(locator)
    axis.set_minor_locator(NullLocator())
    axis.set_major_formatter(FuncFormatter(_tick))
    return np.asarray(np.arcsinh(values / linear))


def _thinned(x: Floats, y: Floats, units: Ints) -> Ints:
    """Keep one unit for each occupied cell of a grid. An isolated unit is always kept."""
    if len(units) <= MOST_POINTS:
        return units
    column, row = ((v - v.min()) / (np.ptp(v) or 1) * (_GRID - 1) for v in (x[units], y[units]))
    cells = np.full(_GRID**2, -1)
    cells[column.astype(np.intp) * _GRID + row.astype(np.intp)] = units
    return cells[cells >= 0]


def scatter(axes: Axes, x: Floats, y: Floats, marked: Ints, ids: Sequence[str], size: Floats | None = None) -> None:
    """Draw units as circles, the `marked` ones as diamonds, and label the first few of those.

    With none marked, the units furthest from the centre are labelled. `size` sets the circles' areas.
    """
    drawn_x, drawn_y = make_room(axes, "x", x), make_room(axes, "y", y)
    finite = np.isfinite(x) & np.isfinite(y)
    marked = marked[finite[marked]]
    bulk = finite.copy()
    bulk[marked] = False
    area = np.full(len(x), 10.0 if len(x) < 1_000 else 5.0)
    if size is not None:
        known = np.nan_to_num(size, posinf=0)
        area = np.clip(40 * known / (np.quantile(known, 0.9) or 1), 3, 350)
    shown = _thinned(drawn_x, drawn_y, np.flatnonzero(bulk))
    crowding = 0.2 if len(x) > MOST_POINTS and size is not None else 1.0
    axes.scatter(x[shown], y[shown], s=area[shown] * crowding, color=BULK, alpha=0.4, linewidths=0, rasterized=True)
    shown, few = _thinned(drawn_x, drawn_y, marked), len(marked) <= 100
    axes.scatter(
        x[shown], y[shown], s=np.clip(area[shown], 22, 120) if few else 6, marker="D", facecolors="none",
        edgecolors=MARKED, linewidths=1.1 if few else 0.4, rasterized=len(shown) > 12,
    )  # fmt: skip
    axes.margins(0.07)
    candidates = marked[:12] if len(marked) else largest(np.where(finite, np.abs(y), -1), 6)
    _label(
        axes,
        x,
        y,
        [unit for unit in candidates if finite[unit]],
        ids,
        (drawn_x[finite], drawn_y[finite]),
        (drawn_x, drawn_y),
    )


def _label(
    axes: Axes,
    x: Floats,
    y: Floats,
    units: list[int],
    ids: Sequence[str],
    cloud: tuple[Floats, Floats],
    drawn: tuple[Floats, Floats],
) -> None:
    """Label units in order, skipping any whose label would land on an earlier one."""
    placed: list[Floats] = []
    for unit in units:
        spot = np.array(
            [(value[unit] - all_.min()) / (np.ptp(all_) or 1) for value, all_ in zip(drawn, cloud, strict=True)]
        )
        if len(placed) < LABELS_SHOWN and not any((np.abs(spot - other) < (0.2, 0.08)).all() for other in placed):
            placed.append(spot)
            side = -1 if spot[0] > 0.7 else 1
            axes.annotate(
                short(ids[unit], 18), (x[unit], y[unit]), xytext=(8 * side, 0), textcoords="offset points",
                ha="left" if side > 0 else "right", va="center", fontsize=8, parse_math=False,
                bbox={"facecolor": "white", "alpha": 0.75, "linewidth": 0, "pad": 0.5},
            )  # fmt: skip


def guides(axes: Axes, *, x: Sequence[float] = (), y: Sequence[float] = ()) -> None:
    for draw, values in ((axes.axvline, x), (axes.axhline, y)):
        for value in values:
            if np.isfinite(value):
                draw(value, color=GUIDE, linestyle="--", linewidth=0.7, zorder=0)


def legend(axes: Axes) -> None:
    for text in axes.legend(fontsize=7.5, frameon=False).get_texts():
        text.set_parse_math(False)
