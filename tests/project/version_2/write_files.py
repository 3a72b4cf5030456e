"""Write files.tar.xz. Run this with coldens 0.2 (commit 7aac00b) installed.

The archive contains simulated cubes, results of several kinds, two runs that were killed after their first chunks, and
a batch that was killed in the second of its three sources.
"""

import os
import shlex
import shutil
import subprocess
import sys
import tarfile
from pathlib import Path

from astropy.io import fits

# Configs, manifests and their keys contain absolute paths, so the test unpacks the files here again.
PLACE = Path("/tmp/coldens-0.2")
SMALL_CHUNKS = '[output]\nreport = false\n[compute]\nworkers = 1\nmemory = "1 MB"\ncheckpoint = 0\n'

# Runs the command line, and dies once a chunk is saved in a folder whose path ends in the first argument.
DOOMED = """
import os, socket, sys
from coldens.pipeline.cli.app import main
from coldens.pipeline.compute.checkpoints import Checkpoints
save = Checkpoints.save
def save_and_die(self):
    save(self)
    if str(self.folder).endswith(sys.argv[1]) and any(self.folder.glob("*.chunk")):
        os._exit(9)
Checkpoints.save = save_and_die
socket.gethostname = lambda: "node"
main(sys.argv[2:])
"""


def coldens(command, dies_in="never"):
    """Run a command, to its end or until it has saved a chunk in the folder `dies_in`."""
    status = subprocess.run([sys.executable, "-c", DOOMED, dies_in, *shlex.split(command)]).returncode
    assert status == (0 if dies_in == "never" else 9), command


def write_cubes():
    c18o = "--ntot 2e15 --tex 15 --channels 48 --channel-width 0.2 --size 12"
    coldens(f"simulate a.fits {c18o} --seed 0")
    coldens(f"simulate b.fits {c18o} --seed 1")
    shutil.copy("a.fits", "c.fits")

    # Half of the N2H+ map has a second component.
    n2hp = "--species N2H+ --tex 6 --sigma 0.25 --channels 200 --channel-width 0.15 --size 6 --uniform"
    coldens(f"simulate n2hp.fits {n2hp} --ntot 1.5e13 --noise 0.05 --seed 2")
    coldens(f"simulate second.fits {n2hp} --ntot 8e12 --noise 0")
    with fits.open("n2hp.fits", "update") as cube:
        cube[0].data[12:, :, 3:] += fits.getdata("second.fits")[:-12, :, 3:]
        del cube[1:]
    os.remove("second.fits")

    n2dp = "--species N2D+ --transition 2-1 --tex 6 --sigma 0.25 --channel-width 0.2 --size 6 --uniform"
    coldens(f"simulate n2dp.fits {n2dp} --ntot 1e12 --noise 0.02 --seed 3")
    band = "--band 220.57 220.76 --species CH3CN --species HNCO --ntot 1e15 --ntot 5e15 --tex 150"
    coldens(f"simulate band.fits {band} --sigma 2 --channel-width 1 --size 3 --uniform --seed 4")


def write_results():
    quiet = "--set report=false"
    errors = "--set tex_error=2 --set calibration_error=0.1"
    source = "--set distance=420 --set source.abundance=1.7e-7 --set h2_column=1e22"
    cubes = "--set output.channels=true --set output.mask=true"
    coldens(f"map a.fits --species C18O --method thin --tex 15 {errors} {source} {cubes} {quiet} -o thin")
    warm = "--species C18O --method thin --tex 25 --set calibration_error=0.1"
    coldens(f"map a.fits {warm} {quiet} -o same-cube")
    coldens(f"map b.fits {warm} {quiet} -o other-cube")

    model = "--set output.model=true"
    coldens(f"map n2hp.fits --species N2H+ --method hyperfine-fit --set calibration_error=0.05 {model} {quiet} -o fit")
    coldens(f"map n2dp.fits --species N2D+ --method thin --tex fit {quiet} -o inherited")
    coldens(f"map band.fits --species CH3CN --species HNCO --method lte {model} {quiet} -o lte")
    coldens(f"map a.fits --species C18O --tex 15 --set stack.rings=25 {quiet} -o stack")
    coldens("ratio inherited fit -o ratio")
    coldens("table thin -o thin.ecsv")


def write_unfinished_runs():
    c18o = 'species = "C18O"\n[physics]\ntex = 15\n'
    Path("template.toml").write_text(c18o + SMALL_CHUNKS)
    Path("mapping.toml").write_text(c18o + '[[lines]]\nfile = "a.fits"\n[monte_carlo]\nsamples = 20\n' + SMALL_CHUNKS)
    Path("neighbours.toml").write_text('species = "N2H+"\n[[lines]]\nfile = "n2hp.fits"\n' + SMALL_CHUNKS)
    coldens("run mapping.toml -o killed-in-mapping", dies_in="/checkpoints")
    coldens("run neighbours.toml -o killed-in-neighbours", dies_in="/checkpoints/pass-2")
    coldens("batch template.toml --glob ?.fits -o batch", dies_in="batch/b/.coldens/checkpoints")


def anonymous(member):
    """Return the member without its owner and date, so that a killed run's lock is old by any clock."""
    return member.replace(uid=0, gid=0, uname="", gname="", mtime=1_000_000_000, deep=False)


if __name__ == "__main__":
    target = Path(__file__).absolute().with_name("files.tar.xz")
    PLACE.mkdir()
    os.chdir(PLACE)
    write_cubes()
    write_results()
    write_unfinished_runs()
    with tarfile.open(target, "w:xz") as archive:
        archive.add(".", filter=anonymous)
    shutil.rmtree(PLACE)
