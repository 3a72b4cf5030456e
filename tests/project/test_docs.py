"""The manual's commands and examples run, and its references match the code."""

import re
import runpy
import shlex
import shutil

import numpy as np
import pytest
from astropy.io import fits

from coldens import kernels, pipeline
from coldens.pipeline.config.loading import load_config
from coldens.pipeline.config.method_names import METHOD_NAMES
from coldens.pipeline.results.provenance import Provenance
from support.data import ROOT, real
from support.sky import read_all

PAGES = sorted((ROOT / "docs").glob("*.md"))
BLOCK = re.compile(r"```(sh|python|toml|csv)\n(.*?)```", re.DOTALL)


def run_command(cli, line):
    program, *arguments = shlex.split(line, comments=True)
    outcome = cli(*arguments)
    assert (program, outcome.status) == ("coldens", 0), f"{line}\n{outcome.err}"


@pytest.mark.slow
@pytest.mark.parametrize("page", [page for page in PAGES if BLOCK.search(page.read_text())], ids=lambda page: page.name)
def test_page_runs(page, cli, tmp_path):
    for language, code in BLOCK.findall(page.read_text()):
        if language == "sh":
            for line in code.splitlines():
                run_command(cli, line)
        elif language == "python":
            exec(code, {})
        elif language == "csv":
            (tmp_path / "sources.csv").write_text(code)
        else:
            (path := tmp_path / code.split()[1]).write_text(code)
            assert load_config(path, {} if "[[lines]]" in code else {"file": "any"}).species


@pytest.mark.parametrize("name", [*METHOD_NAMES, "slurm"])
def test_example_config_recovers_its_cloud(name, cli, tmp_path):
    text = (ROOT / "configs" / f"{name}.toml").read_text()
    (tmp_path / f"{name}.toml").write_text(text)
    if name == "non-lte":
        shutil.copy(real("catalogues/lamda/hco+@xpol.dat"), tmp_path)
    commands = re.findall(r"#   (coldens .*)", text)
    for line in commands:
        run_command(cli, line)
    maps, truth = read_all(tmp_path / "out"), fits.getdata(tmp_path / commands[0].split()[2], "NTOT")
    assert np.nanmedian(maps["ntot"] / truth) == pytest.approx(1, abs=0.05), "its median N over the simulated one"
    keys = Provenance.read(tmp_path / "out").keys
    assert all(keys[name].entry for name in maps)


def test_the_architecture_pages_method_works(cli, tmp_path, monkeypatch):
    code, names = re.search(r"```py\n(.*?)```", (ROOT / "docs/architecture.md").read_text(), re.DOTALL)[1], {}
    names["__package__"] = "coldens.pipeline.methods"
    exec(code, names)
    monkeypatch.setattr("coldens.pipeline.methods.thick.METHOD", names["METHOD"])
    run_command(cli, "coldens simulate a.fits --ntot 3e14 --tex 20 --noise 0.03 --uniform")
    run_command(
        cli, "coldens map a.fits --species C18O --tex 20 --method thick --set line_width=0.7064 --set report=false"
    )
    assert np.median(read_all(tmp_path / "out")["ntot"]) == pytest.approx(3e14, rel=0.04)


def test_references_are_current():
    updated = runpy.run_path(str(ROOT / "docs/update_reference.py"))["updated"]
    for page in PAGES:
        assert updated(page.read_text()) == page.read_text(), "run docs/update_reference.py"
    assert all(f"`{name}`" in (ROOT / "docs/python.md").read_text() for name in (*pipeline.__all__, *kernels.__all__))


def test_links_lead_somewhere():
    for page in (*PAGES, *ROOT.glob("*.md")):
        for target in re.findall(r"\]\(([^)#]+)", page.read_text()):
            assert (page.parent / target).exists(), f"{page.name}: {target}"
    assert all(f"docs/{page.name}" in (ROOT / "README.md").read_text() for page in PAGES)
