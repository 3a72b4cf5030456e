"""The real files, against their published values, spectral-cube and wcslib."""

import warnings

import astropy.units as u
import numpy as np
import pytest
from astropy.io import fits
from astropy.wcs import WCS
from spectral_cube import SpectralCube

from coldens.pipeline import open_cube, run
from support.data import real
from support.sky import line_of, mapped, read_all

pytestmark = pytest.mark.filterwarnings("ignore")
C18O = {"species": "C18O", "tex": 20, "detection": 0}
NO_UNIT = ("l1448_13co_10.fits", "clump_12co_10.fits", "clump_13co_10.fits")


def test_c18o_reference_values_and_sky(cli, tmp_path):
    path = real("cubes/ngc2071_c18o_10.fits")
    assert (
        cli("map", path, "--species", "C18O", "--tex", 20, "--window", 6.1, 12.9, "--detection", 0, "-o", "out").status
        == 0
    )
    maps = read_all(tmp_path / "out")
    assert [maps["moment0"][68, 15], maps["ntot"][68, 15], np.median(maps["ntot"])] == pytest.approx(
        [2.446, 3.298e15, 1.886e15], rel=0.001
    )
    ours, theirs = (
        WCS(fits.getheader(file)).celestial.pixel_to_world([0, 69], [0, 50])
        for file in (tmp_path / "out/ntot.fits", path)
    )
    assert ours.separation(theirs).arcsec.max() < 1e-6
    assert np.median(mapped(path, **C18O)["ntot"]) == pytest.approx(1.886e15, rel=0.02)


def test_moments_are_spectral_cubes():
    path = real("cubes/ngc2071_c18o_10.fits")
    header = fits.getheader(path)
    cube = SpectralCube.read(fits.PrimaryHDU(fits.getdata(path), header))
    rest = open_cube(path).attrs["rest_frequency"]
    shift = 299792.458 * (1 - rest / line_of("C18O").reference)
    line = cube.with_spectral_unit(u.km / u.s).spectral_slab(6.15 * u.km / u.s, 12.85 * u.km / u.s)
    maps = mapped(path, **C18O, window=(6.1, 12.9))
    bright = maps["moment0"] > 2
    np.testing.assert_allclose(maps["moment0"], line.moment0().value, atol=1e-4)
    np.testing.assert_allclose(maps["moment1"][bright], line.moment1().value[bright] + shift, atol=1e-3)
    np.testing.assert_allclose(maps["moment2"][bright], np.sqrt(line.moment2().value[bright]), atol=2e-3)
    np.testing.assert_array_equal(maps["peak"], line.max(axis=0).value)


@pytest.mark.parametrize("window", [(12.0, 12.9), (4.25, 5.1), (12.0, 13.85)])
def test_line_free_integrals_scatter_as_their_errors_say(window):
    maps = mapped(real("cubes/ngc2071_c18o_10.fits"), **C18O, window=window, noise_window=[(4, 6.1), (11.95, 14)])
    assert np.std(maps["moment0"]) == pytest.approx(np.sqrt(np.mean(maps["moment0_error"] ** 2)), rel=0.15)


def test_every_file_opens():
    paths = [
        path for folder in ("cubes", "spectra", "maps") for path in real(folder).iterdir() if "column" not in path.name
    ]
    assert len(paths) > 20
    for path in paths:
        assert np.isfinite(open_cube(path, **({"unit": "K"} if path.name in NO_UNIT else {}))).any(), path


@pytest.mark.parametrize(
    "name",
    [
        "orion_ch3oh.fits",
        "alma_beam_table.fits",
        "evla_nh3_11.fits",
        "ngc4047_co_10.fits.gz",
        "gildas.fits",
        "iras4c_n2hp_10_isolated.fits",
    ],
)
def test_kelvins_and_velocities_are_spectral_cubes(name):
    ours, theirs = open_cube(real(f"cubes/{name}")), SpectralCube.read(real(f"cubes/{name}"))
    theirs.allow_huge_operations = True
    velocity = theirs.with_spectral_unit(u.km / u.s, velocity_convention="radio").spectral_axis.value
    order = np.argsort(velocity)
    np.testing.assert_allclose(ours["velocity"], velocity[order], atol=1e-5)
    np.testing.assert_allclose(ours, theirs.to(u.K).filled_data[:].value[order], rtol=1e-5)


def test_lmv_is_its_fits_export():
    first, second = (open_cube(real(f"cubes/gildas.{ending}")) for ending in ("lmv", "fits"))
    np.testing.assert_allclose(first, second, rtol=1e-5)
    np.testing.assert_allclose(first["velocity"], second["velocity"], atol=1e-6)
    places = [WCS(fits.Header(list(cube.attrs["wcs"].items()))).pixel_to_world(2, 3) for cube in (first, second)]
    assert places[0].separation(places[1]).arcsec < 1e-4
    assert first.attrs["beam"] == pytest.approx(second.attrs["beam"], rel=1e-5)


def file_with_header(path, target):
    """Zeros behind a published header, with the sky cut down."""
    text = path.read_text().replace("\t", " ")
    header = fits.Header.fromstring(text, sep="\n" if "\n" in text[:200] else "")
    types = {axis: str(header.get(f"CTYPE{axis}", "")) for axis in range(1, 5)}
    count = max(header.get("NAXIS", 0), 0) or max(axis for axis, kind in types.items() if kind)
    lengths = [
        min(header.get(f"NAXIS{axis}", 3), 3 if types[axis][:2] in ("RA", "DE", "GL") else 4096)
        for axis in range(1, count + 1)
    ]
    for key in ("SIMPLE", "XTENSION", "PCOUNT", "GCOUNT", "BSCALE", "BZERO", "BLANK"):
        header.remove(key, ignore_missing=True)
    fits.PrimaryHDU(np.ones(lengths[::-1], np.float32), header).writeto(target, output_verify="ignore")
    return fits.getheader(target)


def test_every_header_opens_and_agrees_with_wcslib(tmp_path):
    compared = 0
    for path in real("headers").iterdir():
        header = file_with_header(path, tmp_path / path.name)
        # Two are in flux without the frequency or the beam that would convert it.
        no_kelvins = not header.get("BUNIT", "").strip() or path.name in ("header_aips.hdr", "greisen2006.hdr")
        cube = open_cube(tmp_path / path.name, **({"unit": "K"} if no_kelvins else {}))
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            wcs = WCS(header)
        if (
            wcs.wcs.spec >= 0
            and wcs.wcs.restfrq
            and "VELO-LSR" not in header
            and not isinstance(header.get("VELREF"), str)
            and not any("is read as" in text for text in cube.attrs["assumptions"])
        ):
            spectral = wcs.sub([wcs.wcs.spec + 1])
            spectral.wcs.sptr("FREQ-???")
            frequency = spectral.wcs_pix2world(np.arange(cube.sizes["velocity"]), 0)[0]
            np.testing.assert_allclose(
                cube["velocity"], np.sort(299792.458 * (1 - frequency / wcs.wcs.restfrq)), atol=1e-3, err_msg=path.name
            )
            compared += 1
    assert compared >= 6


def test_h13cop_map_gives_its_authors_columns():
    maps = mapped(real("maps/ngc1333_h13cop_10_moment0.fits"), species="H13CO+", tex=10)
    expected = fits.getdata(real("maps/ngc1333_h13cop_column.fits"))
    both = np.isfinite(maps["ntot"] * expected)
    assert both.sum() > 10000
    np.testing.assert_allclose(maps["ntot"][both], expected[both], rtol=0.01)


def test_n2hp_spectrum_agrees_with_class():
    """CLASS leaves out the spectrometer's response."""
    found = mapped(real("spectra/core_n2hp_10.fits"), species="N2H+", response=False)
    maps = {name: values.item() for name, values in found.items()}
    assert (maps["tau_total"], maps["sigma"] * 2.35482) == pytest.approx((7.169, 0.240), rel=0.03)
    assert maps["tex"] == pytest.approx(5.28, abs=0.05)
    assert maps["velocity"] + 299792.458 * (1 - 93173.7637 / 93173.772) == pytest.approx(7.003, abs=0.01)


@pytest.mark.slow
def test_evla_ammonia_agrees_with_pyspeckit_and_has_a_second_component():
    cubes = real("cubes/evla_nh3_11.fits"), real("cubes/evla_nh3_22.fits")
    one, two = (
        {name: values[9, 9] for name, values in mapped(*cubes, species="NH3", noise=0.35, components=count).items()}
        for count in (1, 2)
    )
    one["log_n"] = np.log10(one["ntot"] / 1.026)
    for name, value, error in (
        ("trot", 11.08, 0.49),
        ("tex", 6.81, 0.19),
        ("log_n", 14.822, 0.028),
        ("sigma", 0.274, 0.012),
        ("velocity", 62.872, 0.01),
    ):
        assert one[name] == pytest.approx(value, abs=error), name
    assert one["flags"] & 512
    assert two["velocity_c2"] == pytest.approx(65.0, abs=0.1)
    assert two["ntot"] > two["ntot_c1"]


@pytest.mark.parametrize(
    ("files", "settings", "expected"),
    [
        (
            [f"spectra/g032_nh3_{j}{j}.fits" for j in (1, 2, 3)],
            {"species": "NH3", "components": 1},
            {"velocity": (37.6, 38.0), "sigma": (1.0, 1.5), "trot": (13, 22)},
        ),
        (
            ["spectra/g203_h2co_211.fits"],
            {"species": "H2CO", "method": "hyperfine-fit", "tex": 2, "trot": 20},
            {"velocity": (3.6, 3.72), "sigma": (0.3, 0.4), "peak": (-0.33, -0.29)},
        ),
        (
            ["cubes/iras4c_n2hp_10_isolated.fits"],
            {"species": "N2H+", "tex": 7},
            {"moment1": (7.7, 7.9), "ntot": (1e13, 2e13)},
        ),
        (
            ["cubes/g035_n2hp_10.fits"],
            {"species": "N2H+"},
            {"velocity": (45, 46.5), "tex": (3.5, 7), "ntot": (5e12, 3e13)},
        ),
        (["cubes/oph_n2hp_10.fits"], {"species": "N2H+"}, {"velocity": (3, 5.5), "tex": (4, 9)}),
        (
            ["cubes/clump_13co_10.fits", "cubes/clump_12co_10.fits"],
            {"species": "13CO", "unit": "K"},
            {"tex": (6, 14), "ntot": (3e14, 5e15)},
        ),
        (
            ["cubes/l1448_13co_10.fits"],
            {"species": "13CO", "unit": "K", "transition": "1-0", "tex": 12},
            {"noise": (0.1, 0.2), "moment1": (4, 4.7)},
        ),
        (
            ["cubes/ngc4047_co_10.fits.gz"],
            {"species": "CO", "tex": 10, "lines.mask": "signal"},
            {"moment1": (3300, 3500)},
        ),
    ],
    ids=lambda value: value[0] if isinstance(value, list) else "",
)
def test_real_files_map_without_help(files, settings, expected, tmp_path):
    run({"lines": [{"file": real(file)} for file in files]}, settings=settings | {"report": False}, output=tmp_path)
    maps = read_all(tmp_path)
    for name, (low, high) in expected.items():
        assert low < np.nanmedian(maps[name][np.isfinite(maps["ntot"])]) < high, name
