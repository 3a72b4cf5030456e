"""A whole run, from a config to a published directory."""

import contextlib
from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

from ..config.input_files import input_paths, stated_paths
from ..config.loading import load_config, with_paths
from ..config.schema import Config
from ..engine.checkpoints import Checkpointer
from ..engine.schedulers import local_workspace, open_workspace
from ..errors import InputError
from ..methods.common.method import load_method
from ..methods.planning.checking import check_run
from ..methods.planning.plan import plan_maps, plan_run_data
from ..notes import Notes
from ..results.dataset import require_exporter
from ..results.directory import OutputDirectory, is_complete
from ..results.fingerprint import Fingerprint, Watch, changes, fingerprint, is_unchanged
from ..results.fits_maps import MapFiles
from ..results.moving import moved_paths
from ..results.ownership import RUN_CONFIG
from ..results.provenance import Provenance, own_version
from .finishing import finish, with_file_names
from .keys import RESULTS_REVISION, run_key
from .recording import make_provenance


def load_run(path: Path, settings: Mapping[str, Any]) -> Config:
    """A config file. The run.toml of a result that has moved takes its paths along."""
    moved, folder = {}, path.expanduser().absolute().parent
    if path.name == RUN_CONFIG:
        with contextlib.suppress(InputError):
            moved = moved_paths(Provenance.read(folder), folder)
    return load_config(path, settings, moved)


def warn_of_changes(config_path: Path | None, inputs: list[Fingerprint], notes: Notes) -> None:
    """Compare the inputs with those of the result that a run.toml belongs to."""
    if config_path and config_path.name == RUN_CONFIG:
        with contextlib.suppress(InputError):
            earlier = Provenance.read(config_path.parent)
            for warning in changes(with_paths(earlier.inputs, moved_paths(earlier, config_path.parent)), inputs):
                notes.warn(warning)
            if earlier.versions["coldens"] != own_version():
                notes.warn(
                    f"coldens {earlier.versions['coldens']} wrote this config; the maps of {own_version()} may differ."
                )


def matching_record(config: Config) -> Provenance | None:
    """The record in the config's directory, if that holds a result of this very config and these very inputs."""
    directory = config.output.directory
    with contextlib.suppress(InputError):
        if directory and is_complete(directory):
            record, prints = Provenance.read(directory), {path: fingerprint(path) for path in input_paths(config)}
            # A result stays finished when a later release changes the values, or reads further files.
            choices = list(prints.values()), [prints[path] for path in stated_paths(config) if path in prints]
            keys = [run_key(config, inputs, past + 1) for past in range(RESULTS_REVISION) for inputs in choices]
            # Such as a partition table that the run found by itself.
            tables = [record.config, *record.config.get("lte", {}).get("species", {}).values()]
            found = {table.get(key) for table in tables for key in ("catalogue", "partition")} - set(map(str, prints))
            implied = [one for one in record.inputs if one["path"] in found]
            return record if record.request in keys and all(map(is_unchanged, implied)) else None
    return None


def lacking(config: Config, record: Provenance) -> list[str]:
    """The files of a matching result that are gone, and the outputs that the config asks for anew."""
    assert config.output.directory
    paths = [config.output.directory / name for name in record.files]
    gone = [path.name for path in paths if not (path.exists() and path.stat().st_size)]
    asked = {key: value for key, value in config.output if value and key != "directory"}
    return gone + [f"output.{key}" for key, value in asked.items() if record.config["output"].get(key) != value]


def finished_record(config: Config) -> Provenance | None:
    record = matching_record(config)
    return record if record and not lacking(config, record) else None


def dry_run(config: Config) -> Config:
    """Check all that needs no pass over the data, and write nothing."""
    for path in input_paths(config):
        fingerprint(path)
    require_exporter(config.output.dataset)
    config, lines, *_ = check_run(config, None, local_workspace(config.compute, None), Notes())
    settings = [
        line.settings.model_copy(update={"transition": tuple(t.name for t in line.transitions)}) for line in lines
    ]
    if load_method(config.method).needs.whole_band:
        return config
    return config.model_copy(update={"lines": tuple(settings)})


def run_config(config: Config, overwrite: bool, config_path: Path | None = None) -> Provenance:
    assert config.output.directory
    notes, prints = Notes(), {path: fingerprint(path) for path in input_paths(config)}
    watch = Watch(list(prints.values()))
    require_exporter(config.output.dataset)
    request = run_key(config, list(prints.values()))
    with OutputDirectory(config.output.directory, overwrite) as directory:
        # The same command again, after a kill that came once its result was committed.
        if directory.was_interrupted and not overwrite and (record := finished_record(config)):
            return record
        directory.refuse_if_taken()
        checked = check_run(config, None, local_workspace(config.compute, directory.scratch), notes)
        config = checked.config
        inputs = [prints.get(path) or fingerprint(path) for path in input_paths(config)]
        warn_of_changes(config_path, inputs, notes)
        checkpointer = Checkpointer(
            directory.checkpoints, run_key(config, inputs), config.compute.checkpoint, watch.check
        )
        with checkpointer:
            with open_workspace(config.compute, directory.scratch, checkpointer) as workspace:
                with checkpointer.discarded_on_error():
                    run_data = plan_run_data(checked, workspace, notes)
                maps = plan_maps(checked, run_data, notes)
                record = with_file_names(replace(make_provenance(maps, inputs), request=request))
                directory.begin(record.files, input_paths(config))
                files = MapFiles(directory.staging, record)
                workspace.run_into(maps.step, files, key=run_key(maps.run_data.config, inputs))
            record = finish(files, maps.run_data)
        watch.check()
        directory.publish()
    return record
