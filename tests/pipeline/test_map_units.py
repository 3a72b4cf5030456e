"""Auxiliary maps in scaled, logarithmic and wrong units."""

import dataclasses

import astropy.units as u
import numpy as np
import pytest
from astropy.io import fits

from coldens.pipeline import InputError, map_cubes
from coldens.pipeline.config.schema import LineSettings
from coldens.pipeline.engine.workspace import Workspace
from coldens.pipeline.io.map_values import converted_map
from coldens.pipeline.io.opening import normalise, open_stored
from coldens.pipeline.notes import SilentNotes
from support.sky import Cloud, axis_of, line_of, mapped, observe, write

LINE, AXIS, SHAPE = line_of("C18O"), axis_of(-4, 4, 0.1), (2, 3)
COLUMN, TEX = 1e14, 15.0
H2 = np.array([[2e21, 5e21, 1e22], [3e22, 1e23, 8e20]])
SETTINGS = {"species": "C18O", "tex": TEX, "method": "thick", "window": (-2, 2), "noise": 1e-6}


@pytest.fixture
def cube(tmp_path):
    return write(tmp_path / "cube.fits", observe(LINE, Cloud(COLUMN, TEX, 0.4), AXIS, SHAPE), AXIS, LINE.reference)


@pytest.fixture
def as_map(tmp_path):
    """Return a function that writes values as a map with this BUNIT."""

    def write_map(values, unit):
        path = tmp_path / f"map{len(list(tmp_path.iterdir()))}.fits"
        return write(path, np.broadcast_to(values, SHAPE), BUNIT=unit)

    return write_map


LOGARITHMS = [
    "log(cm-2)",
    "log10(cm^-2)",
    "LOG10(CM**-2)",
    "dex(cm-2)",
    "dex(1 / cm2)",
    "lg(cm-2)",
    "log cm-2",
    "log 10 (cm-2)",
    "log_10 [cm^-2]",
    "log(N/cm-2)",
    "log10(N(H2)/cm^-2)",
    "log N(H2) [cm-2]",
    "log(H2/cm2)",
    "cm-2 (log)",
    "logNH2",
    "dex",
    "log",
    "$\\log_{10}(\\rm cm^{-2})$",
]
SCALED = [
    "10^21 cm-2",
    "1e21 cm-2",
    "1.0E+21 cm^-2",
    "10**21 cm**-2",
    "10**(21) cm-2",
    "10+21 cm-2",
    "10(21) cm-2",
    "x10^21 cm-2",
    "1e21/cm2",
    "1e21cm-2",
    "10^{21} cm^{-2}",
    "N/(1e21 cm-2)",
    "10^21 H2/cm2",
    "1e+21 1 / cm2",
]
PLAIN = [
    "cm-2",
    "CM-2",
    "1/cm2",
    "/cm^2",
    "[cm-2]",
    "H2 cm-2",
    "H2/cm2",
    "molecules per cm2",
    "N(H2)/cm2",
    None,
    "unknown",
]
H2_MAPS = {
    **dict.fromkeys(LOGARITHMS, np.log10(H2)),
    **dict.fromkeys(SCALED, H2 / 1e21),
    **dict.fromkeys(PLAIN, H2),
    "ln(cm-2)": np.log(H2),
    "log(m-2)": np.log10(H2) + 4,
    "log(1e21 cm-2)": np.log10(H2) - 21,
    "2.5 x 10^22 cm-2": H2 / 2.5e22,
    "m-2": H2 * 1e4,
}


@pytest.mark.parametrize("unit", H2_MAPS)
def test_the_h2_column_is_converted(unit, cube, as_map):
    maps = mapped(cube, **SETTINGS, h2_column=as_map(H2_MAPS[unit], unit))
    np.testing.assert_allclose(maps["abundance"], COLUMN / H2, rtol=1e-3)


def test_a_logarithmic_quantity_is_converted(cube):
    maps = mapped(cube, **SETTINGS, h2_column=np.log10(H2) * u.dex(u.cm**-2))
    np.testing.assert_allclose(maps["abundance"], COLUMN / H2, rtol=1e-3)


@pytest.mark.parametrize(
    ("values", "unit", "message"),
    [
        (np.log10(H2), None, "set its BUNIT to 'log"),
        (np.log10(H2), "cm-2", "set its BUNIT to 'log"),
        (H2 / 1e21, "cm-2", "such as '1e21 cm-2'"),
        (H2, "1e21 cm-2", "outside the possible"),
        (H2, "log(cm-2)", "not such logarithms"),
        (np.log(H2), "log(cm-2)", "not such logarithms"),
        (H2 / 1e21, "10e21 cm-2", "does not convert"),
        (H2 / 1e21, "mag", "does not convert"),
        (H2 / 1e21, "mag(cm-2)", "does not convert"),
        (H2 * 4.7e-24, "g cm-2", "does not convert"),
        (2 * H2, "H/cm2", "does not convert"),
        (np.log10(H2), "log(cm-3)", "does not convert"),
    ],
)
def test_an_h2_column_that_cannot_be_right_is_refused(values, unit, message, cube, as_map):
    with pytest.raises(InputError, match=f"source.h2_column: .*{message}"):
        map_cubes(cube, **SETTINGS, h2_column=as_map(values, unit))


@pytest.mark.parametrize("numbers", [{"h2_column": 22}, {"h2_column": 1e22, "h2_column_error": 0.1}])
def test_a_logarithm_given_as_a_number_is_refused(numbers, cube):
    with pytest.raises(InputError, match="not as a logarithm"):
        map_cubes(cube, **SETTINGS, **numbers)


def test_logarithms_are_found_in_a_map_that_is_nearly_all_blank(tmp_path):
    shape = (200, 2)
    cube = write(tmp_path / "cube.fits", observe(LINE, Cloud(COLUMN, TEX, 0.4), AXIS, shape), AXIS, LINE.reference)
    values = np.full(shape, np.nan)
    values[:50] = -999
    values[101] = 22
    with pytest.raises(InputError, match="typically 22 cm-2"):
        map_cubes(cube, **SETTINGS, h2_column=write(tmp_path / "h2.fits", values, BUNIT="cm-2"))


def test_padding_in_a_logarithmic_map_is_blank(cube, as_map):
    maps = mapped(cube, **SETTINGS, h2_column=as_map([[0, 0, 0], [-999, -999, 22]], "log(cm-2)"))
    np.testing.assert_allclose(maps["abundance"], [[np.nan] * 3, [np.nan, np.nan, COLUMN / 1e22]], rtol=1e-3)


def test_logarithms_are_undone_before_a_map_is_smoothed(tmp_path):
    """A beam averages columns. The mean of the logarithms would give 1e22."""
    shape = (31, 31)
    cube = write(tmp_path / "cube.fits", observe(LINE, Cloud(COLUMN, TEX, 0.4), AXIS, shape), AXIS, LINE.reference)
    chequered = 21 + 2 * (np.indices(shape).sum(axis=0) % 2)
    h2 = write(tmp_path / "h2.fits", chequered, BUNIT="log(cm-2)", BMAJ=1 / 3600, BMIN=1 / 3600)
    assert mapped(cube, **SETTINGS, h2_column=h2)["abundance"][15, 15] == pytest.approx(COLUMN / 5.05e22, rel=2e-3)


@pytest.mark.parametrize("is_map", [True, False])
@pytest.mark.parametrize(
    ("unit", "stored"),
    [("dex", 0.2 / np.log(10)), ("log(cm-2)", 0.2 / np.log(10)), ("ln(m-2)", 0.2), ("%", 20), ("1e21 cm-2", 6)],
)
def test_the_error_of_the_h2_column_is_converted(unit, stored, is_map, cube, as_map):
    """Each is 20% of 3e22 cm^-2."""
    column = as_map(np.log10(3e22), "log(cm-2)") if is_map else 3e22
    maps = mapped(cube, **SETTINGS, h2_column=column, h2_column_error=as_map(stored, unit))
    np.testing.assert_allclose(maps["abundance_error"], 0.2 * COLUMN / 3e22, rtol=1e-3)


@pytest.mark.parametrize(
    ("stored", "unit", "message"),
    [(0.1, None, "'dex'"), (0.1, "cm-2", "'dex'"), (21.0, "log(cm-2)", "that of the logarithm"), (1, "mag", "convert")],
)
def test_an_error_that_cannot_be_right_is_refused(stored, unit, message, cube, as_map):
    with pytest.raises(InputError, match=f"source.h2_column_error: .*{message}"):
        map_cubes(cube, **SETTINGS, h2_column=as_map(22, "log(cm-2)"), h2_column_error=as_map(stored, unit))


@pytest.mark.parametrize(
    ("unit", "stored"),
    [("log(K)", np.log10(TEX)), ("ln(T/K)", np.log(TEX)), ("10^-3 K", 1e3 * TEX), ("[K]", TEX), ("deg K", TEX)],
)
def test_a_temperature_is_converted(unit, stored, cube, as_map):
    maps = mapped(cube, **SETTINGS | {"tex": as_map(stored, unit)})
    np.testing.assert_allclose(maps["tex"], TEX, rtol=1e-6)
    np.testing.assert_allclose(maps["ntot"], COLUMN, rtol=1e-3)


def test_the_error_of_a_temperature_may_be_that_of_its_logarithm(cube, as_map):
    expected = mapped(cube, **SETTINGS, tex_error=0.1 * TEX)["ntot_error"]
    maps = mapped(cube, **SETTINGS, tex_error=as_map(0.1 / np.log(10), "dex"))
    np.testing.assert_allclose(maps["ntot_error"], expected, rtol=1e-5)
    with pytest.raises(InputError, match="Give the error in K"):
        map_cubes(cube, **SETTINGS | {"tex": "minimum"}, tex_error=as_map(0.04, "dex"))


@pytest.mark.parametrize(("unit", "stored"), [("%", 25), ("log", np.log10(0.25)), ("dB", -6.0206), ("K", 0.25)])
def test_a_pure_number_is_converted(unit, stored, cube, as_map):
    maps = mapped(cube, **SETTINGS, filling_factor=as_map(stored, unit))
    np.testing.assert_allclose(maps["filling_factor"], 0.25, rtol=1e-5)


@pytest.mark.parametrize(
    ("key", "stored", "unit", "message"),
    [
        ("tex", -258, "deg_C", "does not convert"),
        ("tex", 1e3 * TEX, None, "such as 'mK'"),
        ("trot", np.log10(TEX), "K", r"'log\(K\)'"),
        ("source.tkin", np.log10(TEX), "K", r"'log\(K\)'"),
        ("continuum", 1, "Jy", "does not convert"),
        ("filling_factor", -0.6, None, "'log'"),
        ("filling_factor", 25, None, "'%'"),
        ("primary_beam", 80, None, "'%'"),
        ("source_size", 4, "pixel", "does not convert"),
        ("window_center", 1e11, "Hz", "does not convert"),
        ("noise", 0.01, "K2", "not a variance"),
        ("noise", -1, "log(K)", "not a variance"),
        ("noise", 100, "weight", "not a variance"),
    ],
)
def test_other_maps_that_cannot_be_right_are_refused(key, stored, unit, message, cube, as_map):
    table, _, name = key.rpartition(".")
    given = {name: as_map(stored, unit)}
    with pytest.raises(InputError, match=f"{key}: .*{message}"):
        map_cubes(cube, **SETTINGS | ({table: given} if table else given))


@pytest.mark.parametrize("unit", ["K", None])
def test_undeclared_logarithms_of_tex_give_no_column(unit, cube, as_map, notes):
    """They cannot be refused, since some lines do absorb the CMB."""
    maps = mapped(cube, **SETTINGS | {"tex": as_map(np.log10(TEX), unit)})
    assert "set its BUNIT to 'log(K)'" in notes.text
    assert np.isnan(maps["ntot"]).all()
    assert maps["flags"].all()


@pytest.mark.parametrize(
    ("key", "wanted", "unit", "stored", "expected"),
    [
        ("non_lte.density", "cm-3", "log(cm-3)", 4.5, 10**4.5),
        ("non_lte.density", "cm-3", "m-3", 1e10, 1e4),
        ("non_lte.density", "cm-3", "10\u2074 cm\u207b\u00b3", 3, 3e4),
        ("physics.source_size", "arcsec", "DEGREES", 0.01, 36),
        ("source.velocity", "km/s", "M/SEC", -4000, -4),
        ("line_width", "km/s", "log(km s-1)", -0.5, 10**-0.5),
    ],
)
def test_other_quantities_are_converted(key, wanted, unit, stored, expected, as_map):
    settings = LineSettings(file=as_map(stored, None))
    opened = normalise(open_stored(settings.file, settings, Workspace()), settings)
    converted = converted_map(key, dataclasses.replace(opened, unit=unit), wanted, SilentNotes())
    np.testing.assert_allclose(converted.samples.array(), expected, rtol=1e-6)


def test_logarithms_of_the_density_are_refused(as_map):
    settings = LineSettings(file=as_map(4.5, "cm-3"))
    opened = normalise(open_stored(settings.file, settings, Workspace()), settings)
    with pytest.raises(InputError, match=r"'log\(cm-3\)'"):
        converted_map("non_lte.density", opened, "cm-3", SilentNotes())


@pytest.mark.parametrize("unit", ["K km/s", "Jy/beam km/s", "see history"])
def test_a_stray_unit_gets_a_warning_and_the_values_count_as_they_are(unit, cube, as_map, notes):
    given = {"tex": as_map(TEX, unit), "h2_column": as_map(H2, unit), "noise": as_map(0.02, unit)}
    maps = mapped(cube, **SETTINGS | given)
    np.testing.assert_allclose(maps["abundance"], COLUMN / H2, rtol=1e-3)
    np.testing.assert_allclose(maps["noise"], 0.02, rtol=1e-6)
    assert notes.text.count("does not convert") == 3
    with pytest.raises(InputError, match="outside the possible"):
        map_cubes(cube, **SETTINGS, h2_column=as_map(np.log10(H2), unit))


def test_a_noise_map_is_converted(cube, as_map):
    maps = mapped(cube, **SETTINGS | {"noise": as_map(2, "10**-2 K")})
    np.testing.assert_allclose(maps["noise"], 0.02, rtol=1e-6)


def test_a_noise_map_may_share_the_cubes_unusable_unit(cube, as_map):
    fits.setval(cube, "BUNIT", value="counts")
    maps = mapped(cube, **SETTINGS | {"noise": as_map(0.02, "counts"), "unit": "mK"})
    np.testing.assert_allclose(maps["noise"], 2e-5, rtol=1e-6)
