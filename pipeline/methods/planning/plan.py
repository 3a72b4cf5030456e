"""From a checked run to its last pass, which makes the maps."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

from ....kernels.numerics.statistics import search_sigmas, student_threshold
from ...engine.lazy import lazy_array
from ...engine.passes import Pass
from ...engine.workspace import Workspace
from ...notes import Notes
from ...results.registry import MapKey
from ...stages.identify.groups import needs_group
from ...stages.identify.lines import OpenedLine
from ...stages.measured_noise import MeasuredNoise
from ...stages.outliers import SPIKE_MARGIN
from ...stages.run_data import RunData, prepare_run_data
from ...stages.windows.resolving import WindowNeeds
from ..common.input_errors import error_sources
from ..common.method import load_method
from ..common.peak_tex import thick_line
from .checking import CheckedRun
from .derived_maps import derived_maps
from .mapping import Job
from .outputs import cube_keys, map_keys
from .thickness import needs_thick

# The user is told if a poorly known noise raises the detection threshold by more than this factor.
_NOTABLE_THRESHOLD_RATIO = 1.2


@dataclass(frozen=True, eq=False)
class LazyMaps:
    """A run whose maps are ready to be computed."""

    run_data: RunData
    job: Job

    @property
    def step(self) -> Pass:
        """The run's last pass, whose planes are its maps, followed by the channels of its cubes."""
        pixel_bytes, most_pixels = self.job.memory_per_pixel()
        return Pass(
            label="Mapping",
            function=self.job,
            shape=self.run_data.grid.sky.shape,
            pixel_bytes=pixel_bytes,
            inputs=self.run_data.cubes,
            margin=SPIKE_MARGIN,
            planes=self.depth,
            most_pixels=most_pixels,
        )

    def arrays(self) -> dict[str, Any]:
        """Return each map and cube as a Dask array, by name. All arrays share one task for each tile."""
        stack = lazy_array(self.step, self.run_data.grid.workspace)
        return {name: stack[place] for name, place in self.planes.items()}

    def _channels(self, key: MapKey) -> int:
        return self.job.observations[key.line].window.size

    @property
    def planes(self) -> dict[str, int | slice]:
        """Where each map and cube lies in a task's stack, by name."""
        places: dict[str, int | slice] = {key.name: index for index, key in enumerate(self.job.map_keys)}
        start = len(places)
        for key in self.job.cube_keys:
            stop = start + self._channels(key)
            places[key.name] = slice(start, stop)
            start = stop
        return places

    @property
    def depth(self) -> int:
        """The number of planes in a task's stack."""
        return len(self.job.map_keys) + sum(self._channels(key) for key in self.job.cube_keys)


def make_job(run_data: RunData, lines: Sequence[OpenedLine]) -> Job:
    """Set up the config's method, and return the task that maps a tile with it."""
    config = run_data.config
    physics = config.physics
    method = load_method(config.method)
    solver = method.set_up(run_data)
    given_peak_line = thick_line(lines, method.uses_every_line) if physics.tex == "peak" else None
    has_peak_tex = given_peak_line is not None or solver.peak_line is not None
    sources = error_sources(run_data, method.given_temperatures, has_peak_tex=has_peak_tex)
    derived = derived_maps(run_data, solver)
    derived_keys = [key for each in derived for key in each.KEYS]
    used_lines = run_data.main_lines if method.uses_every_line else 1
    return Job(
        method=method,
        solver=solver,
        observations=run_data.observations,
        used_lines=used_lines,
        assumed=run_data.assumed,
        error_sources=sources,
        detection=physics.detection,
        given_peak_line=given_peak_line,
        fit_peak=physics.peak != "channel",
        monte_carlo=config.monte_carlo,
        map_keys=map_keys(run_data, method, solver, sources, derived_keys),
        cube_keys=cube_keys(run_data, solver),
        is_thin=method.ignores_opacity or physics.tex == "minimum",
        derived=derived,
        is_ambiguous=bool(config.source.other_velocities),
        is_blended=any(settings.blends for settings in run_data.settings[:used_lines]),
    )


def _window_needs(run: CheckedRun, needs: WindowNeeds) -> WindowNeeds:
    """Return a method's needs, adapted to this run."""
    needs = replace(
        needs,
        false_alarm=search_sigmas(run.config.physics.detection),
        separates_components=(run.config.fit.components or 1) > 1,
    )
    if needs.fitted_if_split and any(needs_group(transition) for line in run.lines for transition in line.transitions):
        needs = replace(needs, fitted=True)
    if run.config.physics.ortho_para_ratio:
        # A line that joins may be of the other spin species, which a given ratio does not allow.
        needs = replace(needs, every_line=False)
    return needs


def prepare_lines(
    run: CheckedRun, workspace: Workspace, notes: Notes, measured: Sequence[MeasuredNoise] = ()
) -> RunData:
    """Align the files and find their windows and noise, as the run's method needs them."""
    method = load_method(run.config.method)
    needs = _window_needs(run, method.needs)
    return prepare_run_data(
        run.config,
        run.lines,
        needs,
        workspace,
        notes,
        measured,
        mixture=run.mixture,
        measures_trot=method.measures_trot,
    )


def plan_run_data(
    run: CheckedRun, workspace: Workspace, notes: Notes, measured: Sequence[MeasuredNoise] = ()
) -> RunData:
    """Return all that the method starts from: the prepared lines, with any change that it makes to them."""
    adjust = load_method(run.config.method).adjust
    run_data = prepare_lines(run, workspace, notes, measured)
    return adjust(run_data) if adjust else run_data


def _note_detection_threshold(run_data: RunData, notes: Notes) -> None:
    detection = run_data.config.physics.detection
    threshold = student_threshold(detection, run_data.observations[0].noise.freedom)
    if threshold > _NOTABLE_THRESHOLD_RATIO * detection:
        notes.assume(
            f"the noise rests on few channels, so a false-alarm level of {detection:g} sigma takes a signal of "
            f"{threshold:.1f} times it."
        )


def plan_maps(run: CheckedRun, run_data: RunData, notes: Notes) -> LazyMaps:
    """Set up the method on the prepared lines. A fit makes its passes over the neighbours here."""
    maps = LazyMaps(run_data, make_job(run_data, run.lines))
    if reason := run.reason:
        if needs_thick(run_data, maps.job, maps.step):
            run_data = replace(run_data, config=run_data.config.model_copy(update={"method": "thick"}))
            maps = LazyMaps(run_data, make_job(run_data, run.lines))
            reason += ", and in places the thin column is over 10% low"
        notes.choose(f"The method is {run_data.config.method}, since {reason}.")
    _note_detection_threshold(run_data, notes)
    return maps
