"""A released wave as a Prefect asset, with the files that it was made from upstream."""

import hashlib
import re
from typing import Any

from prefect.assets import Asset, AssetProperties, materialize
from prefect.cache_policies import NO_CACHE

from survdiag.io.opening import is_url
from survdiag.store.runs import safe_name
from survdiag.store.summary import Summary

_LONGEST_KEY = 500
_NOT_IN_A_KEY = re.compile(r"""[\s\0#?&%"'<>\[\]{}|\\^`\ud800-\udfff]""")


def show_as_asset(about: Summary) -> None:
    """Inside a flow, record that a wave has been released. A correction materialises the same asset again."""
    described = AssetProperties(name=f"{about.name}: {about.wave}", description="A wave that the gate has released.")
    wave = Asset(key=f"survdiag://{safe_name(about.name)}/{safe_name(about.wave)}", properties=described)
    upstream: list[Asset | str] = list(dict.fromkeys(map(_key, _paths(about.spec))))

    @materialize(wave, asset_deps=upstream, by="survdiag", name="release", cache_policy=NO_CACHE, persist_result=False)
    def release() -> None:
        inputs = [file.model_dump() for file in (*about.inputs, *about.other_inputs)]
        wave.add_metadata({"run": about.run, "verdict": str(about.verdict), "inputs": inputs})

    release()


def _paths(spec: dict[str, Any]) -> list[str]:
    """A stored spec holds no credentials."""
    sources = [spec["data"], *spec["data"]["join"], *spec["controls"]]
    given = [source[key] for source in sources for key in ("path", "catalog")]
    given += [spec["expectations"]["suite"], spec["design"]["joint_probabilities"]]
    return [path for paths in filter(None, given) for path in ([paths] if isinstance(paths, str) else paths)]


def _key(path: str) -> str:
    """Name a file by its URL, as the flow that wrote it would. One that Prefect cannot take gains a hash."""
    url = path if is_url(path) else f"file://{path}"
    scheme, _, rest = url.partition("://")
    key = f"{re.sub('[^a-z0-9]', '', scheme.lower())}://{_NOT_IN_A_KEY.sub('_', rest)}"[:_LONGEST_KEY]
    return key if key == url else f"{key}_{hashlib.sha256(url.encode(errors='replace')).hexdigest()[:8]}"
