"""The plots of one diagnosis, each with a line on how to read it."""

from collections.abc import Callable, Collection, Iterator
from dataclasses import dataclass

from ...diagnosis import Diagnosis
from ...diagnostics.registry import FORWARD_SEARCH
from . import classical, model, search
from .scene import Chart
from .source import Source

COEFFICIENTS = "coefficients"


@dataclass(frozen=True)
class Plot:
    """A plot, the section of the report that it belongs to, and any other family that it `needs`."""

    name: str
    section: str
    caption: str
    draw: Callable[[Source], Chart | None]
    needs: str = COEFFICIENTS


PLOTS = (
    Plot(
        "before_and_after",
        COEFFICIENTS,
        "Estimates with 95% intervals: diamonds on all units, and circles without the findings. The further apart "
        "they lie, the more the findings move that term.",
        model.before_and_after,
    ),
    Plot(
        "influence",
        "influence",
        "Area is Cook's distance. Units both far right and far from zero pull hardest. Diamonds are findings; "
        "dashed lines are cutoffs.",
        model.bubbles,
    ),
    Plot(
        "index",
        "influence",
        "Each unit in file order. Look for one far above the rest, or for a run of neighbours.",
        model.index,
    ),
    Plot(
        "residuals",
        "influence",
        "A fan or a curve against the fitted value means that the model misses something. Against the quantiles, "
        "normal errors follow the line, skewed ones bend away, and bad values jump.",
        model.residuals,
    ),
    Plot(
        "added_variables",
        "joint_influence",
        "The line's slope is the coefficient, and area is the weight. Units together at one end tilt it jointly. Up "
        "to 30 terms are drawn.",
        model.added_variables,
    ),
    Plot(
        "forward_signals",
        FORWARD_SEARCH,
        "Units join in order of fit. A sudden jump (dashed line) marks a group that does not belong. Skewed data "
        "leave the normal-theory envelopes gradually.",
        search.signals,
    ),
    Plot(
        "forward_paths",
        FORWARD_SEARCH,
        "Flat or gently drifting paths are healthy. A sharp turn at the end shows what the last units do. Residual "
        "paths that shrink together belong to units that mask each other.",
        search.paths,
    ),
    Plot(
        "fan",
        FORWARD_SEARCH,
        "A power of the outcome fits if its score stays between the 1% limits. 0 is the logarithm. A curve that "
        "leaves them only at the end is rejected by a few units alone.",
        search.fan,
    ),
    Plot(
        "studentized",
        "classical",
        "Without weights. Left: area is Cook's distance, and lines are at two and three times the mean hat value. "
        "Right: normal errors stay within the band.",
        classical.studentized,
    ),
    Plot(
        "leverage_contours",
        "classical",
        "Contours of the hat value in the first two numeric predictors. A unit outside them is unusual in the two "
        "together, even if in neither alone.",
        classical.leverage_contours,
    ),
    Plot(
        "ols_against_survey",
        "classical",
        "Area is the weight. A unit beyond a horizontal line alone is flagged only with the weights, and one beyond "
        "a vertical line alone only without them.",
        classical.against_survey,
        needs="influence",
    ),
    Plot(
        "dfbetas_against_survey",
        "classical",
        "The same for the DFBETAS of the first three slopes.",
        classical.dfbetas_against_survey,
        needs="influence",
    ),
    Plot(
        "outcome_by_dfbetas",
        "classical",
        "Black units exceed the DFBETAS cutoff for that slope. In the survey-weighted panels, area is the weight.",
        classical.outcome_by_dfbetas,
        needs="influence",
    ),
    Plot(
        "fitted_without",
        "classical",
        "Fitted values leave the diagonal as far as the black units, which that statistic flags, carry the fit.",
        classical.fitted_without,
        needs="influence",
    ),
    Plot(
        "conditional_bias",
        "conditional_bias",
        "Each unit in file order, under each norm. The matrices M1 to M3 mostly agree. c2 raises a unit whose own "
        "residual is large.",
        model.conditional_bias,
    ),
)


def charts(result: Diagnosis, names: Collection[str] | None = None) -> Iterator[tuple[Plot, Chart]]:
    """Describe every plot that the diagnosis has the statistics for, or those of them that are named."""
    if result.fit is None:
        return
    source = Source(result, result.fit)
    sections = {name for name, family in result.families.items() if not family.not_applicable}
    sections |= {COEFFICIENTS, *([FORWARD_SEARCH] if result.search else [])}
    for plot in PLOTS:
        wanted = {plot.section, plot.needs} <= sections and (names is None or plot.name in names)
        if wanted and (chart := plot.draw(source)):
            yield plot, chart
