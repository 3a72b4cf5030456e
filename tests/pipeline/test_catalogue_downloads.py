"""`coldens catalogue`, against a server on loopback."""

import hashlib
import http.server
import json
import threading
import time

import pytest

from coldens.pipeline import InputError, get_species, run
from coldens.pipeline.cli.app import main
from coldens.pipeline.species.databases import downloads, fetching, folders
from coldens.pipeline.species.databases.matching import closeness
from support.data import real
from support.sky import Cloud, assert_same_files, axis_of, line_of, observe, write

ERROR_PAGE = b"<html><body>\nSorry, this service is down.\n</body></html>\n"


class Handler(http.server.BaseHTTPRequestHandler):
    def do_GET(self):
        faults, body = self.server.faults.get(self.path, []), self.server.files.get(self.path)
        fault = faults.pop(0) if faults else None
        if body is None or fault == "busy":
            return self.send_error(503 if fault else 404)
        body = ERROR_PAGE if fault == "page" else body
        self.send_response(200)
        if fault != "unframed":
            self.send_header("Content-Length", str(len(body)))
        self.end_headers()
        time.sleep(0.5 * (fault == "stall"))
        return self.wfile.write(body[: body.index(b"\n", len(body) // 2) + 1] if fault in ("cut", "unframed") else body)

    def log_message(self, *_):
        pass


@pytest.fixture
def server(tmp_path, monkeypatch):
    lists = real("catalogues")
    rows = [row.split("|")[1:-1] for row in (lists / "spcat/cdms_partition_functions.txt").read_text().splitlines()]
    page = "\n".join(" ".join(row).replace("nan", "---") for row in rows)
    with http.server.ThreadingHTTPServer(("127.0.0.1", 0), Handler) as own:
        own.faults, own.files = (
            {},
            {
                "/cdms/partition_function.html": f"<html><pre>\n{page}\n</pre></html>".encode(),
                "/cdms/c032502.cat": (lists / "more_spcat/c032502.cat").read_bytes(),
                "/jpl/catdir.cat": (lists / "spcat/jpl_catdir.cat").read_bytes(),
                "/jpl/c048001.cat": (lists / "spcat/c048001.cat").read_bytes(),
                "/lamda/": b'<a href="HCO+.html">HCO+</a> <a href="gone.html">x</a>',
                "/lamda/HCO+.html": b'<A HREF="datafiles/hco+@xpol.dat">file</A>',
                "/lamda/datafiles/hco+@xpol.dat": (lists / "lamda/hco+@xpol.dat").read_bytes(),
            },
        )
        own.base = f"http://127.0.0.1:{own.server_port}"
        for name, database in downloads.DATABASES.items():
            monkeypatch.setitem(downloads.DATABASES, name, database._replace(address=f"{own.base}/{name}/"))
        monkeypatch.setattr(folders, "cache_directory", lambda: tmp_path / "cache")
        monkeypatch.setattr(fetching, "PAUSE_SECONDS", 0.0)
        monkeypatch.setenv("no_proxy", "127.0.0.1")
        threading.Thread(target=own.serve_forever, args=(0.01,), daemon=True).start()
        yield own
        own.shutdown()


def command(capsys, *arguments):
    with pytest.raises(SystemExit) as stop:
        main(["catalogue", *arguments])
    return stop.value.code, capsys.readouterr().out


def test_a_download_is_recorded_and_then_used_offline(server, capsys, tmp_path):
    with pytest.raises(InputError, match="coldens catalogue get D2CO"):
        get_species("D2CO")
    code, text = command(capsys, "get", "d2co")
    assert not code
    assert "cite Mueller" in text
    record = json.loads(next(tmp_path.rglob("download.json")).read_text())
    assert record["date"].startswith("20")
    assert record["files"]["c032502.cat"] == {
        "address": f"{server.base}/cdms/c032502.cat",
        "sha256": hashlib.sha256(server.files["/cdms/c032502.cat"]).hexdigest(),
    }
    server.files.clear()
    line, axis = line_of(get_species("D2CO", catalogue=real("catalogues/more_spcat")), "4_04-3_03"), axis_of(-9, 9, 0.2)
    write(tmp_path / "a.fits", observe(line, Cloud(1e12, tex=20, sigma=0.5), axis, noise=1e-4), axis, line.reference)
    config = {"species": "D2CO", "lines": [{"file": tmp_path / "a.fits"}], "physics": {"tex": 20}}
    first = run(config, output=tmp_path / "first", settings={"report": False})
    assert first.summary["values"]["ntot"] == pytest.approx(1e12, rel=0.02)
    assert "cdms-c032502/c032502.cat" in (first.directory / "run.toml").read_text()
    assert_same_files(first.directory, run(first.directory / "run.toml", output=tmp_path / "again").directory)


def test_search_and_the_other_databases(server, capsys):
    found = json.loads(command(capsys, "search", "HCO+", "--json")[1])
    assert {(one["database"], one["label"]) for one in found[:4]} >= {("cdms", "29507"), ("lamda", "hco+@xpol.dat")}
    assert not command(capsys, "get", "48001", "--database", "jpl", "--mirror", f"{server.base}/jpl")[0]
    assert "tag 48001" in get_species("48001").source
    assert "fitted" in get_species("SO").source
    assert not command(capsys, "get", "HCO+", "--database", "lamda")[0]
    assert "LAMDA" in get_species("hco+@xpol.dat").source
    assert command(capsys, "get", "unobtainium")[0] == 2


@pytest.mark.parametrize("faults", [["busy"] * 3, ["page"], ["cut"] * 3, ["unframed"], ["stall"] * 3, []])
def test_a_bad_download_is_not_kept_and_replaces_nothing(server, capsys, tmp_path, monkeypatch, faults):
    assert not command(capsys, "get", "D2CO")[0]
    before = {path: path.is_file() and path.read_bytes() for path in tmp_path.rglob("*")}
    monkeypatch.setattr(fetching, "SILENCE_SECONDS", 0.2 if "stall" in faults else 30)
    monkeypatch.setattr(downloads, "LARGEST_CATALOGUE_MB", 200 if faults else 0.1)
    server.faults["/cdms/c032502.cat"] = list(faults)
    assert "othing was kept" in command(capsys, "get", "D2CO")[0]
    assert before == {path: path.is_file() and path.read_bytes() for path in tmp_path.rglob("*")}


def test_a_passing_fault_is_retried(server, capsys):
    server.faults["/cdms/c032502.cat"] = ["busy", "cut", "busy"]
    assert not command(capsys, "get", "D2CO")[0]
    assert len(get_species("D2CO").transitions) > 5000


def test_names_in_the_databases():
    listed = ["CO-18", "C18O, v=0", "C18O, v=1", "c18o@xpol", "CO, v=0"]
    assert [closeness("C18O", name, "1") for name in listed] == [2, 2, 1, 2, 0]
    assert [closeness(typed, "CH3OH, vt=0-2", "32504") for typed in ("032504", "c032504.cat", "ch3oh", "2504")] == [
        3,
        3,
        2,
        0,
    ]


def test_a_folder_goes_before_the_built_in_species():
    folder = real("catalogues/more_spcat")
    assert "tag 32504" in get_species("methanol", catalogue=folder).source
    assert get_species("CO", catalogue=folder) is get_species("CO")
