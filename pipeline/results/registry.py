"""Every output map and flag, declared once. Headers, plots and the reference page all come from here."""

import re
from typing import NamedTuple

from ...kernels.physics import flags


class Entry(NamedTuple):
    unit: str
    label: str
    description: str


MAPS = {
    "ntot": Entry("cm-2", "N", "Total column density"),
    "ntot_error_stat": Entry("cm-2", "noise of N", "The part of `ntot_error` that is noise, and so averages down"),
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
    flags.BLANK_CHANNELS: "blank channels in the window, or a spike left out",
    flags.TEMPERATURE_ASSUMED: "temperature assumed because it could not be measured",
    flags.SECOND_COMPONENT: "a second velocity component is wanted",
    flags.MASER: "a line is a maser in the best model",
    flags.PARAMETER_FREE: "the data leave a parameter free",
    flags.BORROWED: "a temperature rests mostly on the neighbours or the prior",
    flags.SIGNAL_LEFT_OUT: "there is signal near the line that N leaves out",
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
# What answers each flag that puts N in doubt.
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
_NAME = re.compile(rf"(.+?)({'|'.join(ENDINGS)})?(?:_c(\d))?(?:_(\d+))?")


def line_of(name: str) -> int:
    """The line that a map belongs to, counted from 0."""
    match = _NAME.fullmatch(name.rpartition("/")[2])
    return int(match[4]) - 1 if match and match[4] else 0


def describe(name: str) -> Entry | None:
    """The entry for a name with any suffixes; None if it is not one of ours."""
    folder, _, name = name.rpartition("/")
    match = _NAME.fullmatch(name)
    if not match or (match[1] not in MAPS and not name.startswith("anomaly_")):
        return None
    base, ending, component, line = match.groups()
    unit, label, description = MAPS.get(base) or MAPS["anomaly"]._replace(label=base.replace("_", " "))
    details = [ENDINGS.get(ending), component and f"velocity component {component}", line and f"line {line}"]
    label = " ".join(
        filter(
            None, [label, ending and ending[1:], component and f"(component {component})", line and f"(line {line})"]
        )
    )
    return Entry(unit, f"{folder} {label}".strip(), "; ".join([description, *filter(None, details)]))


def flags_in_words(value: int) -> str:
    return "; ".join(text for bit, text in FLAGS.items() if value & bit) or "none"
