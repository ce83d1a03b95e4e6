"""What a plot is made of: panels of points, lines, bands and labels, in the data's own units."""

from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np

from ...arrays import Floats, Ints, largest
from .axis import Axis

BULK, MARKED, GUIDE, DARK, BAND = "#4a6fa5", "#b3261e", "#555555", "#111111", "#dfe5ee"
COLOURS = (BULK, "#c77700", "#2e7d4f", MARKED, "#7b5ea7", GUIDE)
STYLES = ("-", "--", "-.", ":")
LABELS_SHOWN = 4
MOST_POINTS = 1_000
_GRID = 64


@dataclass(frozen=True)
class Points:
    """Circles, or open diamonds. Areas are in square points."""

    x: Floats
    y: Floats
    area: Floats
    colour: str
    opacity: float
    diamonds: bool


@dataclass(frozen=True)
class Line:
    x: Floats
    y: Floats
    colour: str
    style: str
    width: float
    label: str


@dataclass(frozen=True)
class Band:
    x: Floats
    low: Floats
    high: Floats


@dataclass(frozen=True)
class Label:
    x: float
    y: float
    text: str
    to_the_left: bool


@dataclass
class Panel:
    """One pair of axes. Set an axis's scale before adding to the panel."""

    x: Axis
    y: Axis
    title: str = ""
    bands: list[Band] = field(default_factory=list)
    points: list[Points] = field(default_factory=list)
    lines: list[Line] = field(default_factory=list)
    labels: list[Label] = field(default_factory=list)
    x_guides: list[float] = field(default_factory=list)
    y_guides: list[float] = field(default_factory=list)

    @classmethod
    def of(cls, x: str, y: str, title: str = "") -> "Panel":
        return cls(Axis(short(x, 44)), Axis(short(y, 36)), short(title, 90))

    def line(
        self, x: Floats, y: Floats, colour: str = BULK, style: str = "-", width: float = 1.2, label: str = ""
    ) -> None:
        self._cover(x, y)
        self.lines.append(Line(np.asarray(x, float), np.asarray(y, float), colour, style, width, short(label, 26)))

    def band(self, x: Floats, low: Floats, high: Floats) -> None:
        self._cover(x, np.concatenate([low, high]))
        self.bands.append(Band(x, low, high))

    def dots(
        self, x: Floats, y: Floats, area: Floats | float, colour: str = BULK, opacity: float = 1, diamonds: bool = False
    ) -> None:
        """Add points. Of many, one is kept for each occupied cell of a grid, so an isolated one always is."""
        drawn = self.x.drawn(x), self.y.drawn(y)
        kept = np.flatnonzero(np.isfinite(drawn[0] + drawn[1]) & self._inside(*drawn))
        if len(kept) > MOST_POINTS:
            column, row = ((v - v.min()) * ((_GRID - 1) / (np.ptp(v) or 1)) for v in (drawn[0][kept], drawn[1][kept]))
            cells = np.full(_GRID**2, -1)
            cells[column.astype(np.intp) * _GRID + row.astype(np.intp)] = kept
            kept = cells[cells >= 0]
        self._cover(x[kept], y[kept])
        self.points.append(Points(x[kept], y[kept], np.broadcast_to(area, len(x))[kept], colour, opacity, diamonds))

    def scatter(
        self,
        x: Floats,
        y: Floats,
        marked: Ints,
        ids: Sequence[str],
        *,
        size: Floats | None = None,
        dark: Ints | None = None,
        named: Ints | None = None,
    ) -> "Panel":
        """Draw units as circles, the `dark` ones in black and the `marked` ones as diamonds. `size` sets their areas.

        The `named` units are labelled: by default the marked ones, or else those furthest from zero.
        """
        self.x.make_room(x)
        self.y.make_room(y)
        area = np.broadcast_to(10.0 if len(x) <= MOST_POINTS else 7.0, len(x))
        if size is not None:
            known = np.nan_to_num(size, posinf=0)
            usual = np.quantile(known[:: len(known) // 20_000 + 1], 0.9) or 1
            area = np.clip((40 if len(x) <= MOST_POINTS else 15) * known / usual, 3, 350)
        self.dots(x, y, area, opacity=0.4)
        if dark is not None:
            self.dots(x[dark], y[dark], area[dark], DARK, 0.7)
        self.dots(
            x[marked], y[marked], np.clip(area[marked], 22, 120) if len(marked) <= 100 else 6, MARKED, diamonds=True
        )
        if named is None:
            named = marked[:12] if len(marked) else largest(np.abs(y), 6)
        self.name(x[named], y[named], [ids[unit] for unit in named])
        return self

    def name(self, x: Floats, y: Floats, texts: Sequence[str]) -> None:
        """Label points in order, skipping any whose label would land on an earlier one."""
        drawn, placed = (self.x.drawn(x), self.y.drawn(y)), list[Floats]()
        spots = [
            (own - axis.limits[0]) / np.diff(axis.limits) for own, axis in zip(drawn, (self.x, self.y), strict=True)
        ]
        for place in np.flatnonzero(np.isfinite(spots[0] + spots[1]) & self._inside(*drawn)):
            spot = np.array([spots[0][place], spots[1][place]])
            if len(placed) < LABELS_SHOWN and not any((np.abs(spot - other) < (0.18, 0.045)).all() for other in placed):
                placed.append(spot)
                self.labels.append(Label(x[place], y[place], short(texts[int(place)], 18), spot[0] > 0.7))

    def guides(self, *, x: Sequence[float] = (), y: Sequence[float] = ()) -> "Panel":
        self._cover(x, y)
        self.x_guides += filter(np.isfinite, x)
        self.y_guides += filter(np.isfinite, y)
        return self

    def diagonal(self) -> "Panel":
        """Draw the line on which the two axes agree."""
        ends = [axis.values(np.array(axis.limits)) for axis in (self.x, self.y)]
        low, high = max(end[0] for end in ends), min(end[1] for end in ends)
        if low < high:
            values = self.x.between(low, high)
            self.lines.append(Line(values, values, GUIDE, ":", 0.8, ""))
        return self

    def _cover(self, x: Floats | Sequence[float], y: Floats | Sequence[float]) -> None:
        self.x.cover(x)
        self.y.cover(y)

    def _inside(self, x: Floats, y: Floats) -> np.ndarray | bool:
        inside: np.ndarray | bool = True
        for values, window in ((x, self.x.window), (y, self.y.window)):
            if window:
                inside = inside & (values >= window[0]) & (values <= window[1])
        return inside


@dataclass(frozen=True)
class Chart:
    """Panels in rows. The `height` of a row is in inches."""

    panels: Sequence[Panel]
    per_row: int = 2
    height: float = 3.0

    @property
    def shape(self) -> tuple[int, int]:
        columns = min(len(self.panels), self.per_row)
        return -(-len(self.panels) // columns), columns

    @property
    def inches(self) -> tuple[float, float]:
        rows, columns = self.shape
        return 9.0 if columns > 1 else 7.0, self.height * rows


def short(text: str, length: int = 32) -> str:
    text = "".join(character if character.isprintable() else " " for character in text)
    return text if len(text) <= length else text[: length - 1] + "…"
