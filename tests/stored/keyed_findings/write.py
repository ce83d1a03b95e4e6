"""How stores.tar.xz was written, in an empty folder, by survdiag at commit a26c457: the last without rule names.

`history` is a store of three released waves of a simulated panel. Every other folder has a spec, a faulty wave4.csv
and its run, which followed those waves unless the folder's name starts with "first". Its ledger is that of
`survdiag review accept --all`, after which the same release passed the file. Only `level` keeps that second run.
To save room, most runs have lost their reports, workbooks and published tables. Their paths start at /srv/survey.
"""

import shutil
import tarfile
from collections.abc import Callable
from pathlib import Path

import numpy as np
import pandas as pd

from prefect_survdiag.flows import run_gate
from prefect_survdiag.flows.cli.main import main

N = 240
SPEC = """\
name = "firms"

[data]
unit_id = "id"
batches = "clerk"

[design]
weight = "w"
strata = "region"

[[models]]
name = "sales model"
formula = "sales ~ staff"

[[estimates]]
name = "totals"
statistic = "total"
of = ["sales", "wages"]
by = "region"

[[estimates]]
name = "forms"
statistic = "proportion"
of = "form"

[output]
units = "listed"

[gate]
notes = 5

[diagnostics]
skip = [
    "influence", "clusters", "joint_influence", "robust", "classical",
    "conditional_bias", "local_influence", "collinearity", "forward_search",
]
"""


def wave(number: int) -> pd.DataFrame:
    fixed, own = np.random.default_rng(0), np.random.default_rng(number)
    staff = fixed.lognormal(3.5, 0.4, N) * own.lognormal(0, 0.03, N)
    columns = {
        "id": np.arange(N) + 1,
        "region": np.array(["east", "north", "south", "west"])[np.arange(N) % 4],
        "clerk": fixed.choice(list("ABCDEFGHIJKL"), N),
        "form": fixed.choice(["company", "partners", "sole"], N, p=[0.6, 0.3, 0.1]),
        "w": np.array([10.0, 12.0, 15.0, 20.0])[np.arange(N) % 4],
        "staff": staff.round(),
        "sales": (50 * staff * fixed.lognormal(0, 0.2, N) * own.lognormal(0, 0.04, N)).round(),
        "wages": (9 * staff * fixed.lognormal(0, 0.2, N) * own.lognormal(0, 0.04, N)).round(),
    }
    return pd.DataFrame(columns)


def scaled(rows: pd.DataFrame, column: str, factor: float, where: str = "id > 0") -> pd.DataFrame:
    return rows.assign(**{column: rows[column].mask(rows.eval(where), (rows[column] * factor).round())})


def coded(rows: pd.DataFrame) -> pd.DataFrame:
    return rows.assign(sales=rows.sales.mask(rows.id % 7 == 0, 999999))


def copied(rows: pd.DataFrame) -> pd.DataFrame:
    return pd.concat([rows, rows[:50].assign(id=rows.id + 1000)])


FAULTS: dict[str, Callable[[pd.DataFrame], pd.DataFrame]] = {
    "unit": lambda rows: scaled(rows, "sales", 100, "id == 17"),
    "level": lambda rows: scaled(rows, "sales", 3),
    "level_of_a_cell": lambda rows: scaled(rows, "wages", 3, "region == 'north'"),
    "blanks": lambda rows: scaled(rows, "sales", np.nan, "id % 5 < 2"),
    "zeros": lambda rows: scaled(rows, "wages", 0, "id % 3 == 0"),
    "codes": coded,
    "batch": lambda rows: scaled(rows, "sales", 4, "clerk == 'C'"),
    "weight_total": lambda rows: scaled(rows, "w", 2),
    "lost_cell": lambda rows: rows[rows.region != "west"],
    "swapped_labels": lambda rows: rows.replace({"form": {"company": "sole", "sole": "company"}}),
    "shuffled": lambda rows: rows.assign(sales=rows.sales.to_numpy()[::-1]),
    "stale": lambda rows: rows.assign(wages=wave(3).wages),
    "copies": copied,
    "left": lambda rows: rows.drop(rows.nlargest(6, "sales").index),
    "repeated": lambda _: wave(3),
    "level_and_unit": lambda rows: scaled(scaled(rows, "sales", 3), "sales", 100, "id == 17"),
    "two_columns": lambda rows: scaled(scaled(rows, "sales", 3), "wages", 10),
    "two_cells": lambda rows: scaled(scaled(rows, "wages", 3, "region == 'north'"), "w", 3, "region == 'south'"),
    "level_and_codes": lambda rows: coded(scaled(rows, "sales", 3)),
    "level_and_batch": lambda rows: scaled(scaled(rows, "sales", 3), "sales", 4, "clerk == 'C'"),
    "weights_and_copies": lambda rows: copied(scaled(rows, "w", 2)),
    "blank_batch": lambda rows: scaled(rows, "sales", np.nan, "clerk == 'C' and id > 30"),
    "new_cell": lambda rows: rows.assign(region=rows.region.mask(rows.id % 8 == 3, "islands")),
    "limits": lambda rows: scaled(scaled(rows, "w", 2), "sales", np.nan, "id % 5 < 2"),
    "control": lambda rows: scaled(rows, "w", 2),
    "first_blanks_and_unit": lambda rows: scaled(scaled(rows, "sales", np.nan, "id % 5 < 2"), "sales", 100, "id == 17"),
    "first_weights": lambda rows: scaled(rows, "w", 6, "clerk == 'C'"),
    "first_codes": coded,
    "first_group": lambda rows: scaled(rows, "sales", 1000, "id % 5 == 0"),
}
MORE_SPEC = {
    "limits": "[waves]\nweight_total = { fail = 0.1 }\nmissing_share = { fail = 0.1 }\n",
    "control": "[[controls]]\ntotal = 3420\n",
}
KEPT_WHOLE = ("level_and_unit", "limits")
BULKY = shutil.ignore_patterns("report.html", "flagged_units.*", "tables")


def write_case(name: str) -> None:
    if not name.startswith("first"):
        shutil.copytree("history", "runs")
    Path("spec.toml").write_text(SPEC + MORE_SPEC.get(name, ""))
    FAULTS[name](wave(4)).to_csv("wave4.csv", index=False, float_format="%.0f")
    run = run_gate("spec.toml", "wave4.csv", "runs")
    assert main(["review", "accept", str(run.folder), "--all", "--reason", "Confirmed", "--by", "editor"]) == 0
    shutil.copytree(run.folder, Path(name, "runs/wave4", run.folder.name), ignore=None if name in KEPT_WHOLE else BULKY)
    again = run_gate("spec.toml", "wave4.csv", "runs")
    assert again.verdict == "pass"
    if name == "level":
        shutil.copytree(again.folder, Path(name, "runs/wave4", again.folder.name), ignore=BULKY)
    for path in ("spec.toml", "wave4.csv", "runs/reviews.jsonl"):
        shutil.move(path, Path(name, path))
    shutil.rmtree("runs")


def anonymous(member: tarfile.TarInfo) -> tarfile.TarInfo:
    member.uid = member.gid = 0
    member.uname = member.gname = ""
    return member


def write() -> None:
    Path("spec.toml").write_text(SPEC)
    for number in (1, 2, 3):
        assert run_gate("spec.toml", wave(number), "history", f"wave{number}").verdict != "fail"
    for name in FAULTS:
        write_case(name)
    for path in [*Path().rglob("*.json"), *Path().rglob("*.html")]:
        path.write_bytes(path.read_bytes().replace(bytes(Path.cwd()), b"/srv/survey"))
    with tarfile.open("stores.tar.xz", "w:xz") as archive:
        for name in ("history", *FAULTS):
            archive.add(name, filter=anonymous)


if __name__ == "__main__":
    write()
