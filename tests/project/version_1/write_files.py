"""Wrote files.tar.xz. Run it with coldens 0.1 (commit 46a2947) installed.

It leaves a result, a run that was killed after its first chunks, and a batch that was killed in its second source.
"""

import os
import shutil
import subprocess
import sys
import tarfile
from pathlib import Path

# Configs, manifests and their keys hold absolute paths, so the test unpacks the files here again.
PLACE = Path("/tmp/coldens-0.1")
CONFIG = 'species = "{}"\n{}\n[output]\nreport = false\n[compute]\nworkers = 1\nmemory = "1 MB"\ncheckpoint = 0\n'
KILLED = """
import os, sys
from coldens.pipeline.cli.app import main
from coldens.pipeline.compute.checkpoints import Checkpoints
save = Checkpoints.save
def save_and_die(self):
    save(self)
    if sys.argv[1] in str(self.folder) and any(self.folder.glob("*.chunk")):
        os._exit(9)
Checkpoints.save = save_and_die
main(sys.argv[2:])
"""


def coldens(command, dies_in="never"):
    status = subprocess.run([sys.executable, "-c", KILLED, dies_in, *command.split()]).returncode
    assert status == (0 if dies_in == "never" else 9)


if __name__ == "__main__":
    target = Path(__file__).absolute().with_name("files.tar.xz")
    PLACE.mkdir()
    os.chdir(PLACE)
    coldens("simulate n2hp.fits --species N2H+ --ntot 1.5e13 --tex 6 --sigma 0.25 --noise 0.05 --size 4")
    for seed, name in enumerate("ab"):
        coldens(f"simulate {name}.fits --ntot 2e15 --tex 15 --channels 48 --channel-width 0.2 --size 12 --seed {seed}")
    Path("fit.toml").write_text(CONFIG.format("N2H+", '[[lines]]\nfile = "n2hp.fits"'))
    Path("thin.toml").write_text(
        CONFIG.format("C18O", '[[lines]]\nfile = "a.fits"\n[physics]\ntex = 15\n[monte_carlo]\nsamples = 20')
    )
    Path("template.toml").write_text(CONFIG.format("C18O", "[physics]\ntex = 15"))
    coldens("run fit.toml -o result")
    coldens("run thin.toml -o killed", dies_in="killed")
    coldens("batch template.toml --glob ?.fits -o batch", dies_in="batch/b")

    def anonymous(member):
        return member.replace(uid=0, gid=0, uname="", gname="", deep=False)

    with tarfile.open(target, "w:xz") as archive:
        archive.add(".", filter=anonymous)
    shutil.rmtree(PLACE)
