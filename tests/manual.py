"""Runs the examples on a page of the docs, in order, in the current folder."""

import re
import shlex
import tomllib
from pathlib import Path

from prefect_survdiag.schemas.loading import build_spec

BLOCK = re.compile(r'^```(\w+)(?: title="(.+?)")?\n(.*?)^```', re.MULTILINE | re.DOTALL)


def run_page(page, cli):
    """Run `python` and `console` blocks, write titled blocks to files, and check other TOML as part of a spec."""
    text, names = page.read_text(encoding="utf-8"), {}
    if "$ survdiag examples ." not in text:
        cli("examples", ".")
    for language, title, body in BLOCK.findall(text):
        if title:
            Path(title).write_text(body, encoding="utf-8")
        elif language == "toml":
            build_spec({"models": [{"formula": "y ~ x"}]} | tomllib.loads(body), Path())
        elif language == "python":
            exec(compile(body, str(page), "exec"), names)
        elif language == "console":
            for command, shown in re.findall(r"^\$ survdiag (.*)\n((?:[^$].*\n)*)", body, re.MULTILINE):
                status, out, err = cli(*shlex.split(command, comments=True))
                assert status == (1 if command.endswith("# exits 1") else 0), (command, err)
                assert shown in out
    return names
