"""Real surveys, wave after wave. Each is a Parquet file with the columns `wave` and `id`, and a spec named alike."""

import tomllib
from dataclasses import dataclass
from pathlib import Path

import pandas as pd

# Waves that may rightly block, because the survey itself changed.
BREAKS = {
    "eia861": ("2019",),  # Small utilities join.
    "eph_covid": ("2020Q2", "2020Q3", "2020Q4"),  # Collection is disrupted.
    "gss": ("2008", "2021", "2022"),  # The sample halves, and then the mode changes.
    "nhanes": ("2011-2012",),  # Race is regrouped.
    "ontario_libraries": ("2020",),  # The libraries close.
    "pisa_schools": ("2012", "2015", "2018"),  # Some countries' answers are withheld.
}
# These hold their respondents' own errors, so a wave that blocks need be no false alarm.
REGISTERS = ("eia861", "hospitals", "ontario_libraries", "utilities_monthly")
FIRST, BREAK, REGISTER, ORDINARY = "first", "break", "register", "ordinary"


@dataclass(frozen=True)
class RealSeries:
    spec_path: Path

    @property
    def name(self) -> str:
        return self.spec_path.stem

    @property
    def spec(self) -> dict:
        return tomllib.loads(self.spec_path.read_text(encoding="utf-8"))

    def waves(self) -> list[tuple[str, str, pd.DataFrame]]:
        """Return each wave's name, kind and rows, oldest first."""
        found = []
        for wave, rows in pd.read_parquet(self.spec_path.with_suffix(".parquet")).groupby("wave"):
            usual = REGISTER if self.name in REGISTERS else ORDINARY
            kind = FIRST if not found else BREAK if str(wave) in BREAKS.get(self.name, ()) else usual
            found.append((str(wave), kind, rows.drop(columns="wave").reset_index(drop=True)))
        return found


def real_series(folder: Path) -> list[RealSeries]:
    return [RealSeries(path) for path in sorted(folder.glob("*.toml"))]
