"""Our own parsers give a result or a clear refusal, whatever they are given.

SURVDIAG_FUZZ multiplies the number of inputs, and SURVDIAG_FUZZ_SEED chooses others.
"""

import faulthandler
import os
import random
import sys
from functools import reduce

import numpy as np
import pandas as pd
import pytest

from survdiag import InputError
from survdiag.dates import as_amounts, as_dates, date_literal
from survdiag.formulas.expressions import holds, parse_condition, parse_value
from survdiag.formulas.formula import parse_formula
from survdiag.io.parts import Fetched
from survdiag.io.reading import Request, read_survey
from survdiag.io.source import FileOptions, FixedField
from survdiag.io.tidying import Role

TIMES, SEED = int(os.environ.get("SURVDIAG_FUZZ", 1)), int(os.environ.get("SURVDIAG_FUZZ_SEED", 0))
CELLS = [
    "",
    " ",
    "1",
    "-2.5",
    "1,5",
    "1.234",
    "1 234,5",
    "1e999",
    "1e-320",
    "9" * 30,
    "007",
    "1.2E+11",
    "inf",
    "NA",
    "None",
]
CELLS += [
    "true",
    "$5",
    "5%",
    "(3)",
    "-",
    ".a",
    "\uff11\uff12",
    "\u0663",
    "²",
    "é",
    "Total",
    "a b",
    "0x1F",
    "1_0",
    "+",
    "\0",
]
DATES = ["2026-03-01", "31/01/2026", "1.2.03", "2026-03", "20260301", "1 Mar 2026", "9999-12-31 23:59:59", "0001-01-01"]
DATES += ["Mar 1, 26 11:30 PM", "45000", "2958465.5", "2026-03-01T24:00Z", "\uff12\uff10\uff12\uff16-03-01"]
NOISE = [*'",;\t|\n\r\0 .-:/+e09\x1a', '""', "\r\n", "\ufeff", "\xa0", "\u2028", "ß", "\u0660", "99"]


def mutated(rng, text, pieces=NOISE):
    for _ in range(rng.choice([0, 0, 1, 1, 2, 5])):
        start = rng.randrange(len(text) + 1)
        end = start + rng.choice([0, 0, 1, 2, rng.randrange(len(text) + 1)])
        text = text[:start] + rng.choice(["", *pieces, text[start:end] * 2]) + text[end:]
    return text


def random_column(rng, rows):
    usual = rng.choice(
        [[str(rng.randrange(99)) for _ in range(9)], rng.sample(CELLS, 2), rng.sample(DATES, rng.choice([1, 2]))]
    )
    return [rng.choice(usual) if rng.random() < 0.93 else mutated(rng, rng.choice(CELLS + DATES)) for _ in range(rows)]


def random_options(rng, **choices):
    choices |= {"header_row": [1, 2, 99], "skip_rows": [1, 99, 10**20], "footer_rows": [1, 99, 10**20], "decimal": ".,"}
    choices |= {"encoding": ["utf-8", "utf-16", "cp1250", "hex", "x"], "dates": ["day_first", "excel", "sas"]}
    return {key: rng.choice(values) for key, values in choices.items() if rng.random() < 0.08}


def read(rng, name, text, options):
    content = text.encode(rng.choice(["utf-8"] * 5 + ["utf-16", "utf-16-le", "cp1252"]), "replace")
    content = content[: rng.choice([None] * 9 + [rng.randrange(len(content) + 1)])]
    request = Request(
        {name: rng.choice(list(Role)) for name in "abc"}, missing_codes={"b": [rng.choice([9, "x", 1e300])]}
    )
    table = read_survey(FileOptions(path=name, **options), request, (), Fetched(name, {name: content}, False))
    assert table.rows.source.read == len(table.frame) <= table.rows.source.in_source


def delimited_text(rng):
    count, delimiter = rng.choice([0, 1, 3, 12]), rng.choice(",;\t|")
    rows = [list("abc"), *zip(*(random_column(rng, count) for _ in "abc"), strict=True)]
    text = "".join(delimiter.join(f'"{c}"' if delimiter in c else c for c in row) + "\n" for row in rows)
    read(rng, "wave.csv", mutated(rng, text), random_options(rng, delimiter=", ;e", quotes=[True, False]))


def fixed_width(rng):
    rows = zip(*(random_column(rng, rng.choice([1, 12])) for _ in "abc"), strict=False)
    text = "".join("".join(f"{cell:>10}" for cell in row) + "\n" for row in rows)
    starts = {name: rng.choice([10 * k + 1] * 60 + [0, 5, 99, 10**20]) for k, name in enumerate("abc")}
    layout = {
        name: FixedField(
            start=start, end=start + rng.choice([9] * 60 + [0, 99, 10**20]), decimals=rng.choice([0, 0, 2, 20])
        )
        for name, start in starts.items()
    }
    read(
        rng, "wave.dat", mutated(rng, text), {"layout": layout} | random_options(rng, record_type=[{"a": 1}, {"c": ""}])
    )


def dates(rng):
    usual = rng.choice(DATES)
    column = pd.Series([mutated(rng, usual) for _ in range(rng.choice([1, 2]))], dtype="str", name="day")
    date_literal(column[0])
    if rng.random() < 0.5:
        as_amounts(column)
    else:
        as_dates(column, rng.choice([None, "day_first", "month_first", "excel", "sas"]))


FRAME = pd.DataFrame(
    {
        "x": [1.5, 0, -2, np.nan],
        "n": pd.array([1, 2, None, 88], "Int64"),
        "s": ["a", "7", None, "None"],
        "d": ["2026-03-01", "9999-12-31", None, "0001-01-01"],
        "m": ["2026-03", "2026-04", None, "2026-04"],
        "b": pd.array([True, False, None, True], "boolean"),
        "c": pd.Categorical(["u", "v", None, "u"]),
    }
)
ATOMS = [
    *FRAME,
    *"xnb" * 6,
    "0",
    "88",
    "-1",
    "1e308",
    "0.7",
    "''",
    "'a'",
    "'7'",
    "'2026-03-01'",
    "'2026-03'",
    "'1.2.03'",
    "True",
]
FORMS = [
    "{} + {}",
    "{} / {}",
    "{} ** {}",
    "{} % {}",
    "{} == {}",
    "{} >= {}",
    "{} < {} < {}",
    "{} and {}",
    "{} | {}",
    "not {}",
]
FORMS += ["-{}", "({})", "{} in [{}, {}]", "{} not in []", "log({})", "scale({})", "clip({}, {}, {})", "missing({})"]
FORMS += [
    "where({}, {}, {})",
    "coalesce({}, {})",
    "cut({}, [0, 2])",
    "cut({}, [{}], [{}, {}])",
    "C({}, {})",
    "poly({}, {})",
]
SYNTAX = [
    *"()[]{}'\"`\\~,.:*^=!<>@#\n\0é",
    " in ",
    "lambda",
    "Q(",
    "_c0_",
    "'_t9_'",
    "9" * 5000,
    "(" * 60,
    "-" * 900,
    "1j",
    "f",
]


def expression(rng, depth):
    if not depth or rng.random() < 0.2:
        return rng.choice(ATOMS)
    return rng.choice(FORMS).format(*(expression(rng, depth - 1) for _ in range(4)))


def expressions(rng):
    text = expression(rng, rng.choice([1, 2, 3]))
    if rng.random() < 0.02:
        form = rng.choice(["({}) in [0, 1]", "0 <= ({}) <= 1", "where(x > 0, {}, 0) == 1", "coalesce({}, x) in [1, 2]"])
        text = reduce(lambda inner, _: form.format(inner), range(45), text)
    text = mutated(rng, text, SYNTAX) if rng.random() < 0.4 else text
    match rng.randrange(3):
        case 0:
            assert len(holds(parse_condition(text), FRAME)) == len(FRAME)
        case 1:
            assert len(parse_value(text).values(FRAME)) == len(FRAME)
        case 2:
            parse_formula(mutated(rng, f"x ~ {text}", SYNTAX))


@pytest.mark.parametrize(
    ("parser", "count"), [(delimited_text, 120), (fixed_width, 100), (dates, 400), (expressions, 600)]
)
def test_any_input_gives_a_result_or_a_clear_refusal(parser, count):
    refused, crashes = 0, {}
    # A hang ends the process, with the stack that it hung in.
    faulthandler.dump_traceback_later(300 * TIMES, exit=True, file=sys.__stderr__)
    try:
        for seed in range(SEED, SEED + count * TIMES):
            try:
                parser(random.Random(seed))
            except InputError as error:
                refused += 1
                assert all(problem.cause and problem.remedy for problem in error.problems), seed  # noqa: PT017
            except Exception as error:
                crashes.setdefault(repr(error)[:70], seed)
    finally:
        faulthandler.cancel_dump_traceback_later()
    assert crashes == {}
    assert 0.1 < refused / (count * TIMES) < 0.9
