"""A chart as a picture for the report."""

import base64
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from html import escape

import numpy as np

from ...arrays import Floats
from ..content import Picture
from .scene import BAND, DARK, GUIDE, Chart, Panel, Points

_PIXELS = 96
_POINT = _PIXELS / 72
_CHARACTER = 6.2
_LAYERS = 4
_HALO = 'stroke="#fff" stroke-width="3" stroke-opacity=".8" paint-order="stroke"'
_DASHES = {"-": "none", "--": "6 3", "-.": "7 3 1 3", ":": "1.5 2.5"}


def as_picture(chart: Chart, caption: str) -> Picture:
    (rows, columns), (width, height) = chart.shape, (round(_PIXELS * size) for size in chart.inches)
    parts = ['<rect width="100%" height="100%" fill="#fff"/>']
    for place, panel in enumerate(chart.panels):
        row, column = divmod(place, columns)
        parts.append(f'<g transform="translate({column * width // columns} {row * height // rows})">')
        parts += [*_Frame.around(panel, width // columns, height // rows).draw(), "</g>"]
    return picture_of(parts, width, height, caption)


def picture_of(parts: Sequence[str], width: int, height: int, caption: str) -> Picture:
    opening = (
        f'<svg xmlns="http://www.w3.org/2000/svg" width="{width}" height="{height}" viewBox="0 0 {width} {height}" '
        'font-family="system-ui,sans-serif" font-size="11">'
    )
    svg = "".join([opening, *parts, "</svg>"]).encode(errors="replace")
    return Picture(caption, "data:image/svg+xml;base64," + base64.b64encode(svg).decode())


@dataclass(frozen=True)
class _Frame:
    """A panel's plotting area, in pixels."""

    panel: Panel
    left: int
    right: int
    top: int
    bottom: int

    @classmethod
    def around(cls, panel: Panel, width: int, height: int) -> "_Frame":
        widest = max((len(words) for _, words in panel.y.ticks), default=0)
        left = round(12 + 18 * bool(panel.y.name) + _CHARACTER * widest)
        return cls(panel, left, width - 16, 22 if panel.title else 8, height - 42)

    def across(self, values: Floats | float) -> Floats:
        low, high = self.panel.x.limits
        return np.asarray(self.left + (self.panel.x.drawn(values) - low) / (high - low) * (self.right - self.left))

    def down(self, values: Floats | float) -> Floats:
        low, high = self.panel.y.limits
        return np.asarray(self.bottom - (self.panel.y.drawn(values) - low) / (high - low) * (self.bottom - self.top))

    def draw(self) -> Iterator[str]:
        panel, box = self.panel, (self.left, self.top, self.right - self.left, self.bottom - self.top)
        # An inner picture clips what it holds.
        yield '<svg x="{0}" y="{1}" width="{2}" height="{3}" viewBox="{0} {1} {2} {3}" fill="none">'.format(*box)
        for band in panel.bands:
            outline = self._path(np.concatenate([band.x, band.x[::-1]]), np.concatenate([band.low, band.high[::-1]]))
            yield f'<path d="{outline}" fill="{BAND}"/>'
        guides = [f"M{self.across(x):.0f} {self.top}V{self.bottom}" for x in panel.x_guides]
        guides += [f"M{self.left} {self.down(y):.0f}H{self.right}" for y in panel.y_guides]
        yield stroke("".join(guides), GUIDE, 0.6, "--")
        for points in panel.points:
            yield from self._points(points)
        for line in panel.lines:
            yield stroke(self._path(line.x, line.y), line.colour, line.width, line.style)
        yield "</svg>"
        yield from self._axes()
        for label in panel.labels:
            x = self.across(label.x) + (-9 if label.to_the_left else 9)
            yield text(x, self.down(label.y) + 4, label.text, "end" if label.to_the_left else "start", _HALO)
        for place, line in enumerate(line for line in panel.lines if line.label):
            y = self.top + 9 + 14 * place
            yield stroke(f"M{self.left + 10} {y}h22", line.colour, line.width, line.style)
            yield text(self.left + 37, y + 4, line.label, "start", _HALO)

    def _axes(self) -> Iterator[str]:
        panel, marks = self.panel, [f"M{self.left} {self.top}V{self.bottom}H{self.right}"]
        for value, words in panel.x.ticks:
            marks.append(f"M{self.across(value):.0f} {self.bottom}v4")
            yield text(self.across(value), self.bottom + 16, words)
        for value, words in panel.y.ticks:
            marks.append(f"M{self.left} {self.down(value):.0f}h-4")
            yield text(self.left - 7, self.down(value) + 4, words, "end")
        yield stroke("".join(marks), DARK, 0.7, "-")
        yield text((self.left + self.right) / 2, self.bottom + 33, panel.x.title, more='font-size="12"')
        yield text(-(self.top + self.bottom) / 2, 14, panel.y.title, more='font-size="12" transform="rotate(-90)"')
        yield text(self.left, 14, panel.title, "start", 'font-size="12"')

    def _path(self, x: Floats, y: Floats) -> str:
        """Join points, with a break wherever one is undefined."""
        across, down = self.across(x), self.down(y)
        known = np.isfinite(across + down)
        commands = np.where(np.append(False, known[:-1]), "L", "M")[known]
        across, down = (np.clip(values[known], -1e4, 1e4).tolist() for values in (across, down))
        return "".join(f"{command}{a:.1f} {b:.1f}" for command, a, b in zip(commands, across, down, strict=True))

    def _points(self, points: Points) -> Iterator[str]:
        across, down = (np.round(values).astype(int) for values in (self.across(points.x), self.down(points.y)))
        width = np.maximum(np.round(_POINT * np.sqrt(points.area)), 2).astype(int)
        if points.diamonds:
            shapes = zip(across.tolist(), down.tolist(), np.round(0.7 * width).astype(int).tolist(), strict=True)
            outline = "".join(f"M{x} {y - r}l{r} {r} -{r} {r} -{r} -{r}z" for x, y, r in shapes)
            yield stroke(outline, points.colour, 1.1 if len(across) <= 100 else 0.4, "-")
            return
        # A dot is a line of no length. Dots of one path do not darken each other, so they are dealt into several.
        paths: dict[tuple[int, int], list[str]] = {}
        for place, (x, y, size) in enumerate(zip(across.tolist(), down.tolist(), width.tolist(), strict=True)):
            paths.setdefault((size, place % _LAYERS), []).append(f"M{x} {y}h0")
        yield f'<g stroke="{points.colour}" stroke-opacity="{points.opacity}" stroke-linecap="round">'
        yield from (f'<path stroke-width="{size}" d="{"".join(dots)}"/>' for (size, _), dots in paths.items())
        yield "</g>"


def stroke(path: str, colour: str, width: float, style: str) -> str:
    attributes = (
        f'fill="none" stroke="{colour}" stroke-width="{_POINT * width:.1f}" stroke-dasharray="{_DASHES[style]}"'
    )
    return f'<path d="{path}" {attributes}/>' if path else ""


def text(x: Floats | float, y: Floats | float, words: str, anchor: str = "middle", more: str = "") -> str:
    return f'<text x="{x:.0f}" y="{y:.0f}" text-anchor="{anchor}" {more}>{escape(words)}</text>' if words else ""
