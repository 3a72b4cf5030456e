"""A whole run, from a config to a published directory."""

from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

from ..config.input_files import input_paths
from ..config.loading import load_config, with_paths
from ..config.schema import Config
from ..engine.checkpoints import Checkpointer
from ..engine.schedulers import local_workspace, open_workspace
from ..errors import InputError
from ..methods.common.method import load_method
from ..methods.planning.checking import CheckedRun, check_run
from ..methods.planning.plan import plan_maps, plan_run_data
from ..notes import Notes
from ..results.dataset import require_exporter
from ..results.directory import OutputDirectory
from ..results.fingerprint import Fingerprint, Watch, changes, fingerprint
from ..results.fits_maps import MapFiles
from ..results.moving import moved_paths
from ..results.ownership import RUN_CONFIG
from ..results.provenance import Provenance, own_version
from .finishing import finish, with_file_names
from .keys import run_key
from .matching import finished_result
from .recording import make_provenance


def _earlier_run(config_path: Path | None) -> Provenance | None:
    """Return the provenance of the result that a config file belongs to, if it is a result's run.toml."""
    if config_path is None or config_path.name != RUN_CONFIG:
        return None
    try:
        return Provenance.read(config_path.parent)
    except InputError:
        return None


def load_run(path: Path, settings: Mapping[str, Any]) -> Config:
    """Return the config in a file. The run.toml of a result that has moved takes its paths along."""
    absolute = path.expanduser().absolute()
    earlier = _earlier_run(absolute)
    return load_config(path, settings, moved_paths(earlier, absolute.parent) if earlier else {})


def _warn_of_changes(config_path: Path | None, inputs: list[Fingerprint], notes: Notes) -> None:
    """Warn if the inputs or coldens itself have changed since the run that wrote this config."""
    earlier = _earlier_run(config_path)
    if not (config_path and earlier):
        return
    earlier_inputs = with_paths(earlier.inputs, moved_paths(earlier, config_path.parent))
    for warning in changes(earlier_inputs, inputs):
        notes.warn(warning)
    if earlier.versions["coldens"] != own_version():
        notes.warn(f"coldens {earlier.versions['coldens']} wrote this config; the maps of {own_version()} may differ.")


def dry_run(config: Config) -> Config:
    """Check all that needs no pass over the data, and return the config with its method and lines. Write nothing."""
    for path in input_paths(config):
        fingerprint(path)
    require_exporter(config.output.dataset)
    checked = check_run(config, None, local_workspace(config.compute, None), Notes())
    if load_method(checked.config.method).needs.whole_band:
        return checked.config
    lines = [
        line.settings.model_copy(update={"transition": tuple(transition.name for transition in line.transitions)})
        for line in checked.lines
    ]
    return checked.config.model_copy(update={"lines": tuple(lines)})


def _write_result(
    checked: CheckedRun,
    inputs: list[Fingerprint],
    request: str,
    directory: OutputDirectory,
    checkpointer: Checkpointer,
    notes: Notes,
) -> Provenance:
    """Make all passes of a run, and write its files to the directory's staging folder."""
    with open_workspace(checked.config.compute, directory.scratch, checkpointer) as workspace:
        with checkpointer.discarded_on_error():
            run_data = plan_run_data(checked, workspace, notes)
        maps = plan_maps(checked, run_data, notes)
        provenance = with_file_names(replace(make_provenance(maps, inputs), request=request))
        directory.begin(provenance.files, input_paths(checked.config))
        files = MapFiles(directory.staging, provenance)
        workspace.run_into(maps.step, files, key=run_key(maps.run_data.config, inputs))
    return finish(files, maps.run_data)


def run_config(config: Config, overwrite: bool, config_path: Path | None = None) -> Provenance:
    """Run a config, publish its result, and return the provenance. `config_path` is the file that it came from."""
    assert config.output.directory
    notes = Notes()
    fingerprints = {path: fingerprint(path) for path in input_paths(config)}
    watch = Watch(list(fingerprints.values()))
    require_exporter(config.output.dataset)
    request = run_key(config, list(fingerprints.values()))
    with OutputDirectory(config.output.directory, overwrite) as directory:
        # This may be the same command again, after a kill that came once its result was committed.
        if directory.was_interrupted and not overwrite and (finished := finished_result(config)):
            return finished
        directory.refuse_if_taken()
        checked = check_run(config, None, local_workspace(config.compute, directory.scratch), notes)
        # Checking may have found further inputs, such as a partition table.
        inputs = [fingerprints.get(path) or fingerprint(path) for path in input_paths(checked.config)]
        _warn_of_changes(config_path, inputs, notes)
        key = run_key(checked.config, inputs)
        with Checkpointer(directory.checkpoints, key, config.compute.checkpoint, watch.check) as checkpointer:
            provenance = _write_result(checked, inputs, request, directory, checkpointer, notes)
        watch.check()
        directory.publish()
    return provenance
