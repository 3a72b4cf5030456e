"""Whether an output directory already contains the result that a config asks for."""

from pathlib import Path

from ..config.input_files import input_paths, stated_paths
from ..config.schema import Config
from ..errors import InputError
from ..results.directory import is_complete
from ..results.fingerprint import fingerprint, is_unchanged
from ..results.provenance import Provenance
from .keys import RESULTS_REVISION, run_key


def _is_result_of(config: Config, provenance: Provenance) -> bool:
    fingerprints = {path: fingerprint(path) for path in input_paths(config)}
    # A result stays finished when a later release changes the values, or reads further files.
    all_inputs = list(fingerprints.values())
    stated_inputs = [fingerprints[path] for path in stated_paths(config) if path in fingerprints]
    revisions = range(1, RESULTS_REVISION + 1)
    keys = [run_key(config, inputs, revision) for revision in revisions for inputs in (all_inputs, stated_inputs)]
    if provenance.request not in keys:
        return False
    # The key does not cover the line lists and partition tables that the run found by itself.
    species_tables = [provenance.config, *provenance.config.get("lte", {}).get("species", {}).values()]
    catalogues = {table.get(key) for table in species_tables for key in ("catalogue", "partition")}
    return all(
        is_unchanged(recorded)
        for recorded in provenance.inputs
        if recorded["path"] in catalogues and Path(recorded["path"]) not in fingerprints
    )


def matching_result(config: Config) -> Provenance | None:
    """Return the provenance in the config's directory, if its result is of this very config and these very inputs."""
    directory = config.output.directory
    if not (directory and is_complete(directory)):
        return None
    try:
        provenance = Provenance.read(directory)
        return provenance if _is_result_of(config, provenance) else None
    except InputError:
        return None


def lacking(config: Config, provenance: Provenance) -> list[str]:
    """Return the files of a matching result that are gone, and the keys of outputs that the config asks for anew."""
    assert config.output.directory
    paths = [config.output.directory / name for name in provenance.files]
    gone = [path.name for path in paths if not (path.exists() and path.stat().st_size)]
    asked = {key: value for key, value in config.output if value and key != "directory"}
    written = provenance.config["output"]
    return gone + [f"output.{key}" for key, value in asked.items() if written.get(key) != value]


def finished_result(config: Config) -> Provenance | None:
    """Return the provenance of a matching result that lacks nothing, if there is one."""
    provenance = matching_result(config)
    return provenance if provenance and not lacking(config, provenance) else None
