"""The public `estimate`: a table from a frame in memory, or from a file of any size."""

import os
import warnings
from collections.abc import Mapping
from typing import Any

import pandas as pd

from ..design.declaration import Design, Names, as_names
from ..design.sample import bind
from ..errors import refuse
from ..tables.definition import Definition, Interval, Statistic
from ..tables.estimation import Estimate
from ..tables.quality_rules import Quality


def estimate(
    statistic: Statistic,
    frame: pd.DataFrame | str | os.PathLike[str],
    design: Design | None = None,
    *,
    of: Names,
    by: Names | None = None,
    per: str | None = None,
    q: float | tuple[float, ...] | list[float] | None = None,
    domain: str | None = None,
    margins: bool = False,
    robust: bool = False,
    interval: Interval | None = None,
    quality: Mapping[str, Any] | None = None,
    partition_rows: int | None = None,
) -> Estimate:
    """Estimate a statistic in every cell of a crossing. Each cell is a domain of the one design.

    Args:
        statistic: "total", "mean", "proportion", "ratio" or "quantile".
        frame: One row a unit, or one for each of its imputations. It is never changed. The path of a file or a
            folder is read in partitions, and gives no table of `units`.
        design: The sample design. Without one, all weights are 1.
        of: A column, a list of columns, or a pattern of names. Each uses the rows where it is not blank.
        by: The column or columns whose values make the cells.
        per: A ratio's denominator.
        q: A quantile's share, or several.
        domain: A condition that selects a subpopulation.
        margins: Whether to add the cells of every subset of `by`, labelled "(all)".
        robust: Whether to add a total's robust estimate, with the winsorised values and the equivalent weights.
        interval: For a proportion, "logit" (the default), "beta" or "normal".
        quality: The rules that mark each cell, under "cv", "min_n" and "dominance".
        partition_rows: The rows in each partition of a path.

    Raises:
        InputError: If the data, the design or the table is refused.

    Example:
        >>> frame = pd.DataFrame({"y": [1, 2, 6, 3], "w": [2, 1, 1, 4], "g": ["a", "a", "b", "b"]})
        >>> estimate("total", frame, Design(weight="w"), of="y", by="g").table["estimate"].to_dict()
        {'a': 4.0, 'b': 18.0}
    """
    shares = tuple(q) if isinstance(q, list) else q
    definition = Definition(
        statistic=statistic,
        of=of if isinstance(of, str) else tuple(of),
        by=as_names(by),
        per=per,
        q=shares,
        domain=domain,
        margins=margins,
        robust=robust,
        interval=interval,
        quality=None if quality is None else Quality.of(quality),
    )
    design = design or Design()
    result: Estimate
    if isinstance(frame, str | os.PathLike):
        from .paths import estimate_path

        result, doubts = estimate_path(definition, frame, design, partition_rows)
    elif partition_rows is not None:
        raise refuse("partition_rows goes with a path, and only with one", "Remove it, or pass the file's path.")
    else:
        result = Estimate.of(definition, bind(design, frame, [domain], gated=False))
        doubts = [doubt.message for doubt in result.variables[0].model.cautions(as_names(by))]
    for doubt in doubts:
        warnings.warn(doubt, stacklevel=2)
    return result
