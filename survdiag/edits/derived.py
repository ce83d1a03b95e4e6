"""What a repair does to the columns that are derived from its fields."""

from collections.abc import Collection, Iterator, Mapping

import numpy as np
import pandas as pd

from ..columns import as_numbers, is_number
from ..formulas.expressions import Expression


def knock_on(
    lines: pd.DataFrame, frame: pd.DataFrame, derived: Mapping[str, Expression], fields: Collection[str]
) -> pd.DataFrame:
    """Return a line, like those of `localise`, for each derived number that changes.

    Its `source` is the field behind it. The rules' own `fields` are left to the rules, even if they are derived.
    """
    repairs = lines[lines["column"].notna()].assign(source=lambda own: own["column"])
    others = {name: value for name, value in derived.items() if name not in (*fields, *value.uses)}
    return pd.concat([repairs.head(0), *_followed(repairs, frame, others)], ignore_index=True)


def _followed(repairs: pd.DataFrame, frame: pd.DataFrame, derived: Mapping[str, Expression]) -> Iterator[pd.DataFrame]:
    for name, expression in derived.items():
        causes = repairs[repairs["column"].isin(list(expression.uses))]
        if causes.empty or not {name, *expression.uses} <= set(frame) or not is_number(frame[name]):
            continue
        repaired = {column: np.array(as_numbers(frame[column])) for column in causes["column"].unique()}
        for column, own in causes.groupby("column"):
            repaired[column][own["row"]] = own["likeliest"]
        causes = causes.drop_duplicates("row")
        rows = causes["row"].to_numpy()
        before, after = as_numbers(frame[name])[rows], as_numbers(expression.values(frame.assign(**repaired)))[rows]
        changes = causes.assign(column=name, observed=before, likeliest=after, suggested=np.nan, likely_slip="")
        changes = changes[np.isfinite(after) & (after != before)]
        repairs = pd.concat([repairs, changes])
        yield changes
