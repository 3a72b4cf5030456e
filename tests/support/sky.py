"""Small cubes with known truth, in memory and on disk."""

import numpy as np
import xarray as xr
from astropy.io import fits

from coldens.pipeline import get_species, map_cubes
from coldens.pipeline import simulate as simulation
from coldens.pipeline.simulate import Cloud
from coldens.pipeline.species.selection import select_line


def line_of(species, transition="1-0", **options):
    molecule = get_species(species) if isinstance(species, str) else species
    return select_line(molecule, molecule.transition(transition), **options)


def cloud_with_tau(line, tau, peak=False, **others):
    """A cloud whose total optical depth in this line, or with `peak` its largest, is tau."""
    cloud = Cloud(1.0, **others)
    return cloud._replace(ntot=tau / simulation.true_maps(line, cloud)["tau" if peak else "tau_total"])


def axis_of(low, high, step):
    return np.arange(low, high + step / 2, step)


def observe(line, cloud, axis, shape=(1, 1), noise=0.0, seed=0, hanning=False):
    """(channel, y, x) K."""
    signal = simulation.brightness(line, cloud, axis)
    signal = np.broadcast_to(signal if signal.ndim == 3 else signal[:, None, None], (axis.size, *shape))
    return signal + noise * simulation.draw_noise(np.random.default_rng(seed), signal.shape, hanning)


def as_array(data, axis, frequency):
    attributes = {"units": "K", "rest_frequency": frequency}
    coordinates = {"velocity": ("velocity", axis, {"units": "km/s"})}
    return xr.DataArray(np.asarray(data, np.float32), coordinates, ("velocity", "y", "x"), attrs=attributes)


def simulated(line, cloud, axis, shape=(1, 1), **options):
    return as_array(observe(line, cloud, axis, shape, **options), axis, line.reference)


def mapped(*cubes, **settings):
    """Every map as an array."""
    return {name: variable.values for name, variable in map_cubes(*cubes, **settings).compute().items()}


def header_of(shape, axis=None, frequency=None, **cards):
    """A plain header; a card given as None is left out."""
    header = fits.Header([("BUNIT", "K" if axis is not None else "K km/s"), *simulation.sky_cards(shape[-2:])])
    if axis is not None:
        header.update([*simulation.velocity_cards(axis[0], axis[1] - axis[0]), ("SPECSYS", "LSRK")])
    header.update({"RESTFRQ": frequency} | {key.replace("__", "-"): value for key, value in cards.items()})
    for key in [key for key in header if header[key] is None]:
        del header[key]
    return header


def write(path, data, axis=None, frequency=None, **cards):
    data = np.asarray(data)
    fits.writeto(path, data.astype(np.float32), header_of(data.shape, axis, frequency, **cards), overwrite=True)
    return path


def read_all(directory):
    return {path.stem: fits.getdata(path, memmap=False) for path in sorted(directory.glob("*.fits"))}


def assert_same_files(first, second):
    names = sorted(path.name for path in first.glob("*.fits"))
    assert names and names == sorted(path.name for path in second.glob("*.fits"))
    assert [name for name in names if (first / name).read_bytes() != (second / name).read_bytes()] == []
