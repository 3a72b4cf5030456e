import json
import shutil
import subprocess
import sys
import tomllib

import numpy as np
import pytest
from astropy.io import fits

from support.data import unavailable
from support.runs import COLDENS, c18o_cube, n2hp_cube, snapshot, write_config
from support.sky import read_all

MAP = ("map", "cube.fits", "--species", "C18O", "--set", "report=false")


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (("map", "gone.fits", "--species", "C18O", "--tex", 10), "gone.fits: no such file"),
        (("map", "text.fits", "--species", "C18O", "--tex", 10), "not a FITS file"),
        (("map", "short.fits", "--species", "C18O", "--tex", 10), "truncated"),
        ((*MAP, "--tex", 10, "--set", "physics.texx=3"), "Did you mean 'tex'"),
        ((*MAP, "--tex", 10, "--window", 50, 60), "whose band is -8.00 to 8.00 km/s"),
        (MAP, "physics.tex: method thin assumes"),
        ((*MAP, "--tex", 2.7), "not above the background"),
        ((*MAP, "--tex", "peak"), "another, thick line"),
        ((*MAP, "--tex", "gone.fits"), "gone.fits: no such file"),
        ((*MAP, "--tex", 10, "--group", "isolated"), "has no group 'isolated'"),
        ((*MAP, "--method", "hyperfine-ratio"), "no separate hyperfine groups"),
        ((*MAP, "--tex", 10, "--set", "scheduler=slurmm"), "Did you mean 'slurm'"),
        (("map", "cube.fits", "--species", "HCN", "--tex", 10), "no line of HCN"),
        (("run", "cube.fits"), "use `coldens map`"),
    ],
)
def test_a_mistake_gets_one_message_and_harms_nothing(arguments, message, cli, tmp_path):
    data = c18o_cube(tmp_path / "cube.fits").read_bytes()
    (tmp_path / "text.fits").write_text("hello")
    (tmp_path / "short.fits").write_bytes(data[:20000])
    assert cli(*MAP, "--tex", 10).status == 0
    before = snapshot(tmp_path)
    for target in (("--overwrite",), ("-o", "new/deep")):
        outcome = cli(*arguments, *target)
        assert (outcome.status, outcome.out, outcome.err.count("error: ")) == (2, "", 1)
        assert message in outcome.err
        assert snapshot(tmp_path) == before
        assert not (tmp_path / "new").exists()


def test_nothing_is_overwritten_unasked(cli, tmp_path):
    c18o_cube(tmp_path / "cube.fits")
    (tmp_path / "out").mkdir()
    (tmp_path / "out/notes.txt").write_text("mine")
    assert cli(*MAP, "--tex", 10, "--set", "samples=2").status == 0
    assert "--overwrite" in cli(*MAP, "--tex", 20).err
    assert "would be replaced" in cli(*MAP, "--tex", "out/tex.fits", "--overwrite").err
    assert cli(*MAP, "--tex", 20, "--overwrite").status == 0
    assert (tmp_path / "out/notes.txt").exists()
    assert not (tmp_path / "out/ntot_p16.fits").exists()
    shutil.copy(tmp_path / "cube.fits", tmp_path / "peak.fits")
    assert "peak.fits: already exists" in cli(*MAP, "--tex", 10, "-o", ".").err


def test_json_and_dry_run(cli, tmp_path):
    c18o_cube(tmp_path / "cube.fits")
    assert 'method = "thin"' in cli("run", write_config(tmp_path), "--dry-run").out
    assert not (tmp_path / "out").exists()
    result = json.loads(cli("run", "config.toml", "--json").out)
    maps = read_all(tmp_path / "out")
    assert result["summary"]["median"]["ntot"] == pytest.approx(np.nanmedian(maps["ntot"]))
    assert set(result["maps"]) == set(maps)
    assert result["summary"]["flags"]["2"] == np.sum(maps["flags"] & 2 > 0) > 0


def test_a_dry_run_of_map_prints_its_config_and_writes_nothing(cli, tmp_path):
    c18o_cube(tmp_path / "a.fits")
    outcome = cli("map", "a.fits", "--species", "C18O", "--tex", 12, "--dry-run")
    assert outcome.status == 0
    config = tomllib.loads(outcome.out)
    assert config["method"] == "thin"
    assert config["physics"]["tex"] == 12
    assert [path.name for path in tmp_path.iterdir()] == ["a.fits"]


@pytest.mark.slow
def test_demo_recovers_the_truth(cli, tmp_path):
    rows = json.loads(cli("demo", "--json").out)["medians"]
    assert {row["quantity"] for row in rows} == {"ntot", "tau", "tex", "trot"}
    for row in rows:
        assert row["recovered"] == pytest.approx(row["true"], rel=0.03), row
        assert 0.6 < row["within_error"] < 0.76, row
    assert cli("demo").status == 2


def test_simulate_inspect_run_and_plot(cli, tmp_path):
    assert (
        cli(
            "simulate",
            "sim.fits",
            "--species",
            "HCN",
            "--ntot",
            3e13,
            "--tex",
            7,
            "--noise",
            0.02,
            "--size",
            8,
            "--velocity",
            -20,
        ).status
        == 0
    )
    facts = json.loads(cli("inspect", "sim.fits", "--json").out)
    assert facts["noise"] == pytest.approx(0.02, rel=0.05)
    assert facts["lines"][0]["species"] == "HCN"
    assert facts["beam_arcsec"][0] == pytest.approx(30)
    assert facts["config"] in cli("inspect", "sim.fits").out
    (tmp_path / "start.toml").write_text(facts["config"])
    assert cli("run", "start.toml", "--set", "report=false").status == 0
    values = json.loads(cli("plot", "out", "--pixel", 4, 3, "--json").out)["values"]
    assert values["ntot"] == pytest.approx(fits.getdata(tmp_path / "sim.fits", "NTOT")[3, 4], rel=0.03)
    assert (tmp_path / "out/pixel_4_3.png").read_bytes().startswith(b"\x89PNG")
    assert cli("plot", "out", "--pixel", 8, 0).status == 2


def test_rotation_diagram_plot(cli, tmp_path):
    for line in ("1-0", "2-1", "5-4"):
        cli("simulate", f"{line}.fits", "--transition", line, "--size", 3, "--uniform")
    assert cli("map", "1-0.fits", "2-1.fits", "5-4.fits", "--species", "C18O").status == 0
    assert "T_rot" in cli("plot", "out").out
    assert len(list((tmp_path / "out").glob("pixel_*.png"))) == 1


@pytest.mark.parametrize(
    ("arguments", "expected"),
    [
        ("column --species C18O --transition 1-0 --tex 20 --intensity 1", 1.3483e15),
        ("column --species C18O --transition 1-0 --tex 20 --intensity 1 --tau 3", 1.3483e15 * 2.2366),
        (
            "column --species C18O --transition 1-0 --tex 20 --flux 1 --source-size 10 10",
            1.3483e15 * 1.2221e6 / 109.782**2 / 100,
        ),
        ("column --species N2H+ --transition 1-0 --tex 10 --intensity 1 --group isolated", 9 * 1.3523e12),
        ("column --species HCO+ --transition 1-0 --tex minimum --intensity 1", 1.058e12),
        ("column --species NH3 --transition 1,1 --tex 6 --trot 15 --opacity 3.75994", 3.2764e14),
        ("tau --ratio 2.9842 --species NH3 --transition 1,1 --group inner-red", 0.5519),
        ("tau --ratio 5.379627 --abundance-ratio 8", 1.0),
        ("tex --species CO --transition 1-0 --peak 10", 5.5321 / np.log(1 + 5.5321 / (10 + 0.8367))),
        ("tkin --trot 17.897", 20),
        ("tkin --trot 17.897 --relation tafalla", 21.264),
    ],
)
def test_calc(arguments, expected, cli):
    result = json.loads(cli("calc", *arguments.split(), "--json").out)
    assert next(iter(result.values())) == pytest.approx(expected, rel=5e-4)
    assert all(term in cli("calc", *arguments.split(), "--show").out for term in result["terms"])


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ("tau --ratio 9 --abundance-ratio 8", "--ratio: in LTE it lies between 1 (opaque) and 8 (thin)"),
        ("tkin --trot 95", "--trot: the swift relation is for cold gas"),
        (
            "column --species CO --transition 1-0 --tex 2 --intensity 1",
            "--tex: at 2 K the line would not be in",
        ),
        ("column --species CO --tex 9", "give one of --intensity, --opacity, and --flux"),
    ],
)
def test_calc_refuses_what_has_no_answer(arguments, cause, cli):
    outcome = cli("calc", *arguments.split())
    assert outcome.status == 2
    assert outcome.out == ""
    assert outcome.err.startswith(f"error: {cause}")
    assert outcome.err.count("\n") <= 1


def test_lines(cli):
    assert "CH3CCH" in cli("lines").out
    assert '"isolated" (R = 0.111)' in cli("lines", "n2hp").out
    listed = json.loads(cli("lines", "NH3", "--transition", "1,1", "--temperature", 18.75, "--json").out)
    assert len(listed["transitions"][0]["hyperfine"]) == 18
    assert listed["partition_function"]["18.75"] == pytest.approx(11.60, abs=0.01)


def test_help_imports_nothing_heavy():
    imports = subprocess.run(
        [sys.executable, "-X", "importtime", *COLDENS[1:], "--help"], capture_output=True, text=True, check=True
    ).stderr
    assert not any(f" {name}\n" in imports for name in ("numpy", "numba", "astropy", "pydantic"))


def test_a_terminal_gets_a_progress_bar(cli, tmp_path, monkeypatch):
    c18o_cube(tmp_path / "cube.fits")
    monkeypatch.setenv("FORCE_COLOR", "1")
    monkeypatch.setenv("TERM", "xterm")
    monkeypatch.setattr(type(sys.stderr), "isatty", lambda _: True, raising=False)
    assert "Mapping" in cli(*MAP, "--tex", 10).err


@pytest.mark.slow
def test_report_keeps_text_as_text_and_opens_offline(cli, tmp_path):
    path = n2hp_cube(tmp_path / "<i>$x^$.fits")
    fits.setval(path, "OBJECT", value="<script>document.title='x'</script> $\\frac$")
    assert cli("map", path, "--species", "N2H+", "--set", "estimate=best-fit").status == 0
    page = (tmp_path / "out/report.html").read_text()
    assert "<script" not in page
    assert "<i>" not in page
    assert "http" not in page.replace("base64", "").split("data:image")[0]
    assert all(text in page for text in ("tau unconstrained", "Mangum &amp; Shirley", "93173.7637"))
    assert page.count("data:image/png") == 2
    if not shutil.which("chromium"):
        unavailable("needs chromium")
    options = [
        "--headless",
        "--no-sandbox",
        "--disable-gpu",
        "--disable-background-networking",
        f"--user-data-dir={tmp_path / 'profile'}",
        "--dump-dom",
    ]
    shown = subprocess.run(
        ["chromium", *options, (tmp_path / "out/report.html").as_uri()], capture_output=True, text=True, timeout=120
    ).stdout
    assert "<title>&lt;script&gt;" in shown
    assert "For a paper" in shown
