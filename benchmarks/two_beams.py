"""Two files on different grids and beams, against spectral-cube with reproject."""

import itertools
import warnings

import numpy as np
from astropy.io import fits
from common import AXIS, THREADS, best_time, show, workplace
from reproject import reproject_interp
from spectral_cube import SpectralCube

from coldens.pipeline import get_species, run
from coldens.pipeline.results.fits_images import card_images, create_image
from coldens.pipeline.simulate import sky_cards, velocity_cards

SIDE, CHANNELS, WINDOW = 256, slice(300, 700), (-3.0, 3.0)


def write_cube(path, species, peak, beam, shift):
    axis, random = AXIS[CHANNELS], np.random.default_rng(beam)
    cards = dict(sky_cards((SIDE, SIDE))) | {"BMAJ": beam / 3600, "BMIN": beam / 3600, "BUNIT": "K"}
    cards |= {"CRPIX1": cards["CRPIX1"] + shift, "RESTFRQ": get_species(species).transition("1-0").frequency}
    store = create_image(
        path, (axis.size, SIDE, SIDE), ">f4", card_images([*cards.items(), *velocity_cards(float(axis[0]), 0.05)])
    )
    sky = 1 + 0.3 * np.sin(np.arange(SIDE) / 9) * np.cos(np.arange(SIDE) / 7)[:, None]
    store.write(
        (0, 0, 0),
        peak * sky * np.exp(-2 * axis**2)[:, None, None] + 0.2 * random.standard_normal((axis.size, SIDE, SIDE)),
    )
    return path


def peer(rare, common):
    """The second cube on the first one's beam and grid, and the noise and integral of both."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        first, second = (SpectralCube.read(path, use_dask=True) for path in (rare, common))
        for cube in (first, second):
            cube.use_dask_scheduler("threads", num_workers=THREADS)
        smoothed = second.convolve_to(first.beam).unitless_filled_data[:]
        # All planes at once on two axes, which is many times faster than the cube's own `reproject`.
        moved = reproject_interp(
            (np.asarray(smoothed), second.wcs.celestial),
            first.wcs.celestial,
            shape_out=first.shape,
            return_footprint=False,
        )
        inside = np.abs(AXIS[CHANNELS]) <= WINDOW[1]
        for data in (np.asarray(first.unitless_filled_data[:]), moved):
            data[~inside].std(axis=0)
            area = 0.05 * data[inside].sum(axis=0)
        return area


def main():
    with workplace() as folder:
        paths = (
            write_cube(folder / "rare.fits", "13CO", 2, 40, 0),
            write_cube(folder / "common.fits", "CO", 12, 25, 0.4),
        )
        names, lines = (
            (folder / f"out-{number}" for number in itertools.count()),
            [{"file": path, "window": WINDOW} for path in paths],
        )
        config = {"species": "13CO", "lines": lines, "output": {"report": False}, "compute": {"workers": THREADS}}
        own, directory = best_time(lambda: run(config, output=next(names)).directory, 3)
        theirs, expected = best_time(lambda: peer(*paths), 1)
        inner = np.s_[8:-8, 8:-8]
        np.testing.assert_allclose(fits.getdata(directory / "moment0_2.fits")[inner], expected[inner], rtol=2e-3)
        show("Two beams and grids", f"{own:.2f} s against {theirs:.1f} s, **{theirs / own:.0f} times faster**")


if __name__ == "__main__":
    main()
