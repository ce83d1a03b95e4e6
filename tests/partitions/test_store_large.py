"""Nothing that touches a large file or a large run holds it whole."""

import hashlib
import secrets
import shutil

import pytest
from files.surveys import spec_of, survey, write

from partitions.test_reading import in_partitions
from prefect_survdiag.flows import run_gate
from prefect_survdiag.flows.status import file_status
from prefect_survdiag.schemas.drafting import _read
from prefect_survdiag.tasks import capacity, job
from prefect_survdiag.tasks.job import Job
from prefect_survdiag.tasks.rehearsing import rehearse
from prefect_survdiag.tasks.stacks import waves_in
from survdiag import InputError
from survdiag.io import extent, parts
from survdiag.io.source import FileOptions
from survdiag.store.changing import reconcile
from survdiag.store.places import listing, place, remove
from survdiag.store.places import write as put
from survdiag.store.pruning import abandoned
from survdiag.store.runs import RunStore, StoredRun


@pytest.mark.parametrize("form", ["parts", "db"])
def test_a_large_file_is_streamed_into_the_release_folder(tmp_path, form, monkeypatch):
    data = write(survey(), tmp_path, form)
    spec = spec_of(tmp_path, data, output={"release": "out"}, execution={"partition_rows": 70})
    expected = Job(spec).fetch()
    monkeypatch.setattr(parts, "MOST_BYTES_HELD", 0)
    monkeypatch.setattr(job, "MOST_ROWS_HELD", 0)
    monkeypatch.setattr(parts, "fetch", None)
    run = run_gate(spec)
    assert (run.released, run.record.input_sha256) == (True, expected.sha256)
    assert file_status(Job(spec), only_this_wave=False)[0]
    (folder,) = (folder for folder in (tmp_path / "out").iterdir() if not folder.name.startswith("."))
    (folder / next(iter(expected.files))).write_bytes(b"damaged")
    assert len(reconcile(Job(spec).register, Job(spec).release, dry_run=False).mendings) == 1
    assert {name: (folder / name).read_bytes() for name in expected.files} == expected.files
    assert not listing(tmp_path / "survdiag-runs" / ".staging")
    held = StoredRun(run.folder).values(["99", "3", "none"], with_context=True)
    assert held["y"].to_dict() == {"3": survey()["y"][2], "99": survey()["y"][98]}


def test_a_run_is_of_the_bytes_that_were_identified(tmp_path, monkeypatch):
    monkeypatch.setattr(parts, "MOST_BYTES_HELD", 0)
    own = Job(spec_of(tmp_path, data := write(survey(), tmp_path, "csv")))
    assert own.identify().sha256 == hashlib.sha256((tmp_path / "wave.csv").read_bytes()).hexdigest()
    assert write(survey(2), tmp_path, "csv") == data
    with pytest.raises(InputError, match="changed while"):
        own.fetch()


def test_a_dead_runs_partitions_are_swept_and_a_live_runs_are_not(tmp_path):
    store = RunStore(tmp_path)
    with store.scratch() as alive:
        alive.file("rows").write(survey())
        dead = shutil.copytree(alive.folder, alive.folder.with_name("scratch-dead-1"))
        assert abandoned(store) == [dead]
        store.publish("spec", "wave", "run", {})
        assert (dead.exists(), len(alive.file("rows")())) == (False, len(survey()))
    assert not alive.folder.exists()


def test_in_a_bucket_a_run_lives_as_long_as_its_lease(monkeypatch):
    store = RunStore(place(f"memory://{secrets.token_hex(4)}"))
    with store.scratch() as scratch:
        put(scratch.folder / "inner" / "rows", b"1")
        assert abandoned(store) == []
        monkeypatch.setattr("survdiag.store.locks.LEASE_SECONDS", -1)
        store.publish("spec", "wave", "run", {})
        assert "inner" not in listing(scratch.folder)
    remove(store.root)


def test_what_works_only_in_memory_says_so(tmp_path, monkeypatch):
    spec = spec_of(tmp_path, data := write(survey(), tmp_path, "parquet"))
    run_gate(spec)
    for module in (extent, capacity):
        monkeypatch.setattr(module, "memory", lambda: 5_000)
    assert "do not fit in memory. A rehearsal works in memory" in " ".join(rehearse(spec).cannot_tell)
    with pytest.raises(InputError, match="Draft the spec from a sample"):
        _read(FileOptions(**data))
    with pytest.raises(InputError, match="Write a file for each"):
        waves_in(Job(spec), "region")
    with pytest.raises(InputError, match="Only Parquet, delimited text and queries"):
        capacity.partition_rows(Job(spec_of(tmp_path, write(survey(), tmp_path, "xlsx"))))
    monkeypatch.setattr(capacity, "memory", lambda: 40_000)
    short = write(survey()[:9], tmp_path, "parquet", "short")
    assert capacity.partition_rows(Job(spec_of(tmp_path, short)))
    assert not capacity.partition_rows(Job(spec_of(tmp_path, short), out=tmp_path / "other"))


def test_an_edit_rule_that_centres_is_refused_in_partitions(tmp_path):
    spec = spec_of(tmp_path, write(survey(), tmp_path, "parquet"), edits=[{"rule": "scale(y) < 4"}])
    with pytest.raises(InputError, match=r"uses scale.*Derive a column"):
        in_partitions(spec, 70, tmp_path)


@pytest.mark.parametrize(
    ("domain", "cause"),
    [
        ("coalesce(id, 'none') == '3'", "makes text with coalesce"),
        ("region == 'North'", "spells in several ways"),
        ("coalesce(y, 0) > 1 and region == 'East'", None),
    ],
)
def test_a_domain_that_judges_a_whole_column_is_refused_in_partitions(tmp_path, domain, cause):
    frame = survey().replace({"region": {"West": "NORTH"}})
    table = {"statistic": "total", "of": "y", "domain": domain}
    spec = spec_of(tmp_path, write(frame, tmp_path, "parquet") | {"fold_case": False}, table)
    if cause is None:
        assert len(in_partitions(spec, 70, tmp_path)[1]) == len(frame)
    else:
        with pytest.raises(InputError, match=f"{cause}.*Derive a column"):
            in_partitions(spec, 70, tmp_path)


@pytest.mark.parametrize(
    ("cells", "word", "refused"),
    [
        (["annual", "1 March 2026"], "2026-03-01", True),
        (["2 March 2026", "1 March 2026"], "2026-03-01", False),
        (["annual", "2026-03"], "2026-03", False),
        (["10.13.14", "10.11.12"], "10.13.14", False),
    ],
)
def test_a_partition_cannot_take_labels_for_dates(tmp_path, cells, word, refused):
    frame = survey().assign(when=cells[1])
    frame.loc[0, "when"] = cells[0]
    models = [{"formula": f"y ~ I(when == '{word}')"}]
    spec = spec_of(tmp_path, write(frame, tmp_path, "parquet"), models=models)
    if refused:
        with pytest.raises(InputError, match=r"only some of its cells are dates.*Derive a column"):
            in_partitions(spec, 70, tmp_path)
    else:
        assert len(in_partitions(spec, 70, tmp_path)[1]) == len(frame)
