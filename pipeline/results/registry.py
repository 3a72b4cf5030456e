"""Every output map and flag, declared once. Headers, plots and the reference page all come from here."""

import re
from dataclasses import dataclass, field, replace
from typing import Literal, NamedTuple, get_args

from ...kernels.physics import flags


class Entry(NamedTuple):
    """How a map is presented: its FITS unit, a label for plots, and a sentence for headers and the docs."""

    unit: str
    label: str
    description: str


MAPS = {
    "ntot": Entry("cm-2", "N", "Total column density"),
    "ntot_error_stat": Entry("cm-2", "noise of N", "The part of `ntot_error` that is noise, and so averages down"),
    "ntot_error_calibration": Entry(
        "cm-2", "calibration error of N", "Signed change of N for one standard deviation of a file's calibration"
    ),
    "ntot_error_tex": Entry(
        "cm-2", "error of N from T_ex", "Signed change of N for one standard deviation of a given or peak T_ex"
    ),
    "ntot_error_trot": Entry(
        "cm-2", "error of N from T_rot", "Signed change of N for one standard deviation of a given T_rot"
    ),
    "ntot_limit": Entry(
        "cm-2", "limit on N", "Upper limit on N where the line is not detected, from max(W, 0) + 3 sigma"
    ),
    "tau": Entry("", "tau", "Largest optical depth across the line's profile"),
    "tau_total": Entry("", "total tau", "Optical depth summed over the hyperfine components"),
    "tau_main": Entry("", "main tau", "Optical depth summed over the main hyperfine group"),
    "tex": Entry("K", "T_ex", "Excitation temperature, measured or assumed"),
    "trot": Entry("K", "T_rot", "Rotational temperature"),
    "trot_limit": Entry(
        "K", "limit on T_rot", "Upper limit (3 sigma) on T_rot where the second NH3 line is not detected"
    ),
    "tkin": Entry("K", "T_kin", "Kinetic temperature"),
    "density": Entry("cm-3", "n(H2)", "Density of H2"),
    "velocity": Entry("km s-1", "velocity", "Fitted radio velocity"),
    "sigma": Entry("km s-1", "sigma", "Velocity dispersion of the optical depth"),
    "sigma_nonthermal": Entry(
        "km s-1", "non-thermal sigma", "`sigma`, or else `moment2`, less the thermal width at T_kin"
    ),
    "mach": Entry("", "Mach number", "That over the speed of sound for 2.37 u a particle, along the line of sight"),
    "ortho_para": Entry("", "ortho/para", "Ratio of ortho to para NH3, at one T_rot and T_ex"),
    "anomaly": Entry("", "anomaly", "A hyperfine group's strength over its LTE value; the group's name follows"),
    "lte_ratio": Entry("", "N / N(LTE)", "N over that from the first line in LTE, at `tex` or else at T_kin"),
    "abundance": Entry("", "abundance", "The beam-averaged N over N(H2)"),
    "filling_factor": Entry(
        "", "filling factor", "Assumed or fitted filling factor; times N, it gives the beam average"
    ),
    "source_size": Entry("arcsec", "source size", "Fitted FWHM of a Gaussian source"),
    "chi2": Entry("", "reduced chi-square", "Reduced chi-square"),
    "components": Entry("", "components", "Number of velocity components"),
    "line_model": Entry("K km s-1", "model W", "The rotation diagram's integrated intensity for the line or its blend"),
    "line_residual": Entry("", "residual", "Measured less modelled integrated intensity, over its noise"),
    "moment0": Entry("K km s-1", "W", "Integrated intensity; for `lte`, that of the species' whole model"),
    "moment1": Entry("km s-1", "mean velocity", "Intensity-weighted radio velocity, where the line is detected"),
    "moment2": Entry("km s-1", "dispersion", "Intensity-weighted velocity dispersion, where the line is detected"),
    "peak": Entry("K", "peak", "Strongest channel in the window"),
    "noise": Entry("K", "noise", "Noise of one channel in the window"),
    "continuum": Entry("K", "continuum", "Continuum that was taken out from under the line, if any pixel has one"),
    "ratio": Entry("", "ratio", "From `coldens ratio`: the first N over the second"),
    "ratio_error_stat": Entry("", "noise of the ratio", "The part of `ratio_error` that is noise"),
    "ratio_upper_limit": Entry("", "upper limit", "On the ratio, where only the second is detected"),
    "ratio_lower_limit": Entry("", "lower limit", "On the ratio, where only the first is detected"),
    "flags": Entry("", "flags", "Sum of the flag bits"),
    "model": Entry("K", "model", "Cube of the fitted profile"),
    "residual": Entry("K", "residual", "Cube of the data less the fitted profile"),
    "total_model": Entry("K", "model", "Cube of the model of all species together"),
    "total_residual": Entry("K", "residual", "Cube of the data less that"),
    "tau_channels": Entry("", "tau", "Cube of the optical depth"),
    "ntot_channels": Entry("cm-2", "N", "Cube of the column in each channel, whose sum is `ntot`"),
    "mask": Entry("", "mask", "Cube that is 1 where a sample is in the window and any mask"),
}
ENDINGS = {
    "_error": "one standard deviation",
    "_p16": "16th percentile of the posterior, or of the Monte Carlo draws",
    "_p84": "84th percentile of the posterior, or of the Monte Carlo draws",
    "_low": "lower end of the 68% likelihood interval",
    "_high": "upper end of the 68% likelihood interval",
}
FLAGS = {
    flags.UNOBSERVED: "unobserved",
    flags.UNDETECTED: "undetected",
    flags.TAU_UNCONSTRAINED: "tau unconstrained, thin limit used",
    flags.LOWER_LIMIT: "N is a lower limit",
    flags.NO_SOLUTION: "no solution",
    flags.AT_BOUND: "at a bound or at the grid's edge",
    flags.POOR_FIT: "poor fit",
    flags.BLANK_CHANNELS: "blank channels in the window, or a spike",
    flags.TEMPERATURE_ASSUMED: "temperature assumed because it could not be measured",
    flags.SECOND_COMPONENT: "a second velocity component is wanted",
    flags.MASER: "a line is a maser in the best model",
    flags.PARAMETER_FREE: "the data leave a parameter free",
    flags.BORROWED: "a temperature rests mostly on the neighbours or the prior",
    flags.SIGNAL_LEFT_OUT: "there is signal near the line that N leaves out, or the line may be another",
    flags.CONTRADICTED: "the data contradict an assumption of the method",
}
MOST_SEVERE_FIRST = (
    flags.NO_SOLUTION,
    flags.SIGNAL_LEFT_OUT,
    flags.CONTRADICTED,
    flags.POOR_FIT,
    flags.SECOND_COMPONENT,
    flags.AT_BOUND,
    flags.LOWER_LIMIT,
    flags.PARAMETER_FREE,
    flags.MASER,
    flags.TAU_UNCONSTRAINED,
    flags.TEMPERATURE_ASSUMED,
    flags.BLANK_CHANNELS,
    flags.BORROWED,
)
# The remedy for each flag that makes N unreliable.
REMEDIES = {
    flags.TAU_UNCONSTRAINED: 'Give `tex`, or use fit.estimate = "posterior".',
    flags.LOWER_LIMIT: 'Check `tex` and `filling_factor`; for a thick line use method "thick", or a rarer species.',
    flags.NO_SOLUTION: "Check `tex`, `trot`, `continuum` and `window`.",
    flags.AT_BOUND: "Widen [fit.bounds], `window`, or the ranges in [non_lte].",
    flags.POOR_FIT: "Look at the spectra; raise `fit.components`, or set `baseline`.",
    flags.BLANK_CHANNELS: "Look at the spectra; `window` can avoid those channels.",
    flags.TEMPERATURE_ASSUMED: "Give the best `tex` or `trot` that you have.",
    flags.SECOND_COMPONENT: "Raise `fit.components`.",
    flags.MASER: "Narrow the ranges in [non_lte], or leave that line out.",
    flags.PARAMETER_FREE: "Add a line, or hold a parameter: `tex`, `non_lte.tkin` or `non_lte.density`.",
    flags.SIGNAL_LEFT_OUT: "Set `source.velocity` to say which line is meant, or `window` to take in more.",
    flags.CONTRADICTED: "Try `fit.anomalies`, a rarer species, or for warm NH3 `non_lte.rates`.",
}

Statistic = Literal["value", "error", "error_stat", "limit", "upper_limit", "lower_limit", "p16", "p84", "low", "high"]


@dataclass(frozen=True)
class MapKey:
    """The identity of an output map or cube, from which its name, unit, label and data type follow.

    Attributes
    ----------
    quantity
        What is mapped: a name in `MAPS` without its statistic, such as "ntot", "moment0" or "flags".
    statistic
        Which statistic of the quantity the map contains.
    component
        The velocity component, counted from 0, or None for the pixel as a whole.
    line
        The line of the run, counted from 0.
    folder
        The folder of a further species, or "" for the run's first species.
    group
        For the quantity "anomaly", the name of the hyperfine group.
    source
        With the statistic "error", the name of the one error source whose signed part the map contains:
        "tex", "trot", "calibration", or "calibration_2" and so on for further files.
    is_custom
        Whether a user added the variable to a Dataset. It is stored as float32, whatever its name.
    definition
        The unit, label and description of a quantity that is not in `MAPS`, because one method alone maps it.

    Examples
    --------
    >>> MapKey("tex", "error", component=0).name
    'tex_error_c1'
    >>> MapKey("moment0", line=1, folder="CH3OH").name
    'CH3OH/moment0_2'
    """

    quantity: str
    statistic: Statistic = "value"
    component: int | None = None
    line: int = 0
    folder: str = ""
    group: str = ""
    source: str = ""
    is_custom: bool = False
    definition: Entry | None = field(default=None, compare=False)

    @property
    def stem(self) -> str:
        """The name without the species' folder."""
        parts = [self.quantity]
        if self.group:
            parts.append(self.group.replace("-", "_"))
        if self.statistic != "value":
            parts.append(self.statistic)
        if self.source:
            parts.append(self.source)
        if self.component is not None:
            parts.append(f"c{self.component + 1}")
        if self.line:
            parts.append(str(self.line + 1))
        return "_".join(parts)

    @property
    def name(self) -> str:
        """The name of the Dataset's variable, and of the file without ".fits"."""
        return f"{self.folder}/{self.stem}" if self.folder else self.stem

    @property
    def file_name(self) -> str:
        """The path of the FITS file, relative to the result's directory."""
        return f"{self.name}.fits"

    @property
    def dtype(self) -> str:
        """The NumPy type of the values in the FITS file."""
        if self.is_custom:
            return ">f4"
        return {"flags": ">i2", "mask": "u1"}.get(self.quantity, ">f4")

    @property
    def entry(self) -> Entry | None:
        """The unit, label and description, or None if the quantity is not one of coldens'."""
        definition = self.definition or MAPS.get(self.quantity)
        if definition is None:
            return None
        unit, label, description = self._entry_of_statistic(definition)
        if self.component is not None:
            label += f" (component {self.component + 1})"
            description += f"; velocity component {self.component + 1}"
        if self.line:
            label += f" (line {self.line + 1})"
            description += f"; line {self.line + 1}"
        return Entry(unit, f"{self.folder} {label}".strip(), description)

    @property
    def unit(self) -> str:
        """The FITS unit, or "" if there is none."""
        return self.entry.unit if self.entry else ""

    @property
    def label(self) -> str:
        """A short text for an axis or a table."""
        return self.entry.label if self.entry else self.name

    def with_statistic(self, statistic: Statistic) -> "MapKey":
        """Return the key of another statistic of the same quantity, component, line and species."""
        return replace(self, statistic=statistic, source="")

    def in_folder(self, folder: str) -> "MapKey":
        """Return the key of the same map for the species in `folder`."""
        return self if folder == self.folder else replace(self, folder=folder)

    def _entry_of_statistic(self, definition: Entry) -> Entry:
        unit, label, description = definition
        if self.group:
            label = f"{label} {self.group.replace('-', ' ').replace('_', ' ')}"
        if self.source:
            kind, _, number = self.source.partition("_")
            general = Entry(unit, f"error of {label} from {kind}", f"Signed change of {label} with {kind}")
            entry = MAPS.get(f"{self.quantity}_error_{kind}", general)
            if not number:
                return entry
            return Entry(entry.unit, f"{entry.label} ({number})", f"{entry.description}; source {number}")
        if self.statistic == "value":
            return Entry(unit, label, description)
        if listed := MAPS.get(f"{self.quantity}_{self.statistic}"):
            return listed
        meaning = ENDINGS.get(f"_{self.statistic}", self.statistic.replace("_", " "))
        return Entry(unit, f"{label} {self.statistic}", f"{description}; {meaning}")


NTOT = MapKey("ntot")
FLAG_MAP = MapKey("flags")

_STATISTICS = "|".join(name for name in get_args(Statistic) if name != "value")
_NAME = re.compile(
    rf"(?P<quantity>.+?)(?:_(?P<statistic>{_STATISTICS}))?"
    r"(?:(?<=_error)_(?P<source>(?:tex|trot|calibration)(?:_\d+)?))?"
    r"(?:_c(?P<component>[1-9]))?(?:_(?P<line>[2-9]|[1-9]\d+))?"
)


def parse_name(name: str) -> MapKey:
    """Return the key that has this name.

    This is only for names that come without a key: those in the results of releases 0.1 and 0.2, and those
    that a user gives. A name that coldens would not write gives a custom key.
    """
    folder, _, stem = name.rpartition("/")
    match = _NAME.fullmatch(stem)
    quantity = match["quantity"] if match else stem
    group = ""
    if quantity.startswith("anomaly_"):
        group = quantity.removeprefix("anomaly_")
        quantity = "anomaly"
    if not match or quantity not in MAPS:
        return MapKey(stem, folder=folder, is_custom=True)
    return MapKey(
        quantity,
        statistic=match["statistic"] or "value",  # type: ignore[arg-type]
        component=int(match["component"]) - 1 if match["component"] else None,
        line=int(match["line"] or 1) - 1,
        folder=folder,
        group=group,
        source=match["source"] or "",
    )


def describe(name: str) -> Entry | None:
    """Return the entry of the map of this name, or None if coldens writes no such map."""
    return parse_name(name).entry


def flags_in_words(value: int) -> str:
    """Return the meanings of the bits that are set in `value`, or "none"."""
    return "; ".join(text for bit, text in FLAGS.items() if value & bit) or "none"
