"""The error budget: a value, its noise, and its signed change with each named source of error.

A method finds the noise of a quantity and its slopes with respect to the inputs. `InputErrors.propagate` turns the
slopes into signed parts, and `Estimate` adds them in quadrature. The sources are independent of each other, and
propagation is to first order. Because the parts keep their signs, they can cancel in a ratio and add up in a sum.

This is plain NumPy. Arrays have any shape, usually (pixel,), and the unit of the quantity.
"""

from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Literal, NamedTuple, Self

import numpy as np

from ..jit import Array

# The terms that a kernel stores for a quantity: its value, its noise, its slope with the given T_ex (per K), and from
# PER_GAIN on its slope with the logarithm of each file's gain.
VALUE, NOISE, PER_TEX, PER_GAIN = range(4)


class Source(NamedTuple):
    """One independent source of error, other than the noise of the lines that are mapped."""

    kind: Literal["calibration", "tex", "trot"]
    number: int = 0  # tells sources of one kind apart; for calibration, it is the number of the file
    is_statistical: bool = False  # it is the noise of another measurement, and so averages down over the sky

    @property
    def name(self) -> str:
        """The name in file names and the provenance, such as "tex" or "calibration_2"."""
        return f"{self.kind}_{self.number + 1}" if self.number else self.kind


TEX_NOISE = Source("tex", is_statistical=True)
TROT_NOISE = Source("trot", is_statistical=True)

# The change of a quantity when each source is one standard deviation higher.
Parts = Mapping[Source, Array]


def in_quadrature(errors: Iterable[Array]) -> Array:
    """Return the square root of the sum of squares, in double precision so that squared columns do not overflow."""
    return np.sqrt(sum(np.square(error, dtype=float) for error in errors))


@dataclass(frozen=True, eq=False)
class Estimate:
    """A quantity with its error budget.

    Attributes
    ----------
    value
        The best value, or NaN.
    noise
        Its standard deviation from the noise of the spectra. It is not negative.
    parts
        Its signed change for one standard deviation of each source.
    interval
        For a posterior, the 16th and 84th percentiles from noise alone. `noise` is then half of their distance.
    """

    value: Array
    noise: Array
    parts: Parts = field(default_factory=dict)
    interval: tuple[Array, Array] | None = None

    @property
    def error(self) -> Array:
        """The standard deviation from noise and all sources."""
        return self._with_noise(list(self.parts.values()))

    @property
    def statistical_error(self) -> Array:
        """The standard deviation from noise and the statistical sources."""
        return self._with_noise(self._selected_parts(is_statistical=True))

    def percentiles(self) -> tuple[Array, Array]:
        """Return the 16th and 84th percentiles, with all sources.

        An interval is widened in the logarithm by the systematic sources, which act as factors, and then linearly
        by the statistical ones.
        """
        if self.interval is None:
            return self.value - self.error, self.value + self.error
        return self._widened(self.interval[0], -1), self._widened(self.interval[1], 1)

    def apply(self, function: Callable[[Array], Array]) -> Self:
        """Return the estimate with each array passed through a function that selects, rearranges or scales it."""
        return replace(
            self,
            value=function(self.value),
            noise=function(self.noise),
            parts={source: function(part) for source, part in self.parts.items()},
            interval=self.interval and (function(self.interval[0]), function(self.interval[1])),
        )

    def blank_unless(self, is_kept: Array) -> Self:
        """Return the estimate with NaN wherever `is_kept` is false."""
        return self.apply(lambda values: np.where(is_kept, values, np.nan))

    def _selected_parts(self, *, is_statistical: bool) -> list[Array]:
        return [part for source, part in self.parts.items() if source.is_statistical == is_statistical]

    def _with_noise(self, parts: Sequence[Array]) -> Array:
        return in_quadrature([self.noise, *parts]) if parts else self.noise

    def _widened(self, end: Array, side: int) -> Array:
        if systematic := self._selected_parts(is_statistical=False):
            fractional = in_quadrature(systematic) / self.value
            log_distance = np.hypot(np.log(end / self.value), fractional)
            end = np.where(fractional > 0, self.value * np.exp(side * log_distance), end)
        if statistical := self._selected_parts(is_statistical=True):
            end = self.value + side * in_quadrature([end - self.value, *statistical])
        return end


@dataclass(frozen=True, eq=False)
class LogNormalEstimate(Estimate):
    """An estimate whose errors are half of the interval that one standard deviation spans in the logarithm."""

    largest_log_error: float = np.inf

    @classmethod
    def from_logarithm(cls, value: Array, logarithm: Estimate, largest_log_error: float = np.inf) -> Self:
        """Return the estimate of a positive value, given the noise and the parts of its natural logarithm."""
        parts = {source: value * part for source, part in logarithm.parts.items()}
        return cls(value, value * logarithm.noise, parts, largest_log_error=largest_log_error)

    def _with_noise(self, parts: Sequence[Array]) -> Array:
        log_error = super()._with_noise(parts) / self.value
        return self.value * np.sinh(np.minimum(log_error, self.largest_log_error))


@dataclass(frozen=True, eq=False)
class InputErrors:
    """The errors of what a method is given. Only the sources that are listed here enter an estimate.

    Attributes
    ----------
    calibration
        The fractional error of each file's gain.
    tex, trot
        The parts of the given temperatures, in K. A T_ex from another line's peak has a part for that file's gain.
    """

    calibration: float = 0.0
    tex: Parts = field(default_factory=dict)
    trot: Parts = field(default_factory=dict)

    def apply(self, function: Callable[[Array], Array]) -> Self:
        """Return the errors with each array passed through a function that selects or rearranges pixels."""
        return replace(
            self,
            tex={source: function(part) for source, part in self.tex.items()},
            trot={source: function(part) for source, part in self.trot.items()},
        )

    def propagate(
        self,
        value: Array,
        noise: Array,
        *,
        per_gain: Mapping[int, Array] | None = None,
        per_tex: Array | None = None,
        per_trot: Array | None = None,
    ) -> Estimate:
        """Return the estimate of a quantity from its slopes, by the chain rule.

        Parameters
        ----------
        value, noise
            The quantity, and its standard deviation from the noise of the spectra.
        per_gain
            Its slope with the logarithm of each file's gain, by the number of the file.
        per_tex, per_trot
            Its slopes with the given temperatures, per K. Where one is 0, that temperature's error may be NaN.
        """
        parts: dict[Source, Array] = {}
        if self.calibration and per_gain:
            parts = {Source("calibration", file): slope * self.calibration for file, slope in per_gain.items()}
        for slope, temperature_parts in ((per_tex, self.tex), (per_trot, self.trot)):
            if slope is None:
                continue
            for source, change in temperature_parts.items():
                parts[source] = parts.get(source, 0.0) + np.where(slope != 0, slope * change, 0.0)
        return Estimate(value, noise, parts)

    def propagate_terms(self, terms: Array, files: Sequence[int], per_trot: Array | None = None) -> Estimate:
        """Return the estimate of a quantity from the terms (term, pixel) that a kernel stored for these files."""
        per_gain = {file: terms[PER_GAIN + index] for index, file in enumerate(files)}
        return self.propagate(terms[VALUE], terms[NOISE], per_gain=per_gain, per_tex=terms[PER_TEX], per_trot=per_trot)


def split_error(value: Array, error: Array, linear_error: Array, linear_parts: Parts) -> Estimate:
    """Return the estimate of a quantity whose total error is known already, as that of a profile likelihood is.

    The error is shared between the sources and the noise as it is in the linearised fit, whose total error and
    parts are given.
    """
    if not linear_parts:
        return Estimate(value, error)
    systematic_share = np.square(in_quadrature(linear_parts.values()) / linear_error)
    noise = error * np.sqrt(np.maximum(1 - systematic_share, 0.0))
    return Estimate(value, noise, {source: part * (error / linear_error) for source, part in linear_parts.items()})
