"""The files that earlier releases wrote, put back where they were written."""

import contextlib
import fcntl
import runpy
import tarfile

import numpy as np

from coldens.tests.support.sky import read_all


@contextlib.contextmanager
def unpacked(folder, target):
    """Unpack the archive of `folder` into `target`, and yield a link to it at the path where the files were written.

    Configs, manifests and their keys contain absolute paths. A lock makes parallel tests take turns at that path.
    """
    place = runpy.run_path(str(folder / "write_files.py"))["PLACE"]
    with tarfile.open(folder / "files.tar.xz") as archive:
        archive.extractall(target, filter="data")
    with place.with_name(f"{place.name}.lock").open("w") as lock:
        fcntl.flock(lock, fcntl.LOCK_EX)
        place.unlink(missing_ok=True)
        place.symlink_to(target)
        try:
            yield place
        finally:
            place.unlink()


def _allowance(new, old):
    """Return four times the noise in N of the channels that a pixel's window has gained or lost."""
    if "noise" not in old:
        return 0.0
    # The error of W over the noise depends on the number of channels alone.
    new_sum, old_sum = (np.square(maps["moment0_error"] / maps["noise"], dtype=float) for maps in (new, old))
    return 4 * np.sqrt(np.abs(new_sum - old_sum)) * old["noise"] * np.abs(old["ntot"] / old["moment0"])


def assert_repeated(new_directory, old_directory):
    """Assert that a new result has all maps of an old one, and the same N within half an error.

    That leaves room for corrections since the old release, such as those of the noise and of the channels' response.
    A pixel whose window now has other channels is allowed the noise of those too.
    """
    new = read_all(new_directory)
    old = read_all(old_directory)
    assert set(old) <= set(new)
    assert np.mean(new["flags"] == old["flags"]) > 0.9
    assert np.nanmax((np.abs(new["ntot"] - old["ntot"]) - _allowance(new, old)) / old["ntot_error"]) < 0.5
