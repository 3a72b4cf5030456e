"""pyspeckit's LTE model, fed with a species' constants."""

import astropy.units as u
import numpy as np
from pyspeckit.spectrum.models.lte_molecule import generate_model

from coldens.tests.support.bands import CMB


def peer_model(species, frequency):
    """A function of (velocity, sigma, T, log N) that gives K, or tau."""
    lines = [line for line in species.transitions if frequency.min() < line.frequency < frequency.max()]
    rows = [
        (
            line.frequency * (1 - offset / 299792.458),
            np.log10(line.einstein_a * share),
            line.upper_weight,
            line.upper_energy,
        )
        for line in lines
        for offset, share in zip(line.hyperfine.offsets, line.hyperfine.strengths, strict=True)
    ]
    rest, log_a, weight, energy = np.reshape(rows, (-1, 4)).T

    def model(values, **options):
        constants = rest * u.Hz, log_a, weight, energy * 1.380649e-16, species.partition_function
        return np.asarray(generate_model(frequency * u.Hz, *values, *constants, tbg=CMB, **options))

    return model
