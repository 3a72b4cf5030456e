"""pyspeckit's LTE model, fed with a species' constants."""

import astropy.units as u
import numpy as np
from pyspeckit.spectrum.models.lte_molecule import generate_model

from coldens.tests.support.bands import CMB, C

BOLTZMANN = 1.380649e-16  # erg/K


def peer_model(species, frequency):
    """Return a function of (velocity, sigma, T, log N) that gives the brightness in K, or tau, at these frequencies."""
    rows = []
    for line in species.transitions:
        if not frequency.min() < line.frequency < frequency.max():
            continue
        for offset, strength in zip(line.hyperfine.offsets, line.hyperfine.strengths, strict=True):
            rest_frequency = line.frequency * (1 - offset / C)
            rows.append((rest_frequency, np.log10(line.einstein_a * strength), line.upper_weight, line.upper_energy))
    rest_frequencies, log_a, weights, energies = np.reshape(rows, (-1, 4)).T

    def model(values, **options):
        constants = (rest_frequencies * u.Hz, log_a, weights, energies * BOLTZMANN, species.partition_function)
        return np.asarray(generate_model(frequency * u.Hz, *values, *constants, tbg=CMB, **options))

    return model
