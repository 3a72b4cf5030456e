"""Method lte against a brute-force sum, pyspeckit, and real spectra."""

import numpy as np
import pytest
from validation import band_skies

from coldens.pipeline import get_species, read_maps, run
from support.bands import write_band
from support.data import real
from support.peer_lte import peer_model
from support.sky import mapped


@pytest.mark.slow
@pytest.mark.parametrize("name", band_skies.SKIES)
def test_columns_hold_in_all_detected_pixels(name):
    found = band_skies.measure(name, 32)
    # Unknown lines that hide in a species' own are the same in every pixel, and so do not average out.
    low, high = (0.55, 0.76) if name == "crowded" else (0.63, 0.74)
    assert found["with N"] > 0.98, found
    assert found["unflagged"] > 0.98, found
    assert found["wrong"] < 0.02, found
    assert low < found["coverage"] < high, found


@pytest.mark.parametrize(
    ("name", "log_column", "tex"), [("SO2", 16.0, 80.0), ("CH3CN", 16.3, 200.0), ("H2CO", 14.5, 25.0)]
)
def test_the_model_agrees_with_pyspeckit(name, log_column, tex, tmp_path):
    frequency = np.arange(218.0e9, 222.0e9, 0.2e6)
    expected = peer_model(get_species(name), frequency)((3.0, 2.5, tex, log_column))
    path = write_band(tmp_path / "a.fits", expected[:, None, None], frequency, 0.0, np.random.default_rng(0))
    held = {"velocity": 3.0, "sigma": 2.5, "tex": tex, "ntot": 10**log_column}
    settings = {"species": name, "noise": 1e-3 * expected.max(), "method": "lte", "model": True}
    model = mapped(path, **settings, lte={"species": {name: held}})["model"][::-1, 0, 0]
    assert np.abs(model - expected).max() < 0.005 * expected.max()
    assert mapped(path, **settings)["ntot"].item() == pytest.approx(10**log_column, rel=0.005)


@pytest.mark.slow
def test_a_real_hot_core(tmp_path):
    lines = [{"file": real("text/iras16293_band6.txt"), "unit": "K", "spectral_unit": "MHz"}]
    config = {
        "species": ["CH3CHO", "CH3OCH3", "SO2", "H2CS"],
        "catalogue": real("catalogues/more_spcat"),
        "lines": lines,
    }
    result = run(config, output=tmp_path / "out", settings={"tex": 125, "filling_factor": 0.5})
    maps = {name: values.item() for name, values in read_maps(result.directory).compute().items()}
    assert maps["ntot"] == pytest.approx(1.2e17, rel=0.3)
    assert maps["H2CS/ntot"] == pytest.approx(1.5e15, rel=0.3)
    assert all(abs(maps[f"{prefix}velocity"] + 0.2) < 0.15 for prefix in ("", "SO2/", "H2CS/"))
    # Its two opaque lines are half as bright as 125 K makes them, and no line of CH3OCH3 should reach 1 K here.
    assert maps["flags"] == 64
    assert 2.4e17 < maps["CH3OCH3/ntot_limit"] < 2e18
    # The two SO2 lines are 4 and 5 K high, where the published column would give 10 K.
    assert maps["SO2/ntot"] == pytest.approx(5.9e15 * 0.4, rel=0.2)


def test_a_real_blended_ladder():
    path, settings = real("text/ngc253_band3.txt"), {"unit": "Jy/beam", "spectral_unit": "GHz", "beam": 3}
    maps = mapped(path, species="CH3CCH", tex=50, **settings)
    assert maps["flags"].item() == 0
    assert 220 < maps["velocity"].item() < 270
    # The thin column of the whole feature, from the sum over K of each line's area for one molecule.
    frequency, flux = np.loadtxt(path).T
    inside, species = (frequency > 102.43) & (frequency < 102.5), get_species("CH3CCH")
    area = flux[inside].sum() * 1.222e6 / (102.45**2 * 9) * abs(np.diff(frequency).mean()) / 102.45 * 299792.458
    ladder = [line for line in species.transitions if 102.4e9 < line.frequency < 102.6e9]
    upper = sum(line.einstein_a * line.upper_weight * np.exp(-line.upper_energy / 50) for line in ladder)
    column = area * 1943 * 102.54**2 * species.partition_function(50) / upper / 0.98
    assert maps["ntot"].item() == pytest.approx(column, rel=0.1)
