"""Random sequences of an operator's commands, with kills and failed listings, against a model of a few lines.

SURVDIAG_SEQUENCES sets how many sequences are played on each kind of storage.
"""

import os
import random
import secrets
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import dataclass, field
from itertools import count, product

import pytest

from prefect_survdiag.flows.cli import keeping
from prefect_survdiag.flows.locating import Place
from prefect_survdiag.flows.reviewing import decisions_on
from prefect_survdiag.flows.status import file_status
from prefect_survdiag.tasks.job import Job, get_spec
from releasing import Survey, incomes, served_s3, sha256, without_pages
from survdiag import StoreError
from survdiag.report.spreadsheets import Entry
from survdiag.store import locks, places

WAVES, VERSIONS = ("q1", "q2", "q3"), ("first", "corrected", "miskeyed")
STEPS = {"disk": 50, "memory": 25, "s3": 5}
SEEDS = range(int(os.environ.get("SURVDIAG_SEQUENCES", "1")))


@dataclass
class Model:
    order: list = field(default_factory=list)
    passed_last: dict = field(default_factory=dict)
    ended: set = field(default_factory=set)
    withdrawn: set = field(default_factory=set)
    accepted: set = field(default_factory=set)

    def gate(self, wave, version):
        if (wave, version) not in self.withdrawn and (version != "miskeyed" or wave in self.accepted):
            self.passed_last[wave] = version
            self.ended.discard((wave, version))

    def accept(self, wave, version):
        self.accepted.add(wave)

    def reopen(self, wave, version):
        self.accepted.discard(wave)
        self.ended.add((wave, "miskeyed"))

    def withdraw(self, wave, version):
        self.withdrawn.add((wave, version))

    def restore(self, wave, version):
        self.withdrawn.discard((wave, version))

    def prune(self, wave, version):
        pass

    @property
    def released(self):
        return set(self.passed_last.items()) - self.ended - self.withdrawn


class Killed(BaseException):
    pass


class Operator:
    def __init__(self, survey):
        # With no automatic comparison, a verdict depends on the file and the ledger alone.
        self.survey, self.spec, self.digests = survey, str(survey.spec), {}
        for (number, wave), version in product(enumerate(WAVES, 1), VERSIONS):
            frame = incomes(number, corrected=version == "corrected", miskeyed=version == "miskeyed")
            self.digests[wave, version] = sha256(survey.write(f"{version}/{wave}.csv", frame).read_bytes())
        self.loaded = get_spec(self.spec)
        self.register = Job(self.loaded, "any").register

    def choices(self, model):
        """Return the commands that make sense, by kind."""
        every, files = list(self.digests), {digest: file for file, digest in self.digests.items()}
        stored = {folder.name for folder in self.register.store.folders()}
        runs = [run for run in self.register.read().standing.runs() if run.assessed and run.run in stored]
        gated = self.last_runs = {files[run.sha256]: self.register.run(run) for run in runs}
        miskeyed = [file for file in gated if file[1] == "miskeyed"]
        return {
            "gate": [*every, *[(wave, "miskeyed") for wave in model.accepted] * 3],
            "accept": [file for file in miskeyed if file[0] not in model.accepted],
            "reopen": [file for file in miskeyed if file[0] in model.accepted],
            "withdraw": [file for file in [*gated, *sorted(model.released) * 3] if file not in model.withdrawn],
            "restore": [file for file in gated if file in model.withdrawn],
            "prune": every[:1],
        }

    def command(self, kind, wave, version):
        if kind == "gate":
            return lambda: self.survey.gate(f"{version}/{wave}.csv")
        if kind == "prune":
            return lambda: keeping.prune(self.spec, older_than=0)
        run = self.last_runs[wave, version]
        if kind in ("withdraw", "restore"):
            return lambda: keeping.withdraw(str(run.folder), reason="A test", undo=kind == "restore")
        entries = [Entry(f"{wave[1]}005", kind, "A test")]
        return lambda: Place.of(self.spec).decide(decisions_on(run, entries, None)[0])

    def progress(self):
        """Count what has been recorded, which tells whether a command that was cut off took effect."""
        reading = self.register.read()
        return len(reading.decisions), {run.run for run in reading.standing.runs()}

    def stands(self, wave, version):
        job = Job(self.loaded, self.survey.folder / version / f"{wave}.csv")
        return file_status(job, only_this_wave=False)[0]

    def check(self, model, touched, *, in_step):
        asked = {*model.released, *self.last_runs, touched}
        assert {file for file in asked if self.stands(*file)} == model.released
        expected = {wave: self.digests[wave, version] for wave, version in model.released}
        past = Job(self.loaded, "next.csv").past("").recent
        history = [(wave, expected[wave]) for wave in model.order if wave in expected]
        assert [(run.wave, run.sha256) for run in past if run.passed] == history
        assert all(self.register.run(run).summary for run in past)
        offered = self.survey.offered()
        assert offered == expected if in_step else offered.items() <= expected.items()


@contextmanager
def failing(root, fault, step):
    """Kill the process at one of its writes, so that no later one happens either. Or fail one of its listings."""
    storage = places.driver(root)[0] if places.is_remote(root) else os
    writes = ("fsync", "link", "replace", "rename", "unlink") if storage is os else ("pipe_file", "cp_file", "rm_file")
    calls = count()

    def faulty(real):
        def call(*arguments, **options):
            if fault == "kill" and next(calls) >= step:
                raise Killed
            if fault == "listing" and next(calls) == step:
                raise OSError(16, "Please reduce your request rate")
            return real(*arguments, **options)

        return call

    with pytest.MonkeyPatch.context() as patch, suppress(Killed, StoreError):
        for name in writes if fault == "kill" else ["scandir" if storage is os else "ls"]:
            patch.setattr(storage, name, faulty(getattr(storage, name)))
        yield


@pytest.mark.parametrize("seed", SEEDS)
@pytest.mark.parametrize("storage", STEPS)
def test_status_the_baseline_and_the_release_folder_follow_the_model(storage, seed, tmp_path, monkeypatch):
    without_pages(monkeypatch)
    # The lease of a worker that was killed has expired by the next command.
    monkeypatch.setattr(locks, "LEASE_SECONDS", -1)
    monkeypatch.setattr(locks, "_renew", lambda *arguments: None)
    with ExitStack() as stack:
        root = None if storage == "disk" else f"{storage}://b{secrets.token_hex(4)}"
        if storage == "s3":
            stack.enter_context(served_s3()).mkdir(root)
        operator = Operator(Survey(tmp_path, "[waves]\nautomatic = false", root=root))
        play(operator, random.Random(f"{storage} {seed}"), STEPS[storage])


def play(operator, chance, steps):
    model, weights = Model(), {"gate": 6, "accept": 5, "reopen": 2, "withdraw": 2, "restore": 3, "prune": 1}
    for _ in range(steps):
        choices = {kind: files for kind, files in operator.choices(model).items() if files}
        (kind,) = chance.choices(list(choices), [weights[kind] for kind in choices])
        wave, version = chance.choice(sorted(choices[kind]))
        command, fault = operator.command(kind, wave, version), chance.choice([None, None, None, "kill", "listing"])
        print(kind, wave, version, fault)
        before = operator.progress()
        if fault:
            writes = 34 if kind == "gate" else 6
            with failing(operator.survey.root, fault, chance.randrange(writes if fault == "kill" else 6)):
                command()
        else:
            command()
        decisions, runs = operator.progress()
        if not fault or decisions > before[0] or runs - before[1]:
            getattr(model, kind)(wave, version)
        if (
            wave not in model.order
            and kind == "gate"
            and (not fault or wave in operator.register.read().standing.waves)
        ):
            model.order.append(wave)
        if fault:
            operator.check(model, (wave, version), in_step=False)
            assert keeping.reconcile(operator.spec) == 0
        operator.check(model, (wave, version), in_step=True)
    standing = operator.register.read().standing
    places.delete(operator.register.folder / "checkpoint")
    assert operator.register.read().standing == standing
