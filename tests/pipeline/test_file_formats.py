"""Headers' quirks, moment maps, GILDAS and CASA images, and text spectra."""

import struct

import numpy as np
import pytest
from astropy.io import fits
from astropy.wcs import WCS

from coldens.pipeline import InputError, open_cube
from support.data import real, unavailable
from support.headers import AREA, NU, VELOCITY, C, bent, c18o, line
from support.sky import Cloud, axis_of, line_of, mapped, observe, write

# K for each Jy/beam, by the usual 1.222e6/(GHz^2 arcsec^2).
PER_JANSKY = 1.2222e6 / (NU / 1e9) ** 2 / 12**2


@pytest.mark.parametrize(
    ("cards", "is_antenna"),
    [
        ({"TEMPSCAL": "TA*"}, True),
        ({"BUNIT": ("K", "Ta*")}, True),
        ({"BUNIT": ("K", "Corrected antenna temperature")}, True),
        ({"TEMPSCAL": "TMB", "BUNIT": ("K", "from Ta")}, False),
        ({"BUNIT": ("K", "Brightness (pixel) unit")}, False),
    ],
)
def test_the_temperature_scale(cards, is_antenna, tmp_path, notes):
    c18o(bent(tmp_path / "a.fits", **cards))
    assert ("`efficiency`" in notes.text) == is_antenna


@pytest.mark.parametrize(
    ("value", "pixel", "step", "holds"),
    [(1, 0, 1, "Q"), (2, 2, 1, "I"), (0, 0, 1, "I"), (1, -2, 1, "V"), (-1, -1, -1, "RL")],
)
def test_a_stokes_value_follows_its_cards(value, pixel, step, holds, tmp_path):
    path = bent(tmp_path / "a.fits", line()[None], CTYPE4="STOKES", CRVAL4=value, CRPIX4=pixel, CDELT4=step)
    if holds == "I":
        assert np.median(c18o(path)["moment0"]) == pytest.approx(AREA, rel=0.01)
    else:
        with pytest.raises(InputError, match=f"Stokes {holds} alone"):
            c18o(path)


@pytest.mark.parametrize(
    ("name", "unit", "size", "first"),
    [("BEAMS", "DEGREES", 1 / 3600, 0), ("BEAMS", "ARCSEC", 1, 1), ("AIPS CG", None, 1 / 3600, 17)],
)
def test_beam_tables(name, unit, size, first, tmp_path):
    sizes, order = np.linspace(10, 14, 80), np.random.default_rng(0).permutation(80)
    columns = [fits.Column(key, "E", unit, array=size * sizes[order]) for key in ("BMAJ", "BMIN", "BPA")]
    table = fits.BinTableHDU.from_columns([*columns, fits.Column("CHAN", "J", array=order + first)], name=name)
    cube = open_cube(bent(tmp_path / "a.fits", np.ones((80, 2, 2)), [table], BUNIT="Jy/beam", BMAJ=None))
    assert cube[:, 0, 0].values == pytest.approx(PER_JANSKY * (12 / sizes) ** 2, rel=1e-3)


def test_what_a_header_leaves_in_doubt_is_said(tmp_path, notes):
    with fits.open(bent(tmp_path / "a.fits", extensions=[fits.ImageHDU(line(), name="CLEAN")]), "update") as hdus:
        hdus[0].header.append(("RESTFRQ", NU + 1e6))
    c18o(tmp_path / "a.fits")
    assert "RESTFRQ twice" in notes.text
    assert "not CLEAN" in notes.text
    with pytest.raises(InputError, match="mixes the spectral axis"):
        c18o(bent(tmp_path / "b.fits", PC3_1=0.5))
    assert open_cube(bent(tmp_path / "c.fits", CDELT2=None)).attrs["wcs"] == {}


@pytest.mark.parametrize(
    ("unit", "kelvins"),
    [
        ("JY/B*M/S", PER_JANSKY / 1e3),
        ("JY/B*KM/S", PER_JANSKY),
        ("Jy/beam.Hz", PER_JANSKY * C / NU),
        ("K MHz", 1e6 * C / NU),
    ],
)
def test_units_of_moment_maps(unit, kelvins, tmp_path):
    assert c18o(bent(tmp_path / "a.fits", np.ones((3, 3)), BUNIT=unit))["moment0"] == pytest.approx(kelvins, rel=1e-3)


@pytest.mark.parametrize("third", ["VRAD", None])
def test_a_map_with_its_error_as_a_second_plane(third, tmp_path):
    planes = np.array([np.full((4, 4), 2000.0), np.arange(1, 17).reshape(4, 4)])
    maps = c18o(bent(tmp_path / "a.fits", planes, BUNIT="K m/s", CTYPE3=third), region=[1, 3, 0, 3])
    assert maps["moment0"] == pytest.approx(2)
    assert maps["moment0_error"] == pytest.approx(planes[1, :, 1:] / 1e3)
    with pytest.raises(InputError, match="no error of the first"):
        c18o(bent(tmp_path / "a.fits", planes - 5, BUNIT="K m/s"))


def test_ammonia_maps_and_the_advice_that_they_get(tmp_path):
    cloud, paths = Cloud(2e13, 15.0, 0.4, trot=15.0), []
    for own in (line_of("NH3", name, has_trot=True) for name in ("(1,1)", "(2,2)")):
        area = observe(own, cloud, axis_of(-40, 40, 0.1), (2, 2)).sum(axis=0) * 0.1
        paths.append(write(tmp_path / f"{len(paths)}.fits", area, frequency=own.reference))
    with pytest.raises(InputError, match="Set `group`"):
        mapped(*paths, species="NH3")
    with pytest.raises(InputError, match='set method = "rotation-diagram"'):
        mapped(*paths, species="NH3", method="ammonia")
    for settings in ({}, {"method": "rotation-diagram"}):
        maps = mapped(*paths, species="NH3", group="all", noise=1e-4, **settings)
        assert maps["trot"] == pytest.approx(15, rel=0.02)
        assert maps["ntot"] == pytest.approx(2e13, rel=0.03)


def test_the_unit_that_a_refusal_offers_works(tmp_path):
    for unit in (None, "Jy/beam"):
        with pytest.raises(InputError) as refusal:
            c18o(path := bent(tmp_path / "a.fits", np.ones((3, 3)), BUNIT=unit))
        assert c18o(path, unit=str(refusal.value).split('"')[1])["moment0"] == pytest.approx(
            PER_JANSKY if unit else 1, rel=1e-3
        )


def gildas(path, data, order, projection, angle, codes=("RA", "DEC", "VELOCITY")):
    """Version 2: two blocks of sections, each with its length in words and the place of the next."""

    def sections(first, parts):
        text = b""
        for form, *values in parts:
            body = struct.pack(order + form, *values)
            text += struct.pack(f"{order}ii", len(body) // 4, first + (len(text) + len(body)) // 4 + 2) + body
        return text

    pixel, centre = np.radians(4 / 3600), np.radians([200.0, 52.0])
    axes = {"RA": (3, 2 * pixel, -pixel), "DEC": (5, 0, pixel), "VELOCITY": (41, 4, 0.1)}
    words = [word.ljust(12).encode() for word in ("K (Ta*)", *codes, "", "", "", "")]
    start = (b"GILDAS" + order.encode() + b"IMAGE" + struct.pack(f"{order}iq6i", -11, 0, 2, 0, 20, 0, 17, 0)).ljust(
        64, b"\0"
    )
    first = [
        ("ii7q", 7, 3, *data.shape[::-1], 0, 0, 0, 0),
        ("ff", -1000, 0.5),
        ("ffqq", 0, 0, 1, 1),
        ("21d", *(v for code in codes for v in axes[code]), *[0] * 12),
        ("12s" * 8, *words),
    ]
    second = [
        ("12s12s4df", b"CORE", b"EQUATORIAL", 0, 0, 0, 0, 2000),
        ("3d3i", *centre, np.radians(angle), projection, 1, 2),
        ("3d3fi12si", 0, 0, NU / 1e6, 0.1, 4, 0, 3, b"C18O", 2),
        ("3f", 3 * pixel, 2 * pixel, 0.5),
    ]
    head = (start + sections(17, first)).ljust(512, b"\0") + sections(129, second).ljust(512, b"\0")
    path.write_bytes(head + data.astype(f"{order}f4").tobytes())
    return path


def sky_of(cube):
    return WCS(fits.Header(list(cube.attrs["wcs"].items())))


@pytest.mark.parametrize(("order", "projection", "angle"), [("<", 7, 0), (">", 3, 30), ("<", 2, -70)])
def test_gildas_version_2(order, projection, angle, tmp_path, notes):
    data = line()
    data[3, 2, 1] = -1000.2
    cube = open_cube(gildas(tmp_path / "a.lmv", data, order, projection, angle))
    turned = open_cube(
        gildas(tmp_path / "a.vlm", data.transpose(1, 2, 0), order, projection, angle, ("VELOCITY", "RA", "DEC"))
    )
    assert np.array_equal(cube, np.where(data < -900, np.nan, data), equal_nan=True)
    assert cube.equals(turned)
    assert cube["velocity"].values == pytest.approx(VELOCITY)
    assert cube.attrs["frame"] == "BARYCENT"
    assert "efficiency" in notes.text
    assert cube.attrs["beam"] == pytest.approx((12, 8, np.degrees(0.5)))
    centre, along_x, along_y = sky_of(cube).pixel_to_world([4, 24, 4], [4, 4, 24])
    assert (centre.ra.deg, centre.dec.deg) == pytest.approx((200, 52), abs=1e-9)
    assert centre.separation(along_x).arcsec == pytest.approx(80, rel=1e-4)
    assert centre.position_angle(along_y).wrap_at("180d").deg == pytest.approx(-angle, abs=0.01)
    (tmp_path / "a.lmv").write_bytes((tmp_path / "a.lmv").read_bytes()[:-4])
    with pytest.raises(InputError, match="truncated"):
        open_cube(tmp_path / "a.lmv")


@pytest.mark.parametrize(
    "cards",
    [
        {"CTYPE3": "VOPT", "CDELT3": 2e5},
        {"CTYPE3": "FREQ", "CUNIT3": "Hz", "CRVAL3": NU, "CDELT3": 5e4, "PV2_1": 0.1, "PV2_2": 0.6, "CROTA2": 25.0},
        {"CTYPE1": "GLON-CAR", "CTYPE2": "GLAT-CAR", "CRVAL2": 0.0, "EQUINOX": None},
    ],
)
@pytest.mark.parametrize("mask", ["mask0", "mine"])
def test_casa_images_are_what_casacore_reads(cards, mask, tmp_path):
    try:
        from casacore.images import image
    except ImportError:
        unavailable("python-casacore is not installed")
    stokes = {"CTYPE4": "STOKES", "CRVAL4": 1.0, "CRPIX4": 1.0, "CDELT4": 1.0, "CDELT1": -0.1, "CDELT2": 0.1}
    bent(tmp_path / "a.fits", np.array([line(), 0 * line()]), **stokes, **cards)
    image(str(tmp_path / "a.fits")).saveas(str(tmp_path / "a.image"), newmaskname=mask)
    theirs, hidden = image(str(tmp_path / "a.image")), np.zeros((2, 80, 9, 9), bool)
    hidden[:, 10:20, 2, 5] = True
    theirs.putmask(hidden)
    world = np.array([theirs.toworld([0, channel, 8, 1]) for channel in range(80)])
    units, order = theirs.coordinates().get_unit(), np.argsort(-world[:, 1])
    del theirs
    cube = open_cube(tmp_path / "a.image")
    assert cube["velocity"].values == pytest.approx(C * (1 - world[order, 1] / NU), abs=1e-5)
    assert np.array_equal(cube, np.where(hidden[0], np.nan, line())[order], equal_nan=True)
    degrees = {"'": 1 / 60, "rad": 180 / np.pi, "deg": 1}[units[-1][0]]
    assert np.array(sky_of(cube).all_pix2world(1, 8, 0)) == pytest.approx(world[0, :1:-1] * degrees % 360, abs=1e-7)
    assert cube.attrs["beam"][:2] == pytest.approx((12, 12))


SPECTRUM, FREQUENCY = line(1)[:, 0, 0].astype(float), NU * (1 - VELOCITY / C)


def rows(form, axis=VELOCITY, values=SPECTRUM):
    return "".join(form.format(x=x, y=y, n=n) + "\n" for n, (x, y) in enumerate(zip(axis, values, strict=True), 1))


TEXTS = {
    "class": (rows("  {x:12.5f} {y:14.6E}"), {"spectral_unit": "km/s", "unit": "K"}),
    "carta": (
        "# Z-profile\n# xLabel: [LSRK] Frequency (GHz)\n# yLabel: Value (K)\n# x\ty\n"
        + rows("{x}\t{y}", FREQUENCY / 1e9),
        {},
    ),
    "csv": ('Core 7, 2019\n\n"Velocity (km/s)","T_mb (K)"\n' + rows("{x:.2f},{y}") + ",\n", {}),
    "german": ("v [m/s];T [mK];\n" + rows("{x:.1f};{y:.3f};", 1e3 * VELOCITY, 1e3 * SPECTRUM).replace(".", ","), {}),
    "grouped": ("freq\tflux\nMHz\tK\n" + rows("{x:,.4f}\t{y}", FREQUENCY / 1e6), {}),
    "many": ("! chan  v_km/s  Tmb  rms\n" + rows("{n} {x:.1f} {y} 0.01"), {}),
    "chosen": (rows("{y} {y} {x:.1f}"), {"columns": [3, 2], "spectral_unit": "km/s", "unit": "K"}),
    "ecsv": (
        "# %ECSV 1.0\n# ---\n# datatype:\n# - {name: v, unit: km / s, datatype: float64}\n# - "
        "{name: t, unit: K, datatype: float64}\nv t\n" + rows("{x} {y}"),
        {},
    ),
}


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
@pytest.mark.parametrize("name", TEXTS)
def test_text_spectra(name, encoding, tmp_path):
    (tmp_path / "a.txt").write_text(TEXTS[name][0], encoding, newline="\r\n")
    cube = open_cube(tmp_path / "a.txt", rest_frequency=NU / 1e6, **TEXTS[name][1])
    assert cube["velocity"].values == pytest.approx(VELOCITY, abs=1e-4)
    assert cube.values.ravel() == pytest.approx(SPECTRUM, abs=1e-5)


def test_gaps_and_blanks_in_a_text_spectrum(tmp_path):
    kept, values = np.r_[0:10, 22:80], np.where(np.arange(80) == 70, -1000, SPECTRUM)
    text = "# rest frequency: 109.7821734 GHz\nv (km/s), Ta* (K)\n" + rows("{x:.1f}, {y}", VELOCITY[kept], values[kept])
    (path := tmp_path / "a.csv").write_text(text.replace(f"{SPECTRUM[75]}", "n/a"))
    assert np.flatnonzero(np.isnan(open_cube(path))).tolist() == [*range(10, 22), 70, 75]
    assert c18o(path, efficiency=0.5)["moment0"].item() == pytest.approx(2 * AREA, rel=0.02)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (rows("{x} {y}"), "Set `spectral_unit`"),
        ("km/s K\n" + rows("{x} {y}") + "Total 5\n", "line 82"),
        ("km/s K\n" + 2 * rows("{x} {y}"), "same place"),
        ("km/s K\n" + rows("{x} {y}", VELOCITY**2 + VELOCITY), "not evenly spaced"),
        ("MHz K\n" + rows("{x:,.0f} {y}", 1e5 + np.arange(80)), "thousands or decimals"),
        (rows("{x} {y} {y}"), "Set `columns`"),
        ("Dear all,\nsee the plot.\n", "holds no rows"),
    ],
)
def test_text_that_is_in_doubt(text, message, tmp_path):
    (tmp_path / "a.txt").write_text(text)
    with pytest.raises(InputError, match=message):
        open_cube(tmp_path / "a.txt")


@pytest.mark.parametrize(
    ("name", "settings"),
    [
        ("iras16293_band6.txt", {"spectral_unit": "MHz", "unit": "K"}),
        ("wb89_380_cn_10.txt", {"spectral_unit": "MHz", "unit": "K"}),
        ("g10_cn_10_carta.tsv", {}),
        ("ngc253_band3.txt", {"spectral_unit": "GHz", "unit": "Jy/beam", "beam": 2}),
    ],
)
def test_real_text_spectra_open(name, settings):
    expected = np.loadtxt(real(f"text/{name}"))
    values = open_cube(real(f"text/{name}"), **settings).values.ravel()
    assert np.corrcoef(values[np.isfinite(values)], expected[np.argsort(-expected[:, 0]), 1])[0, 1] > 0.9999


def test_a_published_ammonia_fit_is_repeated_and_is_no_poor_fit():
    paths, lines = [real(f"text/hmm1_nh3_{j}{j}.txt") for j in (1, 2)], [{"transition": f"({j},{j})"} for j in (1, 2)]
    settings = {"species": "NH3", "unit": "K", "spectral_unit": "km/s", "components": 1}
    maps, plain = (mapped(*paths, lines=lines, **settings, **key) for key in ({}, {"response": False}))
    assert [maps[name].item() for name in ("tex", "tkin")] == pytest.approx([9.80, 10.97], rel=0.03)
    # The authors' width is not corrected for the channels or for their smoothing.
    assert plain["sigma"].item() == pytest.approx(0.114, rel=0.04)
    assert not maps["flags"].item() & 64
