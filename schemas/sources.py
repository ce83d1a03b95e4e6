"""Fetching what a spec names, from a file or a database, with secrets from the environment or from Prefect."""

from typing import Any

from survdiag.errors import ReadError, refuse
from survdiag.io.database import from_environment
from survdiag.io.parts import Fetched, fetch_options
from survdiag.io.source import FileOptions

_BLOCK = "block:"


def fetch_source(options: FileOptions) -> Fetched:
    return fetch_options(options, secret)


def secret(name: str) -> str:
    """Return what `${NAME}` or `${block:NAME}` stands for in a database's URL."""
    if not name.startswith(_BLOCK):
        return from_environment(name)
    from prefect.blocks.system import Secret

    try:
        block: Any = Secret.load(name.removeprefix(_BLOCK), _sync=True)  # type: ignore[call-arg]
    except ValueError:
        raise refuse(f"There is no secret {name!r}", "Save it with Secret(value=...).save(NAME).") from None
    except Exception as error:  # Prefect's client has errors of its own.
        raise ReadError(f"Loading the secret {name!r} failed ({type(error).__name__}). Try again.") from None
    return str(block.get())
