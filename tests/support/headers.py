"""A small C18O cube with a header that tests can bend."""

import numpy as np
from astropy.io import fits

from coldens.tests.support.sky import mapped

NU = 109782173400.0  # Hz
C = 299792.458  # km/s
# The integrated intensity of `line`, K km/s.
AREA = 2 * 0.3 * np.sqrt(2 * np.pi)
SKY = {"CTYPE1": "RA---SIN", "CRVAL1": 200.0, "CRPIX1": 5.0, "CDELT1": -4 / 3600, "EQUINOX": 2000.0}
SKY |= {"CTYPE2": "DEC--SIN", "CRVAL2": 52.0, "CRPIX2": 5.0, "CDELT2": 4 / 3600}
BAND = {"CTYPE3": "VRAD", "CUNIT3": "m/s", "CRVAL3": 4000.0, "CRPIX3": 41.0, "CDELT3": 100.0, "SPECSYS": "LSRK"}
CARDS = {"BUNIT": "K", "RESTFRQ": NU, "BMAJ": 12 / 3600, "BMIN": 12 / 3600, "BPA": 0.0} | SKY | BAND
VELOCITY = 4 + 0.1 * (np.arange(80) - 40)


def line(side=9, noise=0.01):
    """Return a cube (channel, side, side) in K, with a Gaussian line of 2 K at 4 km/s in every pixel."""
    profile = 2 * np.exp(-0.5 * ((VELOCITY - 4) / 0.3) ** 2)[:, None, None]
    return (profile + noise * np.random.default_rng(3).normal(size=(80, side, side))).astype("f4")


def bent(path, data=None, extensions=(), **cards):
    """Write a cube with changed cards and return its path. None leaves a card out, and `__` in a key stands for `-`."""
    if data is None:
        data = line()
    header = fits.Header()
    for key, value in (CARDS | cards).items():
        if value is not None:
            header[key.replace("__", "-")] = value
    fits.HDUList([fits.PrimaryHDU(data, header), *extensions]).writeto(path, overwrite=True)
    return path


def c18o(*paths, **settings):
    """Return the maps of these files, by default as C18O at 30 K."""
    return mapped(*paths, **{"species": "C18O", "tex": 30} | settings)
