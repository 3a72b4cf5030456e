"""One cube, written in every form that users bring, gives the same maps."""

import gzip
import shutil
import subprocess
import tracemalloc
from pathlib import Path

import astropy.units as u
import numpy as np
import pytest
import spectral_cube
from astropy.io import fits
from astropy.wcs import WCS
from spectral_cube import SpectralCube

from coldens.pipeline import InputError, map_cubes, open_cube, run
from support.data import unavailable
from support.sky import Cloud, axis_of, header_of, line_of, mapped, observe, write

pytestmark = pytest.mark.filterwarnings("ignore")
C, LINE, SHAPE = 299792.458, line_of("C18O"), (5, 7)
REST, AXIS = LINE.reference, axis_of(94, 106, 0.1)
FREQUENCY = REST * (1 - AXIS / C)
DATA = observe(LINE, Cloud(np.linspace(5e14, 3e15, 35).reshape(SHAPE), 12.0, 0.5, 100.2), AXIS, SHAPE, 0.05).astype(
    np.float32
)
SETTINGS = {"species": "C18O", "tex": 12, "window": (97.95, 102.55)}
BEAM, PIXEL = 1.1331 * (30 * u.arcsec) ** 2, (10 * u.arcsec) ** 2


def per_steradian(area):
    """The data in Jy for each such solid angle."""
    return (
        DATA
        * (1 * u.K).to_value("Jy/sr", u.brightness_temperature(FREQUENCY * u.Hz))[:, None, None]
        * np.reshape(area.to_value("sr"), (-1, 1, 1))
    )


def spectral(kind, values, unit, **cards):
    """About the middle channel, where a linear axis of another kind fits best."""
    return {
        "CTYPE3": kind,
        "CRPIX3": 61.0,
        "CRVAL3": values[60],
        "CDELT3": (values[61] - values[59]) / 2,
        "CUNIT3": unit,
        **cards,
    }


OPTICAL = C * (REST / FREQUENCY - 1)
RELATIVISTIC = C * (REST**2 - FREQUENCY**2) / (REST**2 + FREQUENCY**2)
NO_BEAM = {"BMAJ": None, "BMIN": None, "BPA": None}
# name: (data, cards, overrides)
FORMS = {
    **{
        unit: (DATA, {"BUNIT": unit}, {})
        for unit in ("Kelvin", "KELVIN", "K (Tmb)", "K(Tmb)", "K.(TMB.)", "K (Tb)", "  K  ")
    },
    "Ta*": (DATA * 0.7, {"BUNIT": "K (Ta*)"}, {"efficiency": 0.7}),
    "mK": (DATA * 1e3, {"BUNIT": "mK"}, {}),
    **{unit: (per_steradian(BEAM), {"BUNIT": unit}, {}) for unit in ("Jy/beam", "JY/BEAM", "beam-1 Jy")},
    "mJy/beam": (per_steradian(BEAM) * 1e3, {"BUNIT": "mJy/beam"}, {}),
    "Jy/pixel": (per_steradian(PIXEL), {"BUNIT": "Jy/pixel"}, {}),
    "Jy/sr": (per_steradian(1 * u.sr), {"BUNIT": "Jy/sr"}, {}),
    "MJy/sr": (per_steradian(1e-6 * u.sr), {"BUNIT": "MJy/sr"}, {}),
    "no unit": (DATA, {"BUNIT": None}, {"unit": "K"}),
    "bare Jy": (per_steradian(BEAM), {"BUNIT": "Jy", **NO_BEAM}, {"unit": "Jy/beam", "beam": [30, 30]}),
    "no beam": (DATA, NO_BEAM, {}),
    **{
        f"FREQ {unit}": (DATA, spectral("FREQ", FREQUENCY / size, unit), {})
        for unit, size in (("Hz", 1), ("kHz", 1e3), ("MHz", 1e6), ("GHz", 1e9), (None, 1))
    },
    **{
        f"VRAD {unit}": (DATA, spectral("VRAD", AXIS * size, unit), {})
        for unit, size in (("km/s", 1), ("KM/S", 1), ("m s-1", 1e3), (None, 1e3))
    },
    "VOPT": (DATA, spectral("VOPT", OPTICAL, "km/s"), {}),
    "VELO": (DATA, spectral("VELO", RELATIVISTIC, "km/s"), {}),
    "WAVE": (DATA, spectral("WAVE", C * 1e3 / FREQUENCY, "m"), {}),
    **{kind: (DATA, spectral(kind, AXIS * 1e3, None), {}) for kind in ("VELOCITY", "VELO-LSR", "RADI-LSR")},
    "VELO-LSR radio": (DATA, spectral("VELO-LSR", AXIS * 1e3, None, VELREF=257), {}),
    "VELO-LSR optical": (DATA, spectral("VELO-LSR", OPTICAL * 1e3, None, VELREF=1), {}),
    "FELO-HEL": (DATA, spectral("FELO-HEL", OPTICAL * 1e3, None, SPECSYS=None), {}),
    "CLASS": (DATA, spectral("FREQ", -REST * (AXIS - 100) / C, None, VELO__LSR=1e5, DELTAV=100.0), {}),
    "descending": (DATA[::-1], spectral("VRAD", AXIS[::-1], "km/s"), {}),
    "CD": (
        DATA,
        {"CDELT1": None, "CDELT2": None, "CDELT3": None, "CD1_1": -1 / 360, "CD2_2": 1 / 360, "CD3_3": 100.0},
        {},
    ),
    **{key: (DATA, {"CDELT3": 1.0, key: 100.0}, {}) for key in ("PC3_3", "PC003003")},
    "RESTFREQ": (DATA, {"RESTFRQ": None, "RESTFREQ": REST}, {}),
    "no rest frequency": (DATA, {"RESTFRQ": None}, {"transition": "1-0"}),
    "frequencies alone": (DATA, spectral("FREQ", FREQUENCY, "Hz", RESTFRQ=None), {"transition": "J=1-0"}),
    "wrong rest frequency": (DATA, {"RESTFRQ": 1e9}, {"rest_frequency": f"{REST} Hz"}),
    "one Stokes plane": (DATA[None], {"CTYPE4": "STOKES", "CRVAL4": 1, "CRPIX4": 1, "CDELT4": 1}, {}),
    "four Stokes planes": (
        np.stack([DATA, *[DATA * 0 + 9] * 3]),
        {"CTYPE4": "STOKES", "CRVAL4": 1, "CRPIX4": 1, "CDELT4": 1},
        {},
    ),
    "blank CTYPE4": (DATA[None], {"CTYPE4": ""}, {}),
    "CTYPE4 without an axis": (DATA, {"CTYPE4": "STOKES", "CRVAL4": 1}, {}),
    **{code: (DATA, {"CTYPE1": f"RA---{code}", "CTYPE2": f"DEC--{code}"}, {}) for code in ("GLS", "NCP")},
    "Galactic": (DATA, {"CTYPE1": "GLON-CAR", "CTYPE2": "GLAT-CAR", "RADESYS": None}, {}),
    "no sky": (
        DATA,
        {f"{key}{axis}": None for key in ("CTYPE", "CUNIT", "CRVAL", "CRPIX", "CDELT") for axis in (1, 2)},
        {},
    ),
    "BLANK on floats": (DATA, {"BLANK": -1}, {}),
}


@pytest.fixture(scope="module")
def clean(tmp_path_factory):
    return write(tmp_path_factory.mktemp("clean") / "clean.fits", DATA, AXIS, REST)


def assert_as_clean(source, clean, **overrides):
    expected, found = mapped(clean, **SETTINGS), mapped(source, **SETTINGS, **overrides)
    for name in ("ntot", "ntot_error", "tau", "flags"):
        np.testing.assert_allclose(found[name], expected[name], rtol=1e-3, err_msg=name)
    np.testing.assert_allclose(found["moment1"], expected["moment1"], atol=5e-4)


@pytest.mark.parametrize("name", FORMS)
def test_header_forms(name, clean, tmp_path):
    data, cards, overrides = FORMS[name]
    fits.writeto(
        tmp_path / "cube.fits", data.astype(np.float32), header_of(SHAPE, AXIS, REST, **cards), output_verify="ignore"
    )
    assert_as_clean(tmp_path / "cube.fits", clean, **overrides)


@pytest.mark.parametrize("order", [(2, 1, 3), (3, 1, 2), (1, 3, 2), (3, 2, 1)])
def test_axis_orders(order, clean, tmp_path):
    header = header_of(SHAPE, AXIS, REST)
    moved = fits.Header(
        [
            (key[:-1] + str(order.index(int(key[-1])) + 1) if key[-1].isdigit() else key, value)
            for key, value in header.items()
        ]
    )
    fits.writeto(tmp_path / "cube.fits", DATA.transpose([3 - axis for axis in order[::-1]]), moved)
    assert_as_clean(tmp_path / "cube.fits", clean)
    assert open_cube(tmp_path / "cube.fits").attrs["wcs"] == pytest.approx(open_cube(clean).attrs["wcs"])


@pytest.mark.parametrize(
    "form",
    ["float64", "int16", "int32", "extension", "gzip", "tiles", "accents", "bad cards", "beam table", "AIPS beam"],
)
def test_storage_forms(form, clean, tmp_path):
    path = tmp_path / ("données d'été 1.fits" if form == "accents" else "cube.fits")
    header = header_of(SHAPE, AXIS, REST)
    hdus = [fits.PrimaryHDU(DATA.astype(np.float64 if form == "float64" else np.float32), header)]
    if form.startswith("int"):
        hdus[0].scale(form, bscale=1e-4, bzero=1.0)
    elif form in ("extension", "tiles"):
        image = (
            fits.ImageHDU(DATA, header)
            if form == "extension"
            else fits.CompImageHDU(DATA, header, compression_type="GZIP_1", quantize_level=0)
        )
        hdus = [fits.PrimaryHDU(), image]
    elif form == "beam table":
        sizes = np.linspace(29.8, 30.2, AXIS.size)
        columns = {
            "BMAJ": np.tile(sizes, 2) * np.repeat([1, 2], AXIS.size),
            "BPA": np.zeros(2 * AXIS.size),
            "CHAN": np.tile(range(AXIS.size), 2),
            "POL": np.repeat([0, 1], AXIS.size),
        }
        table = fits.BinTableHDU(
            np.rec.fromarrays([*columns.values(), columns["BMAJ"]], names=[*columns, "BMIN"]), name="BEAMS"
        )
        hdus = [
            fits.PrimaryHDU(
                per_steradian(BEAM * (sizes / 30) ** 2), header_of(SHAPE, AXIS, REST, BUNIT="Jy/beam", **NO_BEAM)
            ),
            table,
        ]
    elif form == "AIPS beam":
        hdus = [fits.PrimaryHDU(per_steradian(BEAM), header_of(SHAPE, AXIS, REST, BUNIT="JY/BEAM", **NO_BEAM))]
        for size in (1e-3, 30 / 3600):
            hdus[0].header["HISTORY"] = f"AIPS   CLEAN BMAJ=  {size:.4E} BMIN=  {size:.4E} BPA=   0.00"
    fits.HDUList(hdus).writeto(path)
    if form == "gzip":
        path.write_bytes(gzip.compress(path.read_bytes()))
    if form == "bad cards":
        path.write_bytes(path.read_bytes().replace(b"RADESYS = 'ICRS    '", b"observer= J\xf6 O'Brien"))
    assert_as_clean(path, clean)


def test_blank_integers_are_blank(tmp_path):
    stored = np.full((AXIS.size, 1, 2), 100, np.int16)
    stored[:, 0, 0] = -32768
    hdu = fits.PrimaryHDU(stored, header_of((1, 2), AXIS, REST))
    hdu.header.update(BSCALE=0.01, BZERO=1.0, BLANK=-32768)
    hdu.writeto(tmp_path / "cube.fits")
    np.testing.assert_allclose(open_cube(tmp_path / "cube.fits")[0, 0], [np.nan, 2.0])


def test_spectral_cubes_and_data_arrays(clean):
    for dask in (False, True):
        assert_as_clean(SpectralCube.read(clean, use_dask=dask).with_spectral_unit(u.GHz), clean)
    assert_as_clean(open_cube(clean), clean)
    assert_as_clean(open_cube(clean).compute().transpose("x", "velocity", "y"), clean)


def test_a_casa_image_is_what_spectral_cube_reads():
    path = next(Path(spectral_cube.__file__).parent.rglob("basic.image"))
    theirs = SpectralCube.read(str(path), format="casa_image")
    ours = open_cube(path, unit="K")
    np.testing.assert_array_equal(np.sort(ours, axis=None), np.sort(theirs.filled_data[:].value, axis=None))
    np.testing.assert_allclose(
        ours["velocity"],
        np.sort(theirs.with_spectral_unit(u.km / u.s, velocity_convention="radio").spectral_axis.value),
        atol=1e-5,
    )


@pytest.mark.parametrize(
    ("unit", "size"),
    [("K km/s", 1), ("K.km/s", 1), ("K KM/S", 1), ("K m/s", 1e3), ("Jy/beam.km/s", 0), ("JY/BEAM.KM/S", 0)],
)
def test_moment_maps(unit, size, clean, tmp_path):
    expected = mapped(clean, **SETTINGS)
    size = size or (1 * u.K).to_value("Jy/sr", u.brightness_temperature(REST * u.Hz)) * BEAM.to_value("sr")
    path = write(tmp_path / "map.fits", expected["moment0"] * size, frequency=REST, BUNIT=unit)
    found = mapped(path, species="C18O", tex=12, source={"velocity": 100.2})
    np.testing.assert_allclose(found["ntot"], expected["ntot"], rtol=1e-4)


def test_a_single_spectrum_is_printed_and_plotted(clean, cli, tmp_path):
    cards = [
        ("CTYPE1", "VRAD"),
        ("CUNIT1", "km/s"),
        ("CRPIX1", 1),
        ("CRVAL1", 94.0),
        ("CDELT1", 0.1),
        ("BUNIT", "K"),
        ("RESTFRQ", REST),
    ]
    fits.writeto(tmp_path / "one.fits", DATA[:, 4, 6], fits.Header(cards))
    outcome = cli("map", "one.fits", "--species", "C18O", "--tex", 12, "--window", 102.55, 97.95)
    assert f"{mapped(clean, **SETTINGS)['ntot'][4, 6]:.4g} +- " in outcome.out
    assert (tmp_path / "out/summary.png").stat().st_size > 5000


def test_assumptions_are_printed_once_and_kept(cli, tmp_path):
    write(tmp_path / "cube.fits", DATA, AXIS, REST, BUNIT="K (Ta*)", CTYPE3="VELO-LSR", CUNIT3=None)
    outcome = cli("map", "cube.fits", "--species", "C18O", "--tex", 12, "--set", "report=false")
    assert [outcome.err.count(text) for text in ("read as radio", "m/s is assumed", "Set `efficiency`")] == [1, 1, 1]
    assert "read as radio" in "".join(fits.getheader(tmp_path / "out/ntot.fits")["HISTORY"])


@pytest.mark.parametrize(
    ("cards", "key"),
    [
        ({"BUNIT": None}, "unit"),
        ({"BUNIT": "Jy"}, "unit"),
        ({"BUNIT": "Jy/beam", **NO_BEAM}, "beam"),
        ({"RESTFRQ": None}, "transition"),
        ({"CUNIT3": None, "CDELT3": 5.0}, "spectral_unit"),
    ],
)
def test_ambiguity_names_the_key_that_settles_it(cards, key, tmp_path):
    with pytest.raises(InputError, match=f"Set `{key}`"):
        map_cubes(write(tmp_path / "cube.fits", DATA, AXIS, REST, **cards), **SETTINGS)


@pytest.mark.parametrize("packed", [False, True])
def test_an_absurd_size_is_refused_without_allocating(packed, clean, tmp_path):
    data = clean.read_bytes().replace(b"NAXIS1  =                    7", b"NAXIS1  =         999999999999")
    (tmp_path / "cube.fits").write_bytes(gzip.compress(data) if packed else data)
    tracemalloc.start()
    with pytest.raises(InputError, match="past the limit"):
        open_cube(tmp_path / "cube.fits")
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 5e7


def test_maps_overlay_a_rotated_input_and_pass_fitsverify(tmp_path):
    cards = {
        "CROTA2": 25.0,
        "CTYPE1": "RA---NCP",
        "CTYPE2": "DEC--NCP",
        "CRVAL2": 60.0,
        "RADESYS": None,
        "EPOCH": 1950.0,
        "OBJECT": "O'Brien <b> & " * 7,
    }
    path = write(tmp_path / "cübe.fits", DATA, AXIS, REST, **cards, CUNIT3=None)
    settings = {"region": [2, 6, 1, 3], "model": True, "output.mask": True, "method": "hyperfine-fit", "report": False}
    run({"species": "C18O", "lines": [{"file": path}]}, settings=settings, output=tmp_path / "out")
    ours, theirs = WCS(fits.getheader(tmp_path / "out/ntot.fits")), WCS(fits.getheader(path)).celestial
    assert ours.pixel_to_world(1, 2).separation(theirs.pixel_to_world(3, 3)).arcsec < 1e-6
    np.testing.assert_allclose(open_cube(tmp_path / "out/model.fits")["velocity"], AXIS)
    files = sorted((tmp_path / "out").glob("*.fits"))
    assert all(u.Unit(fits.getheader(file)["BUNIT"], format="fits") is not None for file in files)
    if not shutil.which("fitsverify"):
        unavailable("needs fitsverify")
    assert subprocess.run(["fitsverify", "-q", *files], capture_output=True, text=True).stdout.count(
        "verification OK"
    ) == len(files)
