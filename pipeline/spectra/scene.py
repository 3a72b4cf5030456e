"""All that a method starts from: the lines on one grid and beam, with their windows and noise."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from ...kernels.jit import Array
from ..config.schema import Config, LineSettings
from ..config.values import describe_ranges
from ..cubes.auxiliary import Field, Grid, Mask
from ..cubes.beams import Beam, common_beam
from ..cubes.cube import Cube
from ..cubes.derived import Baselined, Divided
from ..cubes.fitsfile import store_array
from ..cubes.region import cut_region
from ..cubes.regridding import beams_of, cut_around, fits_within, on_same_grid, regrid, smoothing_needed
from ..cubes.samples import Samples, hull
from ..cubes.sources import FileSource
from ..errors import InputError
from ..notes import Notes
from ..species.model import Species, Transition
from ..species.selection import select_line
from ..workspace import Workspace
from .conditions import Assumed
from .line.identify import OpenedLine
from .noise.characterising import characterise, given_level, seen_sign
from .noise.model import NoiseModel
from .observation import Observation
from .signal.masks import with_masks
from .signal.windows import Wants, in_group_frame, settle_windows, swept


@dataclass(frozen=True, eq=False)
class Scene:
    config: Config  # with every choice resolved
    observations: tuple[Observation, ...]  # the run's own species first
    species: tuple[Species, ...]  # of each observation
    transitions: tuple[Transition, ...]
    assumed: Assumed
    grid: Grid

    @property
    def own(self) -> int:
        """How many of the observations are of the run's species."""
        return sum(species is self.species[0] for species in self.species)


def _target_beam(config: Config, lines: Sequence[OpenedLine], notes: Notes) -> Beam | None:
    """The beam to smooth to, or None to leave all as they are."""
    cubes = [line.cube for line in lines]
    if config.sky.beam:
        beam = Beam(*config.sky.beam)
        for cube in cubes:
            if cube.beam is None or not cube.sky.cards or cube.sky.shape == (1, 1):
                raise InputError(
                    f"sky.beam: smoothing needs a map with sky coordinates and a beam, which {cube.name} "
                    "lacks. Set `beam`."
                )
            if not fits_within(cube, beam):
                raise InputError(
                    f"sky.beam: {beam} is smaller than the {common_beam(beams_of(cube))} of {cube.name}. "
                    "Choose a larger one."
                )
        return beam
    beams = {beam for cube in cubes for beam in beams_of(cube)}
    if len({cube.name for cube in cubes}) == 1 or not beams:
        return None
    beam = common_beam(beams)
    for cube in cubes:
        if cube.beam is None:
            notes.assume(f"{cube.name}: it has no beam, and is taken to have that of the other files.")
        elif not cube.beam.matches(beam) and not smoothing_needed(cube, beam):
            notes.warn(
                f"{cube.name}: its beam of {cube.beam} cannot be smoothed to {beam}, so ratios assume a "
                "source larger than both."
            )
    return beam


def _drift(centre: Field | None, workspace: Workspace) -> tuple[float, float]:
    if not isinstance(centre, Samples):
        return 0.0, 0.0
    parts = (centre.tile(tile).planes() for tile in workspace.tiles(centre.shape[1:], 16, 1 << 22))
    ends = [(known.min(), known.max()) for known in (part[np.isfinite(part)] for part in parts) if known.size]
    if not ends:
        raise InputError("window_center: the map is blank wherever the cube has pixels.")
    return float(np.min(ends)), float(np.max(ends))


def _check_baseline(observations: Sequence[Observation], notes: Notes) -> None:
    """Lines of one file share its baseline, but their errors count as independent; that fails if it dominates."""
    if not observations[0].noise.baseline_terms:
        return
    factor = max(observation.baseline_factor for observation in observations)
    problem = (
        f"{observations[0].cube.name}: its baseline is poorly pinned down under the line, which makes errors "
        f"{factor:.0f} times larger. Lower `baseline`, or widen `noise_window`."
    )
    if factor > 10 and len(observations) > 1:
        raise InputError(problem)
    if factor > 3:
        notes.warn(problem)


class _Builder:
    """Turns settled lines into observations."""

    def __init__(self, config: Config, grid: Grid, smoothing: Beam | None, region: Array | None, wants: Wants) -> None:
        self.config, self.grid, self.smoothing, self.wants = config, grid, smoothing, wants
        self.region: tuple[Mask, ...] = ()
        if region is not None:
            shape = (1, *grid.sky.shape)
            stored = FileSource.native(store_array(region[None], grid.workspace), shape)
            self.region = (Mask(Samples.of(stored, shape), np.zeros((1, 1), int)),)

    def beam_for(self, cube: Cube) -> Beam | None:
        return self.smoothing if smoothing_needed(cube, self.smoothing) else None

    def cut(self, line: OpenedLine) -> OpenedLine:
        return line._replace(cube=cut_around(line.cube, self.grid.sky, self.grid.whole_shape, self.beam_for(line.cube)))

    def is_costly(self, cube: Cube) -> bool:
        return self.beam_for(cube) is not None or not on_same_grid(cube, self.grid.sky)

    def _channels(self, line: OpenedLine, drift: tuple[float, float]) -> tuple[list[Array], list[Array], Array]:
        """Each transition's window and fitted channels, and the free channels."""
        settings, group = line.settings, line.settings.group or "all"
        if line.cube.is_map:
            return [np.ones(1, bool)], [np.ones(1, bool)], np.zeros(1, bool)
        cubes = [in_group_frame(line, group, index) for index in range(len(line.transitions))]
        covered = swept(settings.window or (), drift)
        windows = [cube.select(covered) for cube in cubes]
        fitted = [cube.select(settings.fit_window or covered) for cube in cubes]
        for cube, window, used in zip(cubes, windows, fitted, strict=True):
            if not (window & used).any():
                key, ranges = ("fit_window", settings.fit_window or ()) if window.any() else ("window", covered)
                raise InputError(
                    f"{key}: {describe_ranges(ranges)} holds no channel of the line in {cube.name}, whose "
                    f"band is {cube.describe_band()}."
                )
            if settings.window and (
                covered[0][0] < cube.axis[0] - cube.widths[0] or covered[-1][1] > cube.axis[-1] + cube.widths[-1]
            ):
                self.grid.notes.warn(
                    f"{cube.name}: the window reaches past its band, {cube.describe_band()}; "
                    "any line out there is missed."
                )
        return windows, fitted, cubes[0].select(settings.noise_window or ())

    def _aligned(self, cube: Cube, settings: LineSettings) -> tuple[Cube, Field]:
        """The cube on the run's grid and corrected for its primary beam, and that beam's response."""
        grid, beam = self.grid, self.beam_for(cube)
        response = grid.field("primary_beam", settings.primary_beam or 1.0, "", smooth=False)
        divide = isinstance(response, Samples) and not settings.primary_beam_corrected
        if divide and beam:
            # Smoothing first would spread the primary beam's fall into its middle.
            own_grid = replace(grid, sky=cube.sky)
            own = own_grid.field("primary_beam", settings.primary_beam or 1.0, "", smooth=False)
            assert isinstance(own, Samples)
            cube = cube.holding(Divided(cube.samples, own))
        grid.note_alignment(cube, beam)
        cube = regrid(cube, grid.sky, beam, grid.workspace)
        if divide and not beam and isinstance(response, Samples):
            cube = cube.holding(Divided(cube.samples, response))
        return cube, response

    def _levelled(self, cube: Cube, settings: LineSettings, free: Array) -> Cube:
        if settings.baseline is not None and not cube.is_map:
            if free.sum() < 2 * settings.baseline + 4:
                raise InputError(
                    f"baseline: {cube.name} has {free.sum()} line-free channels, too few for order "
                    f"{settings.baseline}. Set `noise_window`."
                )
            cube = cube.holding(Baselined(cube.samples, settings.baseline, free))
        return cube

    def observe(
        self, line: OpenedLine, file: int, centre: Field | None, drift: tuple[float, float]
    ) -> tuple[LineSettings, list[Observation]]:
        grid, settings, physics, cube = self.grid, line.settings, self.config.physics, line.cube
        windows, fitted, free = self._channels(line, drift)
        level = given_level(cube, settings, np.any(windows, axis=0), grid)
        any_window = np.any(windows, axis=0)
        if level is not None and (self.is_costly(cube) or settings.bin > 1):
            kept = (
                "still applies, and overstates that of the smoothed map"
                if cube.is_map
                else "does not apply; it is measured"
            )
            grid.notes.assume(f"{cube.name}: after smoothing, regridding or binning, the given noise {kept}.")
            level = level if cube.is_map else None
        if self.is_costly(cube):
            needed = hull(np.any([free, *windows, *fitted], axis=0))
            cube, free, any_window = cube.cut(needed), free[needed], any_window[needed]
            windows, fitted = ([part[needed] for part in parts] for parts in (windows, fitted))
        cube, response = self._aligned(cube, settings)
        cube = self._levelled(cube, settings, free)
        if cube.is_map:
            model = NoiseModel(free, np.zeros(0), np.ones(1), np.nan if level is None else level, response)
            if level is None:
                grid.notes.assume(
                    f"{cube.name}: no `noise` is given for this map, so errors are NaN and no detection cut applies."
                )
        else:
            model, sample, rms = characterise(cube, settings, any_window, free, level, response, grid)
            settings = settings.model_copy(update={"correlation": tuple(model.correlation.tolist())})
        width = grid.field("line_width", settings.line_width or np.nan, "km/s", smooth=False)
        observations = []
        for transition, window, used in zip(line.transitions, windows, fitted, strict=True):
            has_trot = physics.trot is not None or self.config.method in ("ammonia", "rotation-diagram")
            ratio = physics.ortho_para_ratio if line.own else None
            chosen = select_line(
                line.species, transition, settings.group or "all", has_trot=has_trot, ortho_para_ratio=ratio
            )
            observation = Observation(
                chosen, cube.referred_to(chosen.reference), window, used, model, file, self.region, (), width
            )
            if not cube.is_map:
                observation = replace(observation, seen_sign=seen_sign(sample.planes, rms, observation))
            observations.append(with_masks(observation, settings, centre, self.config.mask, self.wants.sign, grid))
        _check_baseline(observations, grid.notes)
        return settings, observations


def set_scene(config: Config, lines: Sequence[OpenedLine], wants: Wants, workspace: Workspace, notes: Notes) -> Scene:
    first, smoothing = lines[0].cube, _target_beam(config, lines, notes)
    sky, region = cut_region(first.sky, config.sky.region)
    beam = smoothing if smoothing_needed(first, smoothing) else first.beam or smoothing
    grid = Grid(sky, first.sky.shape, beam, workspace, notes)
    builder = _Builder(config, grid, smoothing, region, wants)
    lines = [builder.cut(line) for line in lines]
    assumed = Assumed.of(config.physics, lines[0].settings, lines[0].transitions[0].frequency, grid)
    paths = [line.settings.window_center for line in lines]
    centres = [grid.field("window_center", path, "km/s", smooth=False) if path else None for path in paths]
    drifts = [_drift(centre, workspace) for centre in centres]
    lines = settle_windows(lines, drifts, [builder.is_costly(line.cube) for line in lines], wants, workspace, notes)
    files = [line.settings.file for line in lines]
    built = [builder.observe(line, files.index(files[i]), centres[i], drifts[i]) for i, line in enumerate(lines)]
    observations = tuple(observation for _, found in built for observation in found)
    widths = [
        found[0].line_width
        for line, (_, found) in zip(lines, built, strict=True)
        if line.own and line.settings.line_width
    ]
    assumed.fields["sigma"] = widths[0] if widths else np.nan
    return Scene(
        config.model_copy(update={"lines": tuple(settings for settings, _ in built)}),
        observations,
        tuple(line.species for line in lines for _ in line.transitions),
        tuple(transition for line in lines for transition in line.transitions),
        assumed,
        grid,
    )
