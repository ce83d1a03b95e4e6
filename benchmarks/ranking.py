"""Measure a table's scores on real errors: college admissions as first filed, and as the colleges corrected them.

python benchmarks/ranking.py --field FOLDER

docs/accuracy.md holds the results.
"""

import argparse
from collections.abc import Iterator
from itertools import pairwise
from pathlib import Path

import numpy as np
import pandas as pd
from harness import Row, new_store

COLUMNS = {
    "developed on": ["APPLCN", "ADMSSN", "ENRLT"],
    "others": ["APPLCNM", "APPLCNW", "ADMSSNM", "ADMSSNW", "ENRLM", "ENRLW", "ENRLFT", "SATNUM"],
}
REVIEWED = (0.01, 0.05, 0.1)
SPEC = "[data]\nunit_id = 'UNITID'\n[[estimates]]\nname = 'total'\nstatistic = 'total'\nof = 'y'\n"


def hidiroglou_berthelot(now: pd.Series, earlier: pd.Series) -> pd.Series:
    """Their effect, with the exponent 0.5 on size."""
    ratio = now / earlier / (now / earlier).median()
    return (np.maximum(ratio, 1 / ratio) - 1) * np.sqrt(np.maximum(now, earlier))


def scores(now: pd.Series, earlier: pd.Series) -> pd.Series:
    with new_store(SPEC) as store:
        store.release("earlier", earlier.rename("y").reset_index())
        with store.rehearse("now", now.rename("y").reset_index()) as run:
            return pd.read_parquet(run.folder / "units/total.parquet").set_index("unit_id")["score"]


def trial(colleges: pd.DataFrame, column: str) -> Iterator[Row]:
    """Rank each year's first figures against the corrected ones of the year before."""
    for (_, last), (_, year) in pairwise(colleges.groupby("year")):
        now, earlier, truth = year[column], last[f"true_{column}"], year[f"true_{column}"]
        units = pd.DataFrame({"now": now, "earlier": earlier, "error": (now - truth).abs()})
        units = units.query("now > 0 and earlier > 0 and error >= 0")
        rankings = {
            "survdiag": scores(now, earlier)[units.index],
            "Hidiroglou and Berthelot": hidiroglou_berthelot(units.now, units.earlier),
            "largest change": (units.now - units.earlier).abs(),
        }
        for name, score in rankings.items() if units.error.any() else ():
            found = units.error.to_numpy()[np.argsort(-score.to_numpy(), kind="stable")].cumsum() / units.error.sum()
            yield {"ranking": name} | {f"{share:.0%}": found[round(share * len(found)) - 1] for share in REVIEWED}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--field", type=Path, required=True)
    path = parser.parse_args().field / "ipeds_admissions.csv.gz"
    colleges = pd.read_csv(path, dtype={"UNITID": str}, index_col="UNITID")
    for name, columns in COLUMNS.items():
        rows = pd.DataFrame(row for column in columns for row in trial(colleges, column))
        print(name, rows.groupby("ranking", sort=False).mean().map("{:.1%}".format), sep="\n", end="\n\n")


if __name__ == "__main__":
    main()
