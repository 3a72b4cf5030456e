import json
import os
import subprocess

import pytest

from coldens.pipeline import InputError
from coldens.pipeline.config.source_tables import read_sources
from support.runs import c18o_cube, snapshot, write_config
from support.sky import read_all

ECSV = """# %ECSV 1.0
# ---
# datatype:
# - {name: name, datatype: string}
# - {name: file, datatype: string}
# - {name: tex, unit: K, datatype: float64}
name file tex
"é b" a.fits 12.5
007 b.fits ""
"""
TABLES = {
    "plain": "name,file,tex\né b,a.fits,12.5\n007,b.fits,\n".encode(),
    "spreadsheet": "My survey;;\r\n;;\r\nName;FILE;Tex [K]\r\né b;a.fits;12,5\r\n;;\r\n007;b.fits;\r\n".encode(
        "cp1252"
    ),
    "quoted comma": '\ufeffname, file, physics.tex, notes\né b, a.fits, "12,5", "x, y"\n\n007, b.fits\n'.encode(),
    "tabs": "name\tfile\ttex\né b\ta.fits\t12.5\n007\tb.fits\t\n".encode("utf-16"),
    "ecsv": ECSV.encode(),
}


def status(outcome):
    return {row["name"]: row["status"] for row in json.loads(outcome.out)}


@pytest.mark.parametrize("form", TABLES)
def test_table_forms(form, tmp_path):
    (tmp_path / "table").write_bytes(TABLES[form])
    first, second = read_sources(tmp_path / "table")
    assert (first.name, second.name, second.settings) == ("é b", "007", {"lines.0.file": tmp_path / "b.fits"})
    assert first.settings["physics.tex"] in (12.5, "12.5 K")


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("name,file,texx\na,b,1", "line 1: unknown key 'texx'"),
        ("1,2\n3,4", "no row of headings"),
        ("name,file\n", "0 sources"),
    ],
)
def test_bad_tables(text, message, tmp_path):
    (tmp_path / "table").write_text(text)
    with pytest.raises(InputError, match=message):
        read_sources(tmp_path / "table")


def test_failures_stop_nothing_and_finished_sources_are_skipped(cli, tmp_path):
    c18o_cube(tmp_path / "a.fits")
    (tmp_path / "t.csv").write_text(
        "name,file,tex,vmin,vmax\n../up,a.fits,20,2,-2\nlate,b.fits\n=odd,a.fits,hot\nragged,a.fits,12,5,-2,2\n"
    )
    command = ("batch", write_config(tmp_path), "--table", "t.csv", "-o", "all", "--json")
    first = cli(*command)
    assert first.status == 1
    assert status(first) == {
        "../up": "done",
        "late": "failed",
        "=odd": "failed",
        "ragged": "failed",
    }
    assert read_all(tmp_path / "all/%2E.%2Fup")["tex"].max() == 20
    assert "'=odd" in (tmp_path / "all/status.csv").read_text()
    c18o_cube(tmp_path / "b.fits")
    assert list(status(cli(*command)).values())[:2] == ["skipped", "done"]
    assert "another config" in cli(*command, "--set", "detection=4").out
    assert list(status(cli(*command, "--set", "detection=4", "--overwrite")).values())[:2] == ["done", "done"]


def test_glob_and_name_in_the_template(cli, tmp_path):
    for name in ("x", "y"):
        c18o_cube(tmp_path / f"{name}.fits")
    outcome = cli("batch", write_config(tmp_path), "--glob", "?.fits", "-o", "all")
    assert outcome.status == 0
    assert outcome.out.count("done") == 2
    assert "median N" in outcome.out
    (tmp_path / "names.csv").write_text("name\nx\ny\n")
    assert status(
        cli("batch", write_config(tmp_path, "{name}.fits"), "--table", "names.csv", "-o", "all", "--json")
    ) == {"x": "skipped", "y": "skipped"}


@pytest.mark.slow
@pytest.mark.parametrize(
    ("queue", "variable"),
    [("slurm", "SLURM_ARRAY_TASK_ID"), ("pbs", "PBS_ARRAY_INDEX"), ("sge", "SGE_TASK_ID"), ("lsf", "LSB_JOBINDEX")],
)
def test_a_job_of_an_array_runs_its_own_source(queue, variable, cli, tmp_path):
    c18o_cube(tmp_path / "a.fits")
    (tmp_path / "t.tsv").write_text("name\tfile\nfirst\ta.fits\n$(touch hacked) `x` 'y\ta.fits\n")
    config = write_config(tmp_path, compute={"options": {"queue": "long", "walltime": "01:00"}})
    assert cli("batch", config, "--table", "t.tsv", "-o", "all $HOME", "--array", queue).status == 0
    script = tmp_path / "all $HOME/job.sh"
    assert "long" in script.read_text()
    assert "hacked" not in script.read_text()
    subprocess.run([script], env=os.environ | {variable: "2"}, cwd=tmp_path, check=True, capture_output=True)
    assert status(cli("batch", "-o", "all $HOME", "--status", "--json")) == {
        "first": "pending",
        "$(touch hacked) `x` 'y": "done",
    }


def rows_of(text, tmp_path):
    (tmp_path / "table").write_text(text)
    return read_sources(tmp_path / "table")


@pytest.mark.parametrize("heading", ["#tex,name,file", "#id,name,file", "Source,,\nnote,name,file", "# note,name,file"])
def test_headings_that_are_passed_over(heading, tmp_path):
    assert rows_of(f"{heading}\n5,A,a.fits\n", tmp_path) == [("A", {"lines.0.file": tmp_path / "a.fits"}, None)]


def test_commas_and_units_in_cells(tmp_path):
    for column, cell in (("distance", "1,400"), ("beam", "20,15")):
        assert "ambiguous" in rows_of(f'file,{column}\na.fits,"{cell}"\n', tmp_path)[0].problem
    assert rows_of("file;distance\na.fits;1,400\n", tmp_path)[0].settings["source.distance"] == 1.4
    (row,) = rows_of('file,window [m/s]\na.fits,"[6000, 13000]"\n', tmp_path)
    assert row.settings["lines.window"] == ["6000 m/s", "13000 m/s"]


def test_set_reaches_every_file_and_status_changes_nothing(cli, tmp_path):
    (tmp_path / "t.csv").write_text("name,file,file2\nA,a.fits,b.fits\n")
    (tmp_path / "t.toml").write_text('species = "C18O"')
    command = ("batch", "t.toml", "--table", "t.csv", "-o", "all")
    assert cli(*command, "--set", "efficiency=0.5", "--array", "slurm").status == 0
    (source,) = json.loads((tmp_path / "all/batch.json").read_text())["sources"]
    assert [line["efficiency"] for line in source["config"]["lines"]] == [0.5, 0.5]
    before = snapshot(tmp_path / "all")
    assert status(cli(*command, "--status", "--json")) == {"A": "pending"}
    assert snapshot(tmp_path / "all") == before


def test_a_batch_leaves_files_that_are_not_its_own(cli, tmp_path):
    c18o_cube(tmp_path / "cube.fits")
    text = "file\ncube.fits\n"
    (tmp_path / "status.csv").write_text(text)
    for options, cause in (
        (("--table", "status.csv", "--overwrite"), "status.csv: the batch would write over this input"),
        (("--glob", "*.fits"), "status.csv: a batch may write over this file"),
    ):
        outcome = cli("batch", write_config(tmp_path), *options, "-o", ".")
        assert outcome.status == 2
        assert cause in outcome.err
    assert (tmp_path / "status.csv").read_text() == text
