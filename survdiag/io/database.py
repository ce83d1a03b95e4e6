"""The rows of a SQL query, read through SQLAlchemy on a connection that cannot write."""

import os
import re
import sqlite3
from collections.abc import Callable, Generator
from contextlib import closing
from pathlib import Path
from typing import TYPE_CHECKING, Any
from urllib.parse import quote

import pyarrow as pa

from ..errors import ReadError, SurvdiagError, listed, refuse
from .query_rows import batch_columns, whole_column

if TYPE_CHECKING:
    from sqlalchemy import URL, Connection

BATCH_ROWS = 50_000
# For each kind of database, the statement after which its transaction cannot write.
_READ_ONLY = {
    "postgresql": "SET TRANSACTION READ ONLY",
    "sqlite": "PRAGMA query_only = ON",
    "mysql": "SET SESSION TRANSACTION READ ONLY",
    "mariadb": "SET SESSION TRANSACTION READ ONLY",
    "oracle": "SET TRANSACTION READ ONLY",
}
# A mistyped URL must not pass for a file's path, which messages quote, password and all.
_SCHEME = re.compile(rf"\s*(jdbc:)?({'|'.join(_READ_ONLY)}|postgres|mssql)(\+\w+)?:")
_SQLITE = re.compile(r"(sqlite(?:\+\w+)?:///)(.+)")
_PLACEHOLDER = re.compile(r"\$\{([^{}]+)\}")
_PASSWORD = re.compile(r"(://(?:\$\{[^{}]+\}|[^:/@$])*:(?=.*@)|[?&]password=)((?<==)[^&]*|.*(?=@))")
_SQLITE_READS = (sqlite3.SQLITE_SELECT, sqlite3.SQLITE_READ, sqlite3.SQLITE_FUNCTION, sqlite3.SQLITE_RECURSIVE)
# These messages quote the query. Any other may quote a value.
_ABOUT_THE_QUERY = re.compile(r"no such (table|column|function)|near |ambiguous column|incomplete input|You can only")
_WRITES = re.compile(r"not authorized|authorization denied|readonly|read-only|data-modifying")
_DENIED = re.compile(r"authentication failed|no password|does not exist|pg_hba|denied|Unknown database|ORA-01017")
_CONNECT_SECONDS = 30

Secrets = Callable[[str], str]


def is_database(path: object) -> bool:
    return isinstance(path, str) and bool(_SCHEME.match(path))


def database_name(url: str) -> str:
    """Name a source after its database, with nothing of its host or its credentials."""
    if file := _SQLITE.fullmatch(url):
        return Path(file[2].partition("?")[0]).stem
    after_host = re.sub(r"\?[^@]*$|\?\w+=.*", "", url.partition("://")[2]).rpartition("@")[2].partition("/")[2]
    return re.sub(r"\W+", "_", after_host).strip("_") or "database"


def anchored_url(url: str, folder: Path) -> str:
    """Make the path in a SQLite URL absolute."""
    file = _SQLITE.fullmatch(url)
    return f"{file[1]}{(folder / file[2]).absolute().as_posix()}" if file and not file[2].startswith("${") else url


def with_password_from(url: str, variable: str) -> str:
    """Put a placeholder where a URL spells out its password, so that it can be written down."""
    return _PASSWORD.sub(
        lambda found: found[0] if _PLACEHOLDER.fullmatch(found[2]) else f"{found[1]}${{{variable}}}", url
    )


def from_environment(name: str) -> str:
    if name not in os.environ:
        raise refuse(f"The environment variable {name} is not set", "Set it where the gate runs.")
    return os.environ[name]


def run_query(
    url: str, query: str | None, secrets: Secrets = from_environment, most_rows: int | None = None
) -> pa.Table:
    """Return a query's rows as they came. The rest are left as soon as there are more than `most_rows`."""
    batches, rows = [], 0
    with closing(query_batches(url, query, secrets)) as coming:
        for batch in coming:
            batches.append(batch)
            if most_rows is not None and (rows := rows + len(batch)) > most_rows:
                break
    columns = zip(*(batch.columns for batch in batches), strict=True)
    return pa.Table.from_arrays([whole_column(pieces) for pieces in columns], names=batches[0].schema.names)


def query_batches(url: str, query: str | None, secrets: Secrets) -> Generator[pa.RecordBatch, None, None]:
    """Yield the rows of one statement, and so of one state of the database. Each batch has types of its own."""
    name, batch = database_name(url), None
    if not query or not query.strip():
        raise refuse(f"The database {name!r} is given no query", 'Add one, such as query = "select * from wave".')
    with closing(_fetched(_parsed(url, name, secrets), query, name)) as batches:
        for batch in batches:
            yield batch
    if batch is None:
        raise refuse(f"The query on {name!r} returns no rows", "Check its conditions, and that the wave is loaded.")


def count_rows(url: str, query: str, secrets: Secrets) -> int:
    table = run_query(url, f"select count(*) from (\n{query.strip().rstrip(';')}\n) counted", secrets)
    return int(table[0][0].as_py())


def _parsed(text: str, name: str, secrets: Secrets) -> "URL":
    """Fill in each `${...}`. It is escaped, so a password may hold any character."""
    from sqlalchemy import make_url
    from sqlalchemy.exc import ArgumentError

    filled = _PLACEHOLDER.sub(lambda found: quote(secrets(found[1]), safe=""), text)
    try:
        url = make_url(filled)
    except (ArgumentError, ValueError):
        remedy = "Write it as in postgresql://reader:${PASSWORD}@host:5432/name."
        raise refuse(f"The URL of the database {name!r} is not valid", remedy) from None
    if url.get_backend_name() in ("postgres", "postgresql"):
        # Other drivers send several statements at once, and one of those could end the read-only transaction.
        url = url.set(drivername="postgresql+psycopg")
    if url.get_backend_name() not in _READ_ONLY:
        cause = f"A connection to {url.get_backend_name()} cannot be made read-only"
        raise refuse(cause, f"Export the rows to Parquet, or use {listed(list(_READ_ONLY))}.")
    return url


def _fetched(url: "URL", query: str, name: str) -> Generator[pa.RecordBatch, None, None]:
    """Run a query in one transaction, which is never committed. No driver's error leaves here."""
    from sqlalchemy import create_engine

    options, reached = _engine_options(url), False
    try:
        with create_engine(url, **options).connect() as connection:
            reached = True
            _forbid_writing(connection)
            as_written = {"stream_results": True, "no_parameters": True}
            result = connection.exec_driver_sql(query, execution_options=as_written)
            for rows in result.partitions(BATCH_ROWS) if result.returns_rows else ():
                yield pa.RecordBatch.from_arrays(batch_columns(rows), names=list(result.keys()))
            return
    except MemoryError:
        raise
    except Exception as error:  # Each driver has errors of its own.
        failure = _query_failure(error, name) if reached else _connection_failure(error, name)
    # Raised out here, it has no context through which a traceback could print the driver's message.
    raise failure


def _engine_options(url: "URL") -> dict[str, Any]:
    from sqlalchemy import NullPool

    options: dict[str, Any] = {"poolclass": NullPool}
    if url.get_backend_name() == "sqlite":
        if not (file := Path(url.database or "")).is_file():
            raise refuse(f"The database {str(file)!r} does not exist", "Check the path.")
        options["creator"] = lambda: sqlite3.connect(f"{file.absolute().as_uri()}?mode=ro", uri=True)
    elif url.get_backend_name() == "postgresql" and "connect_timeout" not in url.query:
        options["connect_args"] = {"connect_timeout": _CONNECT_SECONDS}
    return options


def _forbid_writing(connection: "Connection") -> None:
    connection.exec_driver_sql(_READ_ONLY[connection.engine.url.get_backend_name()])
    if isinstance(own := connection.connection.dbapi_connection, sqlite3.Connection):
        # A read-only connection could still attach, and so create, another file.
        own.set_authorizer(lambda action, *_: sqlite3.SQLITE_OK if action in _SQLITE_READS else sqlite3.SQLITE_DENY)


def _connection_failure(error: Exception, name: str) -> SurvdiagError:
    from sqlalchemy.exc import ArgumentError, OperationalError

    if isinstance(error, ImportError | ArgumentError):
        remedy = "Check the URL, and install its driver. For PostgreSQL, that is survdiag's extra `postgresql`."
        return refuse(f"There is no driver for the database {name!r}", remedy)
    if _DENIED.search(str(error)) or not isinstance(error, OperationalError):
        remedy = "Check the database's name, the user, the password and the URL's options."
        return refuse(f"The database {name!r} refused the connection", remedy)
    return ReadError(f"The database {name!r} cannot be reached. Check its host and its port, and try again.")


def _query_failure(error: Exception, name: str) -> SurvdiagError:
    """Tell a fault of the query from one that may pass, by its SQLSTATE or by SQLite's words."""
    cause = getattr(error, "orig", None) or error
    state, words = getattr(cause, "sqlstate", None) or "", str(cause).partition("\n")[0]
    lost = getattr(error, "connection_invalidated", False) or "database is locked" in words
    if lost or state[:2] in ("08", "40", "53", "55", "57", "58"):
        return ReadError(f"The query on {name!r} was interrupted ({type(cause).__name__}). Try again.")
    if _WRITES.search(words):
        return refuse(f"The query on {name!r} would write, and the connection is read-only", "Give one select.")
    if state.startswith("42") or (isinstance(cause, sqlite3.Error) and _ABOUT_THE_QUERY.match(words)):
        return refuse(f"The query on {name!r} failed: {words.rstrip('.')}", "Give one valid select statement.")
    if isinstance(cause, sqlite3.Error) and re.search("not a database|malformed", words):
        return refuse(f"{name!r} is not a complete SQLite file", "It is damaged or mislabelled. Export it again.")
    remedy = "The database's message may quote data, so it is withheld. Run the query there to see it."
    return refuse(f"The query on {name!r} failed ({type(cause).__name__})", remedy)
