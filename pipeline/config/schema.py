"""The config's schema, from which validation, `--set` and the reference page all come."""

from pathlib import Path
from typing import Annotated, Any, Literal, Self

from pydantic import BeforeValidator, Field, model_validator

from .apertures import Stack
from .fit import Fit
from .lte import Lte
from .method_names import MethodName
from .molecule import Molecule
from .values import (
    BeamShape,
    ByteSize,
    Correlation,
    FilePath,
    NoiseLevel,
    Region,
    Response,
    Section,
    VelocityRanges,
    Word,
    interval,
    number,
    number_list,
    number_or_map,
    unit_text,
    word_or_path,
)
from .versions import CONFIG_VERSION, DEFAULTS


class LineSettings(Section):
    """A [[lines]] table: one input file, and how its line is measured."""

    file: FilePath
    """A cube, a spectrum or a moment-0 map; a spectrum may be a text file."""
    transition: str | tuple[str, ...] | None = None
    """`"1-0"`, `"(1,1)"`, `"1_10-1_11"` or a frequency such as `"88.63 GHz"`; a list takes several lines from
    one file. Default: the species' line in the band, or all of them for a rotation diagram."""
    species: str | None = None
    """Where it differs from the run's, as for an isotopologue."""
    group: Annotated[str | None, Word] = None
    """The hyperfine group that the window holds: `"all"`, `"main"`, `"isolated"`, ..., or a run of them such as
    `"blue-1..red-3"`. See `coldens lines`."""
    hyperfine: FilePath = None
    """A table of velocity offsets, or frequencies, and relative strengths, in place of the species' own."""
    window: VelocityRanges = None
    """`[low, high]` in km/s, or a list of ranges; channels whose centres lie inside. Default: found."""
    pixel_windows: bool | None = None
    """Whether each pixel gets its own channels within `window`. Default: true where no `window`, `window_center` or
    mask of channels is given, and false in version 1."""
    flag_window: VelocityRanges = None
    """With `pixel_windows`, a pixel with signal in these ranges, km/s, gets flag 8192. Default: where other signal is
    found near a found window."""
    blends: tuple[str, ...] | None = None
    """Other molecules' lines that are blended with this one. If there are any, pixels with an N get flag 8192. Default:
    those that are found, where no `window` is given."""
    window_center: FilePath = None
    """A velocity map. `window` is then relative to each pixel's velocity."""
    noise_window: VelocityRanges = None
    """The channels that give the noise and the baseline, km/s, less any that hold a line in the pixel; `[]` if there
    are none. Default: found."""
    fit_window: VelocityRanges = None
    """The channels that a profile fit uses, km/s. Default: a given `window`, or a margin about a found one."""
    noise: NoiseLevel = None
    """* The rms in the file's unit; for a moment-0 map, its error. Default: measured for each pixel."""
    correlation: Correlation = None
    """Noise correlation at lags of 1, 2, ... channels, or `false` for none. Default: measured."""
    response: Response = None
    """How the spectrometer smoothed the line, for fits and ratios: `"hanning"`, weights of neighbouring channels such
    as `[1, 2, 1]`, or `false` for not at all. Default: the known filter that best explains the noise."""
    noise_profile: bool = True
    """Whether to measure how the noise varies along the band."""
    primary_beam: FilePath = None
    """A map of the primary-beam response. The noise is then one level divided by it."""
    primary_beam_corrected: bool = True
    """Whether the data are already divided by `primary_beam`; if not, coldens divides them."""
    efficiency: Annotated[float | None, number(above=0, most=1)] = None
    """The data are divided by it."""
    baseline: Annotated[int | None, Field(ge=0, le=9)] = None
    """The order of a polynomial to remove. Default: none."""
    remove_continuum: bool | None = None
    """Without `baseline`: whether to take a straight line out of the pixels that show a continuum. Default: true, and
    false in version 1."""
    bin: Annotated[int, Field(ge=1)] = 1
    """The number of neighbouring channels to average."""
    mask: Annotated[Path | str | None, word_or_path("signal")] = None
    """A FITS map or cube, positive where data count, or `"signal"` to build a mask as `[mask]` says."""
    mask_source: FilePath = None
    """The cube of a brighter line from which to build the signal mask."""
    line_width: Annotated[float | Path | None, number_or_map("km/s", above=0)] = None
    """* The intrinsic FWHM, km/s, for the opacity of a moment-0 map."""
    unit: Annotated[str | None, BeforeValidator(unit_text)] = None
    """Overrides or supplies BUNIT."""
    rest_frequency: Annotated[float | None, number("MHz", above=0)] = None
    """Overrides or supplies the header's, MHz."""
    beam: BeamShape = None
    """Overrides or supplies the header's: FWHM or `[major, minor]` in arcsec, and optionally an angle in degrees."""
    spectral_unit: str | None = None
    """Overrides or supplies the spectral axis's CUNIT."""
    reference_line: Annotated[float | None, number("MHz", above=0)] = None
    """For method `lte`: the frequency, MHz, of the line to which this file's velocities refer. Default: the line that
    the header names, or else a strong one."""
    velocity_convention: Annotated[Literal["radio", "optical", "relativistic"] | None, Word] = None
    """Overrides what the header implies of its velocity axis."""
    frame: str | None = None
    """Overrides or supplies the name of the file's velocity frame. All files are converted to the first one's."""
    columns: tuple[Annotated[int, Field(ge=1)], Annotated[int, Field(ge=1)]] | None = None
    """For a text spectrum: the columns of the axis and of the intensity, counted from 1. Default: found."""
    hdu: int | str | None = None
    """The FITS extension, by number or name. Default: the first image."""


class Physics(Section):
    """The [physics] table: what is assumed about the gas and the radiation field."""

    tex: Annotated[float | str | Path | None, number_or_map("K", words=("peak", "minimum"), above=0, results=True)] = (
        None
    )
    """* Excitation temperature, K; an earlier result's directory or map, which brings its errors and flags; `"peak"`
    for that of another, thick line; `"minimum"` for the lower limit on N."""
    trot: Annotated[float | Path | None, number_or_map("K", above=0, results=True)] = None
    """* Rotational temperature, K, or an earlier result, for Q where T_ex describes only a doublet and the run cannot
    measure it."""
    tex_error: Annotated[float | Path, number_or_map("K", least=0)] = 0.0
    """* The error of an assumed T_ex, K. It replaces that of an earlier result."""
    background: Annotated[float | Path, number_or_map("K", least=0)] = 2.7255
    """* The background's Planck temperature, K. With `source.redshift`, the default is 1 + z times this."""
    continuum: Annotated[float | Path, number_or_map("K", least=0)] = 0.0
    """* Rayleigh-Jeans brightness above the background, K, for absorption."""
    filling_factor: Annotated[float | str | Path | None, number_or_map(words=("fit",), above=0, most=1)] = None
    """* The fraction of the beam that the source fills, or `"fit"` for method `non-lte`. Default: 1, which gives
    a beam average."""
    source_size: Annotated[float | str | Path | None, number_or_map("arcsec", words=("fit",), above=0)] = None
    """* The FWHM of a Gaussian source, arcsec, in place of `filling_factor`; or `"fit"` for method `lte`."""
    calibration_error: Annotated[float, number(least=0, most=1)] = 0.0
    """The fractional error of each file's intensity scale."""
    abundance_ratio: Annotated[float | Path | None, number_or_map(above=1)] = None
    """* Common over rare, for method `isotopologue`."""
    ortho_para_ratio: Annotated[float | None, number(above=0)] = None
    """Turns the column of the line's own spin species into the total."""
    detection: Annotated[float, number(least=0, most=30)] = 3.0
    """A pixel's false-alarm level in Gaussian sigma, allowing for any search; 0 keeps every pixel."""
    approximation: Annotated[Literal["none", "rayleigh-jeans", "no-background"], Word] = "none"
    """For method `thin`: the Rayleigh-Jeans form, or that form without the background."""
    peak: Annotated[Literal["auto", "channel", "fitted"], Word] = "auto"
    """The peak that gives tau or T_ex: the highest channel, which noise biases high, or a parabola through the
    crest. `auto` is the parabola, except for the tau of method `thin`, which is faster without."""
    tkin_relation: Annotated[Literal["swift", "tafalla"], Word] = "swift"
    """How method `ammonia` turns the T_rot of (1,1) and (2,2) into T_kin, without `non_lte.rates`."""
    energy_gap: Annotated[float, number("K", least=35, most=50)] = 41.18
    """E(2,2) - E(1,1) of NH3, K; 41.5 is traditional."""

    @model_validator(mode="after")
    def _check_one_filling_factor(self) -> Self:
        if self.filling_factor is not None and self.source_size is not None:
            raise ValueError("give filling_factor or source_size, not both")
        return self


class SkySettings(Section):
    """The [sky] table: the part of the sky that is mapped, and its resolution."""

    region: Region = None
    """`[x_first, x_last, y_first, y_last]` in the first file's pixels, from 0 and inclusive, or a DS9 or CRTF
    file."""
    beam: BeamShape = None
    """The beam to smooth to, arcsec. Default: the smallest that is common to all files."""


class MaskSettings(Section):
    """The [mask] table: the thresholds of a signal mask."""

    core: Annotated[float, number(above=0)] = 4.0
    """The signal-to-noise ratio that starts a region."""
    edge: Annotated[float, number(above=0)] = 2.0
    """The ratio down to which a region grows."""
    channels: Annotated[int, Field(ge=1, le=100)] = 2
    """The least number of consecutive channels above either level."""
    beams: Annotated[float, number(least=0)] = 1.0
    """A region's least area on the sky, in beams (in pixels if there is no beam)."""
    pad: Annotated[int, Field(ge=0, le=100)] = 2
    """Channels added on both sides, for the line's wings."""


class MonteCarlo(Section):
    """The [monte_carlo] table: uncertainties from random draws."""

    samples: Annotated[int, Field(ge=0, le=10000)] = 0
    """The number of draws behind the percentile maps; 0 for none, and 200 is typical."""
    seed: Annotated[int, Field(ge=0, lt=2**32)] = 0
    """Seeds the draws."""


class NonLte(Section):
    """The [non_lte] table: the collision rates, and the grid of radiative-transfer models."""

    rates: FilePath = None
    """The LAMDA file. Default: `catalogue`. For method `ammonia`, it gives T_kin."""
    geometry: Annotated[Literal["lvg-sphere", "static-sphere", "static-slab", "lvg-slab"], Word] = "lvg-sphere"
    """The escape probability's geometry."""
    tkin: Annotated[float | Path | None, number_or_map("K", above=0)] = None
    """* Fixes the kinetic temperature, K."""
    density: Annotated[float | Path | None, number_or_map("cm-3", above=0)] = None
    """* Fixes the H2 density, cm^-3."""
    tkin_range: Annotated[tuple[float, float] | None, interval("K")] = None
    """The grid's range, K. Default: 10 to 100, within the collision rates' range."""
    density_range: Annotated[tuple[float, float], interval("cm-3")] = (1e2, 1e8)
    """The grid's range, cm^-3."""
    column_range: Annotated[tuple[float, float] | None, interval()] = None
    """The grid's range of N per FWHM, cm^-2 per km/s. Default: from very thin to very thick."""
    steps_per_decade: Annotated[int, Field(ge=2, le=20)] = 5
    """Grid points per factor of ten in density and column; T_kin gets twice as many."""
    h2_ortho_para_ratio: Annotated[float | None, number(least=0)] = None
    """Of the colliding H2. Default: thermal at T_kin."""
    helium_fraction: Annotated[float | None, number(least=0, most=1)] = None
    """n(He) over n(H2). Default: 0.2 where the file has rates for He, and 0 in version 1."""
    electron_fraction: Annotated[float | None, number(least=0, most=1)] = None
    """n(e) over n(H2). Default: 0."""


class SourceSettings(Section):
    """The [source] table: what is known about the source from elsewhere."""

    velocity: Annotated[float | Path | None, number_or_map("km/s")] = None
    """* The source's velocity, km/s, at which its lines are sought. Default: found from all known species' lines."""
    other_velocities: Annotated[tuple[float, ...] | None, number_list("km/s")] = None
    """Velocities, km/s, that explain the lines about as well as a found one does. If there are any, all pixels get
    flag 8192."""
    redshift: Annotated[float | None, number(above=-0.1, most=30)] = None
    """Velocities are then relative to it."""
    distance: Annotated[float | None, number("pc", above=0)] = None
    """Distance, pc, for the number of molecules. Default: the angular-diameter distance of `redshift`."""
    abundance: Annotated[float | None, number(above=0, most=1)] = None
    """N of the species over N(H2), for the mass."""
    h2_column: Annotated[float | Path | None, number_or_map("cm-2", above=0)] = None
    """* N(H2), cm^-2, for the `abundance` map."""
    h2_column_error: Annotated[float | Path, number_or_map("cm-2", least=0)] = 0.0
    """* Its error, cm^-2."""
    tkin: Annotated[float | Path | None, number_or_map("K", above=0, results=True)] = None
    """* Kinetic temperature, K, or an earlier result, for `sigma_nonthermal` and `mach`. Default: the run's own."""


class Output(Section):
    """The [output] table: where the results go, and which optional files are written."""

    directory: FilePath = None
    """Where the results go. Default: `out` beside the config."""
    report: bool = True
    """Whether to write summary.png and report.html."""
    model: bool = False
    """Whether to write the model and residual cubes of a profile fit."""
    mask: bool = False
    """Whether to write each line's mask."""
    channels: bool = False
    """Whether to write cubes of tau and of N in each channel."""
    dataset: Annotated[Literal["netcdf", "zarr"] | None, Word] = None
    """Also save all maps as one Dataset."""


class Compute(Section):
    """The [compute] table: the workers and the memory of a run. None of it affects the maps."""

    scheduler: str = "threads"
    """`"threads"`, `"processes"`, `"slurm"`, `"pbs"`, `"sge"`, `"lsf"`, `"htcondor"`, or a scheduler's address."""
    scheduler_file: FilePath = None
    """The file of a running Dask scheduler."""
    workers: Annotated[int | None, Field(ge=1, le=100000)] = None
    """Threads, processes or queue jobs. Default: the CPUs granted, or 2 jobs."""
    memory: ByteSize = "1 GB"
    """The budget that sizes the chunks: for all workers together, or for each queue job."""
    options: dict[str, Any] = Field(default_factory=dict)
    """Passed to the dask-jobqueue cluster: `queue`, `account`, `walltime`, `cores`, `interface`, ..."""
    timeout: Annotated[float, number("s", above=0)] = 600.0
    """How long to wait for a worker, s."""
    checkpoint: Annotated[float, number("s", least=0)] = 5.0
    """Finished chunks are saved once a run has taken this long, s."""

    @property
    def budget(self) -> int:
        """The memory budget in bytes."""
        from dask.utils import parse_bytes

        return int(parse_bytes(self.memory))


class Config(Section):
    """A whole validated config."""

    version: int = CONFIG_VERSION
    """Sets the defaults. Version 1 has those of coldens 0.1."""
    species: str | Annotated[tuple[str, ...], Field(min_length=1, max_length=64)]
    """A built-in name, or any name together with `catalogue` or `[molecule]`. Method `lte` takes a list: the first is
    the run's own, and each other one gets a subdirectory."""
    catalogue: FilePath = None
    """A JPL/CDMS line list or a LAMDA file for the run's own species, or a folder of them for all."""
    partition: FilePath = None
    """The partition-function table of a JPL/CDMS list. Default: one in the catalogue's folder."""
    method: Annotated[MethodName, Word] = "auto"
    """How to find N; `auto` picks from the species and the inputs."""
    lines: Annotated[tuple[LineSettings, ...], Field(min_length=1, max_length=32)]
    physics: Physics = Field(default_factory=Physics)
    fit: Fit = Field(default_factory=Fit)
    sky: SkySettings = Field(default_factory=SkySettings)
    mask: MaskSettings = Field(default_factory=MaskSettings)
    monte_carlo: MonteCarlo = Field(default_factory=MonteCarlo)
    non_lte: NonLte = Field(default_factory=NonLte)
    lte: Lte = Field(default_factory=Lte)
    source: SourceSettings = Field(default_factory=SourceSettings)
    stack: Stack = Field(default_factory=Stack)
    output: Output = Field(default_factory=Output)
    compute: Compute = Field(default_factory=Compute)
    molecule: Molecule | None = None

    @property
    def all_species(self) -> tuple[str, ...]:
        """The names of all species, with the run's main one first."""
        return (self.species,) if isinstance(self.species, str) else self.species

    @model_validator(mode="before")
    @classmethod
    def _check_version(cls, raw: Any) -> Any:
        if isinstance(raw, dict) and raw.get("version", CONFIG_VERSION) not in tuple(DEFAULTS):
            known = " or ".join(map(str, DEFAULTS))
            raise ValueError(f"version {raw['version']!r} is not {known}; a newer coldens may have written it")
        return raw

    @model_validator(mode="after")
    def _check_one_species_definition(self) -> Self:
        if self.catalogue and self.molecule:
            raise ValueError("give catalogue or [molecule], not both")
        return self
