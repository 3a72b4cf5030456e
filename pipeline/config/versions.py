"""What each version of the config assumes where the config is silent."""

from typing import NamedTuple


class Defaults(NamedTuple):
    pixel_windows: bool  # where no `window` is given
    remove_continuum: bool
    auto_picks_thick: bool
    components: int
    estimate: str
    neighbours: bool
    helium: float  # for each H2, where there are rates
    any_ammonia_pair: bool  # `auto` picks method ammonia for it
    auto_picks_lte: bool  # for one species, where its lines blend or are crowded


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
