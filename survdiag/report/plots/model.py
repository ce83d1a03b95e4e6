"""Plots of the survey-weighted fit."""

import numpy as np
from scipy import special

from ...arrays import largest
from ...diagnostics.family import SIZE
from .scene import BULK, DARK, GUIDE, MARKED, Chart, Panel, short
from .source import Source, plotting_positions

MOST_TERMS = 30
MOST_INTERVALS = 25
_NORMS = {"": "M1, c1", "_m1_c2": "M1, c2", "_m2_c1": "M2, c1", "_m2_c2": "M2, c2", "_m3_c1": "M3, c1"}
_NORMS |= {"_m3_c2": "M3, c2", "_m4": "M4"}


def before_and_after(source: Source) -> Chart | None:
    if not len(source.result.gate.aside):
        return None
    table = source.result.before_and_after.iloc[source.leading_terms(MOST_INTERVALS)]
    scale = table["std_error_without"].where(table["std_error_without"] > 0, table["std_error"])
    panel, places, t = (
        Panel.of("standard errors from the fit without them", ""),
        np.arange(len(table)),
        source.fit.critical_t(),
    )
    panel.y.names, panel.y.reversed = [short(term) for term in table.index], True
    centre, reach = (-table["change"] / scale).to_numpy(), (t * table["std_error"] / scale).to_numpy()
    for middle, half, offset, colour in ((centre, reach, -0.15, MARKED), (np.zeros(len(table)), t, 0.15, BULK)):
        ends = np.column_stack([middle - half, middle + half, middle + np.nan])
        panel.line(ends.ravel(), np.repeat(places + offset, 3), colour)
        panel.dots(middle, places + offset, 30, colour, diamonds=colour == MARKED)
    return Chart([panel.guides(x=[0])], height=0.9 + 0.36 * len(table))


def bubbles(source: Source) -> Chart:
    z, (label, name) = source.check("std_residual").cutoff, _residual(source)
    leverage, residual, cook = source.columns("leverage", name, "extended_cook")
    panel = source.scatter(Panel.of("leverage", label), leverage, residual, size=cook)
    return Chart([panel.guides(x=[source.check("leverage").cutoff], y=[-z, z])], height=4.0)


def _residual(source: Source) -> tuple[str, str]:
    """Return the label and the column of the residual to draw."""
    if source.fit.response is None:
        return "standardized residual", "std_residual"
    return "deviance residual", "deviance_residual"


def index(source: Source) -> Chart:
    names = "leverage", "dfbetas", "dffits", "modified_cook"
    checks = zip(map(source.check, names), source.columns(*(SIZE + name for name in names)), strict=True)
    panels = [source.scatter(Panel.of("row", c.label), source.rows, size).guides(y=[c.cutoff]) for c, size in checks]
    return Chart(panels, height=2.4)


def residuals(source: Source) -> Chart:
    name, column = _residual(source)
    fitted, residual = source.columns("fitted", column)
    left = source.scatter(Panel.of("fitted value", name), fitted, residual).guides(y=[0])
    if source.fit.family == "binomial":
        return Chart([left])
    quantiles = special.ndtri(plotting_positions(residual))
    right = source.scatter(Panel.of("normal quantile", name), quantiles, residual)
    low, high = np.quantile(residual, [0.25, 0.75])
    line = np.linspace(quantiles.min(), quantiles.max(), 50)
    right.line(line, (low + high) / 2 + line * (high - low) / 1.349, GUIDE, "--", 0.7)
    return Chart([left, right])


def added_variables(source: Source) -> Chart:
    fit, panels = source.fit, []
    outcome = short(fit.model.formula.outcome.name, 14) if fit.response is None else "working response"
    terms = source.leading_terms(MOST_TERMS)
    for j, x in zip(terms, source.columns(*(f"added_variable:{fit.terms[j]}" for j in terms)), strict=True):
        panel = Panel.of(f"{short(fit.terms[j], 22)} | others", f"{outcome} | others")
        source.scatter(panel, x, fit.residual + fit.beta[j] * x, size=fit.root_weight**2)
        line = panel.x.between(x.min(), x.max())
        panel.line(line, fit.beta[j] * line, DARK, width=1)
        panels.append(panel)
    return Chart(panels, 2 if len(panels) == 4 else 3, height=2.7)


def conditional_bias(source: Source) -> Chart:
    """The index plots of Jimenez-Gamero and others' Figures 1 and 2."""
    fit = source.fit
    names = {f"norm {label}": f"conditional_bias{suffix}" for suffix, label in _NORMS.items()}
    names["c2"] = "conditional_c2"
    if source.has("deletion_bias"):
        names |= {f"deletion form, M1, {c}": f"deletion_bias_m1_{c}" for c in ("c1", "c2")}
    values = {"leverage": fit.leverage, "squared residual": fit.residual**2}
    values |= zip(names, source.columns(*names.values()), strict=True)
    panels = {}
    for name, column in values.items():
        # A unit that inflates the residual variance shows as a dip in c2.
        named = largest(-column, 3) if name == "c2" else None
        panels[name] = source.scatter(Panel.of("row", name), source.rows, column, named=named)
    panels["norm M1, c1"].guides(y=[source.check("conditional_bias").cutoff])
    return Chart(list(panels.values()), 3, height=2.1)
