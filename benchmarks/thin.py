"""Method thin against spectral-cube, on 1000 x 512 x 512 samples with a 120-channel window."""

import itertools
import sys
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import spectral_cube_peer
from astropy.io import fits
from common import (
    COLDENS,
    THREADS,
    WINDOW,
    best_process,
    best_time,
    run_process,
    show,
    thin_command,
    thin_config,
    workplace,
    write_line_cube,
)

from coldens.pipeline import open_cube, run


def plain_pass(path):
    """Read every byte once, on the same threads."""
    words = np.memmap(path, np.uint64, "r")
    with ThreadPoolExecutor(THREADS) as pool:
        return list(pool.map(np.bitwise_xor.reduce, np.array_split(words, THREADS)))


def main():
    with workplace() as folder:
        names = (folder / f"out-{number}" for number in itertools.count())

        def ours(path, window=True):
            config = thin_config(path)
            config["lines"][0]["window"] = WINDOW if window else None
            return best_time(lambda: run(config, output=next(names)).directory, 7)

        def peer_command(path):
            return [sys.executable, spectral_cube_peer.__file__, path, *WINDOW, THREADS]

        cube = write_line_cube(folder / "plain.fits", 512)
        peer_time, expected = best_time(lambda: spectral_cube_peer.moments(cube, *WINDOW, THREADS), 2)
        own_time, directory = ours(cube)
        for name, values in expected.items():
            found = fits.getdata(directory / f"{name}.fits")
            # The noise is clipped here and not there; without outliers the two agree closely.
            np.testing.assert_allclose(found, values, rtol=0.1 if name == "noise" else 1e-4, atol=1e-4)
            assert abs(np.nanmedian(found / values) - 1) < 1e-3
        show("spectral-cube, after imports", f"{peer_time:.2f} s")
        show(
            "coldens, after imports, to the written maps",
            f"{own_time:.3f} s, **{peer_time / own_time:.0f} times faster**",
        )
        pass_time = best_time(lambda: plain_pass(cube))[0]
        show("One plain pass over the file", f"{pass_time:.3f} s; coldens takes {own_time / pass_time:.1f} times that")
        seconds, directory = ours(cube, window=False)
        for name, tolerance in (("moment0", 3e-3), ("noise", 1e-3)):
            # Each pixel sums other channels, and so other noise.
            assert abs(np.mean(fits.getdata(directory / f"{name}.fits")) / np.mean(expected[name]) - 1) < tolerance
        show("With no window, so each pixel's own", f"{seconds:.2f} s, **{peer_time / seconds:.1f} times faster**")

        flux = write_line_cube(folder / "flux.fits", 512, unit="Jy/beam")
        flux = write_line_cube(
            flux, 512, unit="Jy/beam", scale=float(open_cube(flux)[500, 0, 0] / fits.getdata(flux)[500, 0, 0])
        )
        for label, path in (
            ("Scaled int16", write_line_cube(folder / "integers.fits", 512, dtype=">i2", scale=2e-4)),
            ("Jy/beam", flux),
        ):
            seconds, directory = ours(path)
            np.testing.assert_allclose(fits.getdata(directory / "moment0.fits"), expected["moment0"], atol=2e-3)
            show(label, f"{seconds / own_time:.2f} times the time of float32")
            path.unlink()

        for label, path in (("1 GB", cube), ("2 GB", write_line_cube(folder / "double.fits", 1024))):
            (peer, peer_memory), (own, memory) = (
                best_process(peer_command(path), 2),
                best_process(thin_command(path, folder / "out")),
            )
            show(
                f"Whole command, {label}, no report",
                f"{own:.2f} s and {memory:.2f} GB against {peer:.2f} s and {peer_memory:.1f} GB, "
                f"**{peer / own:.1f} times faster**",
            )
            show(
                f"The pictures and the report add, {label}",
                f"{best_process(thin_command(path, folder / 'out', report=True))[0] - own:.1f} s",
            )
        cold = run_process(thin_command(cube, folder / "out"), COLDENS_CACHE_DIR=str(folder / "empty"))[0]
        show("First run, which compiles the kernels", f"{cold:.0f} s")
        show("`coldens --help`", f"{best_process([*COLDENS, '--help'])[0]:.2f} s")


if __name__ == "__main__":
    main()
