"""Plots of the forward search."""

import numpy as np

from ...forward.fan import LIMIT, Fan
from ...forward.signals import envelope
from .scene import BULK, COLOURS, GUIDE, STYLES, Chart, Panel
from .source import Source

_SIZE = "units in the subset"


def signals(source: Source) -> Chart:
    search, fit = source.result.search, source.fit
    assert search is not None
    path, first = search.path, len(search.path.start)
    sizes = path.spaced(max(first, min(fit.n // 2, fit.n - 2), min(fit.p + 1, fit.n)), 400)
    near = [m + step for m in search.breaks[:20] for step in (-1, 0, 1) if m + step >= first]
    sizes = np.union1d(sizes, near).astype(np.intp)
    names = (
        ("sigma²", "minimum deletion residual")
        if fit.response is None
        else ("deviance over its df", "next deviance residual")
    )
    panels = []
    for values, name in zip((search.sigma2, search.signal_residual), names, strict=True):
        panel = Panel.of(_SIZE, name)
        panel.y.make_room(values[path.at(sizes)])
        panel.line(sizes.astype(float), values[path.at(sizes)], width=1.4)
        panels.append(panel.guides(x=search.breaks[:1]))
    inner = sizes[(sizes < fit.n) & (sizes > fit.p)]
    for level, style in zip((0.01, 0.99, 0.9999), STYLES[:0:-1], strict=True):
        if not search.why_no_signals:
            panels[1].line(
                inner.astype(float), envelope(fit.n, inner, fit.p, level), GUIDE, style, 0.8, f"{100 * level:g}%"
            )
    return Chart(panels)


def paths(source: Source) -> Chart:
    search, fit = source.result.search, source.fit
    assert search is not None
    names = "SEs from the final estimate", "design-based t", "entrant's modified Cook", "last units' residuals"
    coefficients, tests, cook, residuals = panels = [Panel.of(_SIZE, name) for name in names]
    watched = search.glance
    sizes = watched.index.to_numpy()
    beta = search.path.beta[search.path.at(sizes)]
    for place, j in enumerate(source.leading_terms(len(COLOURS))):
        look = COLOURS[place], STYLES[place % len(STYLES)]
        coefficients.line(sizes, (beta[:, j] - fit.beta[j]) / (fit.std_error[j] or 1), *look, label=fit.terms[j])
        tests.line(sizes, watched[f"t:{fit.terms[j]}"].to_numpy(), *look)
    cook.y.make_room(distances := watched["modified_cook"].to_numpy())
    cook.line(sizes, distances, width=1)
    last = search.residual_paths.loc[fit.n // 2 :]
    last = last.iloc[np.unique(np.linspace(0, len(last) - 1, 40).astype(np.intp))]
    residuals.y.make_room(last.to_numpy().ravel())
    breaks = np.full((1, last.shape[1]), np.nan)
    residuals.line(
        np.tile(np.append(last.index, np.nan), last.shape[1]), np.vstack([last, breaks]).T.ravel(), BULK, width=0.5
    )
    residuals.name(last.index.to_numpy()[:1], last.to_numpy()[0, :1], [str(last.columns[0])])
    return Chart(panels, height=2.8)


def fan(source: Source) -> Chart | None:
    if not isinstance(found := source.result.fan, Fan):
        return None
    panel, sizes = Panel.of(_SIZE, "score statistic"), found.scores.index.to_numpy()
    for place, (power, scores) in enumerate(found.scores.items()):
        panel.line(
            sizes.astype(float),
            scores.to_numpy(),
            COLOURS[place],
            STYLES[place % len(STYLES)],
            label=f"power {power:g}",
        )
    return Chart([panel.guides(y=[-LIMIT, LIMIT])], height=4.0)
