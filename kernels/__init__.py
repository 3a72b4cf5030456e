"""The physics of coldens: numbers in, numbers out.

Frequencies and rotational constants are in Hz, temperatures and energies in K, velocities in km/s, dipole
moments in debye and columns in cm^-2. Only the names below are public.
"""

from .integrals.opacity import optical_depth_from_ratio
from .physics.ammonia import (
    doublet_opacity_ratio,
    rotational_temperature,
    swift_kinetic_temperature,
    swift_rotational_temperature,
    tafalla_kinetic_temperature,
)
from .physics.column import total_column, upper_column
from .physics.degeneracy import (
    exchange_is_odd,
    k_degeneracy,
    rotational_degeneracy,
    three_nuclei_weight,
    two_nuclei_weight,
)
from .physics.flux import brightness_from_flux, disc_solid_angle, gaussian_filling_factor, gaussian_solid_angle
from .physics.levels import (
    ammonia_levels,
    asymmetric_top_levels,
    asymmetry_parameter,
    linear_energy,
    symmetric_top_energy,
)
from .physics.partition import (
    classical_partition,
    linear_partition,
    linear_partition_exponential,
    mcdowell_partition,
    partition_sum,
)
from .physics.profiles import flat_opacity_correction, gaussian_area, gaussian_opacity_correction, thermal_fwhm
from .physics.radiative import (
    contrast,
    einstein_a,
    einstein_b,
    escape_probability,
    excitation_temperature,
    optical_depth,
    radiation_temperature,
)
from .physics.strengths import hyperfine_levels, hyperfine_strengths, line_strength, wigner_6j

__all__ = [
    "ammonia_levels",
    "asymmetric_top_levels",
    "asymmetry_parameter",
    "brightness_from_flux",
    "classical_partition",
    "contrast",
    "disc_solid_angle",
    "doublet_opacity_ratio",
    "einstein_a",
    "einstein_b",
    "escape_probability",
    "exchange_is_odd",
    "excitation_temperature",
    "flat_opacity_correction",
    "gaussian_area",
    "gaussian_filling_factor",
    "gaussian_opacity_correction",
    "gaussian_solid_angle",
    "hyperfine_levels",
    "hyperfine_strengths",
    "k_degeneracy",
    "line_strength",
    "linear_energy",
    "linear_partition",
    "linear_partition_exponential",
    "mcdowell_partition",
    "optical_depth",
    "optical_depth_from_ratio",
    "partition_sum",
    "radiation_temperature",
    "rotational_degeneracy",
    "rotational_temperature",
    "swift_kinetic_temperature",
    "swift_rotational_temperature",
    "symmetric_top_energy",
    "tafalla_kinetic_temperature",
    "thermal_fwhm",
    "three_nuclei_weight",
    "total_column",
    "two_nuclei_weight",
    "upper_column",
    "wigner_6j",
]
