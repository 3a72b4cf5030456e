"""Tables and stacks of 10,000 regions in a 10 GB cube."""

import numpy as np
from astropy.io import fits
from astropy.table import Table
from common import COLDENS, run_process, show, thin_command, workplace, write_line_cube

ROWS, COLUMNS = 5120, 512


def main():
    with workplace() as folder:
        cube, labels = write_line_cube(folder / "cube.fits", ROWS), folder / "labels.fits"
        y, x = np.indices((ROWS, COLUMNS)) // 16
        fits.writeto(labels, np.minimum(y * (COLUMNS // 16) + x + 1, 10_000).astype("i4"))
        run_process(thin_command(cube, folder / "out"))
        commands = {
            "`coldens table`": [*COLDENS, "table", folder / "out", "--regions", labels],
            "`[stack]`": [*thin_command(cube, folder / "stack"), "--set", f"stack.regions={labels}"],
        }
        for label, command in commands.items():
            show(
                f"{label}, 10.5 GB and 10,000 regions",
                "whole command {:.0f} s and {:.2f} GB".format(*run_process(command)),
            )
        tables = Table.read(folder / "out/table.ecsv"), Table.read(folder / "stack/regions.ecsv")
        np.testing.assert_allclose(tables[0]["mean_ntot"], tables[1]["ntot"], rtol=1e-3)


if __name__ == "__main__":
    main()
