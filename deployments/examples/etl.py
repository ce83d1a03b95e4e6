"""An agency's pipeline with the gate inside it. If the gate blocks, it raises, and nothing is published.

python etl.py schools.csv schools.toml released.parquet
"""

import sys

import pandas as pd
from prefect import flow, task
from prefect.cache_policies import NO_CACHE

from prefect_survdiag.flows import release_gate


@task
def extract(source: str) -> pd.DataFrame:
    return pd.read_csv(source)


@task(cache_policy=NO_CACHE)
def publish(frame: pd.DataFrame, target: str) -> None:
    frame.to_parquet(target)


@flow
def quarterly_release(source: str, spec: str, target: str, wave: str = "latest") -> None:
    frame = extract(source)
    release_gate(spec, data=frame, wave=wave)
    publish(frame, target)


if __name__ == "__main__":
    quarterly_release(*sys.argv[1:])
