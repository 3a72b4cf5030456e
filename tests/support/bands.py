"""Whole bands from a brute-force sum that shares no code with the fit: no culling, no blocks, double precision."""

from typing import Any, NamedTuple

import numpy as np
from astropy.io import fits

from coldens.pipeline import get_species

H_OVER_K, C, CMB = 4.799243073e-11, 299792.458, 2.7255


class Emitter(NamedTuple):
    """Numbers, or maps of one shape."""

    species: Any
    ntot: Any
    tex: Any
    velocity: Any
    sigma: Any
    filling: Any = 1.0


def planck(frequency, kelvin):
    return H_OVER_K * frequency / np.expm1(H_OVER_K * frequency / kelvin)


def opacity(gas, frequency):
    species = get_species(gas.species) if isinstance(gas.species, str) else gas.species
    n, kelvin, velocity, sigma = np.broadcast_arrays(*gas[1:5])
    q, tau = species.partition_function(kelvin), np.zeros((frequency.size, *n.shape))
    for line in species.transitions:
        if not frequency.min() * 0.999 < line.frequency < frequency.max() * 1.001:
            continue
        upper = n * line.upper_weight * np.exp(-line.upper_energy / kelvin) / q
        area = (C * 1e5 / line.frequency) ** 3 / (8 * np.pi) * line.einstein_a * upper / 1e5
        area = area * np.expm1(H_OVER_K * line.frequency / kelvin)
        for offset, share in zip(line.hyperfine.offsets, line.hyperfine.strengths, strict=True):
            seen = C * (1 - frequency / (line.frequency * (1 - offset / C)))
            near = (seen > velocity.min() - 8 * sigma.max()) & (seen < velocity.max() + 8 * sigma.max())
            tau[near] += (
                share * area * np.exp(-0.5 * ((seen[near, None, None] - velocity) / sigma) ** 2) / (2.5066283 * sigma)
            )
    return tau


def band(emitters, frequency, shape=(1, 1), continuum=0.0):
    """(channel, y, x) K, averaged over each channel."""
    fine = (frequency[:, None] + (frequency[1] - frequency[0]) * (np.arange(3) - 1) * 0.3536).ravel()
    emitters = [gas._replace(ntot=np.broadcast_to(gas.ntot, shape)) for gas in emitters]
    taus, at = [opacity(gas, fine) for gas in emitters], fine[:, None, None]
    whole = sum(taus) + 1e-30
    source = sum(
        tau * gas.filling * (planck(at, gas.tex) - planck(at, CMB) - continuum)
        for tau, gas in zip(taus, emitters, strict=True)
    )
    return (source / whole * -np.expm1(-whole)).reshape(frequency.size, 3, *shape).mean(axis=1)


def unknown_lines(frequency, random, count, highest, sigma):
    """(channel, 1, 1) K."""
    centres, heights = (
        random.uniform(frequency[0], frequency[-1], count),
        highest * 10 ** random.uniform(-1.3, 0, count),
    )
    return (heights * np.exp(-0.5 * (C * (1 - frequency[:, None] / centres) / sigma) ** 2)).sum(axis=1)[:, None, None]


def write_band(path, signal, frequency, noise, random, hanning=False, beam=1.0):
    """`noise` is that of the written channels."""
    data = signal + noise * (1.633 if hanning else 1) * random.standard_normal(signal.shape)
    data = (2 * data + np.roll(data, 1, 0) + np.roll(data, -1, 0)) / 4 if hanning else data
    cards = {
        "CTYPE1": "RA---SIN",
        "CRVAL1": 50.0,
        "CRPIX1": 1.0,
        "CDELT1": -1 / 3600,
        "CTYPE2": "DEC--SIN",
        "CRVAL2": 30.0,
    }
    cards |= {
        "CRPIX2": 1.0,
        "CDELT2": 1 / 3600,
        "CTYPE3": "FREQ",
        "CUNIT3": "Hz",
        "CRVAL3": frequency[0],
        "CRPIX3": 1.0,
    }
    cards |= {"CDELT3": frequency[1] - frequency[0], "BUNIT": "K", "RESTFRQ": frequency.mean(), "SPECSYS": "LSRK"}
    fits.writeto(
        path, data.astype("f4"), fits.Header(cards | {"BMAJ": beam / 3600, "BMIN": beam / 3600}), overwrite=True
    )
    return path


def smooth_field(random, size, scale=5):
    """Of unit variance."""
    from scipy.ndimage import gaussian_filter

    values = gaussian_filter(random.standard_normal((size, size)), scale, mode="wrap")
    return (values - values.mean()) / values.std()
