"""A query's rows read like a file's, on a connection that cannot write and whose secrets go nowhere."""

import hashlib
import os
import socket
import sqlite3
import tomllib
import traceback
import uuid
from contextlib import closing
from datetime import UTC, date, datetime
from decimal import Decimal

import pandas as pd
import pytest
from files.surveys import TOTAL, N, cells, cycle, gate, read, survey, write
from sqlalchemy import NullPool, create_engine

from prefect_survdiag.schemas.sources import fetch_source
from support import close
from survdiag import InputError
from survdiag.errors import ReadError
from survdiag.io import database, query_rows
from survdiag.io.source import FileOptions

PASSWORD = "p@ss:/w%rd?#9"
ALL = "select * from wave"


class Database:
    """`url` is for the gate, and its user has every right. `engine` fills the tables."""

    def __init__(self, url, own):
        self.url, self.engine = url, create_engine(own, poolclass=NullPool, isolation_level="AUTOCOMMIT")

    def fill(self, frame, name="wave", **options):
        frame.to_sql(name, self.engine, index=False, if_exists="replace", **options)
        return {"path": self.url, "query": f"select * from {name}"}

    def fetch(self, query):
        return fetch_source(FileOptions(path=self.url, query=query))


@pytest.fixture(scope="module")
def cluster():
    if not os.environ.get("SURVDIAG_TEST_POSTGRES"):
        pytest.skip("needs a throwaway PostgreSQL: run `SURVDIAG_TEST_POSTGRES=1 pg_virtualenv -t pytest`")
    name, address = f"survey_{uuid.uuid4().hex[:8]}", f"{os.environ['PGHOST']}:{os.environ['PGPORT']}"
    with create_engine("postgresql+psycopg://", poolclass=NullPool, isolation_level="AUTOCOMMIT").connect() as admin:
        cursor = admin.connection.cursor()
        cursor.execute(f"create role {name} superuser login password '{PASSWORD}'")
        cursor.execute(f"create database {name}")
        yield Database(f"postgresql://{name}:${{SURVEY_PASSWORD}}@{address}/{name}", f"postgresql+psycopg:///{name}")
        cursor.execute(f"drop database {name}")
        cursor.execute(f"drop role {name}")


@pytest.fixture
def postgres(cluster, monkeypatch):
    monkeypatch.setenv("SURVEY_PASSWORD", PASSWORD)
    return cluster


@pytest.fixture
def sqlite(tmp_path):
    return Database(*[f"sqlite:///{tmp_path / 'survey.db'}"] * 2)


@pytest.fixture(params=["sqlite", "postgres"])
def db(request):
    return request.getfixturevalue(request.param)


def test_types_and_nulls_give_the_frame_that_parquet_does(db, tmp_path, monkeypatch):
    monkeypatch.setattr(database, "BATCH_ROWS", 7)
    frame = survey(
        id=[10**17 + row for row in range(N)],
        late=pd.array([None] * 20 + [3] * (N - 20), "Int64"),
        flag=pd.array(cycle(True, False, None), "boolean"),
        code=cycle("01", "NA", "", None, 'a "b", c'),
        ends=cycle(date(9999, 12, 31), date(2018, 5, 1), None),
        seen=pd.to_datetime(cycle("2026-03-01 09:30", None)),
        unasked=None,
    )
    names = ["late", "flag", "code", "ends", "seen"]
    tables = [TOTAL | {"by": names}, TOTAL | {"name": "u", "of": "unasked"}]
    theirs, ours = (read(tmp_path, data, *tables) for data in (write(frame, tmp_path, "parquet"), db.fill(frame)))
    # SQLite has no truth values, and stores 1 and 0.
    ours, theirs = (found.sample.frame.astype({"flag": "Int64"}) for found in (ours, theirs))
    pd.testing.assert_frame_equal(ours, theirs, check_exact=True)


def test_postgresqls_own_types(postgres, tmp_path):
    postgres.fill(survey())
    query = """select id::text::char(9) as id, w, y::numeric(12, 3), 0.7::real as a, 0.70::numeric as b, 5.00 as c,
        '2026-03-01 01:00+02'::timestamptz as d, gen_random_uuid() as e, '{"k": [1]}'::jsonb as f, array[1] as g,
        '\\xff'::bytea as h, interval '1 day' as i, 'NaN'::numeric as j from wave where region like '%th'"""
    found = read(tmp_path, {"path": postgres.url, "query": query}, TOTAL | {"by": ["a", "b", "c", "d"]})
    assert found.sample.frame.loc[0, ["id", "a", "b", "c", "d"]].tolist() == [1, 0.7, 0.7, 5, "2026-02-28 23:00:00"]
    assert list(found.sample.frame.y) == list(survey().query("region in ['North', 'South']").y)


def test_the_digest_is_of_the_rows_whatever_their_order(db, monkeypatch):
    db.fill(survey(late=[None] * 20 + ["a"] * (N - 20)))
    digest = db.fetch(ALL).sha256
    monkeypatch.setattr(database, "BATCH_ROWS", 7)
    assert db.fetch(f"{ALL} order by y desc;").sha256 == digest
    others = [
        f"{ALL} where id > 1",
        f"{ALL} union all {ALL} where id = 1",
        "select id, region, w, y, coalesce(late, '') as late from wave",
    ]
    assert len({digest, *(db.fetch(query).sha256 for query in others)}) == 4


def test_the_bytes_behind_a_digest_never_change():
    rows = [(2, 0.1, 'a "b"', True, date(9999, 12, 31), datetime(2026, 3, 1, 9, tzinfo=UTC), Decimal("5.00"))]
    rows += [(1, 1e22, "", None, None, None, Decimal("0.70"))]
    table = database.pa.Table.from_arrays(database.batch_columns(rows), names=list("abcdefg"))
    assert query_rows.canonical_csv(table).splitlines(keepends=True) == [
        b'"a","b","c","d","e","f","g"\n',
        b'1,1e+22,"",,,,0.7\n',
        b'2,0.1,"a ""b""",true,9999-12-31,2026-03-01 09:00:00.000000,5\n',
    ]


def test_a_column_of_mixed_types_is_read_alike_in_any_batches(sqlite, tmp_path, monkeypatch):
    with closing(sqlite3.connect(tmp_path / "survey.db")) as connection, connection:
        connection.execute("create table wave (id, w, y)")
        connection.executemany(
            "insert into wave values (?, ?, ?)", [(1, 2, 3), (2, 2, 2.5), (3, 2.5, "-"), (4, 2, "7")]
        )
    digests = set()
    for rows in (1, 2, 9):
        monkeypatch.setattr(database, "BATCH_ROWS", rows)
        found = read(tmp_path, {"path": "sqlite:///survey.db", "query": ALL})
        close(found.sample.frame.y, [3, 2.5, float("nan"), 7])
        digests.add(found.digests[0])
    assert len(digests) == 1


def test_the_connection_cannot_write(db, tmp_path):
    db.fill(survey())
    before = db.fetch(ALL).sha256
    queries = ["delete from wave returning id", "drop table wave", "select 1; commit; delete from wave"]
    queries += ["with gone as (delete from wave returning id) select * from gone"]
    queries += (
        [f"vacuum into '{tmp_path / 'copy.db'}'"]
        if "sqlite" in db.url
        else ["select lo_create(0), * from wave for update"]
    )
    for query in queries:
        with pytest.raises(InputError, match="The query on"):
            db.fetch(query)
    assert (db.fetch(ALL).sha256, (tmp_path / "copy.db").exists()) == (before, False)


def test_a_function_cannot_write_either(postgres):
    postgres.fill(survey())
    with postgres.engine.connect() as connection:
        connection.exec_driver_sql("create function wipe() returns int as 'delete from wave; select 1' language sql")
    with pytest.raises(InputError, match="read-only"):
        postgres.fetch("select wipe()")


def test_a_join_and_a_control_can_be_queries_and_the_rows_are_handed_over(db, tmp_path):
    frame = survey()
    data = db.fill(frame.drop(columns="y")) | {"join": [db.fill(frame[["id", "y"]][::-1], "amounts") | {"on": "id"}]}
    control = {
        "path": db.url,
        "query": "select region, round(sum(w)) as total from wave group by region",
        "by": "region",
    }
    run = gate(tmp_path, data, controls=[control], output={"release": "released"}, wave="q1")
    assert run.verdict == "pass"
    close(cells(run).estimate, [(frame.w * frame.y).sum()])
    handed = {hashlib.sha256(path.read_bytes()).hexdigest() for path in (tmp_path / "released").rglob("*.csv")}
    assert run.summary["input_sha256"] in handed


@pytest.mark.parametrize(
    ("query", "message"),
    [("select * from waev", "waev"), ("selct 1", "selct"), (f"{ALL} where id < 0", "no rows"), (None, "no query")],
)
def test_a_bad_query_names_its_cause(db, query, message):
    db.fill(survey())
    with pytest.raises(InputError, match=message):
        db.fetch(query)


def test_neither_a_password_nor_a_value_is_in_an_error(postgres, monkeypatch):
    postgres.fill(survey())

    def told(kind, url, query=ALL):
        with pytest.raises(kind) as caught:
            fetch_source(FileOptions(path=url, query=query))
        assert caught.value.__context__ is None
        return "".join(traceback.format_exception_only(caught.value))

    assert "North" not in told(InputError, postgres.url, "select region::int from wave")
    monkeypatch.setenv("SURVEY_PASSWORD", "hunter2")
    assert "refused the connection" in (wrong := told(InputError, postgres.url))
    with socket.socket() as silent:
        silent.bind(("127.0.0.1", 0))
        unreached = told(ReadError, f"postgresql://me:hunter2@127.0.0.1:{silent.getsockname()[1]}/survey")
    assert "hunter2" not in wrong + unreached


def test_a_password_in_the_url_reaches_no_output_and_no_store(postgres, tmp_path, cli):
    postgres.fill(survey())
    url = postgres.url.replace("${SURVEY_PASSWORD}", database.quote(PASSWORD, safe=""))
    outputs = [cli("init", url, "--query", ALL, "--out", tmp_path / "spec.toml")]
    assert tomllib.loads((tmp_path / "spec.toml").read_text())["data"]["path"].count("${DATABASE_PASSWORD}") == 1
    outputs += [cli("run", tmp_path / "spec.toml", "--data", url, "--query", f"{ALL} where id > 3", "--json")]
    outputs += [cli("status", tmp_path / "spec.toml", url, "--query", f"{ALL} where id > 3")]
    assert [status for status, _, _ in outputs] == [0, 0, 0]
    stored = b"".join(path.read_bytes() for path in tmp_path.rglob("*") if path.is_file())
    assert b"w%25rd" not in stored + str(outputs).encode()


def test_a_secret_can_come_from_a_prefect_block(sqlite, monkeypatch):
    from prefect.blocks.system import Secret

    def load(name, **options):
        if name != "which":
            raise ValueError(name)
        return Secret(value="survey")

    monkeypatch.setattr(Secret, "load", load)
    sqlite.fill(survey())
    assert (
        fetch_source(FileOptions(path=sqlite.url.replace("survey.db", "${block:which}.db"), query=ALL)).table.num_rows
        == N
    )
    for placeholder, message in (("block:other", "no secret 'block:other'"), ("NOT_SET", "NOT_SET is not set")):
        with pytest.raises(InputError, match=message):
            fetch_source(FileOptions(path=sqlite.url.replace("survey.db", f"${{{placeholder}}}.db"), query=ALL))


@pytest.mark.parametrize(
    ("data", "message"),
    [
        ({"path": "sqlite:///absent.db", "query": ALL}, "does not exist"),
        ({"path": "wave.db"}, "is a SQLite database"),
        ({"path": "wave.db", "query": ALL}, "path is no database"),
        ({"path": "mssql+pyodbc:///survey", "query": ALL}, "cannot be made read-only"),
        ({"path": "sqlite+nosuch:///wave.db", "query": ALL}, "no driver"),
        ({"path": "sqlite:/reader:secret@wave.db", "query": ALL}, "URL of the database 'database' is not valid"),
        ({"path": "jdbc:sqlite:wave.db?password=secret"}, "database 'database' is given no query"),
    ],
)
def test_a_bad_source_names_its_cause(data, message, tmp_path):
    write(survey(), tmp_path, "db")
    with pytest.raises(InputError, match=message):
        read(tmp_path, data)
    assert not (tmp_path / "absent.db").exists()
