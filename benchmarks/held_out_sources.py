"""Readers for the data that Python packages and Debian's R packages install. This file names no case."""

import io
import shutil
import subprocess
from importlib.metadata import distribution
from pathlib import Path

import pandas as pd

DEBIAN_PACKAGES = (
    "r-cran-clubsandwich r-cran-collapse r-cran-pscl r-cran-sampling r-cran-spdata r-cran-surveillance r-cran-survey"
)
NOT_INSTALLED = 3


def bundled(package: str, path: str) -> Path:
    """Locate a file of an installed Python package, without importing the package."""
    return Path(str(distribution(package).locate_file(f"{package}/{path}")))


def from_r(package: str, item: str, table: str = "") -> pd.DataFrame:
    """Load a data set of an installed R package, and return it or the value of the R expression `table`."""
    missing = f"These cases need these Debian packages: apt-get install {DEBIAN_PACKAGES}"
    if not shutil.which("Rscript"):
        raise RuntimeError(missing)
    script = (
        f'if (system.file(package = "{package}") == "") quit(status = {NOT_INSTALLED}); '
        f'data("{item}", package = "{package}"); write.csv({table or item}, row.names = FALSE)'
    )
    done = subprocess.run(["Rscript", "--vanilla", "-e", script], capture_output=True, text=True, errors="replace")
    if done.returncode:
        raise RuntimeError(missing if done.returncode == NOT_INSTALLED else f"R failed:\n{done.stderr}")
    return pd.read_csv(io.StringIO(done.stdout))
