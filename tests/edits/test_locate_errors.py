"""`locate_errors`: which fields it blames, what it suggests, and what it refuses."""

import numpy as np
import pandas as pd
import pytest

from builders import changed
from survdiag import InputError, locate_errors
from survdiag.edits import search
from survdiag.edits.mistakes import EACH_SLIP, Slip, explain

PARTS = ["goods", "services", "rent"]
RULES = ["total == goods + services + rent", "profit == total - costs", "costs >= 0"]


def accounts(year=0, n=150):
    rng, drift = np.random.default_rng(1), np.random.default_rng([1, year])
    usual = rng.lognormal(10, 1, (n, 1)) * rng.lognormal(0, 0.4, (n, 4)) * [1, 1, 0.3, 2]
    frame = pd.DataFrame((usual * drift.lognormal(0, 0.05, usual.shape)).round(), columns=[*PARTS, "costs"])
    frame = frame.assign(total=frame[PARTS].sum(axis=1), id=[f"f{k}" for k in range(n)])
    return frame.assign(profit=frame.total - frame.costs)


def located(filed, rules=RULES, **options):
    return locate_errors(rules, filed, **{"unit_id": "id", "previous": accounts()} | options)


def blamed(found, *more):
    return found[["unit_id", "column", *more]].to_numpy().tolist()


def typed(retype):
    return lambda values: values.map(lambda value: float(retype(f"{value:.0f}")))


SLIPS = {
    "a power of ten, 1,000 times too large": lambda v: v * 1000,
    "a power of ten, 100 times too small": lambda v: v // 100,
    "a mix of months and years, a factor of 12": lambda v: v * 12,
    "a wrong sign": lambda v: -v,
    "two digits transposed": typed(lambda digits: digits[1] + digits[0] + digits[2:]),
    "a digit too many": typed(lambda digits: digits[0] + digits),
    "a digit left out": typed(lambda digits: digits[1:]),
    "one wrong digit": typed(lambda digits: "9" + digits[1:]),
    "an amount left out": lambda v: 0 * v,
}


@pytest.mark.parametrize("previous", [accounts(), None], ids=["history", "none"])
def test_each_known_slip_is_found_named_and_undone(previous):
    filed = right = accounts(1)
    rows = right.index[right.services.astype(str).str.match(r"[1-4][5-8][1-4]")][: len(SLIPS)]
    for row, slip in zip(rows, SLIPS.values(), strict=True):
        filed = changed(filed, [row], services=slip)
    before, found = filed.copy(), located(filed, previous=previous)
    wanted = zip(right.id[rows], filed.services[rows], right.services[rows], SLIPS, strict=True)
    assert blamed(found, "observed", "suggested", "likely_slip") == [
        [unit, "services", *rest] for unit, *rest in wanted
    ]
    assert set(found["edit"]) == {RULES[0]}
    pd.testing.assert_frame_equal(filed, before)


def test_typing_errors_are_those_that_retyping_makes():
    for true in (7, 40, 1225, 90817):
        digits, places = str(true), range(len(str(true)))
        made = {
            Slip.TRANSPOSED: {digits[:k] + digits[k + 1] + digits[k] + digits[k + 2 :] for k in places[:-1]},
            Slip.ADDED: {digits[:k] + str(d) + digits[k:] for k in range(len(digits) + 1) for d in range(10)},
            Slip.DROPPED: {digits[:k] + digits[k + 1 :] for k in places},
            Slip.MISTYPED: {digits[:k] + str(d) + digits[k + 1 :] for k in places for d in range(10)},
        }
        made = {kind: {int(text or 0) for text in texts} - {true, 0} for kind, texts in made.items()}
        observed = np.arange(1.0, 10 ** (len(digits) + 1))
        chance, _, kind = explain(observed, np.full(len(observed), float(true)))
        assert all(kind[value - 1] != Slip.NONE for values in made.values() for value in values)
        assert all(set(observed[kind == own]) <= values for own, values in made.items())
        assert chance.sum() <= 6 * EACH_SLIP


def test_history_tells_which_field_is_wrong_and_without_it_the_doubt_is_marked():
    last = pd.DataFrame({"id": [7], "a": [4010], "b": [9300], "t": [13310]})
    now = pd.DataFrame({"id": [7], "a": [4100], "b": [4100], "t": [13637]})
    assert blamed(locate_errors("t == a + b", now, unit_id="id", previous=last), "suggested") == [["7", "b", 9537]]
    (line,) = locate_errors("t == a + b", now, unit_id="id").itertuples()
    assert line.rival in set("abt") - {line.column}


def test_several_wrong_fields_in_one_sum():
    right = accounts(1)
    filed = changed(right, [0], goods=lambda v: v * 1000, rent=0)
    filed = changed(filed, [1], **dict.fromkeys(PARTS, lambda v: v * 1000))
    filed = changed(filed, [2], total=right.costs[2], costs=right.total[2])
    filed = changed(filed, [3], goods=accounts().goods[3])
    filed = changed(filed, [4], goods=0, services=0)
    found = located(filed)
    wrong = (filed != right).stack()
    assert blamed(found) == sorted([f"f{row}", name] for row, name in wrong.index[wrong])
    fixed, loose = found[found["unit_id"] != "f4"], found[found["unit_id"] == "f4"]
    assert fixed["suggested"].tolist() == [right[name][int(unit[1:])] for unit, name in blamed(fixed)]
    assert set(fixed["likely_slip"]) >= {"two fields exchanged", "the last wave's value, carried over"}
    # The rules fix only the sum of two amounts that were left out.
    assert loose["suggested"].isna().all()
    assert loose["likeliest"].sum() == right.goods[4] + right.services[4]


def test_the_order_of_rows_and_rules_changes_nothing():
    filed = changed(accounts(1), range(0, 60, 2), goods=lambda v: (v * 1.3).round())
    shuffled = located(filed.sample(frac=1, random_state=0), RULES[::-1])
    assert sorted(blamed(shuffled, "suggested", "rival")) == sorted(blamed(located(filed), "suggested", "rival"))


def test_a_whole_column_in_the_wrong_unit_is_blamed_though_no_record_is_sound():
    found = located(accounts(1).assign(rent=lambda frame: frame.rent * 1000))
    assert blamed(found, "suggested") == [[unit, "rent", rent] for unit, rent in accounts(1)[["id", "rent"]].to_numpy()]


def test_inequalities_and_ratios_blame_a_field_and_suggest_only_what_a_slip_gives():
    frame = pd.DataFrame({"pay": [300, 350, 40_000, 330, 0, -3], "staff": [10, 10, 11, 0, 0, 10]})
    found = locate_errors({"pay a head": "20 <= pay / staff <= 50"}, frame)
    assert blamed(found) == [["3", "pay"], ["4", "staff"], ["6", "pay"]]
    assert found["suggested"][0] == 400
    assert found["suggested"][1:].isna().all()
    assert 20 <= 330 / found["likeliest"][1] <= 50


def test_decimals_are_no_breaks_and_are_suggested_as_written():
    frame = pd.DataFrame({"a": [0.1, 1.1, 2.25], "b": [0.2, 2.2, 33.5], "t": [0.3, 3.3, 5.6]})
    assert blamed(locate_errors("t == a + b", frame), "suggested") == [["3", "b", 3.35]]
    assert locate_errors("t == a + b", frame, tolerance=30.15).empty
    assert blamed(locate_errors("t == a + b", frame.astype("float32")), "suggested") == [["3", "b", 3.35]]


def test_a_field_is_not_spared_for_having_more_decimals():
    converted = accounts(1).assign(goods=lambda frame: (frame.goods * 3.13).round(2))
    assert (located(converted, RULES[:1])["column"] == "goods").mean() > 0.8


def test_of_two_fields_that_predict_each_other_one_gets_a_suggestion_and_the_past_tells_which():
    right, last = (accounts(year).eval("copy = total") for year in (1, 0))
    filed = changed(changed(right, range(10), copy=lambda v: v * 1.6 // 1), range(10, 20), total=lambda v: v * 1.6 // 1)
    assert located(filed, "total == copy", previous=None)["suggested"].notna().tolist() == [True] * 20
    found = located(filed, "total == copy", previous=last)
    assert blamed(found, "rival") == [[f"f{k}", "copy" if k < 10 else "total", ""] for k in range(20)]


def test_routing_and_blanks():
    frame = pd.DataFrame({"job": ["no", "no", "yes", None], "wage": [0, 500, np.nan, 7], "hours": [0, 0, 30, 0]})
    rules = [{"rule": "wage == 0", "where": "job == 'no'"}, {"rule": "wage > 0", "where": "job == 'yes'"}]
    assert blamed(locate_errors(rules, frame), "suggested") == [["2", "wage", 0]]
    assert blamed(locate_errors(rules, frame, blanks="zero")) == [["2", "wage"], ["3", "wage"]]


def test_a_repair_breaks_no_rule_that_it_makes_apply():
    filed = changed(accounts(1), [0], rent=0).assign(lease=lambda frame: (frame.index > 0) * 1)
    assert blamed(located(filed)) == [["f0", "rent"]]
    found = located(filed, [*RULES, {"rule": "lease == 1", "where": "rent > 0"}])
    assert len(found)
    assert "rent" not in set(found["column"])


def test_a_rule_that_is_not_linear_is_checked_and_not_localised():
    frame = pd.DataFrame({"a": [2, 3, 5], "b": [20, 30, 50], "t": [40, 900, 251], "c": [39, 89, 250]})
    found = locate_errors({"area": "a * b == t", "next": "t == c + 1"}, frame).fillna({"column": ""})
    assert blamed(found, "edit", "not_localised") == [
        ["2", "t", "area; next", ""],
        ["3", "", "area", "the rule is not linear"],
    ]


def test_a_hard_record_is_listed_as_not_localised_and_the_others_are_not_held_up(monkeypatch):
    filed = changed(accounts(1), [0], **dict.fromkeys([*PARTS, "costs"], lambda v: v * 7 + 13))
    filed = changed(filed, [1], goods=lambda v: v * 10)
    monkeypatch.setattr(search, "MOST_MOVES", 100)
    found = located(filed).fillna({"column": ""})
    assert blamed(found, "not_localised") == [["f0", "", "the time limit was reached"], ["f1", "goods", ""]]


def test_a_rounding_difference_in_each_of_many_sums_is_still_repaired():
    rng = np.random.default_rng(0)
    frame = pd.DataFrame(rng.integers(1000, 9000, (30, 36))).add_prefix("x")
    frame = frame.assign(**{f"t{k}": frame.iloc[:, 3 * k : 3 * k + 3].sum(axis=1) for k in range(12)})
    rules = [f"t{k} == x{3 * k} + x{3 * k + 1} + x{3 * k + 2}" for k in range(12)]
    rules.append("all == " + " + ".join(f"t{k}" for k in range(12)))
    frame = frame.assign(all=frame.filter(like="t").sum(axis=1))
    frame.iloc[0, :36:3] += 1
    found = locate_errors(rules, frame)
    assert len(found) == 12
    assert (found["suggested"] - found["observed"]).tolist() == [-1] * 12


@pytest.mark.parametrize(
    ("rules", "message"),
    [
        (
            ["a >= 0", "b >= 0", "a > -5", "t == a + b", "t < 0"],
            "'a >= 0', 'b >= 0', 't == a . b' and 't < 0' contradict",
        ),
        (["a / b >= 2", "a / b <= 1"], "'a / b >= 2' and 'a / b <= 1' contradict"),
        (["a > a + 1"], "No record can meet the edit rule 'a > a . 1'"),
        (
            [{"name": "x", "rule": "a == 1", "where": "t=='u'"}, {"name": "y", "rule": "a == 2", "where": 't == "u"'}],
            "'x' and 'y' contradict",
        ),
        (
            [
                {"name": "x", "rule": "a == 1", "where": "t == 'u' and b > 65"},
                {"name": "y", "rule": "a == 2", "where": "b >= 18 and t in ['u', 'v']"},
            ],
            "'x' and 'y' contradict",
        ),
        (["t == a + bb"], "Column 'bb': .* the edit rule 't == a . bb' names it. Did you mean 'b'"),
        ({"sum": "a + b"}, "In the edit rule 'sum': 'a . b' is not a condition"),
        ({"sum": "t = a + b"}, "In the edit rule 'sum': .* Compare with =="),
        ([{"name": "x", "rule": "a > 0"}, {"name": "x", "rule": "b > 0"}], "Two edit rules have the name 'x'"),
        ([{"rule": "a > 0", "tolerence": 1}], "Did you mean 'tolerance'"),
        ([{"rule": "a > 0", "tolerance": -1}], "the tolerance cannot be -1"),
        ([{"rule": "a > 0", "where": "b + 1"}], "'b . 1' is not a condition"),
    ],
)
def test_bad_rules_are_refused_by_name(rules, message):
    with pytest.raises(InputError, match=message):
        locate_errors(rules, pd.DataFrame({"a": [1], "b": [2], "t": [3]}))


@pytest.mark.parametrize(
    "rules",
    [
        [{"rule": "a == 1", "tolerance": 1}, "a == 2"],
        [{"rule": "a == 1", "where": "t == 1"}, {"rule": "a == 2", "where": "t == 2"}],
        [{"rule": "a == 1", "where": "t in [1, 3]"}, {"rule": "a == 2", "where": "t in [2, 3]"}],
        [{"rule": "a == 1", "where": "t > 2"}, {"rule": "a == 2", "where": "t <= 2"}],
        ["a / b >= 1", "b <= -1"],
    ],
)
def test_rules_that_only_seem_to_contradict_are_kept(rules):
    assert locate_errors(rules, pd.DataFrame({"a": [2 - 4 * ("b <= -1" in rules)], "b": [-1], "t": [2]})).empty


def test_bad_data_are_refused():
    with pytest.raises(InputError, match="previous is given without unit_id"):
        located(accounts(1), unit_id=None)
    with pytest.raises(InputError, match="The previous data repeat an id"):
        located(accounts(1), previous=pd.concat([accounts()] * 2))
    with pytest.raises(InputError, match=r"'rent': a value is infinite \(row 4\)"):
        located(changed(accounts(1), [3], rent=np.inf))
