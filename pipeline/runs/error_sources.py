"""Naming a run's sources of error, so that a ratio can tell which of them another result shares."""

from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from ..config.schema import LineSettings
from ..config.temperature_maps import temperature_files
from ..engine.workspace import Workspace
from ..io.opening import open_stored
from ..methods.planning.plan import LazyMaps
from ..results.error_identities import array_identity, file_identity, map_identity, temperature_identity
from ..results.fingerprint import Fingerprint
from ..results.provenance import ErrorSource


def error_sources(maps: LazyMaps, inputs: list[Fingerprint], arrays: Mapping[Path | None, Any]) -> list[ErrorSource]:
    """Return a planned run's sources of error. `arrays` has the cubes in memory, by what stands for their files."""
    names = _SourceNames(maps, {Path(file["path"]): file for file in inputs}, arrays)
    sources = []
    for source in maps.job.error_sources:
        if source.kind == "calibration":
            identities = names.of_calibration(source.number)
        else:
            identities = names.of_temperature(source.kind, source.name)
        sources.append(ErrorSource(source.name, source.kind, source.is_statistical, identities))
    return sources


@dataclass(frozen=True)
class _SourceNames:
    """Gives the identities of each kind of source."""

    maps: LazyMaps
    inputs: Mapping[Path | None, Fingerprint]
    arrays: Mapping[Path | None, Any]

    def of_calibration(self, file_number: int) -> list[str]:
        lines = self.maps.run_data.observations
        return self._of_line_file(next(index for index, line in enumerate(lines) if line.file == file_number))

    def of_temperature(self, key: str, source_name: str) -> list[str]:
        """Return those of the config's `tex` or `trot`, whether it is a number, a map, or a line's peak."""
        given = getattr(self.maps.run_data.config.physics, key)
        if isinstance(given, float):
            return [temperature_identity(given)]
        if isinstance(given, Path):
            path = temperature_files(key, given).value
            samples = open_stored(path, LineSettings(file=path), Workspace()).samples
            return [map_identity(samples), *self._of_file(path)]
        peak_line = self.maps.job.peak_line
        if peak_line is None:
            return []
        label = self.maps.run_data.observations[peak_line].line.label
        # The peak's noise and a stated error of that T_ex are two sources.
        return [f"{source_name} from the peak of {label} in {file}" for file in self._of_line_file(peak_line)]

    def _of_line_file(self, line: int) -> list[str]:
        return self._of_file(self.maps.run_data.settings[line].file)

    def _of_file(self, path: Path | None) -> list[str]:
        if path in self.inputs:
            return [file_identity(self.inputs[path])]
        identity = array_identity(self.arrays.get(path))
        return [identity] if identity else []
