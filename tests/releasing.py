"""A small survey with a release folder, and the questions that the tests of releases ask about it."""

import hashlib
import json
from contextlib import contextmanager

import fsspec
import numpy as np
import pandas as pd
import pytest

from builders import EVERY_DIAGNOSTIC
from prefect_survdiag.flows import run_gate
from prefect_survdiag.flows.status import file_status
from prefect_survdiag.tasks.job import Job
from survdiag.store import places

SPEC = f"""
[data]
unit_id = "id"
[design]
weight = "w"
[[models]]
formula = "income ~ hours"
[diagnostics]
skip = {list(EVERY_DIAGNOSTIC)}
"""


def incomes(seed, *, weight=50, corrected=False, miskeyed=False):
    """Return an honest sample of 80, whose ids start at 1000 times the seed. Its sixth unit is the one miskeyed."""
    rng = np.random.default_rng(seed)
    hours = rng.uniform(20, 45, 80).round(1)
    income = (500 + 60 * hours + rng.uniform(-300, 300, 80)).round()
    income[7] += 40 * corrected
    income[5] *= 1000 if miskeyed else 1
    return pd.DataFrame({"id": 1000 * seed + np.arange(80), "w": weight, "hours": hours, "income": income})


def without_pages(monkeypatch):
    """Spare the report and the workbook, which take most of a small run's time."""
    monkeypatch.setattr("prefect_survdiag.tasks.publishing.run_pages", lambda content: {})
    monkeypatch.setattr("prefect_survdiag.tasks.publishing.flagged_workbook", lambda *arguments: b"")


class Survey:
    def __init__(self, folder, more="", *, name="labour", root=None):
        folder.mkdir(exist_ok=True)
        self.folder, self.spec, self.root = folder, folder / f"{name}.toml", places.place(root or folder)
        places_used = {"dir": "runs", "release": "release"}
        output = "".join(f"{key} = '{f'{root}/{path}' if root else path}'\n" for key, path in places_used.items())
        self.spec.write_text(f"{SPEC}[output]\n{output}{more}\n")

    def write(self, name, frame):
        (path := self.folder / name).parent.mkdir(exist_ok=True)
        frame.to_csv(path, index=False)
        return path

    def gate(self, name, frame=None, wave=None):
        return run_gate(self.spec, self.folder / name if frame is None else self.write(name, frame), wave=wave)

    def stands(self, name, wave=None):
        return file_status(Job(self.spec, self.folder / name, wave=wave), only_this_wave=wave is not None)[0]

    def offered(self):
        """Return the digests that each folder offers, having checked them against its files."""
        release, found = self.root / "release", {}
        for name in (name for name in places.listing(release) if not name.startswith(".")):
            for line in (places.read(release / name / "SHA256SUMS") or b"").decode().splitlines():
                assert sha256(places.read(release / name / line[66:])) == line[:64]
                found[name] = line[:64]
        return found

    def offers(self, name):
        return sha256((self.folder / name).read_bytes()) in self.offered().values()

    def manifest(self, folder):
        return json.loads((self.root / "release" / folder / "survdiag-manifest.json").read_bytes())


def sha256(content):
    return hashlib.sha256(content).hexdigest()


def compared_with(run):
    return run.summary["basis"]["compared_with"]


@contextmanager
def served_s3():
    """Serve S3 on this machine, with moto."""
    from moto.server import ThreadedMotoServer

    server = ThreadedMotoServer("127.0.0.1", 0, verbose=False)
    server.start()
    options = {"key": "test", "secret": "test", "endpoint_url": "http://{}:{}".format(*server.get_host_and_port())}
    try:
        with pytest.MonkeyPatch.context() as patch:
            patch.setenv("AWS_EC2_METADATA_DISABLED", "true")
            patch.setitem(fsspec.config.conf, "s3", options)
            yield fsspec.filesystem("s3", use_listings_cache=False)
    finally:
        server.stop()
