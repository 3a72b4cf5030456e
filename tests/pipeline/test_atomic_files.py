"""A command that fails leaves the old file whole, and one that replaces a result names what that outdates."""

import contextlib
import os
import resource
import stat

import pytest

from coldens.pipeline.atomic import replacing, write_text
from support.runs import c18o_cube, snapshot

MAP = ("map", "cube.fits", "--species", "C18O", "--set", "report=false", "-o", "out")


@contextlib.contextmanager
def full_disk(room):
    """Let no file of this process grow beyond this many bytes."""
    before = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (room, before[1]))
    try:
        yield
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, before)


@pytest.fixture
def result(cli, tmp_path):
    c18o_cube(tmp_path / "cube.fits")
    assert cli(*MAP, "--tex", 12).status == 0
    return tmp_path / "out"


@pytest.mark.parametrize(
    "command",
    [
        ("table", "out", "--rings", 5),
        ("table", "out", "--rings", 5, "-o", "rings.ecsv"),
        ("plot", "out"),
        ("plot", "out", "-o", "pixel.png"),
        ("simulate", "simulated.fits", "--size", 4),
        ("ratio", "out", "out", "-o", "ratio"),
        (*MAP, "--tex", 12),
    ],
)
def test_a_full_disk_leaves_every_file_as_it_was(command, result, cli, tmp_path):
    assert cli(*command, "--overwrite").status == 0
    before = snapshot(tmp_path)
    with full_disk(1000):
        outcome = cli(*command, "--overwrite")
    assert outcome.status == 1
    assert "disk is full" in outcome.err
    assert snapshot(tmp_path) == before


def test_a_stopped_write_leaves_no_file(tmp_path):
    with pytest.raises(KeyboardInterrupt), replacing(tmp_path / "new") as draft:
        draft.write_text("half")
        raise KeyboardInterrupt
    assert not list(tmp_path.iterdir())


def test_links_and_permissions_survive(tmp_path):
    (tmp_path / "real").write_text("old")
    (tmp_path / "real").chmod(0o640)
    (tmp_path / "link").symlink_to("real")
    write_text(tmp_path / "link", "new")
    assert (tmp_path / "link").is_symlink()
    assert (tmp_path / "real").read_text() == "new"
    assert stat.S_IMODE((tmp_path / "real").stat().st_mode) == 0o640


def test_an_error_names_the_file_and_not_its_draft(tmp_path):
    with pytest.raises(FileNotFoundError, match=r"nowhere/table\.ecsv"):
        write_text(tmp_path / "nowhere/table.ecsv", "")


def test_overwriting_names_the_tables_and_plots_of_the_old_maps(result, cli):
    (result / "logo.png").write_text("the user's, from before the run")
    os.utime(result / "logo.png", (0, 0))
    for command in (
        ("table",),
        ("table", "-o", "out/rings.ecsv"),
        ("plot", "--pixel", 1, 2),
        ("plot", "-o", "out/a.png"),
    ):
        assert cli(command[0], "out", *command[1:]).status == 0
    derived = ["a.png", "pixel_1_2.png", "rings.ecsv", "table.ecsv"]
    said = cli(*MAP, "--tex", 40, "--overwrite").err
    assert f"date from the old ones: {', '.join(derived)}." in said
    assert all((result / name).exists() for name in derived)
    # They are still not those of the maps beside them.
    assert "table.ecsv" in cli(*MAP, "--tex", 50, "--overwrite").err


def test_overwriting_is_silent_when_nothing_is_outdated(result, cli):
    assert "old ones" not in cli(*MAP, "--tex", 40, "--set", "stack.rings=20", "--overwrite").err
    assert "old ones" not in cli(*MAP, "--tex", 40, "--overwrite").err
    assert not (result / "regions.ecsv").exists()
