"""What a method is, and how one is found by its name."""

import importlib
from collections.abc import Callable, Sequence
from dataclasses import dataclass

from ...config.fit import Fit
from ...config.schema import Config
from ...engine.tiles import MOST_PIXELS
from ...notes import Notes
from ...results.registry import MapKey
from ...stages.identify.lines import OpenedLine
from ...stages.run_data import RunData
from ...stages.windows.resolving import WindowNeeds
from .base import Maps, TileData

# A FITS header's keyword, value and comment.
Card = tuple[str, str, str]


@dataclass(frozen=True, eq=False)
class TileSolver:
    """A method that has been set up for one run."""

    keys: tuple[MapKey, ...]
    """The maps that are written. They include N with its error, its statistical error and its upper limit."""
    solve: Callable[[TileData], Maps]
    """Returns those maps for one tile, each (pixel,), and sets the tile's flags. It must pickle."""
    sign: float = 1.0
    """1 for lines in emission, -1 for absorption, and 0 for either."""
    pixel_bytes: int = 0
    """The working memory for one pixel, beyond that of the noise and the maps."""
    most_pixels: int = MOST_PIXELS
    """The largest useful tile."""
    modelled: int = 0
    """The number of lines of which it can give a model cube."""
    cards: tuple[Card, ...] = ()
    """What it adds to the FITS headers."""
    folders: tuple[str, ...] = ("",)
    """The folder of each species' maps. That of the run's first species is ""."""
    fixed: tuple[str, ...] = ()
    """The quantities that the method's own settings fix at every pixel."""
    fits_profile: bool = False
    """Whether each velocity component has a `tau_total`, `tex`, `velocity` and `sigma` that describe its profile."""
    peak_line: int | None = None
    """The observation from whose peak the method itself takes T_ex."""


def single_component(config: Config, lines: Sequence[OpenedLine], notes: Notes) -> Fit:
    """Return the [fit] table of a method that fits no velocity components."""
    return config.fit.model_copy(update={"components": config.fit.components or 1})


@dataclass(frozen=True)
class Method:
    """All that the rest of coldens knows about a method. Each file in `methods/` defines one, as `METHOD`."""

    summary: str
    """A sentence for the methods section of a paper."""
    check: Callable[[Config, Sequence[OpenedLine], Notes], None]
    """Raises InputError for what it cannot map, before any heavy work."""
    set_up: Callable[[RunData], TileSolver]
    """Returns the solver for a run's prepared lines."""
    needs: WindowNeeds = WindowNeeds()  # noqa: RUF009 (it is frozen)
    """What it needs of the windows. With `whole_band`, it takes several species and has no windows or moments."""
    adjust: Callable[[RunData], RunData] | None = None
    """Changes the prepared lines before anything else uses them."""
    resolve_fit: Callable[[Config, Sequence[OpenedLine], Notes], Fit] = single_component
    """Returns the config's [fit] table with the method's defaults filled in."""
    assumes_tex: bool = False
    """Whether a given T_ex is used at every pixel. Otherwise it is used only where flag 256 says so."""
    given_temperatures: tuple[str, ...] = ("tex", "trot")
    """The config's temperatures on which N may depend, and whose errors therefore enter that of N."""
    uses_every_line: bool = False
    """Whether N comes from all lines of the run's species, and not from the first alone."""
    measures_trot: bool = False
    """Whether the levels are summed at a measured T_rot, which for NH3 counts whole doublets."""
    trot_is_tex: bool = False
    """Whether it fits one temperature, which is written as both `tex` and `trot`."""
    ignores_opacity: bool = False
    """Whether N is proportional to the intensity, however thick the line is."""
    takes_approximation: bool = False
    """Whether it honours `physics.approximation`."""
    fits_filling_factor: bool = False
    """Whether it honours `physics.filling_factor = "fit"`."""
    libraries: tuple[str, ...] = ()
    """The optional packages that it uses, whose versions go into the provenance."""


def load_method(name: str) -> Method:
    """Return the method of this name, from the file that is named after it."""
    module = importlib.import_module(f"..{name.replace('-', '_')}", __package__)
    return module.METHOD
