"""Several files on one grid and beam; smoothing, binning and regions."""

import astropy.units as u
import numpy as np
import pytest
from radio_beam import Beam
from spectral_cube import SpectralCube

from coldens.pipeline import InputError, map_cubes, write_maps
from support.sky import Cloud, axis_of, line_of, mapped, observe, write

AXIS, LINES = axis_of(-5, 5, 0.2), [line_of("C18O"), line_of("C18O", "2-1")]


def through_beam(beam, size=41, pixel=10.0, shift=0.0):
    """A 60 arcsec Gaussian source, as a fraction of its true peak, and the cards that describe the grid."""
    y, x = (np.mgrid[:size, :size] - (size - 1) / 2 - shift) * pixel
    image = 60**2 / (60**2 + beam**2) * np.exp(-4 * np.log(2) * (x**2 + y**2) / (60**2 + beam**2))
    centre = (size + 1) / 2 + shift
    return image, {
        "BMAJ": beam / 3600,
        "BMIN": beam / 3600,
        "CDELT1": -pixel / 3600,
        "CDELT2": pixel / 3600,
        "CRPIX1": centre,
        "CRPIX2": centre,
    }


def cube(path, line, beam, noise=0.0, axis=AXIS, cards=None, **grid):
    image, own = through_beam(beam, **grid)
    return write(
        path,
        observe(line, Cloud(1e13 * image, 15.0, 0.5), axis, image.shape, noise),
        axis,
        line.reference,
        **own | (cards or {}),
    )


@pytest.mark.parametrize("beams", [(40, 20), (25, 40)])
def test_cubes_meet_on_the_first_grid_at_the_common_beam(beams, tmp_path, notes):
    first = cube(tmp_path / "a.fits", LINES[0], beams[0])
    second = cube(tmp_path / "b.fits", LINES[1], beams[1], axis=axis_of(-6, 7, 0.13), size=101, pixel=4.0, shift=0.3)
    maps, expected = mapped(first, second, species="C18O"), 1e13 * through_beam(40)[0]
    bright = expected > 1e12
    np.testing.assert_allclose(maps["ntot"][bright], expected[bright], rtol=0.01)
    np.testing.assert_allclose(maps["trot"][bright], 15, rtol=0.02)
    assert "reprojected" in notes.text
    assert "to 40 x 40 arcsec" in notes.text


def test_beams_that_nearly_match_are_left_alone(tmp_path, notes):
    map_cubes(cube(tmp_path / "a.fits", LINES[0], 30), cube(tmp_path / "b.fits", LINES[1], 30.3), species="C18O")
    assert "smoothed" not in notes.text
    assert "reprojected" not in notes.text


def test_smoothing_to_an_elliptical_beam_is_spectral_cubes(tmp_path):
    path = cube(tmp_path / "a.fits", LINES[0], 30)
    expected = SpectralCube.read(path).convolve_to(Beam(80 * u.arcsec, 45 * u.arcsec, 30 * u.deg)).moment0().value / 1e3
    found = mapped(path, species="C18O", tex=15, window=(-5, 5), sky={"beam": [80, 45, 30]})["moment0"]
    np.testing.assert_allclose(found, expected, atol=2e-3 * expected.max())


def test_noise_is_that_of_the_smoothed_and_binned_data(tmp_path):
    path = cube(tmp_path / "a.fits", LINES[0], 30, noise=1.0, axis=axis_of(-20, 20, 0.2), size=61)
    maps = mapped(path, species="C18O", tex=15, window=(-2, 2), noise=1.0, bin=2, sky={"beam": 45})
    assert np.median(maps["noise"]) == pytest.approx(1 / np.sqrt(2 * 4 * np.pi * (45**2 - 30**2) / 23.548**2), rel=0.05)
    assert np.std(maps["moment0"] / maps["moment0_error"]) == pytest.approx(1, abs=0.15)


def test_maps_on_another_grid(tmp_path):
    path, (image, cards) = cube(tmp_path / "a.fits", LINES[0], 30), through_beam(30, 101, 5.0, 0.4)
    tex = write(tmp_path / "t.fits", 10 + 5 * image, BUNIT="K", **cards)
    mask = write(tmp_path / "m.fits", image > 0.1, **cards)
    maps, expected = mapped(path, species="C18O", tex=tex, lines=[{"mask": mask}]), through_beam(30)[0]
    assert np.mean((maps["flags"] == 0) == (expected > 0.1)) > 0.995
    np.testing.assert_allclose(maps["tex"][expected > 0.15], 10 + 5 * expected[expected > 0.15], rtol=0.005)


def test_regions(tmp_path):
    path = cube(tmp_path / "a.fits", LINES[0], 30)
    settings = {"species": "C18O", "tex": 15, "window": (-3, 3)}
    whole = mapped(path, **settings)["ntot"]
    np.testing.assert_array_equal(mapped(path, **settings, region=[10, 24, 18, 22])["ntot"], whole[18:23, 10:25])
    (tmp_path / "r.reg").write_text('icrs\ncircle(83.8,-5.4,32")\n')
    cut = mapped(path, **settings, region=tmp_path / "r.reg")["ntot"]
    assert np.isfinite(cut).sum() == 37
    assert np.nanmax(cut) == whole[20, 20]
    smooth = [
        mapped(path, **settings, sky={"beam": 60, **region})["ntot"] for region in ({}, {"region": [18, 22, 19, 21]})
    ]
    np.testing.assert_allclose(smooth[1], smooth[0][19:22, 18:23], rtol=1e-4)


@pytest.mark.parametrize(
    ("cards", "message"), [({"SPECSYS": "TOPOCENT"}, "frames differ"), ({"CRVAL1": 120.0}, "does not overlap")]
)
def test_files_that_do_not_go_together(cards, message, tmp_path):
    with pytest.raises(InputError, match=message):
        map_cubes(
            cube(tmp_path / "a.fits", LINES[0], 30),
            cube(tmp_path / "b.fits", LINES[1], 30, cards=cards),
            species="C18O",
        )


def test_a_beam_cannot_be_sharpened(tmp_path):
    with pytest.raises(InputError, match="Choose a larger one"):
        map_cubes(cube(tmp_path / "a.fits", LINES[0], 30), species="C18O", tex=10, sky={"beam": 20})


def test_the_primary_beam_is_taken_out_before_smoothing(tmp_path):
    cards, response = through_beam(30.0)[1], through_beam(100.0)[0] / through_beam(100.0)[0].max()
    data = observe(LINES[0], Cloud(1e13, 15.0, 0.5), AXIS, response.shape) * response
    path = write(tmp_path / "cube.fits", data, AXIS, LINES[0].reference, **cards)
    beam = {"primary_beam": write(tmp_path / "pb.fits", response, BUNIT=None, **cards), "primary_beam_corrected": False}
    maps = mapped(path, species="C18O", tex=15, method="thick", sky={"beam": 70, "region": [15, 25, 12, 22]}, **beam)
    np.testing.assert_allclose(maps["ntot"], 1e13, rtol=1e-3)


@pytest.mark.parametrize("dilution", [{"source_size": 60}, {"filling_factor": 0.36}])
def test_totals_and_abundances_count_a_small_source_once(dilution, tmp_path):
    image, cards = through_beam(80.0, size=61)
    h2 = write(tmp_path / "h2.fits", 1e20 * image, BUNIT="cm-2", **cards)
    settings = {"species": "C18O", "tex": 15, "source": {"distance": 100, "h2_column": h2}, "report": False}
    maps = map_cubes(cube(tmp_path / "cube.fits", LINES[0], 80.0, size=61), **settings, **dilution)
    # A Gaussian of peak 1e13 and a FWHM of 6000 au.
    molecules = 1e13 * np.pi / (4 * np.log(2)) * (6000 * u.au).to_value("cm") ** 2
    assert write_maps(maps, tmp_path / "out").summary["totals"]["molecules"] == pytest.approx(molecules, rel=0.01)
    centre = maps.isel(x=30, y=30).compute()
    assert (centre["ntot"].item(), centre["abundance"].item() * 1e7) == pytest.approx((1e13, 1), rel=0.01)


def test_a_continuum_map_is_put_on_the_cubes_scale(tmp_path, notes):
    data = 0.6 * observe(LINES[0], Cloud(1e14, 4.0, 0.5, continuum=10.0), AXIS, (2, 2))
    path = write(tmp_path / "cube.fits", data, AXIS, LINES[0].reference, BUNIT="K (Ta*)")
    for unit, level in (("K (Ta*)", 6.0), ("K", 10.0)):
        continuum = write(tmp_path / f"{level}.fits", np.full((2, 2), level), BUNIT=unit)
        maps = mapped(path, species="C18O", method="absorption", tex=4, efficiency=0.6, continuum=continuum)
        np.testing.assert_allclose(maps["ntot"], 1e14, rtol=0.002)
        assert ("taken as corrected already" in notes.text) == (unit == "K")
