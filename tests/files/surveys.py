"""A small survey, a writer for every format, and short ways to read it or to gate it."""

import gzip
import sqlite3
import zipfile
from contextlib import closing
from xml.sax.saxutils import escape

import numpy as np
import pandas as pd
import pyreadstat

from prefect_survdiag.flows import run_gate
from prefect_survdiag.schemas.loading import build_spec
from prefect_survdiag.tasks.job import Job
from prefect_survdiag.tasks.validation import validate

N = 120
REGIONS = ["North", "East", "South", "West"]
TOTAL = {"name": "t", "statistic": "total", "of": "y"}


def survey(seed=1, **columns):
    rng = np.random.default_rng(seed)
    frame = pd.DataFrame({"id": np.arange(1, N + 1), "region": np.repeat(REGIONS, N // 4)})
    return frame.assign(w=rng.uniform(40, 60, N).round(2), y=rng.normal(400, 60, N).round(1)).assign(**columns)


def cycle(*values):
    return [values[row % len(values)] for row in range(N)]


def ods(rows, path):
    """Write the least that is an OpenDocument sheet. A cell that starts with "<" is taken as markup."""

    def cell(value):
        if pd.isna(value):
            return "<table:table-cell/>"
        if not isinstance(value, str):
            return f'<table:table-cell office:value-type="float" office:value="{value}"/>'
        text = f'<table:table-cell office:value-type="string"><text:p>{escape(value)}</text:p></table:table-cell>'
        return value if value.startswith("<") else text

    spaces = " ".join(f'xmlns:{n}="urn:oasis:names:tc:opendocument:xmlns:{n}:1.0"' for n in ("office", "table", "text"))
    body = "".join(f"<table:table-row>{''.join(map(cell, row))}</table:table-row>" for row in rows)
    sheet = f'<office:spreadsheet><table:table table:name="Data">{body}</table:table></office:spreadsheet>'
    with zipfile.ZipFile(path, "w") as archive:
        archive.writestr("mimetype", "application/vnd.oasis.opendocument.spreadsheet")
        archive.writestr("META-INF/manifest.xml", "<manifest/>")
        content = f"<office:document-content {spaces}><office:body>{sheet}</office:body></office:document-content>"
        archive.writestr("content.xml", content)


def rows_of(frame):
    return [list(frame), *frame.astype(object).to_numpy().tolist()]


def _fixed(frame, path):
    cells = frame.astype("str").fillna("")
    path.write_text("".join("".join(f"{cell:>24}" for cell in row) + "\n" for row in cells.to_numpy()), "utf-8")
    return {"layout": {name: {"start": 24 * k + 1, "end": 24 * k + 24} for k, name in enumerate(frame)}}


def _sqlite(frame, path):
    with closing(sqlite3.connect(path)) as connection:
        frame.to_sql("wave", connection, index=False, if_exists="replace")
    return {"path": f"sqlite:///{path}", "query": "select * from wave"}


def _parts(frame, path):
    path.mkdir(exist_ok=True)
    frame[: len(frame) // 2].to_parquet(path / "a.parquet")
    frame[len(frame) // 2 :].to_csv(path / "b.csv", index=False)


WRITERS = {
    "csv": lambda frame, path: frame.to_csv(path, index=False),
    "tab": lambda frame, path: frame.to_csv(path, index=False, sep="\t", encoding="utf-16"),
    "csv.gz": lambda frame, path: path.write_bytes(
        gzip.compress(frame.to_csv(index=False, sep=";", decimal=",").encode())
    ),
    "dat": _fixed,
    "parquet": pd.DataFrame.to_parquet,
    "xlsx": lambda frame, path: frame.to_excel(path, index=False, engine="xlsxwriter"),
    "ods": lambda frame, path: ods(rows_of(frame), path),
    "dta": lambda frame, path: frame.to_stata(path, write_index=False, version=118),
    "sav": pyreadstat.write_sav,
    "por": pyreadstat.write_por,
    "xpt": pyreadstat.write_xport,
    "db": _sqlite,
    "parts": _parts,
}


def write(frame, folder, form, name="wave"):
    """Write a frame in a format, and return the keys under [data] that read it."""
    path = folder / f"{name}.{form}"
    options = WRITERS[form](frame, path)
    return {"path": str(path)} | (options if isinstance(options, dict) else {})


def spec_of(folder, data, *tables, **sections):
    data = {"path": str(data)} if not isinstance(data, dict) else data
    content = {"data": {"unit_id": "id", **data}, "design": {"weight": "w"}, "estimates": list(tables or [TOTAL])}
    return build_spec(content | sections, folder)


def read(folder, data, *tables, **sections):
    return validate(Job(spec_of(folder, data, *tables, **sections)))


def gate(folder, data, *tables, wave=None, **sections):
    return run_gate(spec_of(folder, data, *tables, **sections), wave=wave)


def cells(run):
    return pd.read_parquet(run.folder / "tables" / "t.parquet")
