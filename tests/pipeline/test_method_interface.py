"""What a method's own file can declare."""

import dataclasses

import numpy as np
from astropy.io import fits

from coldens.pipeline import read_maps
from coldens.pipeline.methods import thin
from coldens.pipeline.results.registry import Entry, MapKey
from support.runs import c18o_cube

WIDTH = MapKey("equivalent_width", definition=Entry("km s-1", "equivalent width", "W over the peak"))


def test_a_method_defines_a_new_map_in_its_own_file(cli, tmp_path, monkeypatch):
    def set_up(run_data):
        solver = thin.set_up(run_data)

        def solve(tile_data):
            measured = tile_data.lines[0].measured(False)
            return solver.solve(tile_data) | {WIDTH: measured.area / measured.peak}

        return dataclasses.replace(solver, keys=(*solver.keys, WIDTH), solve=solve)

    monkeypatch.setattr(thin, "METHOD", dataclasses.replace(thin.METHOD, set_up=set_up))
    cube = c18o_cube(tmp_path / "cube.fits")
    outcome = cli("map", cube, "--species", "C18O", "--tex", 12, "--method", "thin", "--set", "report=false")
    assert outcome.status == 0, outcome.err

    maps = read_maps(tmp_path / "out")
    np.testing.assert_allclose(maps["equivalent_width"], maps["moment0"] / maps["peak"], rtol=1e-6)
    assert maps["equivalent_width"].attrs["long_name"] == "W over the peak"
    assert fits.getheader(tmp_path / "out/equivalent_width.fits")["BUNIT"] == "km s-1"
