"""From TOML to a checked spec, with errors that name the key and suggest the nearest one."""

import dataclasses
import os
import tomllib
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any, get_args, get_origin, get_type_hints

from pydantic import BaseModel, ValidationError

from survdiag.errors import InputError, Problem, nearest, refuse
from survdiag.io.database import anchored_url, is_database
from survdiag.io.decoding import decode
from survdiag.io.deriving import Derivations
from survdiag.io.opening import fetch, is_url

from .spec import Spec


def load_spec(path: str | Path) -> Spec:
    """Read a spec file. Its paths are relative to its folder, and its name defaults to the file's."""
    path = Path(path).expanduser().absolute()
    text = decode(fetch(str(path)), path.name, None, []).decode()
    return parse_spec(text, folder=path.parent, name=path.stem)


def parse_spec(text: str, *, folder: Path, name: str) -> Spec:
    try:
        content = tomllib.loads(text)
    except (tomllib.TOMLDecodeError, RecursionError) as error:
        remedy = "Put text in quotes, and use 'single quotes' around Windows paths and patterns."
        raise refuse(f"The spec is not valid TOML: {error}", remedy) from None
    return build_spec({"name": name} | content, folder)


def build_spec(content: Mapping[str, Any], folder: Path) -> Spec:
    """Check a spec's content, and make its paths absolute."""
    if isinstance(version := content.get("format_version"), int) and version > 1:
        raise refuse(f"The spec has format_version {version}", "Upgrade survdiag to read it.")
    try:
        spec = Spec.model_validate(content)
    except ValidationError as error:
        problems = {problem: None for detail in error.errors() for problem in _problems(detail)}
        raise InputError(*problems) from None

    Derivations.of(spec.data.derive)
    for source in (spec.data, *spec.data.join, *spec.controls):
        if source.query is not None and source.path:
            _require_database(source.path)

    def anchored(section: Any, key: str) -> Any:
        if section is None or not (path := getattr(section, key)):
            return section
        change = {key: resolve_all(path, folder)}
        return (
            section.model_copy(update=change)
            if isinstance(section, BaseModel)
            else dataclasses.replace(section, **change)
        )

    keys = {"design": "joint_probabilities", "expectations": "suite", "inbox": "path"}
    output = anchored(anchored(spec.output, "dir"), "release")
    data, *joins = (anchored(anchored(file, "path"), "catalog") for file in (spec.data, *spec.data.join))
    data = dataclasses.replace(data, join=tuple(joins))
    controls = tuple(anchored(anchored(control, "path"), "catalog") for control in spec.controls)
    return spec.model_copy(
        update={"data": data, "controls": controls, "output": output}
        | {name: anchored(getattr(spec, name), key) for name, key in keys.items()}
    )


def with_query(spec: Spec, query: str | None) -> Spec:
    """Return a spec whose main source has another query."""
    return spec if query is None else spec.model_copy(update={"data": dataclasses.replace(spec.data, query=query)})


def _require_database(path: str | tuple[str, ...]) -> None:
    if not is_database(path):
        remedy = 'Give a URL such as "postgresql://host/name" or "sqlite:///wave.db", or take the query out.'
        raise refuse("A query is given, and the path is no database", remedy)


def resolve_all(paths: str | Path | Sequence[str | Path], folder: Path) -> str | tuple[str, ...]:
    return resolve(paths, folder) if isinstance(paths, str | Path) else tuple(resolve(path, folder) for path in paths)


def resolve(path: str | Path, folder: Path) -> str:
    if is_database(path):
        return anchored_url(str(path), folder)
    return str(path) if is_url(str(path)) else os.path.abspath(folder / Path(path).expanduser())  # noqa: PTH100


def _problems(detail: Mapping[str, Any]) -> Iterator[Problem]:
    where, parent = _locate(detail["loc"])
    cause = detail.get("ctx", {}).get("error")
    if isinstance(cause, InputError):
        prefix = f"In {where}: " if where else ""
        yield from (dataclasses.replace(problem, cause=prefix + problem.cause) for problem in cause.problems)
    elif detail["type"] in ("extra_forbidden", "unexpected_keyword_argument"):
        key = str(detail["loc"][-1])
        homes = [name for name, kind in _keys(Spec).items() if key in _keys(kind)]
        elsewhere = f"It belongs under [{homes[0]}]." if homes else None
        yield Problem(f"The spec has an unknown key {where}", elsewhere or nearest(key, _keys(parent)))
    elif detail["type"] == "missing" or (detail["type"] == "too_short" and not detail["input"]):
        yield Problem(f"The spec lacks {where}", "Add it. `survdiag init FILE` drafts a complete spec.")
    elif detail["type"] == "literal_error":
        choices = detail["ctx"]["expected"].replace(" or ", ", ").replace("'", "").split(", ")
        yield Problem(f"{where} cannot be {detail['input']!r}", nearest(str(detail["input"]), choices))
    elif detail["type"] != "too_short":
        table = f" Write [[{where}]], with two brackets." if where in ("models", "estimates", "controls") else ""
        yield Problem(f"{where} cannot be {detail['input']!r:.80}", f"{detail['msg']}.{table}")


def _locate(location: tuple[str | int, ...]) -> tuple[str, Any]:
    """Write a location as a dotted key, without pydantic's union tags. Also return the type that holds it."""
    kind: Any = Spec
    where, parent = "", None
    for part in location:
        if isinstance(part, int):
            where += f"[{part + 1}]"
        elif "[" not in part and (_keys(kind) or part not in ("str", "float", "int")):
            where += f".{part}"
            if get_origin(kind) not in (dict, Mapping):
                parent, kind = kind, _keys(kind).get(part)
            else:
                kind = get_args(kind)[1]
    return where.removeprefix("."), parent


def _keys(kind: Any) -> dict[str, Any]:
    """Return the keys of a section's type, looking inside lists and unions."""
    if isinstance(kind, type) and issubclass(kind, BaseModel):
        return {name: field.annotation for name, field in kind.model_fields.items()}
    if dataclasses.is_dataclass(kind):
        return get_type_hints(kind)
    return next((keys for inner in get_args(kind) if (keys := _keys(inner))), {})
