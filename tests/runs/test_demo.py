import os
import sqlite3
import subprocess
import sys
from contextlib import closing
from pathlib import Path


def test_the_demo_catches_its_planted_value_and_the_embedded_server_exits_cleanly(tmp_path):
    environment = os.environ | {"PREFECT_HOME": str(tmp_path / "prefect")}
    command = [Path(sys.executable).with_name("survdiag"), "demo", "--out", tmp_path / "out"]
    done = subprocess.run(command, capture_output=True, text=True, env=environment, cwd=tmp_path)
    assert done.returncode == 0, done.stderr
    (report,) = (tmp_path / "out").glob("demo/*/report.html")
    assert all(words in done.stdout for words in ("Planted", "BLOCKED", "a power of", str(report)))
    assert "Traceback" not in done.stderr
    with closing(sqlite3.connect(tmp_path / "prefect" / "prefect.db")) as database:
        assert database.execute("select state_name, count(*) from task_run group by 1").fetchall() == [
            ("Completed", 16)
        ]
        assert database.execute("select state_name from flow_run").fetchall() == [("Blocked",)]
