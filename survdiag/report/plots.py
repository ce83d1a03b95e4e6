"""The plots of one diagnosis, each with a line on how to read it."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from matplotlib.figure import Figure
from scipy import special

from ..arrays import Floats, Ints
from ..diagnosis import Diagnosis
from ..diagnostics.family import Check
from ..diagnostics.registry import FORWARD_SEARCH
from ..forward.monitor import spaced_steps
from ..forward.signals import envelope
from ..regression.fitting import Fit
from .drawing import BULK, GUIDE, LINE_STYLES, MARKED, guides, legend, make_room, name_axes, panels, scatter, short

COEFFICIENTS = "coefficients"
MOST_TERMS = 30
MOST_INTERVALS = 25


@dataclass(frozen=True)
class _Source:
    result: Diagnosis
    fit: Fit

    @cached_property
    def marked(self) -> Ints:
        """The units above the cut, in rank order."""
        serious = self.result.flagged.query("severity != 'note' and row > 0")
        return np.searchsorted(self.fit.model.rows, serious["row"] - 1)

    def column(self, name: str) -> Floats:
        return np.asarray(self.result.unit_columns[name])

    def check(self, name: str) -> Check:
        return next(c for family in self.result.families.values() for c in family.checks if c.name == name)

    def scatter(self, axes: Any, x: Floats, y: Floats, names: tuple[str, str], size: Floats | None = None) -> None:
        scatter(axes, x, y, self.marked, self.fit.unit_ids, size)  # type: ignore[arg-type]
        name_axes(axes, *names)

    def leading_terms(self, count: int) -> list[int]:
        """Choose the terms to draw: all of them, or else those that the findings move most."""
        moved = self.result.before_and_after["shift"].abs().fillna(0).to_numpy()
        return sorted(np.argsort(-moved, kind="stable")[:count].tolist())


def _before_and_after(source: _Source) -> Figure | None:
    if not len(source.result.gate.aside):
        return None
    table = source.result.before_and_after.iloc[source.leading_terms(MOST_INTERVALS)]
    scale = table["std_error_without"].where(table["std_error_without"] > 0, table["std_error"])
    figure, (axes,) = panels(1, height=1.3 + 0.36 * len(table))
    places, t = np.arange(len(table)), source.fit.critical_t()
    centre, reach = (-table["change"] / scale).to_numpy(), (t * table["std_error"] / scale).to_numpy()
    axes.errorbar(centre, places - 0.15, xerr=reach, fmt="D", color=MARKED, ms=5, lw=1.2, label="all units")
    axes.errorbar(
        np.zeros(len(table)), places + 0.15, xerr=t, fmt="o", color=BULK, ms=5, lw=1.2, label="without the findings"
    )
    axes.set_yticks(places, [short(term) for term in table.index], parse_math=False)
    axes.set_ylim(len(table) - 0.5, -0.5)
    guides(axes, x=[0])
    name_axes(axes, "standard errors from the fit without them", "")
    figure.legend(loc="outside upper center", ncols=2, fontsize=8, frameon=False)
    return figure


def _bubbles(source: _Source) -> Figure:
    figure, (axes,) = panels(1, height=4.0)
    z, names = source.check("std_residual").cutoff, ("leverage", "standardized residual")
    source.scatter(
        axes, source.column("leverage"), source.column("std_residual"), names, source.column("extended_cook")
    )
    guides(axes, x=[source.check("leverage").cutoff], y=[-z, z])
    return figure


def _index(source: _Source) -> Figure:
    figure, axes = panels(4, height=2.4)
    for one, name in zip(axes, ("leverage", "dfbetas", "dffits", "modified_cook"), strict=True):
        check = source.check(name)
        source.scatter(one, source.fit.model.rows + 1.0, check.size, ("row", check.label))
        guides(one, y=[check.cutoff])
    return figure


def _residuals(source: _Source) -> Figure:
    figure, (left, right) = panels(2)
    residual = source.column("std_residual")
    source.scatter(left, source.column("fitted"), residual, ("fitted value", "standardized residual"))
    guides(left, y=[0])
    quantiles = np.empty(len(residual))
    quantiles[np.argsort(residual)] = special.ndtri((np.arange(len(residual)) + 0.5) / len(residual))
    source.scatter(right, quantiles, residual, ("normal quantile", "standardized residual"))
    low, high = np.quantile(residual, [0.25, 0.75])
    line = np.linspace(quantiles.min(), quantiles.max(), 50)
    right.plot(line, (low + high) / 2 + line * (high - low) / 1.349, color=GUIDE, ls="--", lw=0.7)
    return figure


def _ols_against_survey(source: _Source) -> Figure | None:
    if "leverage" not in source.result.unit_columns:
        return None
    figure, axes = panels(2, height=3.4)
    for one, pair in zip(axes, (("hat_value", "leverage"), ("atkinson", "modified_cook")), strict=True):
        ols, survey = map(source.check, pair)
        source.scatter(one, ols.size, survey.size, (f"OLS {ols.label}", f"survey {survey.label}"), source.fit.weight)
        guides(one, x=[ols.cutoff], y=[survey.cutoff])
    return figure


def _added_variables(source: _Source) -> Figure:
    fit, terms = source.fit, source.leading_terms(MOST_TERMS)
    figure, axes = panels(len(terms), 2 if len(terms) == 4 else 3, height=2.7)
    for one, j in zip(axes, terms, strict=True):
        x = source.column(f"added_variable:{fit.terms[j]}")
        names = f"{short(fit.terms[j], 22)} | others", f"{short(fit.model.formula.outcome.name, 14)} | others"
        source.scatter(one, x, fit.residual + fit.beta[j] * x, names, 0.5 * fit.weight)
        line = np.quantile(x, np.linspace(0, 1, 41))
        one.plot(line, fit.beta[j] * line, color="black", lw=1)
    return figure


def _forward_signals(source: _Source) -> Figure:
    search, fit = source.result.search, source.fit
    assert search is not None
    figure, (left, right) = panels(2)
    first = len(search.path.start)
    sizes = spaced_steps(max(first, min(fit.n // 2, fit.n - 2), fit.p + 1), fit.n, 600)
    sizes = np.union1d(
        sizes, [m + step for m in search.breaks[:20] for step in (-1, 0, 1) if m + step >= first]
    ).astype(np.intp)
    for axes, values, name in (
        (left, search.sigma2, "sigma²"),
        (right, search.min_deletion_residual, "minimum deletion residual"),
    ):
        make_room(axes, "y", values[sizes - first])
        axes.plot(sizes, values[sizes - first], color=BULK, lw=1.4)
        guides(axes, x=search.breaks[:1])
        name_axes(axes, "units in the subset", name)
    inner = sizes[(sizes < fit.n) & (sizes > fit.p)]
    for level, style in zip((0.01, 0.99, 0.9999), LINE_STYLES[:0:-1], strict=True):
        right.plot(
            inner, envelope(fit.n, inner, fit.p, level), color=GUIDE, ls=style, lw=0.8, label=f"{100 * level:g}%"
        )
    legend(right)
    return figure


def _forward_paths(source: _Source) -> Figure:
    search, fit = source.result.search, source.fit
    assert search is not None
    figure, (coefficients, tests, cook, paths) = panels(4, height=2.8)
    watched = search.monitored.loc[fit.n // 2 :]
    sizes, beta = watched.index, search.path.beta[watched.index - len(search.path.start)]
    for place, j in enumerate(source.leading_terms(6)):
        style: dict[str, Any] = {"ls": LINE_STYLES[place % 4], "lw": 1.2, "label": " " + short(fit.terms[j], 20)}
        coefficients.plot(sizes, (beta[:, j] - fit.beta[j]) / (fit.std_error[j] or 1), **style)
        tests.plot(sizes, watched[f"t:{fit.terms[j]}"], **style)
    legend(coefficients)
    make_room(cook, "y", watched["modified_cook"].to_numpy())
    cook.plot(sizes, watched["modified_cook"], color=BULK, lw=1)
    residuals = search.residual_paths.loc[fit.n // 2 :]
    make_room(paths, "y", residuals.to_numpy().ravel())
    paths.plot(residuals.index, residuals.to_numpy(), color=BULK, lw=0.7, alpha=0.5)
    last = residuals.iloc[:, 0]
    paths.annotate(short(str(last.name), 18), (last.index[0], last.iloc[0]), fontsize=8, va="bottom", parse_math=False)
    names = "SEs from the final estimate", "design-based t", "entrant's modified Cook", "last units' residuals"
    for axes, name in zip((coefficients, tests, cook, paths), names, strict=True):
        name_axes(axes, "units in the subset", name)
    return figure


@dataclass(frozen=True)
class Plot:
    """A plot, and the section of the report that it belongs to."""

    name: str
    section: str
    caption: str
    draw: Callable[[_Source], Figure | None]


PLOTS = (
    Plot(
        "before_and_after",
        COEFFICIENTS,
        "Estimates with 95% intervals. The further a diamond lies from its circle, the more the findings move that "
        "term.",
        _before_and_after,
    ),
    Plot(
        "influence",
        "influence",
        "Area is Cook's distance. Units both far right and far from zero pull hardest. Diamonds are findings; "
        "dashed lines are cutoffs.",
        _bubbles,
    ),
    Plot(
        "index",
        "influence",
        "Each unit in file order. Look for one far above the rest, or for a run of neighbours.",
        _index,
    ),
    Plot(
        "residuals",
        "influence",
        "Left: a fan or a curve means that the model misses something. Right: normal errors follow the line, skewed "
        "ones bend away, and bad values jump.",
        _residuals,
    ),
    Plot(
        "added_variables",
        "joint_influence",
        "The line's slope is the coefficient, and area is the weight. Units together at one end tilt it jointly. Up "
        "to 30 terms are drawn.",
        _added_variables,
    ),
    Plot(
        "forward_signals",
        FORWARD_SEARCH,
        "Units join in order of fit. A sudden jump (dashed line) marks a group that does not belong. Skewed data "
        "leave the normal-theory envelopes gradually.",
        _forward_signals,
    ),
    Plot(
        "forward_paths",
        FORWARD_SEARCH,
        "Flat or gently drifting paths are healthy. A sharp turn at the end shows what the last units do. Residual "
        "paths that shrink together belong to units that mask each other.",
        _forward_paths,
    ),
    Plot(
        "ols_against_survey",
        "classical",
        "Area is the weight. Top left: flagged only with the weights. Bottom right: only without them.",
        _ols_against_survey,
    ),
)


def figures(result: Diagnosis) -> dict[str, Figure]:
    """Draw a diagnosis as matplotlib figures, by name. Plots of a family that did not run are left out.

    Above 3,000 units the crowded parts of a scatter are thinned. Isolated units are always drawn.
    """
    if result.fit is None:
        return {}
    source = _Source(result, result.fit)
    sections = {name for name, family in result.families.items() if not family.not_applicable}
    sections |= {COEFFICIENTS, *([FORWARD_SEARCH] if result.search else [])}
    drawn = {plot.name: plot.draw(source) for plot in PLOTS if plot.section in sections}
    return {name: figure for name, figure in drawn.items() if figure is not None}
