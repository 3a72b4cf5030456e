"""Bringing the provenance.json of releases 0.1 and 0.2 up to date.

They did not record several facts that readers need. This is the only place where those are inferred, from the
method's name, the config and the maps' names. The tables here describe those releases, and so never change.
"""

import dataclasses
from collections.abc import Mapping
from pathlib import PurePath
from typing import Any

from .error_identities import file_identity, temperature_identity
from .registry import parse_name

_METHODS_WITH = {
    "fits_bands": ("lte",),
    "fits_profile": ("hyperfine-ratio", "hyperfine-fit", "ammonia"),
    "ignores_opacity": ("thin",),
    "assumes_tex": ("thin", "thick", "absorption", "lte"),
    "trot_is_tex": ("rotation-diagram", "lte"),
}


def migrate(stored: Mapping[str, Any]) -> dict[str, Any]:
    """Return the tables of a provenance.json with every key that the current release writes."""
    tables = dict(stored)
    if "map_keys" in tables:
        return tables
    names = [*tables["maps"], *tables["cubes"]]
    tables["map_keys"] = {name: dataclasses.asdict(parse_name(name)) for name in names}
    tables["lines"] = [_line(line) for line in tables["lines"]]
    tables["method_facts"] = _method_facts(tables["method"], tables["config"])
    tables["error_sources"] = _error_sources(tables["config"], tables["inputs"])
    # Release 0.1 took the noise to be shared by a whole beam.
    tables.setdefault("noise_area", tables.get("correlated_pixels", 1.0))
    return tables


def _line(line: dict[str, Any]) -> dict[str, Any]:
    return {"redshift": 0.0, "counts_doublets": line["levels"].startswith("metastable")} | line


def _method_facts(method: str, config: Mapping[str, Any]) -> dict[str, Any]:
    fixed = list(config.get("fit", {}).get("fixed", {}))
    if method == "non-lte":
        fixed += [name for name in ("tkin", "density") if name in config["non_lte"]]
    return {fact: method in methods for fact, methods in _METHODS_WITH.items()} | {"fixed": fixed}


def _error_sources(config: Mapping[str, Any], inputs: list[Any]) -> list[dict[str, Any]]:
    """Return the sources that can be identified. Those releases wrote no maps of their parts."""
    physics = config.get("physics", {})
    identities = {fingerprint["path"]: file_identity(fingerprint) for fingerprint in inputs}
    sources = []

    if physics.get("calibration_error"):
        files = {line["file"] for line in config["lines"]}
        # The files' separate parts are not known, so only the same set of files counts as the same source.
        is_known = files <= identities.keys()
        names = [" and ".join(sorted(identities[file] for file in files))] if is_known else []
        sources.append({"name": "calibration", "kind": "calibration", "is_statistical": False, "identities": names})

    tex = physics.get("tex")
    is_statistical = not physics.get("tex_error")
    if isinstance(tex, str):
        paths = (tex, str(PurePath(tex, "tex.fits")))
        names = [identities[path] for path in paths if path in identities]
    elif tex is not None and not is_statistical:
        names = [temperature_identity(tex)]
    else:
        names = []
    if names:
        sources.append({"name": "tex", "kind": "tex", "is_statistical": is_statistical, "identities": names})
    return sources
