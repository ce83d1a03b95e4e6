"""How each store in stores.tar.xz was written, in an empty folder named after the commit whose survdiag ran this.

`expected.json` holds what that survdiag said of it: the files for which `status` exited 0, and the wave that a next
one was compared with. 3f0d616 had neither `status`, `withdraw` nor a release folder, so there a file stood if its last
run passed. The runs have lost their reports and workbooks. Their paths start at /srv/survey.
"""

import json
import shutil
from pathlib import Path

import numpy as np
import pandas as pd

from prefect_survdiag.flows import run_gate
from prefect_survdiag.flows.cli.main import main

FIRST_RELEASE = Path.cwd().name == "3f0d616"
SPEC = """\
name = "labour"
[data]
unit_id = "id"
[design]
weight = "w"
[[models]]
formula = "income ~ hours"
[diagnostics]
skip = ["influence", "joint_influence", "classical", "forward_search"]
[output]
dir = "runs"
"""


def gate(name: str, seed: int, *, more: int = 0, miskeyed: bool = False) -> str:
    rng = np.random.default_rng(seed)
    hours = rng.uniform(20, 45, 80).round(1)
    income = (500 + 60 * hours + rng.uniform(-300, 300, 80)).round()
    income[7] += more
    income[5] *= 1000 if miskeyed else 1
    Path(name).parent.mkdir(exist_ok=True)
    pd.DataFrame({"id": 1000 * seed + np.arange(80), "w": 50, "hours": hours, "income": income}).to_csv(
        name, index=False
    )
    return str(run_gate("spec.toml", name).verdict)


def command(*arguments: str) -> None:
    assert main([*arguments, "--reason", "Checked", "--by", "editor"]) == 0


def write() -> None:
    Path("spec.toml").write_text(SPEC + 'release = "release"\n' * (not FIRST_RELEASE))
    assert "fail" not in (gate("a/q1.csv", 1), gate("b/q1.csv", 1, more=40))
    assert gate("a/q2.csv", 2, miskeyed=True) == "fail"
    command("review", "accept", "spec.toml", "2005")
    assert "fail" not in (gate("a/q2.csv", 2, miskeyed=True), gate("a/q3.csv", 3))
    if not FIRST_RELEASE:
        assert "fail" not in (gate("b/q3.csv", 3, more=40), gate("a/q4.csv", 4))
        command("withdraw", "spec.toml", "--wave", "q3")
        command("withdraw", "spec.toml", "--wave", "q4")
    assert gate("a/q5.csv", 5, miskeyed=True) == "fail"

    files = sorted(path.as_posix() for path in Path().glob("?/*.csv"))
    released = ["a/q2.csv", "a/q3.csv", "b/q1.csv"]
    if not FIRST_RELEASE:
        released = [name for name in files if main(["status", "spec.toml", name]) == 0]
    shutil.copytree("runs", "trial")
    baseline = run_gate("spec.toml", "a/q1.csv", "trial", "q6").summary["waves"]["baseline"]["wave"]
    for folder in ("trial", "release/q6"):
        shutil.rmtree(folder, ignore_errors=True)
    Path("expected.json").write_text(json.dumps({"released": released, "baseline": baseline}))
    for path in [*Path().rglob("report.html"), *Path().rglob("flagged_units.*"), *Path().rglob("*.lock")]:
        path.unlink()
    for path in Path().rglob("summary.json"):
        path.write_bytes(path.read_bytes().replace(bytes(Path.cwd()), b"/srv/survey"))


if __name__ == "__main__":
    write()
