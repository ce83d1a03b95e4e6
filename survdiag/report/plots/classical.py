"""Plots of the unweighted fit, alone and beside the survey-weighted one."""

import numpy as np
from scipy import special

from ...arrays import Floats, largest
from ...diagnostics.classical import COUNTERPARTS
from .scene import GUIDE, Chart, Panel, short
from .source import Source, plotting_positions

_MOST_SLOPES = 3
_ENLARGED = 3
_KNOTS = 200


def studentized(source: Source) -> Chart:
    """The lecture's bubble plot, and its quantile comparison with a pointwise 95% band."""
    fit, (hat, residual, cook) = source.fit, source.columns("hat_value", "studentized_residual", "cooks_d")
    extreme = np.column_stack([largest(np.abs(values), 3) for values in (cook, hat, residual)]).ravel()
    left = source.scatter(Panel.of("hat value", "studentized residual"), hat, residual, size=cook, named=extreme)
    left.guides(x=[2 * fit.p / fit.n, 3 * fit.p / fit.n], y=[-2, 2])

    degrees, reach = fit.n - fit.p - 1, special.ndtri(1 - 0.5 / fit.n)
    normal = np.linspace(-reach, reach, _KNOTS)
    levels = special.ndtr(normal)
    line = special.stdtrit(degrees, levels)
    quantiles = np.interp(special.ndtri(plotting_positions(residual)), normal, line)
    right = Panel.of(f"quantile of t({degrees:,})", "studentized residual")
    source.scatter(right, quantiles, residual, named=largest(np.abs(residual), 6))
    order = fit.n * levels + 0.5
    low, high = (special.stdtrit(degrees, special.betaincinv(order, fit.n + 1 - order, q)) for q in (0.025, 0.975))
    right.band(line, low, high)
    right.line(line, line, GUIDE, "--", 0.7)
    return Chart([left, right], height=3.4)


def leverage_contours(source: Source) -> Chart | None:
    """With an intercept, h = 1/n + d' S^-1 d for a point at d from the means, so a contour is an ellipse."""
    fit, terms = source.fit, source.slopes(2)
    if len(terms) < 2 or not fit.has_constant:
        return None
    x = fit.x[:, terms]
    centred = x - x.mean(axis=0)
    values, vectors = np.linalg.eigh((scaled := centred / centred.std(axis=0)).T @ scaled)
    if values[0] <= 1e-10 * values[1]:
        return None
    hat = 1 / fit.n + ((scaled @ vectors) ** 2 / values).sum(axis=1)
    panel = source.scatter(Panel.of(*(fit.terms[j] for j in terms)), x[:, 0], x[:, 1], named=largest(hat, 6))
    angle = np.linspace(0, 2 * np.pi, 121)
    for times, style in ((2, "--"), (3, "-")):
        circle = np.sqrt((3 * times - 1) / fit.n * values) * np.column_stack([np.cos(angle), np.sin(angle)])
        ellipse = x.mean(axis=0) + circle @ vectors.T * centred.std(axis=0)
        panel.line(ellipse[:, 0], ellipse[:, 1], GUIDE, style, 0.9, f"{times} times the mean")
    return Chart([panel], height=4.4)


def _pair(
    source: Source, names: tuple[str, str], ols: Floats, survey: Floats, cutoffs: tuple[float, float], reach: float = 0
) -> Panel:
    """Set a statistic against its unweighted counterpart. A `reach` enlarges the part within so many cutoffs."""
    panel, sides = Panel.of(f"OLS {names[0]}", f"survey {names[1]}"), (-1, 1) if (ols < 0).any() else (1,)
    if reach:
        panel.x.window, panel.y.window = ((-reach * cutoff, reach * cutoff) for cutoff in cutoffs)
    source.scatter(panel, ols, survey, size=source.fit.weight)
    return panel.guides(x=[side * cutoffs[0] for side in sides], y=[side * cutoffs[1] for side in sides]).diagonal()


def against_survey(source: Source) -> Chart:
    """Li and Valliant's Figures 2 and 5."""
    panels, drawn = [], ("leverage", "std_residual", "dffits", "modified_cook")
    sides = source.columns(*(COUNTERPARTS[name] for name in drawn)), source.columns(*drawn)
    for name, x, y in zip(drawn, *sides, strict=True):
        ols, survey = source.check(COUNTERPARTS[name]), source.check(name)
        names = ols.label.removeprefix("OLS ").split(" (")[0], survey.label
        panels.append(_pair(source, names, x, y, (ols.cutoff, survey.cutoff)))
    return Chart(panels, height=3.2)


def dfbetas_against_survey(source: Source) -> Chart | None:
    """Li and Valliant's Figure 4."""
    terms, cutoffs = (
        [source.fit.terms[j] for j in source.slopes(_MOST_SLOPES)],
        (source.check("ols_dfbetas").cutoff, source.check("dfbetas").cutoff),
    )
    sides = [source.columns(*(f"{name}:{term}" for term in terms)) for name in ("ols_dfbetas", "dfbetas")]
    panels = []
    for reach in (0, _ENLARGED):
        for term, ols, survey in zip(terms, *sides, strict=True):
            panels.append(_pair(source, ("DFBETAS", "DFBETAS"), ols, survey, cutoffs, reach))
            panels[-1].title = short(term, 24) + ", enlarged" * bool(reach)
    return Chart(panels, max(len(terms), 2), height=2.9) if panels else None


def outcome_by_dfbetas(source: Source) -> Chart | None:
    """Li and Valliant's Figure 1."""
    fit, terms, panels = source.fit, source.slopes(_MOST_SLOPES), []
    for title, name, size in (("OLS", "ols_dfbetas", None), ("survey-weighted", "dfbetas", fit.weight)):
        for j, dfbetas in zip(terms, source.columns(*(f"{name}:{fit.terms[j]}" for j in terms)), strict=True):
            beyond = np.flatnonzero(np.abs(dfbetas) > source.check(name).cutoff)
            panel = Panel.of(fit.terms[j], fit.model.formula.outcome.name, title)
            panels.append(source.scatter(panel, fit.x[:, j], fit.y, size=size, dark=beyond))
    return Chart(panels, max(len(terms), 2), height=2.9) if panels else None


def fitted_without(source: Source) -> Chart | None:
    """Li and Valliant's Figure 3."""
    fit, tables, panels = source.fit, source.result.families["classical"].tables, []
    if "refits" not in tables:
        return None
    for name in ("leverage", "std_residual"):
        for side, title, check in (
            ("ols", "OLS", source.check(COUNTERPARTS[name])),
            ("survey", "survey-weighted", source.check(name)),
        ):
            whole = fit.x @ tables["coefficients"][f"{side}_estimate"].to_numpy()
            without = fit.x @ tables["refits"].loc[[source.check(name).label], f"{side}_estimate"].to_numpy()
            panel = Panel.of("fitted on all units", "fitted without those flagged", f"{title}, by {check.label}")
            dark = np.flatnonzero(source.flagged(check.name))
            panels.append(source.scatter(panel, whole, without, dark=dark).diagonal())
    return Chart(panels, height=2.9)
