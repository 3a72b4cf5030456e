"""Regions, beams' angles, longitudes that wrap, distortions and velocity frames."""

import astropy.units as u
import numpy as np
import pytest
from astropy.coordinates import FK5, EarthLocation, SkyCoord
from astropy.io import fits
from astropy.time import Time
from astropy.utils import iers
from astropy.wcs import WCS

from coldens.pipeline import InputError, open_cube, run
from support.headers import NU, C, bent, c18o, line

Y, X = np.indices((30, 30))
RADIUS = np.hypot(X - 14, Y - 14)
RING = (RADIUS < 9.3) & (RADIUS > 4.2)
CENTRE = {"CRPIX1": 15.0, "CRPIX2": 15.0}
GALACTIC = SkyCoord(200, 52, unit="deg", frame="fk5").galactic


@pytest.mark.parametrize(
    "text",
    [
        "image\ncircle(15,15,9.3)\n-circle(15,15,4.2)",
        "-circle(15,15,4.2)\ncircle(15,15,9.3) # text={a; b}",
        "physical; circle 15 15 9.3; circle(15,15,4.2) # include=0",
        'global color=green\nfk5\ncircle(13:20:00,+52:00:00,37.2")\n-circle(200,52,16.8")\n# text(200,52) text={core}',
        f'image\ncircle(15,15,9.3)\ngalactic\n-circle({GALACTIC.l.deg},{GALACTIC.b.deg},16.8")',
        'wcs\nannulus(200,52,16.8",37.2")\npoint(200,52)',
        "#CRTFv0\ncircle[[14pix, 14pix], 9.3pix]\n-circle[[14pix, 14pix], 4.2pix] coord=J2000",
        "#CRTFv0 CASA\ncircle[[200deg, 52deg], 37.2arcsec]\n-circle [[13:20:00, +52.00.00], 16.8arcsec] coord=J2000",
    ],
)
@pytest.mark.parametrize("encoding", ["utf-8", "utf-16"])
def test_a_ring_however_it_is_written(text, encoding, tmp_path):
    (tmp_path / "ring.reg").write_text(text, encoding, newline="\r\n")
    maps = c18o(bent(tmp_path / "a.fits", line(30), **CENTRE), region=tmp_path / "ring.reg")
    found = np.isfinite(maps["ntot"])
    assert found.sum() == RING.sum()
    assert not found[9, 9]
    assert found[9, 2]


def test_exclusions_alone_leave_the_rest(tmp_path):
    (tmp_path / "hole.reg").write_text("image\n-circle(15,15,4.2)")
    assert np.array_equal(
        np.isfinite(c18o(bent(tmp_path / "a.fits", line(30)), region=tmp_path / "hole.reg")["ntot"]), RADIUS > 4.2
    )


@pytest.mark.parametrize(
    "shape",
    [
        "panda(5,5,0,360,4,1,3,1)",
        "-cirle(5,5,2)",
        "fk5; -circle(200,52,3\u201d)",
        "detector; circle(5,5,2)",
        "-circle(5,5)",
        "-box(5,5,x,2,0)",
    ],
)
def test_a_shape_that_cannot_be_used_stops_the_run(shape, tmp_path):
    (tmp_path / "bad.reg").write_text(f"image\ncircle(5,5,4)\n{shape}\n", "utf-8")
    with pytest.raises(InputError, match="line 3"):
        c18o(bent(tmp_path / "a.fits"), region=tmp_path / "bad.reg")


def test_physical_pixels_of_a_subimage_are_not_its_own(tmp_path):
    (tmp_path / "a.reg").write_text("physical\ncircle(5,5,2)")
    with pytest.raises(InputError, match="physical pixels"):
        c18o(bent(tmp_path / "a.fits", LTV1=-100.0), region=tmp_path / "a.reg")


def point_source(path, angle, **cards):
    """As seen in a beam whose angle is from the north of this file's own frame."""
    cards = {
        "CRPIX1": 36.0,
        "CRPIX2": 36.0,
        "BMAJ": 40 / 3600,
        "BMIN": 16 / 3600,
        "BPA": angle,
        "BUNIT": "K km/s",
    } | cards
    places = WCS(fits.getheader(bent(path, **cards))).celestial.pixel_to_world(*np.indices((71, 71))[::-1])
    source = SkyCoord(200, 52, unit="deg", frame="fk5").transform_to(places.frame)
    r, turn = source.separation(places).arcsec, source.position_angle(places).rad - np.radians(angle)
    return bent(path, np.exp(-4 * np.log(2) * ((r * np.cos(turn) / 40) ** 2 + (r * np.sin(turn) / 16) ** 2)), **cards)


FAR = dict(zip(("CRPIX1", "CRPIX2"), (36 + (GALACTIC.l.deg - 100) * 900, 36 - GALACTIC.b.deg * 900), strict=True))


@pytest.mark.parametrize(
    "cards",
    [
        {"CTYPE1": "GLON-SIN", "CTYPE2": "GLAT-SIN", "CRVAL1": GALACTIC.l.deg, "CRVAL2": GALACTIC.b.deg},
        {"CROTA2": 50.0},
        {"CTYPE1": "GLON-CAR", "CTYPE2": "GLAT-CAR", "CRVAL1": 100.0, "CRVAL2": 0.0, **FAR},
    ],
)
def test_elliptical_beams_meet_on_the_sky(cards, tmp_path):
    second = point_source(tmp_path / "b.fits", 20.0, RESTFRQ=219560354100.0, **cards)
    maps = c18o(point_source(tmp_path / "a.fits", -10.0), second, method="thin")
    core = maps["moment0"] > 0.2 * np.nanmax(maps["moment0"])
    assert maps["moment0_2"][core] == pytest.approx(maps["moment0"][core], rel=0.04)


@pytest.mark.parametrize("longitude", [10.0, 200.0, 359.0])
def test_longitudes_wrap(longitude, tmp_path):
    plain = {"CTYPE1": "GLON-CAR", "CTYPE2": "GLAT-CAR", "CRVAL2": 0.0, "EQUINOX": None}
    whole = {"CRVAL1": 360.0, "CRPIX1": 1.0, "CDELT1": -0.25, "CRPIX2": 6.0, "CDELT2": 0.25, "BMAJ": None}
    bent(tmp_path / "tex.fits", np.broadcast_to(20 + (360 - 0.25 * np.arange(1441)) / 10, (11, 1441)), **plain, **whole)
    for own in ({"CRVAL1": longitude}, {"CRVAL1": 0.0, "CRPIX1": 5 + longitude * 900}):
        maps = c18o(bent(tmp_path / "a.fits", **plain, **own), tex=tmp_path / "tex.fits")
        assert maps["tex"] == pytest.approx(20 + longitude / 10, abs=0.01)


def test_sip_terms_are_kept(tmp_path):
    terms = {
        "CTYPE1": "RA---TAN-SIP",
        "CTYPE2": "DEC--TAN-SIP",
        "A_ORDER": 2,
        "B_ORDER": 2,
        "A_2_0": 0.01,
        "B_1_1": 0.02,
    }
    path = bent(
        tmp_path / "a.fits",
        np.ones((30, 30)),
        BUNIT="K km/s",
        **terms,
        **dict.fromkeys(("CTYPE3", "CUNIT3", "CRVAL3", "CRPIX3", "CDELT3")),
    )
    settings = {
        "species": "C18O",
        "lines": [{"file": path}],
        "physics": {"tex": 20},
        "sky": {"region": [10, 29, 10, 29]},
    }
    written = WCS(fits.getheader(run(settings, output=tmp_path / "out").directory / "ntot.fits"))
    assert written.pixel_to_world(19, 19).separation(WCS(fits.getheader(path)).pixel_to_world(29, 29)).arcsec < 1e-3


def test_a_beam_far_wider_than_the_map_is_refused(tmp_path):
    with pytest.raises(InputError, match="far more than its whole map"):
        c18o(bent(tmp_path / "a.fits"), sky={"beam": 36000})


SITE = EarthLocation.from_geodetic(-67.755, -23.03, 5050)
DATE = {"DATE__OBS": "2019-03-20T05:00:00"} | {
    f"OBSGEO__{name}": part.value for name, part in zip("XYZ", SITE.geocentric, strict=True)
}


def velocity_in(frame):
    """Of a source that is at 4 km/s in the LSRK. The Sun moves at 20 km/s towards 18h, +30 of 1900."""
    source = SkyCoord(200, 52, unit="deg", frame="fk5")
    barycentric = 4 - 20 * np.cos(source.separation(SkyCoord(270, 30, unit="deg", frame=FK5(equinox="J1900"))).rad)
    with iers.conf.set_temp("auto_download", False):
        earth = source.radial_velocity_correction("heliocentric", Time(DATE["DATE__OBS"]), SITE).to_value(u.km / u.s)
    dynamical = barycentric + np.array([9, 12, 7]) @ GALACTIC.cartesian.xyz.value
    return {"BARYCENT": barycentric, "HELIOCEN": barycentric, "LSRD": dynamical, "TOPOCENT": barycentric - earth}[frame]


@pytest.mark.parametrize("frame", ["BARYCENT", "HELIOCEN", "LSRD", "TOPOCENT"])
def test_velocity_frames_are_converted(frame, tmp_path, notes):
    other = bent(tmp_path / "b.fits", RESTFRQ=219560354100.0, SPECSYS=frame, CRVAL3=1e3 * velocity_in(frame), **DATE)
    maps = c18o(bent(tmp_path / "a.fits"), other, method="thin")
    assert np.median(maps["moment1_2"]) == pytest.approx(4, abs=0.02)
    assert "to LSRK" in notes.text


def test_a_frame_that_cannot_be_converted(tmp_path):
    with pytest.raises(InputError, match="date and time"):
        c18o(bent(tmp_path / "a.fits"), bent(tmp_path / "b.fits", RESTFRQ=219560354100.0, SPECSYS="TOPOCENT"))


@pytest.mark.parametrize("velref", [257, 1])
def test_aips_gives_the_frame_of_a_topocentric_axis_apart(velref, tmp_path):
    axis = {"CTYPE3": "FREQ", "CUNIT3": None, "CRVAL3": NU * (1 + 21 / C), "CDELT3": -NU * 0.1 / C, "SPECSYS": None}
    path = bent(tmp_path / "a.fits", **axis, VELREF=velref, ALTRVAL=3000.0, ALTRPIX=31.0)
    assert np.median(c18o(path)["moment1"]) == pytest.approx(4, abs=0.01)
    assert open_cube(path).attrs["frame"] == "LSRK"
    assert np.median(c18o(path, frame="TOPOCENT")["moment1"]) == pytest.approx(-21, abs=0.01)


def test_a_rest_frequency_of_another_band_gets_a_warning(tmp_path, notes):
    c18o(bent(tmp_path / "a.fits", CRVAL3=5e6), source={"velocity": 5000})
    assert "another band" not in notes.text
    c18o(tmp_path / "a.fits")
    assert "another band" in notes.text
