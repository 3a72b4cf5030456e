"""What each version of the config assumes where the config is silent."""

from typing import NamedTuple


class Defaults(NamedTuple):
    """The defaults that differ between versions of the config."""

    pixel_windows: bool  # `lines.pixel_windows`, where no `window` is given
    remove_continuum: bool  # `lines.remove_continuum`
    auto_picks_thick: bool  # whether `auto` may pick method `thick`
    components: int  # `fit.components`
    estimate: str  # `fit.estimate`
    neighbours: bool  # `fit.neighbours`
    helium: float  # n(He) / n(H2), where there are collision rates for He
    any_ammonia_pair: bool  # whether `auto` picks method `ammonia` for lines other than (1,1) and (2,2)
    auto_picks_lte: bool  # whether `auto` picks method `lte` for one species whose lines blend or are crowded


DEFAULTS = {
    1: Defaults(
        pixel_windows=False,
        remove_continuum=False,
        auto_picks_thick=False,
        components=1,
        estimate="best-fit",
        neighbours=False,
        helium=0.0,
        any_ammonia_pair=False,
        auto_picks_lte=False,
    ),
    2: Defaults(
        pixel_windows=True,
        remove_continuum=True,
        auto_picks_thick=True,
        components=4,
        estimate="posterior",
        neighbours=True,
        helium=0.2,
        any_ammonia_pair=True,
        auto_picks_lte=True,
    ),
}
CONFIG_VERSION = max(DEFAULTS)
