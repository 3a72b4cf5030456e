"""A small C18O cube with a header that tests can bend."""

import numpy as np
from astropy.io import fits

from coldens.tests.support.sky import mapped

NU, C = 109782173400.0, 299792.458
# K km/s.
AREA = 2 * 0.3 * np.sqrt(2 * np.pi)
SKY = {"CTYPE1": "RA---SIN", "CRVAL1": 200.0, "CRPIX1": 5.0, "CDELT1": -4 / 3600, "EQUINOX": 2000.0}
SKY |= {"CTYPE2": "DEC--SIN", "CRVAL2": 52.0, "CRPIX2": 5.0, "CDELT2": 4 / 3600}
BAND = {"CTYPE3": "VRAD", "CUNIT3": "m/s", "CRVAL3": 4000.0, "CRPIX3": 41.0, "CDELT3": 100.0, "SPECSYS": "LSRK"}
CARDS = {"BUNIT": "K", "RESTFRQ": NU, "BMAJ": 12 / 3600, "BMIN": 12 / 3600, "BPA": 0.0} | SKY | BAND
VELOCITY = 4 + 0.1 * (np.arange(80) - 40)


def line(side=9, noise=0.01):
    """At 4 km/s."""
    profile = 2 * np.exp(-0.5 * ((VELOCITY - 4) / 0.3) ** 2)[:, None, None]
    return (profile + noise * np.random.default_rng(3).normal(size=(80, side, side))).astype("f4")


def bent(path, data=None, extensions=(), **cards):
    """A card given as None is left out."""
    header = fits.Header()
    header.update({key.replace("__", "-"): value for key, value in (CARDS | cards).items() if value is not None})
    fits.HDUList([fits.PrimaryHDU(line() if data is None else data, header), *extensions]).writeto(path, overwrite=True)
    return path


def c18o(*paths, **settings):
    return mapped(*paths, **{"species": "C18O", "tex": 30} | settings)
