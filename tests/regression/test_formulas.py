"""The expression language: what it computes, how it names terms, and that it cannot run code."""

import operator

import formulaic
import numpy as np
import pandas as pd
import pytest

import survdiag
from support import close, sample, schools
from survdiag import InputError
from survdiag.formulas.expressions import holds, parse_condition
from survdiag.formulas.formula import parse_formula


@pytest.mark.parametrize(
    "formula",
    [
        "api00 ~ stype * ell + C(awards) + np.log(enroll) + I(ell**2) + I(ell > 3) + C(ell > 9) + scale(api99)",
        "api00 ~ 0 + stype + stype:awards + C(stype, contr.sum):ell + log(`api.stu`)",
        "api00 ~ C(stype, contr.treatment('H')) + {ell + 1} + poly(meals, 2) + bs(mobility, df=4)",
        "api00 ~ (ell + meals + mobility)**2 - ell:meals + C(stype, levels=['M', 'E', 'H']) + center(api99)",
    ],
)
def test_terms_and_columns_are_formulaics(formula):
    fit, expected = survdiag.fit(formula, schools()), formulaic.model_matrix(formula, schools()).rhs
    assert fit.terms == tuple(expected.columns)
    close(fit.x, expected, 1e-12)


@pytest.mark.parametrize(
    "name", ["_STATE", "class", "in", "lambda", "None", "año", "avg.ed", "C", "log", "np", "2nd", "_c0_"]
)
def test_a_plain_name_needs_no_quotes(name):
    frame = sample(0)
    fit = survdiag.fit(f"y ~ {name} + log({name})", frame.rename(columns={"b": name}), domain=f"{name} > 0.3")
    assert fit.terms == ("Intercept", name, f"log({name})")
    close(fit.beta, survdiag.fit("y ~ b + log(b)", frame, domain="b > 0.3").beta)


@pytest.mark.parametrize("name", ["net income", "a|b", "<b>7</b>", "=1+1", "$x$", "it's", "not", "x ~ y", "a:b", "1"])
def test_any_name_works_in_backticks(name):
    fit = survdiag.fit(f"y ~ `{name}` + sqrt(`{name}`)", sample(0).rename(columns={"b": name}))
    assert fit.terms[1] == ("`1`" if name == "1" else name)
    close(fit.beta, survdiag.fit("y ~ b + sqrt(b)", sample(0)).beta)


def test_r_spellings_mean_what_they_do_in_r():
    frame = sample(0)
    fit = survdiag.fit("y ~ I(a^2 + 1)", frame, domain="b > 0.5 & !(psu == 1) | a > 1")
    kept = frame[(frame.b > 0.5) & (frame.psu != 1) | (frame.a > 1)]
    close(fit.x[:, 1], kept.a**2 + 1)


ATTEMPTS = [
    "__import__('os').mkdir({path})",
    "open({path}, 'w')",
    "np.save({path}, a)",
    "a.to_csv({path})",
    "(a).__class__",
    "log(a).to_csv({path})",
    "eval('open(' + repr({path}) + ', chr(119))')",
    "[open({path}, 'w') for k in a]",
    "(lambda: open({path}, 'w'))()",
    "f'{{open({path})}}'",
    "(k := a)",
    "a[0]",
    "'x' * 10",
    "log(a, out=b)",
    "np.__builtins__",
    "C(a, open({path}, 'w'))",
    "poly(a, open({path}, 'w'))",
]


@pytest.mark.parametrize("attempt", ATTEMPTS)
def test_code_is_refused_and_never_run(attempt, tmp_path):
    code = attempt.format(path=repr(str(tmp_path / "ran")))
    for formula, domain in [
        (f"y ~ I({code})", None),
        (f"y ~ {{{code}}}", None),
        (f"I({code}) ~ a", None),
        ("y ~ a", code),
    ]:
        with pytest.raises(InputError):
            survdiag.fit(formula, sample(0), domain=domain)
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize(
    ("formula", "message"),
    [
        ("y ~ A", "Did you mean 'a'"),
        ("y ~ lgo(b)", "Did you mean 'log'"),
        ("y ~ log(a)", r"Column 'a': log\(a\) is undefined or infinite \(rows 2, 5"),
        ("y ~ I(9**9**9 * a)", "undefined or infinite"),
        ("y ~ I(1 / psu)", "undefined or infinite"),
        ("id ~ a", "holds words, and no numbers"),
        ("a + b", "no outcome"),
        ("y + a ~ b", "exactly one"),
        ("y ~ a +", "Cannot read"),
        ("y ~ .", "Cannot read"),
        ("y ~ 0", "no terms"),
        ("y ~ id", "id has 1,500 levels.*at most 1,000 columns"),
        ("y ~ " + "*".join(f"x{k}" for k in range(40)), "too many terms"),
        ("y ~ (a + b)**999999", "too many terms"),
        ("y ~ poly(a, 999999)", "unusable degree"),
        ("y ~ " + "I(" * 60 + "a" + ")" * 60, "at most 50 levels"),
        ("y ~ I(" + "-" * 300 + "a)", "at most 200 operations"),
        ("y ~ a" + " + a" * 9000, "at most 20,000 characters"),
        ("y ~ C(id > 'u5', contr.treatment('x'))", "reference level"),
    ],
    ids=lambda value: value[:30],
)
def test_a_bad_formula_names_its_fault(formula, message):
    with pytest.raises(InputError, match=message):
        survdiag.fit(formula, sample(0, 1500))


def test_one_stray_word_never_makes_a_factor():
    frame = sample(0).astype({"a": object})
    frame.loc[6, "a"] = "refused"
    with pytest.raises(InputError, match=r"Column 'a': text stands among numbers \(row 7; 'refused'\)"):
        survdiag.fit("y ~ a", frame)


def random_condition(rng, frame, depth):
    """Return a random condition, and its value in pandas' three-valued logic."""
    if depth == 0:
        name, number = rng.choice(["p", "q"]), int(rng.integers(-2, 3))
        symbol, compare = [("<", operator.lt), (">=", operator.ge), ("==", operator.eq), ("!=", operator.ne)][
            rng.integers(4)
        ]
        return [
            (f"{name} * 2 - q {symbol} {number}", compare(frame[name] * 2 - frame.q, number)),
            (f"t {symbol} 'b'", compare(frame.t, "b").astype("boolean")),
            (f"{name} not in [{number}, 1]", (frame[name] != number) & (frame[name] != 1)),
            (f"missing({name})", frame[name].isna().astype("boolean")),
        ][rng.integers(4)]
    (a, left), (b, right) = (random_condition(rng, frame, depth - 1) for _ in range(2))
    return [(f"({a}) and ({b})", left & right), (f"({a}) or ({b})", left | right), (f"not ({a})", ~left)][
        rng.integers(3)
    ]


def test_random_conditions_follow_three_valued_logic():
    rng = np.random.default_rng(0)
    choices = {"p": [-1, 0, 1, 2, None], "q": [0, 1, None], "t": ["a", "b", "c", None]}
    drawn = {name: [values[k] for k in rng.integers(len(values), size=60)] for name, values in choices.items()}
    frame = pd.DataFrame(drawn).astype({"p": "Int64", "q": "Int64", "t": "string"})
    for _ in range(150):
        text, expected = random_condition(rng, frame, rng.integers(4))
        assert list(holds(parse_condition(text), frame)) == list(expected.fillna(False)), text


def test_random_text_is_computed_or_refused_and_nothing_else():
    rng, frame, accepted = np.random.default_rng(1), sample(0), 0
    pieces = [
        *"ab+-*/:()[]{},.~`'\"<=!|%^\\ 012",
        "log(",
        "C(",
        "I(",
        "poly(",
        " in ",
        " and ",
        "not ",
        "id",
        "**",
        "_c5_",
        "'_t0_'",
        "contr.sum",
    ]
    for _ in range(3000):
        text = "".join(rng.choice(pieces, rng.integers(1, 7)))
        for attempt in (
            lambda t: parse_formula("y ~ " + t) and survdiag.fit("y ~ " + t, frame),
            lambda t: holds(parse_condition(t), frame),
        ):
            try:
                attempt(text)
                accepted += 1
            except survdiag.SurvdiagError:
                pass
    assert 30 < accepted < 3000
