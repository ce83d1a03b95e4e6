"""A model in partitions gets the rulings, the list and the units' statistics that it gets in memory."""

import io
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

from builders import GATE_ONLY, changed
from partitions.splitting import partitioned_wave, split
from survdiag import Design, DiagnosticOptions, GateRules
from survdiag.design.sample import bind
from survdiag.diagnosis import Progress, through_diagnostics
from survdiag.formulas.formula import parse_formula
from survdiag.gate import waves
from survdiag.gate.columns import Published
from survdiag.gate.detection import detect
from survdiag.gate.finding import WEIGHT, Edit
from survdiag.gate.released import ReleasedWave
from survdiag.gate.reviews import Acceptances
from survdiag.gate.targets.model import ByGroup, ModelTarget
from survdiag.gate.versions import Version
from survdiag.gate.waves import Wave
from survdiag.io.source import Labels
from survdiag.partitioned.design.sample import bind_partitions
from survdiag.partitioned.gate import versions
from survdiag.partitioned.gate.versions import PartitionedVersion
from survdiag.partitioned.models import target
from survdiag.partitioned.models.recipe import Recipe
from survdiag.regression.fitting import estimate
from survdiag.regression.model import specify
from survdiag.report import model_view
from survdiag.report.partitioned_model import partitioned_model_result
from survdiag.store.summary import ModelIdentity

DESIGN = Design(weight="w", strata="region", psu="psu", unit_id="id")
NEVER_RUN = ("clusters", "conditional_bias")
EXACT = DiagnosticOptions(skip=(*NEVER_RUN, "robust", "classical", "local_influence", "forward_search"))


def firms(year=0, n=300):
    """Half of the PSUs lie in one run of rows, and the others are scattered."""
    rng, drift, row = np.random.default_rng(1), np.random.default_rng([1, year]), np.arange(n)
    staff, psu = rng.lognormal(3, 0.5, n), np.where(row % 2, row // 15, 20 + rng.integers(20, size=n))
    sales = 100 * staff * rng.lognormal(0, 0.2, n) * drift.lognormal(0, 0.05, n) + 100 * (psu % 3)
    return pd.DataFrame({"id": [f"f{k}" for k in row], "psu": psu, "region": psu % 2, "x": staff}).assign(
        y=np.where(rng.random(n) < 0.04, np.nan, sales),
        w=rng.uniform(2, 6, n),
        kind=rng.choice(["shop", "works"], n),
        exports=1.0 * (rng.random(n) < staff / (staff + 20)),
        team=np.where(row % 10 == 3, "small", "large"),
    )


@pytest.fixture
def gated(tmp_path, monkeypatch):
    def results(frame, formula, *, fitted=120, options=EXACT, terms=(), last=None, only_listed=False, **keys):
        """Return a model's result in partitions, and in memory."""
        monkeypatch.setattr(waves, "FITTED_UNITS", fitted)
        given = dict.fromkeys(("domain", "by", "variance", "group")) | keys
        identity, rules = ModelIdentity(name="m", formula=formula, **given), GateRules(terms=terms)
        group = identity.by and ByGroup(identity.by, identity.group)
        published = [Published(parse_formula(formula), (group.by,) if group else (), identity.domain)]
        before, parts_before, about = [], [], (Labels(), Acceptances({}))
        if last is not None:
            old = Version(bind(DESIGN, last))
            before = [ReleasedWave("last", (), detect(Wave(old, published, rules)).record(), old, same_ids=True)]
            file = PartitionedVersion(bind_partitions(DESIGN, split(last, 170, tmp_path), fitted))
            parts_before = [replace(before[0], file=file)]
        shown = {"brief": options is GATE_ONLY, "only_listed": only_listed}
        more = {"rules": rules, "fitted_units": fitted, "released": parts_before}
        parts = detect(partitioned_wave(frame, DESIGN, published, 160, tmp_path, **more))
        found = partitioned_model_result(parts, identity, rules, options, 0, *about, stands_alone=True, **shown)
        wave = Wave(Version(bind(DESIGN, frame)), published, rules, released=before)
        model = specify(formula, wave.sample, identity.domain, identity.variance, None, identity.family, group)
        done = through_diagnostics(Progress.fitted(model), options, lambda own, step: own.diagnosed(step, options, 0))
        result = done.gated(detect(wave), rules, group, about[1], stands_alone=True)
        return found, model_view.model_result(result, identity, *about, **shown)

    monkeypatch.setattr(model_view, "LARGE", 0)
    monkeypatch.setattr(model_view, "as_picture", lambda _, caption: caption)
    return results


def read(file):
    return pd.read_parquet(io.BytesIO(file) if isinstance(file, bytes) else file.folder)


def numbers_apart(value, numbers):
    """Take the floats out of a summary, and the counts of fragile units, which a file in partitions lacks."""
    if isinstance(value, dict):
        return {key: numbers_apart(own, numbers) for key, own in value.items() if not key.startswith("to_flip")}
    if isinstance(value, list):
        return [numbers_apart(own, numbers) for own in value]
    return numbers.append(value) if isinstance(value, float) else value


def is_alone(details):
    """The residual of a unit of leverage 1 is all rounding error."""
    return ("leverage", "1.000") in details["Statistics"]


def assert_same(found, wanted, noise=1e-10):
    ours, theirs = [], []
    assert numbers_apart(found.summary.model_dump(), ours) == numbers_apart(wanted.summary.model_dump(), theirs)
    assert ours == pytest.approx(theirs, rel=1e-9)
    assert [ruling.detail for ruling in found.rulings] == [ruling.detail for ruling in wanted.rulings]
    assert [unit for unit in found.details if unit not in wanted.details and not is_alone(unit)] == []
    tables = [(found.flagged, wanted.flagged), (read(found.units), read(wanted.units))]
    for section, whole in zip(found.sections, wanted.sections, strict=True):
        known = {table.title: table.frame for table in whole.tables}
        tables += [(table.frame, known[table.title][table.frame.columns]) for table in section.tables]
        assert set(whole.notes) <= set(section.notes)
    for own, other in tables:
        pd.testing.assert_frame_equal(own, other, rtol=1e-9, atol=noise, check_categorical=False)


def test_errors_in_a_linear_model_have_their_exact_harm_and_statistics(gated):
    frame = changed(firms(), [3, 220], y=lambda y: 1000 * y)
    found, wanted = gated(frame, "y ~ x + kind", variance="x", domain="x > 8")
    assert_same(found, wanted)
    assert (found.summary.verdict, set(found.to_check)) == ("fail", {"f3", "f220"})
    listed = found.flags.index.intersection(found.flagged["row"])
    pd.testing.assert_frame_equal(found.flags.loc[listed], wanted.flags.loc[listed])
    assert [own.pictures for own in (found, *found.sections)] == [own.pictures for own in (wanted, *wanted.sections)]


def test_a_reduction_of_every_unit_gives_all_that_memory_does(gated):
    frame = changed(firms(n=200), [5], y=3e7).assign(kind=lambda f: f["kind"].mask(f.index == 150, "only"))
    frame, options = frame.assign(late=1.0 * (frame.index >= 160)), DiagnosticOptions(skip=NEVER_RUN)
    found, wanted = gated(frame, "y ~ x + kind", domain="late == 0", fitted=500, options=options)
    assert_same(found, wanted, noise=1e-7)
    assert set(found.to_check) == {"f5", "f150"}
    assert not any("hash" in sentence for sentence in found.reductions)


def test_each_step_on_a_reduction_or_not_run_says_so(gated):
    frame = changed(firms(), [3], y=lambda y: 1000 * y)
    found, wanted = gated(frame, "y ~ x", options=DiagnosticOptions())
    assert (found.summary.verdict, found.to_check) == (wanted.summary.verdict, wanted.to_check)
    said = {sentence.split(" ")[0 + sentence.startswith("The")]: sentence for sentence in found.reductions}
    assert all("did not run" in said[step] for step in ("PSUs", "Conditional", "search"))
    assert all("a sample of" in said[step] for step in ("forward", "Robust", "plots"))
    assert all("hash of the id" in said[step] for step in ("Classical", "Local"))
    assert all("did not run" in found.summary.families[name].not_applicable for name in NEVER_RUN)
    ours, theirs = read(found.units), read(wanted.units)
    searched = ours["entry_step"].dropna()
    assert (searched.idxmax(), 120 * 0.9 < len(searched) < 140) == (3, True)
    exact = [name for name in ours if not any(word in name for word in ("robust", "entry", "search", "flag:", "rank"))]
    exact.remove("severity")
    pd.testing.assert_frame_equal(ours[exact], theirs[exact], rtol=1e-9, atol=1e-10)


def test_a_logistic_model_names_the_unit_that_keeps_it_from_separation(gated):
    frame = firms().assign(exports=lambda f: f["exports"].mask(f["team"] == "small", 1.0 * (f.index == 153)))
    found, wanted = gated(frame, "exports ~ x + team", family="binomial", options=GATE_ONLY)
    assert_same(found, wanted)
    assert found.to_check == ["f153"]


def test_a_group_is_gated_on_its_own_rows(gated):
    frame = changed(firms(), [23, 24], y=lambda y: 1000 * y)
    found, wanted = gated(frame, "y ~ x", by="team", group="small", options=GATE_ONLY)
    assert_same(found, wanted)
    assert (found.to_check, found.units.count) == (["f23"], 1)


def test_only_a_watched_term_makes_a_unit_of_leverage_one_stand_out(gated):
    frame = firms().assign(kind=lambda f: f["kind"].mask(f.index == 150, "single"))
    found, wanted = gated(frame, "y ~ x + kind", terms=("x",), options=GATE_ONLY, only_listed=True)
    assert_same(found, wanted)
    assert found.summary.verdict == "pass"


def test_a_change_of_units_is_measured_against_the_last_wave(gated):
    found, wanted = gated(firms(1).assign(x=lambda f: f["x"] * 1000), "y ~ x", last=firms(), options=GATE_ONLY)
    assert_same(found, wanted)
    assert found.summary.verdict == "fail"


@pytest.mark.parametrize(
    ("formula", "domain", "verdict"),
    [("I(2 * x) ~ x", None, "fail"), ("exports ~ x", "exports == 0", "warn")],
)
def test_a_model_that_cannot_be_assessed_never_passes(formula, domain, verdict, gated):
    found, wanted = gated(firms(), formula, domain=domain)
    assert_same(found, replace(wanted, sections=()))
    assert found.summary.verdict == verdict


@pytest.mark.parametrize(("formula", "family"), [("y ~ x + kind", "gaussian"), ("exports ~ x", "binomial")])
def test_a_few_harmless_rows_of_a_large_model_are_exchanged_without_a_pass(formula, family, tmp_path, monkeypatch):
    monkeypatch.setattr(target, "MANY_UNITS", 0)
    frame, given = firms(), Recipe(parse_formula(formula), family=family)
    file, memory = (
        PartitionedVersion(bind_partitions(DESIGN, split(frame, 170, tmp_path), 50)),
        Version(bind(DESIGN, frame)),
    )
    ours, theirs = target.PartitionedModel.of(file.sample, given), specify(formula, memory.sample, family=family)
    found = target.PartitionedModelTarget(ours, ours.estimate(), GateRules(), given=given)
    wanted = ModelTarget(theirs, estimate(theirs), GateRules())
    rows = np.array([5, 250])
    edits = {
        "slight": Edit("x", rows, frame["x"].to_numpy()[rows] * 1.0001),
        "lighter": Edit(WEIGHT, rows, frame["w"].to_numpy()[rows] * 0.9999),
        "blank": Edit("x", rows[:1], np.array([np.nan])),
        "gross": Edit("x", rows, np.array([1e5, -1e5])),
        "new level": Edit("kind", rows, np.array(["mine", "mine"], dtype=object)),
    }
    spared = set()
    for name, edit in edits.items():
        harm, exact = (own.harm(on.edited([edit]), on, "x", None) for own, on in ((found, file), (wanted, memory)))
        spared |= {name} if any(harm is own for own in found.spared) else set()
        assert [(c.name, c.before, c.after) for c in harm.changes] == [
            (c.name, pytest.approx(c.before, rel=1e-9), pytest.approx(c.after, rel=1e-9)) for c in exact.changes
        ]
        assert harm.shift == pytest.approx(exact.shift, rel=0.02 if name in spared else 1e-9)
    assert spared == {"slight", "lighter", "blank" if family == "gaussian" else "new level"}


def test_blamed_units_that_are_too_many_to_list_are_set_aside_too(gated, monkeypatch):
    monkeypatch.setattr(versions, "MOST_LISTED", 3)
    found, wanted = gated(changed(firms(), range(0, 300, 20), y=999_999), "y ~ x", options=GATE_ONLY)
    without = [[each.estimate_without for each in result.summary.coefficients] for result in (found, wanted)]
    assert without[0] == pytest.approx(without[1], rel=1e-9)
    assert (found.flagged["finding"].count(), wanted.flagged["finding"].count()) == (3, 15)
