"""`survdiag demo`, `init` and `examples`: the commands for a first day."""

import os
import shlex
from collections.abc import Sequence
from importlib.resources import files
from pathlib import Path

from survdiag.errors import refuse

from .console import INTERNAL_ERROR, complain, say, write_new

_SHIPPED = "prefect_survdiag.deployments"
_PLANTED_UNIT, _PLANTED_COLUMN = "2236", "enroll"


def demo(*, out: Path = Path("survdiag-runs")) -> int:
    """Watch the Prefect flow catch a miskeyed value in a real sample of 200 schools.

    Args:
        out: The folder for the demo's input and its run.
    """
    import pandas as pd

    from .running import execute, show

    shipped, folder = files(_SHIPPED) / "examples", out.absolute() / "demo-input"
    with (shipped / "schools.csv").open("rb") as file:
        schools = pd.read_csv(file, dtype=str).set_index("snum")
    true = int(str(schools.loc[_PLANTED_UNIT, _PLANTED_COLUMN]))
    schools.loc[_PLANTED_UNIT, _PLANTED_COLUMN] = str(100 * true)
    folder.mkdir(parents=True, exist_ok=True)
    schools.to_csv(folder / "schools.csv")
    (folder / "schools.toml").write_text((shipped / "schools.toml").read_text() + '\n[output]\ndir = ".."\n')
    say("The data: a stratified sample of 200 California schools (Academic Performance Index, 2000).")
    say(f"Planted: the enrolment of school {_PLANTED_UNIT} is miskeyed a hundredfold, as {100 * true:,} for {true:,}.")
    (run,) = execute(str(folder / "schools.toml"), [None], None, "demo", prefect=True)
    say("")
    show(run, as_json=False, show_units=True)
    if run.record.status != "assessed" or _PLANTED_UNIT not in list(run.flagged["unit_id"].head(1)):
        complain("The gate did not catch the planted value. That is a fault in survdiag.")
        return INTERNAL_ERROR
    say(f"The gate caught the planted value. The spec that it ran is {folder / 'schools.toml'}")
    return 0


def init(file: str, /, *, out: Path | None = None, query: str | None = None) -> None:
    """Draft a commented spec for a data file.

    Args:
        file: The data file, or a database's URL.
        out: Write the spec to this new file, and not to the standard output.
        query: For a database, the SQL that selects the rows.
    """
    from survdiag.io.database import anchored_url, is_database
    from survdiag.io.opening import is_url

    from ...schemas.drafting import draft

    if query is not None and not is_database(file):
        raise refuse("A query is given, and the file is no database", "Give a URL such as sqlite:///wave.db.")
    file = anchored_url(file, Path()) if out and is_database(file) else file
    relative = out is not None and not is_url(file) and Path(file).absolute().anchor == out.absolute().anchor
    drafted = draft(file, Path(os.path.relpath(file, out.parent)).as_posix() if out and relative else file, query)
    if out is None:
        for line in drafted.text.splitlines():
            say(line)
        return
    write_new(out, drafted.text.encode())
    if drafted.wave_columns:
        _point_to_adopt(out, "URL" if is_url(file) or is_database(file) else file, drafted.wave_columns)
    else:
        say(f"Wrote {out}. Check each GUESS in it, then: {shlex.join(['survdiag', 'run', str(out)])}")


def _point_to_adopt(spec: Path, file: str, wave_columns: Sequence[str]) -> None:
    names = " and ".join(map(repr, wave_columns))
    say(f"The file seems to hold several waves, told apart by {names}. The spec describes one wave.")
    if several := len(wave_columns) > 1:
        say("`adopt` takes one column, so join them in a new one, such as 'wave' with values like 2024-1.")
    command = ["survdiag", "adopt", str(spec), file, "--wave-column", "wave" if several else wave_columns[0]]
    say(f"Wrote {spec}. Check each GUESS in it, then: {shlex.join(command)}")


def examples(folder: Path, /) -> None:
    """Copy out prefect.yaml, a sample file with its spec, and an ETL pipeline.

    Args:
        folder: Where to put them.
    """
    shipped = files(_SHIPPED)
    sources = [shipped / "prefect.yaml", *(file for file in (shipped / "examples").iterdir() if file.is_file())]
    if taken := [file.name for file in sources if (folder / file.name).exists()]:
        raise refuse(f"{str(folder / taken[0])!r} exists already", "Choose another folder.")
    for file in sources:
        write_new(folder / file.name, file.read_bytes())
        say(f"Wrote {folder / file.name}")
