"""Check that a wheel holds every source file, installs nothing else at top level, and runs the demo on its own."""

import os
import subprocess
import sys
import sysconfig
import tempfile
import venv
import zipfile
from pathlib import Path

ROOT = Path(__file__).resolve().parent.parent
wheel = Path(sys.argv[1]).resolve()
packed = set(zipfile.ZipFile(wheel).namelist())
for folder in ("survdiag", "deployments", "flows", "schemas", "tasks"):
    prefix = "" if folder == "survdiag" else "prefect_survdiag/"
    sources = [path for path in (ROOT / folder).rglob("*") if path.is_file() and "__pycache__" not in path.parts]
    if missing := {prefix + path.relative_to(ROOT).as_posix() for path in sources} - packed:
        sys.exit(f"The wheel lacks {sorted(missing)}")
if extra := {name.split("/")[0] for name in packed if ".dist-info" not in name} - {"survdiag", "prefect_survdiag"}:
    sys.exit(f"The wheel installs {sorted(extra)} at top level")

with tempfile.TemporaryDirectory() as scratch:
    # The new environment borrows this one's packages but not its .pth files, so it cannot see the checkout.
    home = Path(scratch, "env")
    venv.create(home)
    pip = [sys.executable, "-m", "pip", "--python", home / "bin" / "python"]
    subprocess.run([*pip, "install", "--quiet", "--no-deps", "--no-index", wheel], check=True)
    next(home.glob("lib/*/site-packages")).joinpath("borrowed.pth").write_text(sysconfig.get_path("purelib"))
    environment = {name: value for name, value in os.environ.items() if not name.startswith("PREFECT_")}
    environment |= {"PREFECT_HOME": f"{scratch}/prefect", "PREFECT_LOGGING_LEVEL": "WARNING"}
    subprocess.run([home / "bin" / "survdiag", "demo"], check=True, cwd=scratch, env=environment)
print("The wheel is whole, and runs the demo.")
