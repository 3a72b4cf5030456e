"""The spectral axis: every convention and quirk ends here as a frequency or a radio velocity."""

import re
import warnings
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ...kernels.jit import Array
from ...kernels.physics.constants import LIGHT_SPEED_KMS
from ...kernels.physics.radiative import radio_frequency, radio_velocity
from ..config.schema import LineSettings
from .header import Header

# CTYPE's first four letters, and what the axis measures.
KINDS = {
    "FREQ": "frequency",
    "VRAD": "radio",
    "RADI": "radio",
    "VOPT": "optical",
    "OPTI": "optical",
    "FELO": "optical",
    "ZOPT": "redshift",
    "VELO": "relativistic",
    "RELA": "relativistic",
    "VLSR": "radio",
    "WAVE": "wavelength",
}
# Each unit's family, and its size in Hz, km/s or m.
_UNITS = {
    **{prefix + "hz": ("frequency", 1e3**power) for power, prefix in enumerate(("", "k", "m", "g", "t"))},
    **{
        length + per: ("velocity", size)
        for length, size in (("m", 1e-3), ("km", 1.0), ("cm", 1e-5))
        for per in ("/s", "s-1", "/sec")
    },
    **{
        name: ("wavelength", size)
        for name, size in (("m", 1.0), ("cm", 1e-2), ("mm", 1e-3), ("um", 1e-6), ("nm", 1e-9))
    },
}
# nu/nu_0 at a velocity in units of c.
_FREQUENCY_RATIO: dict[str, Callable[[Array], Array]] = {
    "radio": lambda beta: 1 - beta,
    "optical": lambda beta: 1 / (1 + beta),
    "relativistic": lambda beta: np.sqrt((1 - beta) / (1 + beta)),
}
_FRAME_SUFFIXES = {
    "LSR": "LSRK",
    "HEL": "BARYCENT",
    "BAR": "BARYCENT",
    "OBS": "TOPOCENT",
    "TOP": "TOPOCENT",
    "LSD": "LSRD",
    "GEO": "GEOCENTR",
    "GAL": "GALACTOC",
    "LGR": "LOCALGRP",
    "CMB": "CMBDIPOL",
    "RES": "SOURCE",
}
_VELREF_FRAMES = {1: "LSRK", 2: "BARYCENT", 3: "TOPOCENT", 4: "LSRD", 5: "GEOCENTR", 6: "SOURCE", 7: "GALACTOC"}
# km/s: the Earth and the Sun together, against any local frame.
_FASTEST_OBSERVER = 60.0
# AIPS, CLASS and CASA write these, and always write velocities in m/s.
_STANDARD_WRITERS = ("VELREF", "ALTRVAL", "DELTAV", "VELO-LSR")


class SpectralAxis(NamedTuple):
    """Either may be None, but not both: frequencies need a rest frequency to become velocities, and vice versa."""

    frequency: Array | None
    velocity: Array | None


class SpectralUnit(NamedTuple):
    family: str
    size: float


def unit_of(text: str) -> SpectralUnit | None:
    unit = _UNITS.get(re.sub(r"[\s.*^()]", "", text.lower()))
    return SpectralUnit(*unit) if unit else None


def rest_frequency(header: Header) -> float | None:
    for key in ("RESTFRQ", "RESTFREQ"):
        if (value := header.number(key, 0)) > 0:
            return value
    return LIGHT_SPEED_KMS * 1e3 / wavelength if (wavelength := header.number("RESTWAV", 0)) > 0 else None


def frame_name(text: str) -> str:
    name = text.strip().upper()
    return name if name in ("LSRK", "LSRD") else "" if name.startswith("UNDEF") else _FRAME_SUFFIXES.get(name[:3], name)


def _stated_frame(header: Header, axis: int | None) -> str | None:
    return frame_name(header.text("SPECSYS")) or _FRAME_SUFFIXES.get(header.text(f"CTYPE{axis}").upper()[5:8])


def _coded_frame(header: Header) -> str | None:
    return _VELREF_FRAMES.get(int(header.number("VELREF", 0)) % 256)


def has_alternate_velocity(header: Header, axis: int | None) -> bool:
    """Whether ALTRVAL says more than the axis does."""
    complete = all(header.text(key) for key in ("ALTRVAL", "ALTRPIX")) and rest_frequency(header)
    as_seen = header.text(f"CTYPE{axis}").upper()[:4] == "FREQ" and _stated_frame(header, axis) in (None, "TOPOCENT")
    return bool(
        complete
        and as_seen
        and _coded_frame(header) not in (None, "TOPOCENT")
        and not is_class_offset(header, axis or 0)
    )


def frame_of(header: Header, axis: int | None) -> str | None:
    stated = None if has_alternate_velocity(header, axis) else _stated_frame(header, axis)
    return stated or _coded_frame(header) or ("LSRK" if "VELO-LSR" in header else None)


def is_class_offset(header: Header, axis: int) -> bool:
    """Whether the axis is a frequency offset from the rest frequency, as CLASS exports it, whatever CTYPE says."""
    rest, step = rest_frequency(header), header.step(axis)
    if not rest or not abs(header.number(f"CRVAL{axis}", 0)) < 0.05 * rest:
        return False
    channel = step / rest * LIGHT_SPEED_KMS
    if abs(header.number("DELTAV", 0) / 1e3 + channel) < 0.01 * abs(channel):
        return True
    in_hertz = header.text(f"CUNIT{axis}").lower() in ("", "hz") and abs(step) > 10
    return header.text(f"CTYPE{axis}").upper()[:4] == "FREQ" and in_hertz and ("VELO-LSR" in header or "VLSR" in header)


def _class_velocity(header: Header, axis: int, offset: Array, assume: Callable[[str], None]) -> Array:
    source = header.number("VELO-LSR" if "VELO-LSR" in header else "VLSR", 0) / 1e3
    assume(f"axis {axis} is read as a CLASS frequency offset, with {source:g} km/s at the rest frequency")
    rest = rest_frequency(header) or np.nan
    slope = header.number("DELTAV", 0) / 1e3 / header.step(axis) or -LIGHT_SPEED_KMS / rest
    return source + slope * offset


def _kind(header: Header, axis: int, family: str | None, settings: LineSettings, assume: Callable[[str], None]) -> str:
    ctype = header.text(f"CTYPE{axis}").upper()
    kind = KINDS.get(ctype[:4])
    if kind is None:
        kind = "radio" if family == "velocity" else family or "radio"
        assume(f"axis {axis} has no spectral CTYPE; by its unit it is read as {kind}{' velocity' * (kind == 'radio')}")
    if settings.velocity_convention and kind in _FREQUENCY_RATIO:
        return settings.velocity_convention
    if ctype[:4] == "VELO" and not re.fullmatch(r"VELO-[FW]2V", ctype):
        velref = int(header.number("VELREF", 0))
        if velref:
            return "radio" if velref > 256 else "optical"
        if stated := KINDS.get((header.text("VELDEF") or header.text("VDEF")).upper()[:4]):
            return stated
        kind = "relativistic" if ctype == "VELO" else "radio"
        assume(f"CTYPE '{ctype}' is read as {kind} velocity; `velocity_convention` overrides this")
    return kind


def _assumed_unit(header: Header, axis: int, family: str) -> str:
    step, value = abs(header.step(axis)), abs(header.number(f"CRVAL{axis}", 0))
    if family == "velocity":
        if step >= 25 or any(key in header for key in _STANDARD_WRITERS) * step >= 1:
            return "m/s"
        if step >= 1:
            raise ValueError(f"it has no CUNIT{axis}, and a step of {step:g} could be m/s or km/s. Set `spectral_unit`")
        return "km/s"
    if family == "frequency" and value < 1e7:
        raise ValueError(f"it has no CUNIT{axis}, and {value:g} is too low for Hz. Set `spectral_unit`")
    return "Hz" if family == "frequency" else "m"


def _non_linear(ctype: str, si_value: float, si_step: float, pixels: Array, rest: float | None) -> Array:
    from astropy.wcs import WCS

    wcs = WCS(naxis=1)
    wcs.wcs.ctype, wcs.wcs.crval, wcs.wcs.cdelt, wcs.wcs.crpix = [ctype], [si_value], [si_step], [0]
    # Between two kinds of velocity the rest frequency cancels, so any will do.
    wcs.wcs.restfrq = rest or 1e11
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        return wcs.wcs_pix2world(pixels[:, None], 1)[:, 0]


def _alternate_factor(header: Header, axis: int, frequency: Array, assume: Callable[[str], None]) -> float:
    """AIPS keeps the frequencies that the telescope saw, and gives one channel's velocity in VELREF's frame apart."""
    if not has_alternate_velocity(header, axis):
        return 1.0
    ratio = _FREQUENCY_RATIO["radio" if header.number("VELREF") > 256 else "optical"]
    there = frequency[0] + (header.number("ALTRPIX") - 1) * (frequency[-1] - frequency[0]) / (frequency.size - 1)
    factor = float(
        (rest_frequency(header) or 0) * ratio(np.array(header.number("ALTRVAL") / 1e3 / LIGHT_SPEED_KMS)) / there
    )
    if not abs(shift := (1 - factor) * LIGHT_SPEED_KMS) < _FASTEST_OBSERVER:
        raise ValueError(
            f"its ALTRVAL is {shift:.0f} km/s from what its frequencies give, which no motion of the Earth explains. "
            "Set `frame` to that of the frequencies"
        )
    if abs(shift) > 1e-3:
        assume(f"its frequencies are shifted by {shift:.3f} km/s to agree with ALTRVAL; `frame` turns this off")
    return factor


def read_spectral_axis(
    header: Header,
    axis: int,
    length: int,
    rest: float | None,
    settings: LineSettings,
    assume: Callable[[str], None],
    listed: Array | None = None,
) -> SpectralAxis:
    """The channels in the file's order, from the cards or as `listed`. Raises ValueError with the cause and remedy."""
    step, reference = header.step(axis), header.number(f"CRVAL{axis}", 0)
    if listed is None and not abs(step) > 0:
        raise ValueError(f"its spectral axis has no step. Give the header a CDELT{axis}")
    pixels = np.arange(1, length + 1) - header.number(f"CRPIX{axis}", 0)
    if listed is None and is_class_offset(header, axis):
        return _from_velocity(_class_velocity(header, axis, reference + step * pixels, assume), rest)

    unit = settings.spectral_unit or header.text(f"CUNIT{axis}")
    if unit and not unit_of(unit):
        raise ValueError(f"its spectral unit '{unit}' is not understood. Set `spectral_unit`")
    kind = _kind(header, axis, (unit_of(unit) or (None,))[0], settings, assume)
    family = "velocity" if kind in _FREQUENCY_RATIO else kind
    if not unit and kind != "redshift":
        unit = _assumed_unit(header, axis, family)
        assume(f"there is no CUNIT{axis}; {unit} is assumed, and `spectral_unit` overrides this")
    found, size = unit_of(unit) or (family, 1.0)
    if found != family:
        raise ValueError(f"its spectral axis is a {family}, but its unit is '{unit}'. Set `spectral_unit`")

    ctype = header.text(f"CTYPE{axis}").upper()
    ctype = "VOPT-F2W" if ctype[:4] == "FELO" else ctype
    if ctype.endswith("-TAB"):
        raise ValueError("its channels are listed in a table (-TAB). Resample it to an even axis")
    if listed is not None:
        values = listed * size
    elif re.fullmatch(r"\w{4}-([FWV]2[FWV]|LOG)", ctype):
        si = size * (1e3 if family == "velocity" else 1)
        values = _non_linear(ctype, reference * si, step * si, pixels, rest) * size / si
    else:
        values = (reference + step * pixels) * size

    if kind in ("frequency", "wavelength"):
        frequency = values if kind == "frequency" else LIGHT_SPEED_KMS * 1e3 / values
        if not (frequency > 0).all():
            raise ValueError("its frequencies are not all positive. Check CRVAL and CDELT of the spectral axis")
        frequency = frequency * (1.0 if settings.frame else _alternate_factor(header, axis, frequency, assume))
        return SpectralAxis(frequency, radio_velocity(frequency, rest) if rest else None)
    beta = values if kind == "redshift" else values / LIGHT_SPEED_KMS
    if kind != "redshift" and not (np.abs(beta) < 1).all():
        raise ValueError(f"in {unit}, its velocities exceed that of light. Set `spectral_unit`")
    ratio = _FREQUENCY_RATIO["optical" if kind == "redshift" else kind](beta)
    return _from_velocity(values if kind == "radio" else radio_velocity(ratio, 1.0), rest)


def _from_velocity(velocity: Array, rest: float | None) -> SpectralAxis:
    return SpectralAxis(radio_frequency(velocity, rest) if rest else None, velocity)
