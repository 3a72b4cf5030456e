"""Which sources of error a run has, and their sizes in a tile."""

from collections.abc import Collection, Iterable

from ....kernels.physics.column import Conditions
from ....kernels.physics.error_budget import TEX_NOISE, TROT_NOISE, InputErrors, Source
from ...engine.samples import Samples
from ...engine.tiles import Tile
from ...io.auxiliary import Field
from ...stages.conditions import AssumedConditions
from ...stages.line_data import LineData
from ...stages.run_data import RunData


def distinct_files(observations: Iterable[LineData]) -> list[int]:
    """Return the numbers of the observations' files, once each. Kernels count files in this order."""
    return list(dict.fromkeys(observation.file for observation in observations))


def _is_nonzero(error: Field) -> bool:
    return isinstance(error, Samples) or error != 0


def error_sources(run_data: RunData, temperatures: Collection[str], *, has_peak_tex: bool) -> tuple[Source, ...]:
    """Return the sources with an error, for a method that uses these of the config's temperatures.

    They are decided once for the whole run, so that no result depends on the tiles.
    """
    physics = run_data.config.physics
    assumed = run_data.assumed
    sources = []
    if physics.calibration_error:
        sources += [Source("calibration", file) for file in distinct_files(run_data.observations)]
    if "tex" in temperatures:
        is_measured = has_peak_tex or _is_nonzero(assumed.tex.error)
        if is_measured:
            sources.append(TEX_NOISE)
        has_tex = has_peak_tex or physics.tex not in (None, "minimum")
        if has_tex and _is_nonzero(assumed.fields["tex_error"]):
            sources.append(Source("tex", number=1 if is_measured else 0))
    if "trot" in temperatures and _is_nonzero(assumed.trot.error):
        sources.append(TROT_NOISE)
    return tuple(sources)


def input_errors(sources: Collection[Source], assumed: AssumedConditions, tile: Tile, at: Conditions) -> InputErrors:
    """Return the sizes of the sources in a tile with these conditions."""
    tex = {}
    trot = {}
    for source in sources:
        if source.kind == "tex":
            tex[source] = at.tex_noise if source.is_statistical else at.tex_error
        elif source.kind == "trot":
            trot[source] = assumed.trot.errors(tile)
    calibration = assumed.fields["calibration"]
    assert not isinstance(calibration, Samples)
    return InputErrors(calibration, tex, trot)
