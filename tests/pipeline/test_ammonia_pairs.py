"""T_rot from any pair of metastable lines, and T_kin from collision rates."""

import numpy as np
import pytest

from coldens.pipeline import InputError, get_species, map_cubes
from support import radex
from support.data import real
from support.skies import H_OVER_K, C, bump, noisy
from support.sky import as_array, axis_of, mapped

AXIS, TEX, SIGMA = axis_of(-50, 50, 0.4), 12.0, 1.0


def cube(j, doublet_column):
    line = get_species("NH3").transition(f"({j},{j})")
    x = H_OVER_K * line.frequency / TEX
    area = (
        doublet_column
        / (1 + np.exp(x))
        * line.einstein_a
        * np.expm1(x)
        / (8e5 * np.pi * (line.frequency / C / 1e5) ** 3)
    )
    shape = sum(
        share * bump(AXIS, at, SIGMA)
        for at, share in zip(line.hyperfine.offsets, line.hyperfine.strengths, strict=True)
    )
    contrast = radex.planck(line.frequency, TEX) - radex.planck(line.frequency, 2.7255)
    return as_array(
        noisy(contrast * -np.expm1(-area * shape / (2.5066 * SIGMA)), 0.003, 2, seed=j), AXIS, line.frequency
    )


def populations(trot):
    j = np.arange(1, 12)
    return np.append(
        1.0, (2 * j + 1) * (1 + (j % 3 == 0)) * np.exp(-H_OVER_K * (298117e6 * j + 186726e6 * j * j) / trot)
    )


@pytest.mark.parametrize("js", [(2, 4), (1, 5), (3, 6), (1, 3), (1, 2, 3, 4, 5, 6)])
def test_trot_from_any_pair(js):
    levels = populations(trot := 90.0)
    own = (np.arange(levels.size) % 3 == 0) == (js[0] % 3 == 0)
    columns = 1e16 * levels / levels[own].sum()
    maps = mapped(*(cube(j, columns[j]) for j in js), species="NH3", **{"method": "ammonia"} if js == (1, 3) else {})
    assert maps["trot"] == pytest.approx(trot, rel=0.02)
    assert maps["ntot"] == pytest.approx(1e16, rel=0.03)
    assert ("tkin" in maps) == (js[:2] == (1, 2))
    if len(js) > 2:
        assert maps["ortho_para"] == pytest.approx(levels[~own].sum() / levels[own].sum(), rel=0.03)


@pytest.mark.parametrize(("js", "tkin"), [((1, 2), 18.0), ((1, 2), 80.0), ((2, 4), 150.0)])
@pytest.mark.slow
def test_tkin_from_rates_agrees_with_pythonradex(js, tkin):
    source = radex.solve(path := real("catalogues/lamda/p-nh3.dat"), 1e11, 1e4, tkin)
    lines = source.emitting_molecule.rad_transitions
    doublets = [
        min(lines, key=lambda one: abs(one.nu0 - get_species("NH3").transition(f"({j},{j})").frequency)) for j in js
    ]
    columns = [5e15 * source.level_pop[[one.up.index, one.low.index]].sum() for one in doublets]
    maps = mapped(*map(cube, js, columns), species="NH3", rates=path)
    assert maps["tkin"] == pytest.approx(tkin, rel=0.03)
    assert not (maps["flags"] & ~4096).any()


def test_gas_beyond_the_rates_is_flagged_and_mixed_pairs_are_refused():
    path, columns = real("catalogues/lamda/p-nh3.dat"), 1e15 * populations(200.0)
    maps = mapped(cube(1, columns[1]), cube(2, columns[2]), species="NH3", rates=path)
    assert np.isnan(maps["tkin"]).all()
    assert (maps["flags"] & 16384).all()
    with pytest.raises(InputError, match="do not link"):
        map_cubes(cube(1, 1e15), cube(3, 1e15), species="NH3", rates=path, method="ammonia")
