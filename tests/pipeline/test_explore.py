"""`coldens explore`, in a real browser, and what the terminal and the report say."""

import base64
import http.client
import json
import shutil
import signal
import subprocess
import threading
import tomllib
from urllib.parse import urlsplit

import numpy as np
import pytest
from astropy.io import fits
from hypothesis import given
from hypothesis import strategies as st
from playwright.sync_api import expect, sync_playwright

from coldens.pipeline import map_cubes, run, write_maps
from coldens.pipeline.results.result import StoredResult
from coldens.pipeline.views.explore.answers import Answers
from coldens.pipeline.views.explore.server import Explorer
from coldens.pipeline.views.pixels import notable_pixels
from coldens.pipeline.views.rounding import with_error
from coldens.pipeline.views.viewer import view_pixel
from support.bands import Emitter, band, write_band
from support.data import unavailable
from support.runs import COLDENS, c18o_cube
from support.sky import Cloud, axis_of, line_of, observe, read_all, write

TARGET = "<img src=x onerror=alert(1)>"


def two_clouds(folder, species, names, **cloud):
    axis, paths, ramp = axis_of(-28, 28, 0.08), [], np.indices((8, 12))[1]
    for seed, name in enumerate(names):
        line = line_of(species, name, has_trot="trot" in cloud)
        data = observe(line, Cloud(**cloud, sigma=0.2), axis, (8, 12), 0.03, seed) * np.where(ramp, 1, np.nan)
        data += observe(line, Cloud(**cloud, sigma=0.25, velocity=1.2), axis, (8, 12)) * (ramp > 5)
        paths.append({"file": write(folder / f"{seed}.fits", data, axis, line.reference, OBJECT=TARGET)})
    return run(
        {"species": species, "lines": paths, "output": {"model": True, "report": False}}, output=folder / "out"
    ).directory


@pytest.fixture(scope="module")
def result(tmp_path_factory):
    return two_clouds(tmp_path_factory.mktemp("explore"), "N2H+", ["1-0"], ntot=1e13, tex=6.0)


@pytest.fixture(scope="module")
def server(result):
    with Explorer(Answers(result), 0) as explorer:
        threading.Thread(target=explorer.serve_forever, daemon=True).start()
        yield explorer
        explorer.shutdown()


def fetched(port, path, host=None):
    connection = http.client.HTTPConnection("127.0.0.1", port, timeout=60)
    connection.request("GET", path, headers={"Host": host} if host else {})
    with connection.getresponse() as response:
        return response.status, response.read()


@pytest.mark.slow
def test_clicking_and_moving_in_a_browser(server, result):
    if not shutil.which("chromium"):
        unavailable("needs chromium")
    with sync_playwright() as playwright:
        page = playwright.chromium.launch(executable_path=shutil.which("chromium"), chromium_sandbox=False).new_page()
        faults, requests = [], []
        page.on("pageerror", lambda error: faults.append(error))
        page.on("dialog", lambda dialog: faults.append(dialog))
        page.on("request", lambda request: requests.append(request.url))
        page.goto(server.address)
        expect(page.locator("#place")).to_contain_text("Pixel", timeout=60_000)
        expect(page.locator("#title")).to_contain_text(TARGET)

        def click(x, y):
            area = page.locator("#map .nsewdrag").bounding_box()
            page.mouse.click(area["x"] + area["width"] * (x + 0.5) / 12, area["y"] + area["height"] * (7.5 - y) / 8)
            expect(page.locator("#place")).to_contain_text(f"({x}, {y})", timeout=30_000)

        click(6, 2)
        expect(page.locator("#spectra")).to_contain_text("component 2")
        page.keyboard.press("ArrowLeft")
        page.keyboard.press("ArrowUp")
        expect(page.locator("#place")).to_contain_text("(5, 3)", timeout=30_000)
        maps = read_all(result)
        expect(page.locator("#values")).to_contain_text(
            with_error(float(maps["ntot"][3, 5]), float(maps["ntot_error"][3, 5])).replace("+-", "±")
        )
        expect(page.locator("#spectra")).not_to_contain_text("component 2")
        expect(page.locator("#spectra")).to_contain_text("residual")
        page.select_option("#name", "velocity")
        expect(page.locator("#map")).to_contain_text("km s-1", timeout=30_000)
        click(0, 6)
        expect(page.locator("#flags")).to_contain_text("unobserved")
    assert not faults
    assert {urlsplit(url).hostname for url in requests if url.startswith("http")} == {"127.0.0.1"}


def test_it_answers_only_with_its_token_on_its_host_and_about_its_result(server):
    port, token = server.server_port, f"token={server.token}"
    assert server.server_address[0] == "127.0.0.1"
    for path, host, status in (
        (f"/result?{token}", None, 200),
        (f"/?{token}", "localhost:9999", 200),
        ("/", None, 403),
        ("/result?token=%C3%A9", None, 403),
        (f"/result?{token}", "example.org", 403),
        (f"/result?{token}", "localhost.example.org", 403),
        (f"/run.toml?{token}", None, 404),
        (f"/../0.fits?{token}", None, 404),
        (f"/image?name=../0&x0=0&x1=1&y0=0&y1=1&{token}", None, 404),
        (f"/pixel?x=12&y=0&{token}", None, 404),
        (f"/pixel?x=a&{token}", None, 404),
    ):
        assert fetched(port, path, host)[0] == status, path


@pytest.mark.slow
def test_the_command_serves_maps_without_their_inputs_and_stops_cleanly(tmp_path):
    maps = map_cubes(c18o_cube(tmp_path / "a.fits"), species="C18O", tex=12).isel(x=slice(2, None))
    command = [*COLDENS, "explore", write_maps(maps, tmp_path / "out").directory]
    with subprocess.Popen(command, stdout=subprocess.PIPE, stderr=subprocess.PIPE, text=True) as process:
        try:
            address = urlsplit(process.stdout.readline().split()[1])
            answer = json.loads(fetched(address.port, f"/image?name=ntot&x0=0&x1=7&y0=0&y1=11&{address.query}")[1])
        finally:
            process.send_signal(signal.SIGINT)
        assert "ssh -N -L" in process.stdout.read()
        assert process.wait(30) == 0
    np.testing.assert_array_equal(np.frombuffer(base64.b64decode(answer["values"]), "<f4").reshape(12, 8), maps["ntot"])


def test_drawn_components_are_the_fitted_model(result, tmp_path):
    ammonia = two_clouds(tmp_path, "NH3", ["(1,1)", "(2,2)", "(3,3)"], ntot=6e14, tex=7.0, trot=30.0)
    for directory in (result, ammonia):
        for index, spectrum in enumerate(view_pixel(directory, (8, 3))[0].spectra):
            with fits.open(directory / f"model{f'_{index + 1}' * bool(index)}.fits") as hdus:
                fitted = np.interp(spectrum.velocity, axis_of(-28, 28, 0.08), hdus[0].data[:, 3, 8])
            assert len(spectrum.components) == 2
            np.testing.assert_allclose(spectrum.model, fitted, atol=0.015)
    frequency = np.arange(220.5e9, 220.8e9, 0.5e6)
    path = write_band(
        tmp_path / "band.fits",
        band([Emitter("CH3CN", 1e15, 150.0, 0.0, 2.0)], frequency),
        frequency,
        0.1,
        np.random.default_rng(0),
    )
    whole = run(
        {"species": "CH3CN", "method": "lte", "lines": [{"file": path}]},
        output=tmp_path / "lte",
        settings={"model": True},
    )
    drawn = np.frombuffer(base64.b64decode(Answers(whole.directory).pixel(0, 0)["panels"][0]["parts"][0][1]), "<f4")
    np.testing.assert_allclose(drawn[::-1], read_all(whole.directory)["model"].ravel(), atol=2e-3)


def test_the_terminal_leads_with_the_result_and_keeps_ranges_for_verbose(cli, tmp_path):
    c18o_cube(tmp_path / "a.fits")
    quiet, verbose = (
        cli("map", "a.fits", "--species", "C18O", "--tex", 6, "--method", "thin", "--overwrite", *more)
        for more in ((), ("--verbose",))
    )
    assert quiet.out.startswith("C18O 1-0, method thin")
    assert 'method "thick"' in quiet.out.partition("Needs attention")[2]
    assert "km/s" not in quiet.err
    assert "own channels within" in verbose.err
    assert "own channels within" in (tmp_path / "out/report.html").read_text()
    text = (tmp_path / "out/run.toml").read_text()
    assert str(tomllib.loads(text)["lines"][0]["window"][0]) in text


def test_the_peak_comes_first_where_the_typical_pixel_is_also_the_flagged_one(tmp_path):
    line = line_of("C18O")
    axis = axis_of(-8, 8, 0.1)
    data = observe(line, Cloud(np.array([[1e15, 3e15, 2e15]]), 12.0, 0.4), axis, (1, 3), 0.01)
    # A blank channel in the line flags every pixel alike.
    data[axis.size // 2 + 3] = np.nan
    lines = [{"file": write(tmp_path / "a.fits", data, axis, line.reference), "window": [-2, 2]}]
    config = {"species": "C18O", "method": "thick", "lines": lines, "physics": {"tex": 12}}
    directory = run(config, output=tmp_path / "out", settings={"report": False}).directory
    assert read_all(directory)["flags"].all()
    assert list(notable_pixels(StoredResult.open(directory)).items()) == [("Peak", (1, 0)), ("Typical pixel", (2, 0))]


def test_values_are_rounded_to_their_errors():
    cases = {
        (7.01234, 0.0341): "7.012 +- 0.034",
        (1.234e14, 4.46e13): "1.23e+14 +- 4.5e+13",
        (1234.0, 346.0): "1230 +- 350",
        (0.5, 0.0999): "0.50 +- 0.10",
        (12.3456, None): "12.35",
    }
    assert {pair: with_error(*pair) for pair in cases} == cases


@given(st.floats(-1e20, 1e20), st.floats(1e-4, 10))
def test_rounding_loses_little_of_an_error(value, share):
    error = share * max(abs(value), 1e-9)
    shown = list(map(float, with_error(value, error).split(" +- ")))
    assert shown == pytest.approx([value, error], abs=0.051 * error)
