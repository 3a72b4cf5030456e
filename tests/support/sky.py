"""Small cubes with known truth, in memory and on disk."""

import numpy as np
import xarray as xr
from astropy.io import fits

from coldens.pipeline import get_species, map_cubes
from coldens.pipeline import simulate as simulation
from coldens.pipeline.simulate import Cloud
from coldens.pipeline.species.selection import select_line


def line_of(species, transition="1-0", **options):
    """Return a transition of a species, or of its name, as the simulator takes it."""
    molecule = get_species(species) if isinstance(species, str) else species
    return select_line(molecule, molecule.transition(transition), **options)


def cloud_with_tau(line, tau, peak=False, **others):
    """Return a cloud whose total optical depth in this line, or with `peak` its largest, is tau."""
    cloud = Cloud(1.0, **others)
    tau_per_column = simulation.true_maps(line, cloud)["tau" if peak else "tau_total"]
    return cloud._replace(ntot=tau / tau_per_column)


def axis_of(low, high, step):
    """Return evenly spaced channels that include both ends."""
    return np.arange(low, high + step / 2, step)


def observe(line, cloud, axis, shape=(1, 1), noise=0.0, seed=0, hanning=False):
    """Return a cloud's brightness (channel, y, x) plus noise, K."""
    signal = simulation.brightness(line, cloud, axis)
    if signal.ndim == 1:
        signal = signal[:, None, None]
    signal = np.broadcast_to(signal, (axis.size, *shape))
    return signal + noise * simulation.draw_noise(np.random.default_rng(seed), signal.shape, hanning)


def as_array(data, axis, frequency):
    """Return a cube in K as a DataArray, given its velocities in km/s and its rest frequency in Hz."""
    attributes = {"units": "K", "rest_frequency": frequency}
    coordinates = {"velocity": ("velocity", axis, {"units": "km/s"})}
    return xr.DataArray(np.asarray(data, np.float32), coordinates, ("velocity", "y", "x"), attrs=attributes)


def simulated(line, cloud, axis, shape=(1, 1), **options):
    """Return the cube of `observe` as a DataArray."""
    return as_array(observe(line, cloud, axis, shape, **options), axis, line.reference)


def mapped(*cubes, **settings):
    """Return every map of `map_cubes` as a NumPy array, by name."""
    return {name: variable.values for name, variable in map_cubes(*cubes, **settings).compute().items()}


def header_of(shape, axis=None, frequency=None, **cards):
    """Return a plain header. None leaves a card out, and `__` in a key stands for `-`."""
    unit = "K km/s" if axis is None else "K"
    header = fits.Header([("BUNIT", unit), *simulation.sky_cards(shape[-2:])])
    if axis is not None:
        header.update(simulation.velocity_cards(axis[0], axis[1] - axis[0]))
        header["SPECSYS"] = "LSRK"
    header["RESTFRQ"] = frequency
    header.update({key.replace("__", "-"): value for key, value in cards.items()})
    for key in [key for key in header if header[key] is None]:
        del header[key]
    return header


def write(path, data, axis=None, frequency=None, **cards):
    """Write a cube, or without `axis` a moment-0 map, and return its path."""
    data = np.asarray(data)
    fits.writeto(path, data.astype(np.float32), header_of(data.shape, axis, frequency, **cards), overwrite=True)
    return path


def read_all(directory):
    """Return the data of every FITS file in a directory, by name."""
    return {path.stem: fits.getdata(path, memmap=False) for path in sorted(directory.glob("*.fits"))}


def assert_same_files(first, second):
    """Assert that two directories have the same FITS files, byte for byte."""
    names = sorted(path.name for path in first.glob("*.fits"))
    assert names
    assert names == sorted(path.name for path in second.glob("*.fits"))
    different = [name for name in names if (first / name).read_bytes() != (second / name).read_bytes()]
    assert different == []
