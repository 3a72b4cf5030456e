"""Reading the spectral axis, in any convention, as frequencies and radio velocities."""

import contextlib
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

Assume = Callable[[str], None]
"""Records an assumption that a file needed."""


class SpectralUnit(NamedTuple):
    """A unit of a spectral axis."""

    family: str  # "frequency", "velocity" or "wavelength"
    size: float  # in Hz, km/s or m


class SpectralAxis(NamedTuple):
    """The channels in Hz and in km/s (radio). Without a rest frequency, only one of the two is known."""

    frequency: Array | None
    velocity: Array | None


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
_HERTZ = {"hz": 1.0, "khz": 1e3, "mhz": 1e6, "ghz": 1e9, "thz": 1e12}
_KILOMETRES = {"m": 1e-3, "km": 1.0, "cm": 1e-5}
_METRES = {"m": 1.0, "cm": 1e-2, "mm": 1e-3, "um": 1e-6, "nm": 1e-9}
_UNITS = {
    **{name: SpectralUnit("frequency", size) for name, size in _HERTZ.items()},
    **{
        name + per_second: SpectralUnit("velocity", size)
        for name, size in _KILOMETRES.items()
        for per_second in ("/s", "s-1", "/sec")
    },
    **{name: SpectralUnit("wavelength", size) for name, size in _METRES.items()},
}
# For each velocity convention, nu/nu_0 at a velocity in units of c.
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
# AIPS's VELREF is the code of a frame, plus this for the radio convention.
_VELREF_RADIO = 256
_VELREF_FRAMES = {1: "LSRK", 2: "BARYCENT", 3: "TOPOCENT", 4: "LSRD", 5: "GEOCENTR", 6: "SOURCE", 7: "GALACTOC"}
# km/s: the Earth and the Sun together, against any local frame.
_FASTEST_OBSERVER = 60.0
# km/s. A smaller shift of the axis is not worth a note.
_NEGLIGIBLE_SHIFT = 1e-3
# The km/s in one unit of each card. CLASS writes VLSR in m/s, and others in km/s.
_SOURCE_VELOCITY_CARDS = {"VELO-LSR": (1e-3,), "VLSR": (1e-3, 1.0), "VSOURCE": (1e-3,), "ZSOURCE": (LIGHT_SPEED_KMS,)}
# AIPS, CLASS and CASA write these, and always write velocities in m/s.
_KEYS_OF_STANDARD_WRITERS = ("VELREF", "ALTRVAL", "DELTAV", "VELO-LSR")
# A velocity step without a unit is in km/s below the first of these, and in m/s from the second on.
_LEAST_STEP_IN_METRES = 1
_CERTAIN_STEP_IN_METRES = 25
# Hz. No radio line lies below this, so such a frequency without a unit is in another one.
_LOWEST_FREQUENCY = 1e7
# A CLASS frequency offset is under this fraction of the rest frequency, and its step agrees with DELTAV within this.
_LARGEST_CLASS_OFFSET = 0.05
_DELTAV_TOLERANCE = 0.01
# Hz. A smaller step is in another unit.
_NARROWEST_CHANNEL = 10


def unit_of(text: str) -> SpectralUnit | None:
    """Return the spectral unit that a text names, if any."""
    return _UNITS.get(re.sub(r"[\s.*^()]", "", text.lower()))


def rest_frequency(header: Header) -> float | None:
    """Return the header's rest frequency in Hz, if it has one."""
    for key in ("RESTFRQ", "RESTFREQ"):
        frequency = header.number(key, 0)
        if frequency > 0:
            return frequency
    wavelength = header.number("RESTWAV", 0)
    return LIGHT_SPEED_KMS * 1e3 / wavelength if wavelength > 0 else None


def frame_name(text: str) -> str:
    """Return the FITS standard's name for a velocity frame, or "" if it is undefined."""
    name = text.strip().upper()
    if name in ("LSRK", "LSRD"):
        return name
    if name.startswith("UNDEF"):
        return ""
    return _FRAME_SUFFIXES.get(name[:3], name)


def _stated_frame(header: Header, axis: int | None) -> str | None:
    return frame_name(header.text("SPECSYS")) or _FRAME_SUFFIXES.get(header.axis_type(axis)[5:8])


def _velref_frame(header: Header) -> str | None:
    return _VELREF_FRAMES.get(int(header.number("VELREF", 0)) % _VELREF_RADIO)


def _velref_convention(velref: float) -> str:
    return "radio" if velref > _VELREF_RADIO else "optical"


def _has_alternate_velocity(header: Header, axis: int | None) -> bool:
    """Return whether the axis has frequencies as the telescope saw them, and ALTRVAL a velocity in another frame."""
    if not (header.text("ALTRVAL") and header.text("ALTRPIX") and rest_frequency(header)):
        return False
    if header.axis_type(axis)[:4] != "FREQ" or _stated_frame(header, axis) not in (None, "TOPOCENT"):
        return False
    return _velref_frame(header) not in (None, "TOPOCENT") and not is_class_offset(header, axis or 0)


def frame_of(header: Header, axis: int | None) -> str | None:
    """Return the velocity frame of the axis that `read_spectral_axis` gives, if the header has one."""
    stated = None if _has_alternate_velocity(header, axis) else _stated_frame(header, axis)
    if frame := stated or _velref_frame(header):
        return frame
    return "LSRK" if "VELO-LSR" in header else None


def is_class_offset(header: Header, axis: int) -> bool:
    """Return whether the axis is an offset from the rest frequency, as CLASS exports it, whatever CTYPE says."""
    rest = rest_frequency(header)
    step = header.step(axis)
    if not rest or not abs(header.number(f"CRVAL{axis}", 0)) < _LARGEST_CLASS_OFFSET * rest:
        return False
    velocity_step = -step / rest * LIGHT_SPEED_KMS
    if abs(header.number("DELTAV", 0) / 1e3 - velocity_step) < _DELTAV_TOLERANCE * abs(velocity_step):
        return True
    in_hertz = header.text(f"CUNIT{axis}").lower() in ("", "hz") and abs(step) > _NARROWEST_CHANNEL
    has_source_velocity = "VELO-LSR" in header or "VLSR" in header
    return header.axis_type(axis)[:4] == "FREQ" and in_hertz and has_source_velocity


def _class_velocity(header: Header, axis: int, offset: Array, assume: Assume) -> Array:
    """Return the velocities, km/s, at these offsets in Hz from the rest frequency."""
    source_velocity = header.number("VELO-LSR" if "VELO-LSR" in header else "VLSR", 0) / 1e3
    assume(f"axis {axis} is read as a CLASS frequency offset, with {source_velocity:g} km/s at the rest frequency")
    velocity_per_hertz = header.number("DELTAV", 0) / 1e3 / header.step(axis)
    if not velocity_per_hertz:
        velocity_per_hertz = -LIGHT_SPEED_KMS / (rest_frequency(header) or np.nan)
    return source_velocity + velocity_per_hertz * offset


def stated_velocities(header: Header) -> tuple[float, ...]:
    """Return each reading, in km/s, of the cards that may give the source's velocity. Writers put 0 for none."""
    readings = []
    for key, factors in _SOURCE_VELOCITY_CARDS.items():
        # They are only hints, so a garbled one is no reason to refuse the file.
        with contextlib.suppress(ValueError):
            readings += [header.number(key, 0) * factor for factor in factors]
    return tuple(dict.fromkeys(reading for reading in readings if 0 < abs(reading) < LIGHT_SPEED_KMS / 2))


def _velo_convention(header: Header, ctype: str, assume: Assume) -> str:
    """Return the convention of a VELO axis, which old headers use for all three."""
    if velref := int(header.number("VELREF", 0)):
        return _velref_convention(velref)
    definition = header.text("VELDEF") or header.text("VDEF")
    if stated := KINDS.get(definition.upper()[:4]):
        return stated
    convention = "relativistic" if ctype == "VELO" else "radio"
    assume(f"CTYPE '{ctype}' is read as {convention} velocity; `velocity_convention` overrides this")
    return convention


def _axis_kind(header: Header, axis: int, unit: SpectralUnit | None, settings: LineSettings, assume: Assume) -> str:
    """Return what the axis measures, as one of the values of `KINDS`."""
    ctype = header.axis_type(axis)
    kind = KINDS.get(ctype[:4])
    if kind is None:
        kind = "radio" if unit is None or unit.family == "velocity" else unit.family
        description = "radio velocity" if kind == "radio" else kind
        assume(f"axis {axis} has no spectral CTYPE; by its unit it is read as {description}")
    if settings.velocity_convention and kind in _FREQUENCY_RATIO:
        return settings.velocity_convention
    if ctype[:4] == "VELO" and not re.fullmatch(r"VELO-[FW]2V", ctype):
        return _velo_convention(header, ctype, assume)
    return kind


def _assumed_unit(header: Header, axis: int, family: str) -> str:
    """Return the unit of an axis that has no CUNIT, or raise ValueError if that is ambiguous."""
    step = abs(header.step(axis))
    value = abs(header.number(f"CRVAL{axis}", 0))
    if family == "wavelength":
        return "m"
    if family == "frequency":
        if value < _LOWEST_FREQUENCY:
            raise ValueError(f"it has no CUNIT{axis}, and {value:g} is too low for Hz. Set `spectral_unit`")
        return "Hz"
    if not step >= _LEAST_STEP_IN_METRES:
        return "km/s"
    if step >= _CERTAIN_STEP_IN_METRES or any(key in header for key in _KEYS_OF_STANDARD_WRITERS):
        return "m/s"
    raise ValueError(f"it has no CUNIT{axis}, and a step of {step:g} could be m/s or km/s. Set `spectral_unit`")


def _kind_and_unit(header: Header, axis: int, settings: LineSettings, assume: Assume) -> tuple[str, SpectralUnit, str]:
    """Return what the axis measures, its unit, and that unit's name."""
    unit_name = settings.spectral_unit or header.text(f"CUNIT{axis}")
    if unit_name and not unit_of(unit_name):
        raise ValueError(f"its spectral unit '{unit_name}' is not understood. Set `spectral_unit`")
    kind = _axis_kind(header, axis, unit_of(unit_name), settings, assume)
    family = "velocity" if kind in _FREQUENCY_RATIO else kind
    if not unit_name and kind != "redshift":
        unit_name = _assumed_unit(header, axis, family)
        assume(f"there is no CUNIT{axis}; {unit_name} is assumed, and `spectral_unit` overrides this")
    unit = unit_of(unit_name) or SpectralUnit(family, 1.0)
    if unit.family != family:
        raise ValueError(f"its spectral axis is a {family}, but its unit is '{unit_name}'. Set `spectral_unit`")
    return kind, unit, unit_name


def _non_linear_values(ctype: str, si_value: float, si_step: float, offsets: Array, rest: float | None) -> Array:
    """Return the values, in SI units, of an axis that is linear in another quantity or logarithmic."""
    from astropy.wcs import WCS

    wcs = WCS(naxis=1)
    wcs.wcs.ctype = [ctype]
    wcs.wcs.crval = [si_value]
    wcs.wcs.cdelt = [si_step]
    wcs.wcs.crpix = [0]
    # Between two kinds of velocity the rest frequency cancels, so any will do.
    wcs.wcs.restfrq = rest or 1e11
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        return wcs.wcs_pix2world(offsets[:, None], 1)[:, 0]


def _values_from_cards(header: Header, axis: int, offsets: Array, unit: SpectralUnit, rest: float | None) -> Array:
    """Return the axis's values, in Hz, km/s or m, at these offsets from the reference pixel."""
    reference = header.number(f"CRVAL{axis}", 0)
    step = header.step(axis)
    ctype = header.axis_type(axis)
    if ctype[:4] == "FELO":
        ctype = "VOPT-F2W"
    if not re.fullmatch(r"\w{4}-([FWV]2[FWV]|LOG)", ctype):
        return (reference + step * offsets) * unit.size
    si_size = unit.size * 1e3 if unit.family == "velocity" else unit.size
    return _non_linear_values(ctype, reference * si_size, step * si_size, offsets, rest) * unit.size / si_size


def _alternate_factor(header: Header, axis: int, frequency: Array, assume: Assume) -> float:
    """Return the factor that brings the frequencies to the frame of ALTRVAL.

    AIPS keeps the frequencies that the telescope saw, and gives one channel's velocity in VELREF's frame apart.
    """
    if not _has_alternate_velocity(header, axis):
        return 1.0
    frequency_ratio = _FREQUENCY_RATIO[_velref_convention(header.number("VELREF"))]
    observed = frequency[0] + (header.number("ALTRPIX") - 1) * (frequency[-1] - frequency[0]) / (frequency.size - 1)
    beta = np.array(header.number("ALTRVAL") / 1e3 / LIGHT_SPEED_KMS)
    in_frame = (rest_frequency(header) or 0) * frequency_ratio(beta)
    factor = float(in_frame / observed)
    shift = (1 - factor) * LIGHT_SPEED_KMS
    if not abs(shift) < _FASTEST_OBSERVER:
        raise ValueError(
            f"its ALTRVAL is {shift:.0f} km/s from what its frequencies give, which no motion of the Earth explains. "
            "Set `frame` to that of the frequencies"
        )
    if abs(shift) > _NEGLIGIBLE_SHIFT:
        assume(f"its frequencies are shifted by {shift:.3f} km/s to agree with ALTRVAL; `frame` turns this off")
    return factor


def _as_radio_velocity(values: Array, kind: str, unit_name: str) -> Array:
    """Return radio velocities, km/s, from redshifts or from velocities in km/s of any convention."""
    if kind == "redshift":
        return radio_velocity(_FREQUENCY_RATIO["optical"](values), 1.0)
    beta = values / LIGHT_SPEED_KMS
    if not (np.abs(beta) < 1).all():
        raise ValueError(f"in {unit_name}, its velocities exceed that of light. Set `spectral_unit`")
    return values if kind == "radio" else radio_velocity(_FREQUENCY_RATIO[kind](beta), 1.0)


def _as_frequency(values: Array, kind: str) -> Array:
    """Return frequencies in Hz, from those or from wavelengths in m."""
    frequency = values if kind == "frequency" else LIGHT_SPEED_KMS * 1e3 / values
    if not (frequency > 0).all():
        raise ValueError("its frequencies are not all positive. Check CRVAL and CDELT of the spectral axis")
    return frequency


def _from_velocity(velocity: Array, rest: float | None) -> SpectralAxis:
    return SpectralAxis(radio_frequency(velocity, rest) if rest else None, velocity)


def read_spectral_axis(
    header: Header,
    axis: int,
    length: int,
    rest: float | None,
    settings: LineSettings,
    assume: Assume,
    listed: Array | None = None,
) -> SpectralAxis:
    """Return the channels in the file's order, or raise ValueError with the cause and remedy.

    `rest` is the rest frequency in Hz. `listed` has each channel's value in CUNIT, for formats that list them.
    """
    step = header.step(axis)
    reference = header.number(f"CRVAL{axis}", 0)
    if listed is None and not abs(step) > 0:
        raise ValueError(f"its spectral axis has no step. Give the header a CDELT{axis}")
    offsets = np.arange(1, length + 1) - header.number(f"CRPIX{axis}", 0)
    if listed is None and is_class_offset(header, axis):
        return _from_velocity(_class_velocity(header, axis, reference + step * offsets, assume), rest)

    kind, unit, unit_name = _kind_and_unit(header, axis, settings, assume)
    if header.axis_type(axis).endswith("-TAB"):
        raise ValueError("its channels are listed in a table (-TAB). Resample it to an even axis")
    values = _values_from_cards(header, axis, offsets, unit, rest) if listed is None else listed * unit.size
    if kind not in ("frequency", "wavelength"):
        return _from_velocity(_as_radio_velocity(values, kind, unit_name), rest)
    frequency = _as_frequency(values, kind)
    if not settings.frame:
        frequency = frequency * _alternate_factor(header, axis, frequency, assume)
    return SpectralAxis(frequency, radio_velocity(frequency, rest) if rest else None)
