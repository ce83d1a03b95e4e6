"""Faults of a column, batches out of line and repeated records, in a first wave."""

import numpy as np
import pandas as pd
import pytest

from builders import changed, diagnose, failing_rows, households, listed_rows, people
from survdiag import Design, GateRules, InputError
from survdiag.gate.codes import Counts, missing_codes

STRATIFIED = Design(weight="w", strata="region", unit_id="id")


def bills(frame, design=STRATIFIED, **keys):
    return diagnose(frame, design, "y ~ x + C(b)", **keys)


def first(result, *names):
    return tuple(result.findings.iloc[0][list(names)])


@pytest.mark.parametrize(("third", "verdict"), [(-1, "fail"), (9, "fail")])
def test_a_third_value_among_zeros_and_ones(third, verdict):
    frame = changed(people().eval("y = 1.0 * (y > 78)"), range(0, 1000, 25), y=third)
    result = diagnose(frame, formula="y ~ 1")
    assert (result.verdict, failing_rows(result), *first(result, "check")) == (
        verdict,
        set(range(0, 1000, 25)),
        "values",
    )
    assert diagnose(frame, formula="y ~ 1", rules=GateRules(legitimate={"y": [third]})).verdict == "pass"


@pytest.mark.parametrize("values", [range(-3, 4), range(1, 10), [0, 0, 0, 0, 1, 1, 2, 3], range(101)])
def test_scales_and_counts_hold_no_codes(values):
    frame = people().assign(y=np.random.default_rng(0).choice(values, 1000))
    assert diagnose(frame).verdict == "pass"


def test_a_pile_on_a_code_is_found_inside_the_range():
    result = bills(changed(households(0), range(0, 3000, 15), y=999))
    assert (result.verdict, failing_rows(result) >= set(range(0, 3000, 15))) == ("fail", True)
    assert set(result.flagged.query("above_cut")["observed"]) == {999}


def test_many_blanks_warn_unless_a_domain_says_who_was_asked():
    frame = changed(people(), np.arange(1000) % 30 > 0, y=np.nan)
    result = diagnose(frame)
    assert (result.verdict, "966 rows of 1,000 unassessed (97%)" in result.headline) == ("warn", True)
    assert "blanks" not in diagnose(frame, domain="psu == 0").headline.lower()
    assert diagnose(changed(people(), range(0, 1000, 10), y=np.nan)).verdict == "pass"


@pytest.mark.parametrize(
    "rules", [{"legitimate": {"y": 0}}, {"legitimate": {"wage": [0]}}, {"sizes": "staf"}, {"previous": {"y": "y"}}]
)
def test_rules_that_cannot_apply_are_refused(rules):
    with pytest.raises(InputError):
        diagnose(people(), rules=GateRules(**rules))


def test_batches_that_differ_honestly_pass():
    results = [with_interviewer_effects(seed) for seed in range(20)]
    assert "fail" not in {result.verdict for result in results}
    assert sum("batches" in set(result.findings["check"]) for result in results) <= 1


def with_interviewer_effects(seed):
    frame = households(seed)
    effects = dict(zip(frame.interviewer.unique(), np.random.default_rng(seed).lognormal(0, 0.06, 25), strict=True))
    return bills(frame.assign(y=frame.y * frame.interviewer.map(effects)), batches="interviewer")


@pytest.mark.parametrize(
    ("change", "verdict", "words"),
    [
        ({"y": lambda v: v * 1.6}, "fail", "level of y"),
        ({"w": lambda v: v * 10}, "fail", "level of survey weight"),
        ({"y": lambda v: v.where(np.arange(len(v)) % 2 > 0)}, "warn", "share of blanks"),
    ],
)
def test_an_interviewer_out_of_line(change, verdict, words):
    frame = households(0)
    theirs = frame.interviewer == "i7"
    result = bills(changed(frame, theirs, **change), batches="interviewer")
    assert (result.verdict, *first(result, "check", "kind")) == (verdict, "batches", "batch")
    assert words in result.headline
    assert "i7" not in result.headline
    assert failing_rows(result) == (set(frame.index[theirs]) if verdict == "fail" else set())


def test_an_interviewer_whose_answers_are_too_alike():
    frame = households(0)
    made_up = changed(frame, frame.interviewer == "i7", y=lambda v: (650 + 8 * frame.x + 150 * (frame.b - 1))[v.index])
    result = bills(made_up, batches="interviewer")
    assert (result.verdict, "spread of y" in result.headline) == ("warn", True)


def test_the_smaller_of_two_modes_is_held_against_the_larger():
    frame = households(0).assign(mode=lambda d: np.where(d.index % 4, "web", "paper"))
    assert bills(changed(frame, frame["mode"] == "paper", y=lambda v: v * 1.08), batches="mode").verdict == "pass"
    result = bills(changed(frame, frame["mode"] == "paper", y=lambda v: v * 1.8), batches="mode")
    assert (result.verdict, failing_rows(result)) == ("fail", set(range(0, 3000, 4)))


def test_a_run_of_rows_is_found_to_its_ends():
    result = diagnose(changed(people(n=3000), range(1234, 1400), y=lambda v: v * 2.2046))
    assert (result.verdict, *first(result, "check")) == ("fail", "batches")
    assert len(failing_rows(result) ^ set(range(1234, 1400))) <= 2
    assert diagnose(people(n=3000).sort_values("y")).verdict == "pass"


def again(frame, rows):
    return pd.concat([frame, frame.iloc[rows].assign(id=lambda d: "n" + d.id.astype(str))], ignore_index=True)


@pytest.mark.parametrize("rows", [range(2400, 3000), np.random.default_rng(0).permutation(3000)[:200]])
def test_records_loaded_twice_under_new_ids_block_and_the_copies_are_listed(rows):
    frame = households(0)
    result = bills(again(frame, rows))
    assert (result.verdict, failing_rows(result)) == ("fail", set(range(3000, 3000 + len(rows))))
    top = result.flagged.iloc[0]
    assert f"it repeats the record of unit {top['unit_id'][1:]};" in top["reasons"]


@pytest.mark.parametrize("seed", range(5))
@pytest.mark.parametrize("noise", [1, 4, 30])
def test_coarse_and_closely_related_answers_repeat_by_chance(seed, noise):
    rng = np.random.default_rng(seed)
    x = rng.normal(500, 150, 2000).round()
    frame = pd.DataFrame({"x": x, "y": (x + rng.normal(0, noise, 2000)).round(), "b": rng.integers(1, 3, 2000)})
    assert frame.duplicated().sum() > 10
    assert "duplicates" not in set(bills(frame, Design()).findings["check"])


def test_members_of_a_household_share_its_answers_and_do_not_block():
    frame = households(0, 1000)
    members = frame.loc[frame.index.repeat(np.random.default_rng(0).integers(1, 6, 1000))]
    result = bills(members.assign(id=range(len(members))))
    assert (result.verdict, "household" in " ".join(result.findings["summary"])) == ("warn", True)


@pytest.mark.parametrize("seed", range(5))
def test_amounts_that_heap_on_round_numbers_do_not_block(seed):
    gifts = [0, 2, 3, 5, 7, 10, 12, 15, 20, 25, 50, 100]
    counts = np.array([550, 10, 8, 90, 6, 150, 5, 40, 10, 100, 22, 9])
    frame = people(seed).assign(y=np.random.default_rng(seed).choice(gifts, 1000, p=counts / counts.sum()))
    frame["y"] += (frame.index % 50 == 0) * (frame.y < 25) * frame.index % 7
    assert diagnose(frame).verdict != "fail"
    assert 3 in listed_rows(diagnose(changed(frame, 3, y=2500)))


@pytest.mark.parametrize("seed", range(3))
def test_an_undeclared_top_code_does_not_block_and_a_value_far_beyond_it_does(seed):
    rng = np.random.default_rng(seed)
    frame = people(seed).assign(y=np.minimum(np.ceil(rng.lognormal(1.2, 1.9, 1000)), 182))
    result = diagnose(frame)
    assert result.verdict != "fail"
    assert 3 in failing_rows(diagnose(changed(frame, 3, y=182_000)))


def test_top_coded_values_that_slip_are_no_new_top_code():
    frame = people().assign(y=lambda d: np.exp(d.y / 25).round())
    frame["y"] = frame.y.clip(upper=frame.y.quantile(0.8).round())
    capped, others = frame.index[frame.y == frame.y.max()], frame.index[frame.y < frame.y.max()]
    wrong = [*capped[:8], *others[:6]]
    result = diagnose(changed(frame, wrong, y=lambda v: 100 * v))
    assert (result.verdict, failing_rows(result)) == ("fail", set(wrong))


def test_zeros_far_from_the_other_values_warn_in_a_first_wave_and_can_be_declared():
    frame = changed(people(), np.random.default_rng(0).permutation(1000)[:50], y=0)
    result = diagnose(frame)
    assert (result.verdict, listed_rows(result), *first(result, "rule")) == ("warn", set(), "group.zeros")
    rules = GateRules(legitimate={"y": [0]})
    assert diagnose(frame, rules=rules).verdict == "pass"
    hit = frame.index[frame.y > 0][0]
    assert listed_rows(diagnose(changed(frame, hit, y=9000), rules=rules)) == {hit}


def test_copies_are_found_among_records_with_blanks_and_empty_records_are_no_copies():
    frame = changed(changed(households(0), range(0, 3000, 2), x=np.nan), range(1, 3000, 50), y=0, x=0, b=1, w=300)
    assert "duplicates" not in set(bills(frame).findings["check"])
    result = diagnose(again(frame, range(0, 1200, 2)), STRATIFIED, "y ~ C(b)", domain="x > 0 or b > 0")
    assert (result.verdict, failing_rows(result)) == ("fail", set(range(3000, 3600)))


def test_the_lowest_of_whole_percentages_are_seldom_taken_for_errors():
    frames = (people(seed).assign(y=np.random.default_rng(seed).integers(0, 101, 1000)) for seed in range(20))
    assert sum(diagnose(frame).verdict == "fail" for frame in frames) <= 1


def test_whole_percentages_among_fractions_are_no_codes():
    shares = np.random.default_rng(0).uniform(60, 100, 3000)
    shares[:2000] = shares[:2000].round()
    assert missing_codes(Counts.of(shares)) == []
    assert missing_codes(Counts.of(np.append(shares, np.full(400, 99)))) == [99]


def test_a_code_is_quoted_only_if_several_units_hold_it():
    assert "777777" not in diagnose(changed(people(), [3], y=777_777)).headline
    assert "777777" in diagnose(changed(people(), [3, 9], y=777_777)).headline
