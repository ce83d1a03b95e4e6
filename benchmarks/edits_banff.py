"""Banff's error localisation on some records. `edits.py` runs this in an environment that has Banff, which is GPL.

    python edits_banff.py RECORDS.parquet SETTINGS.json FOUND.parquet

It prints the processor time of the procedure alone. Nothing here imports survdiag.
"""

import json
import sys
import time
from pathlib import Path

import banff
import pandas as pd

if __name__ == "__main__":
    records, settings, found = sys.argv[1:]
    frame, given = pd.read_parquet(records), json.loads(Path(settings).read_text())
    start = time.process_time()
    result = banff.errorloc(
        indata=frame, unit_id="id", accept_negative=True, seed=1, outstatus="pandas", capture=None, **given
    )
    seconds = time.process_time() - start
    result.outstatus.rename(columns={"id": "unit_id", "FIELDID": "column"})[["unit_id", "column"]].to_parquet(found)
    print(seconds)
