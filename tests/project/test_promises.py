"""What a release made public, and the formats that it wrote, keep working."""

import hashlib
import inspect
import json
from pathlib import Path

import numpy as np
import typer

from coldens import kernels, pipeline
from coldens.pipeline.cli.app import app
from coldens.pipeline.config.input_files import input_paths
from coldens.pipeline.config.keys import all_keys
from coldens.pipeline.config.loading import load_config
from coldens.pipeline.engine.checkpoints import Checkpoints
from coldens.pipeline.engine.tiles import Tile
from coldens.pipeline.results.fingerprint import fingerprint
from coldens.pipeline.results.fits_maps import MapFiles
from coldens.pipeline.results.provenance import Provenance
from coldens.pipeline.results.registry import FLAGS, MAPS
from coldens.pipeline.runs.batch import config_of, load_batch
from coldens.pipeline.runs.keys import RESULTS_REVISION, run_key
from support.runs import c18o_cube

HERE = Path(__file__).parent


def commands(command, name):
    yield from (f"command {name} {' '.join(option.opts)}" for option in command.params)
    for part, inner in getattr(command, "commands", {}).items():
        yield from commands(inner, f"{name} {part}")


def surface():
    for module in (pipeline, kernels):
        for name in module.__all__:
            value = getattr(module, name)
            parameters = () if name == "InputError" else inspect.signature(value).parameters.values()
            yield f"{module.__name__}.{name}({', '.join(str(p.replace(annotation=p.empty)) for p in parameters)})"
    yield from commands(typer.main.get_command(app), "coldens")
    yield from (f"key {key}" for key in all_keys())
    yield from (f"map {name}" for name in MAPS)
    yield from (f"flag {bit}" for bit in FLAGS)


def test_the_public_surface_is_the_listed_one():
    assert sorted(surface()) == sorted((HERE / "public_surface.txt").read_text().splitlines())


def test_a_version_1_config_runs(tmp_path):
    settings = {"file": c18o_cube(tmp_path / "cube.fits")}
    assert pipeline.run(HERE / "version_1/run.toml", settings=settings, output=tmp_path / "out").summary["mapped"] > 100


def test_a_version_1_result_opens_and_its_checkpoint_is_restored(tmp_path):
    record = json.loads((HERE / "version_1/provenance.json").read_text())
    files = MapFiles(tmp_path, Provenance.from_json(record))
    stack = np.arange(len(record["maps"]) * 20, dtype="<f4").tobytes()
    (folder := tmp_path / "chunks").mkdir()
    (folder / "manifest.json").write_text(
        json.dumps({"format_version": 1, "key": "k", "planes": record["maps"], "shape": [12, 10]})
    )
    (folder / "2-4-0-10.chunk").write_bytes(hashlib.sha256(stack).digest() + stack)
    assert Checkpoints(folder, "k", files).restore() == [Tile(2, 4, 0, 10)]
    (tmp_path / "provenance.json").write_text(json.dumps(record))
    assert pipeline.read_maps(tmp_path)[record["maps"][0]][3, 9] == 19


def test_the_key_of_a_version_1_run_is_unchanged():
    """Checkpoints and finished batch sources are recognised by it."""
    record = json.loads((HERE / "version_1/provenance.json").read_text())
    assert (run_key(load_config(HERE / "version_1/run.toml", {}), []) == record["request"]) == (RESULTS_REVISION == 1)


def test_a_batch_that_release_0_1_began_keeps_its_results_and_its_defaults(cli, tmp_path):
    record = json.loads((HERE / "version_1/provenance.json").read_text())
    assert run_key(load_config(HERE / "version_1/run.toml", {}), [], revision=1) == record["request"]
    paths = [c18o_cube(tmp_path / f"{name}.fits") for name in "ab"]
    template = {"species": "C18O", "physics": {"tex": 12.0}, "output": {"report": False}}
    sources = [
        {"name": path.stem, "folder": path.stem, "config": template | {"lines": [{"file": str(path)}]}, "problem": None}
        for path in paths
    ]
    (folder := tmp_path / "batch").mkdir()
    (folder / "batch.json").write_text(json.dumps({"format_version": 1, "sources": sources}))
    first = config_of(folder, load_batch(folder)[0])
    record["request"] = run_key(first, [fingerprint(path) for path in input_paths(first)], revision=1)
    (folder / "a").mkdir()
    (folder / "a/provenance.json").write_text(json.dumps(record))
    for name in set(record["files"]) - {"provenance.json"}:
        (folder / "a" / name).write_text("kept")
    (tmp_path / "template.toml").write_text('species = "C18O"\n[physics]\ntex = 12.0\n[output]\nreport = false\n')
    for command, statuses in (((), ["skipped", "done"]), (("template.toml", "--glob", "*.fits"), ["skipped"] * 2)):
        assert [row["status"] for row in json.loads(cli("batch", *command, "-o", folder, "--json").out)] == statuses
    assert "version = 1" in (folder / "b/run.toml").read_text()
