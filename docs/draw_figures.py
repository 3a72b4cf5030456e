"""Draws the figures of algorithms.md."""

import sys
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np

HERE = Path(__file__).parent
sys.path.insert(0, str(HERE.parent / "tests"))
from support.skies import Gas, blob, noisy  # noqa: E402
from support.sky import as_array, axis_of, mapped  # noqa: E402


def windows():
    gas, axis, x = Gas(), axis_of(-8, 12, 0.1), np.indices((40, 40))[1]
    tau = gas.tau(axis, 4e14, x / 8 - 1, 0.25) + gas.tau(axis, 6e15 * blob(40, 1.5), 1.5, 1.5)
    data = noisy(gas.emission(tau), 0.12)
    mask = gas.map(data, axis, output={"mask": True})["mask"]
    figure, panel = plt.subplots(figsize=(7, 3), layout="constrained")
    panel.pcolormesh(axis, x[0], data[:, 20].T, cmap="Greys", vmin=-0.2, vmax=0.8)
    panel.contour(axis, x[0], mask[:, 20].T, [0.5], colors="tab:orange", linewidths=1.2)
    panel.set(xlabel="velocity (km/s)", ylabel="pixel along one row", title="The data, and the channels that count")
    figure.savefig(HERE / "windows.png", dpi=90)


def borrowing():
    gas, axis = Gas("N2H+", tex=5.0), axis_of(-14, 14, 0.07)
    column = 1.5e12 + 1.2e13 * blob(48, 8, 20, 18) + 5e12 * blob(48, 6, 34, 36)
    cube = as_array(noisy(gas.spectra(axis, column, 0.0, 0.22), 0.1), axis, gas.frequency)
    ways = {"best fit": {"estimate": "best-fit"}, "posterior alone": {"neighbours": False}, "with neighbours": {}}
    maps = {"truth": column} | {title: mapped(cube, species="N2H+", **keys)["ntot"] for title, keys in ways.items()}
    figure, panels = plt.subplots(1, 4, figsize=(9, 2.4), layout="constrained")
    for panel, (title, values) in zip(panels, maps.items(), strict=True):
        image = panel.imshow(np.log10(values), origin="lower", vmin=12.0, vmax=13.2)
        panel.set(title=title, xticks=[], yticks=[])
    figure.colorbar(image, label="log N(N2H+)")
    figure.savefig(HERE / "borrowing.png", dpi=90)


if __name__ == "__main__":
    windows()
    borrowing()
