"""Finding the line, its window and its hyperfine group."""

import json

import numpy as np
import pytest

from coldens.pipeline import InputError, map_cubes
from support.sky import Cloud, as_array, axis_of, cloud_with_tau, line_of, mapped, observe, simulated, write

AXIS, LINE, N2HP = axis_of(-30, 30, 0.1), line_of("C18O"), line_of("N2H+")
CLOUD = Cloud(1e15, 12.0, 0.5, 4.0)


def resolved(cube, **settings):
    return json.loads(map_cubes(cube, **settings).attrs["provenance"])["config"]["lines"][0]


@pytest.mark.parametrize("noise", [0.0, 0.1, 2.0])
@pytest.mark.parametrize("hanning", [False, True])
def test_a_found_window_holds_the_line_and_little_else(noise, hanning):
    ((low, high),) = resolved(
        simulated(LINE, CLOUD, AXIS, (30, 30), noise=noise, hanning=hanning), species="C18O", tex=12
    )["window"]
    assert 0.5 < low < 2.6
    assert 5.4 < high < 7.5


def test_a_compact_source_in_a_large_field():
    column = np.zeros((80, 80))
    column[40:42, 40:42] = 2e15
    ((low, high),) = resolved(
        simulated(LINE, CLOUD._replace(ntot=column), AXIS, column.shape, noise=0.1), species="C18O", tex=12
    )["window"]
    assert 0 < low < 2.8
    assert 5.2 < high < 8


def test_a_second_line_stays_out_of_the_window_and_of_the_noise(notes):
    data = observe(LINE, CLOUD, AXIS, (12, 12), 0.05) + observe(LINE, Cloud(5e14, 12.0, 0.5, -20.0), AXIS, (12, 12))
    for window in (None, (2, 6)):
        maps = mapped(as_array(data, AXIS, LINE.reference), species="C18O", tex=12, method="thick", window=window)
        assert (np.median(maps["ntot"]), np.median(maps["noise"])) == pytest.approx((1e15, 0.05), rel=0.02)
        assert np.median(maps["ntot_error"]) == pytest.approx(np.std(maps["ntot"]), rel=0.2)
    assert "also signal at -2" in notes.text


def test_a_nearby_velocity_component_joins_the_window():
    data = observe(LINE, CLOUD, AXIS, (6, 6), 0.02) + observe(LINE, Cloud(5e14, 12.0, 0.3, 9.0), AXIS, (6, 6))
    assert np.median(
        mapped(as_array(data, AXIS, LINE.reference), species="C18O", tex=12, method="thick")["ntot"]
    ) == pytest.approx(1.5e15, rel=0.02)


def test_a_sloping_baseline_is_removed_and_adds_to_the_error(notes):
    slopes = np.random.default_rng(1).normal(0.02, 0.02, (30, 30))
    axis = axis_of(-4, 8, 0.1)
    cube = as_array(observe(LINE, CLOUD, axis, (30, 30), 0.05) + 1 + slopes * axis[:, None, None], axis, LINE.reference)
    for window in (None, (2, 6)):
        maps = mapped(cube, species="C18O", tex=12, method="thick", baseline=1, window=window)
        assert np.median(maps["ntot"]) == pytest.approx(1e15, rel=0.01)
        assert np.median(maps["moment0_error"]) == pytest.approx(np.std(maps["moment0"]), rel=0.08)
    map_cubes(cube, species="C18O", tex=12, window=(2, 6))
    assert "Set `baseline`" in notes.text


def test_a_window_that_misses_part_of_the_line_is_told_apart_from_a_baseline(notes):
    map_cubes(simulated(LINE, CLOUD, AXIS, (12, 12), noise=0.1), species="C18O", tex=12, window=(1, 4))
    assert "signal outside the window, at 4.05 to" in notes.text
    assert "baseline" not in notes.text
    map_cubes(n2hp(AXIS)[1], species="N2H+", tex=8, group="all", window=(-7, -3))
    assert "too narrow for all hyperfine groups" in notes.text


def test_a_transition_that_the_header_contradicts_is_doubted(tmp_path, notes):
    path = write(tmp_path / "map.fits", np.ones((2, 2)), frequency=LINE.reference)
    map_cubes(path, species="C18O", transition="2-1", tex=10)
    assert "that of C18O 1-0. Check `species`" in notes.text


@pytest.mark.parametrize(("order", "bend"), [(3, 0.0), (4, 0.0), (5, 0.0), (2, 0.02), (4, 0.02)])
def test_a_high_order_baseline_does_not_eat_the_line(order, bend):
    axis = axis_of(-10, 10, 0.1)
    data = observe(LINE, Cloud(3e15, 12.0, 0.8), axis, (24, 24), 0.1) + bend * (axis[:, None, None] - 2) ** 2
    maps = mapped(as_array(data, axis, LINE.reference), species="C18O", tex=12, method="thick", baseline=order)
    assert np.median(maps["ntot"]) == pytest.approx(3e15, rel=0.02)


def test_two_hyperfine_lines_in_one_band():
    lines = [line_of("NH3", name, has_trot=True) for name in ("(1,1)", "(2,2)")]
    axis, cloud = axis_of(-400, 40, 0.1), Cloud(3e14, 10.0, 0.3, trot=10.0)
    shifted = 299792.458 * (1 - lines[0].reference / lines[1].reference * (1 - axis / 299792.458))
    data = observe(lines[0], cloud, axis, (2, 2), 0.02) + observe(lines[1], cloud, shifted, (2, 2))
    cube, narrow = as_array(data, axis, lines[0].reference), {"method": "rotation-diagram", "window": (-3, 3)}
    for settings in ({}, narrow | {"group": "main"}):
        np.testing.assert_allclose(mapped(cube, species="NH3", **settings)["ntot"], 3e14, rtol=0.05)
    with pytest.raises(InputError, match="Set `group`"):
        map_cubes(cube, species="NH3", **narrow)


def test_no_line_at_all(notes):
    maps = mapped(simulated(LINE, CLOUD._replace(ntot=0.0), AXIS, (10, 10), noise=0.1), species="C18O", tex=12)
    assert "no line stands out" in notes.text
    assert np.mean(maps["flags"] == 2) > 0.97


def test_a_line_that_fills_the_band(notes):
    axis = axis_of(3, 5, 0.05)
    cube = simulated(LINE, CLOUD, axis, (20, 20), noise=0.05)
    maps = mapped(cube, species="C18O", tex=12)
    np.testing.assert_allclose(maps["moment0"], cube.sum("velocity") * 0.05, rtol=1e-4)
    assert np.median(maps["noise"]) == pytest.approx(0.05, rel=0.1)
    assert "edge of the band" in notes.text


def n2hp(axis, reference=N2HP.reference, velocity=3.0):
    cloud = cloud_with_tau(N2HP, 0.02, tex=8.0, sigma=0.2, velocity=velocity)
    own = 299792.458 * (1 - N2HP.reference / reference * (1 - axis / 299792.458))
    return cloud.ntot, as_array(observe(N2HP, cloud, axis, (3, 3), 1e-5), own, reference)


@pytest.mark.parametrize("reference", [93173.392e6, 93173.7637e6, 93173.777e6, 93176.265e6])
def test_any_hyperfine_component_may_be_the_rest_frequency(reference):
    column, cube = n2hp(AXIS, reference)
    maps = mapped(cube, species="N2H+", tex=8)
    assert np.median(maps["ntot"]) == pytest.approx(column, rel=0.005)
    assert np.median(mapped(cube, species="N2H+", tex=8, method="hyperfine-fit")["velocity"]) == pytest.approx(
        3, abs=0.002
    )


@pytest.mark.parametrize("group", ["isolated", "main", "red"])
@pytest.mark.parametrize("window", [None, (1, 5)])
def test_one_group_gets_its_share(group, window):
    column, cube = n2hp(AXIS)
    maps = mapped(cube, species="N2H+", tex=8, group=group, window=window)
    assert np.median(maps["ntot"]) == pytest.approx(column, rel=0.005)
    assert np.median(maps["noise"]) == pytest.approx(1e-5, rel=0.1)


@pytest.mark.parametrize(
    ("axis", "window"), [(axis_of(-8, -2, 0.1), None), (axis_of(-8, -2, 0.1), (2, 4)), (AXIS, (2, 4))]
)
def test_a_group_is_inferred_when_the_header_names_it(axis, window, notes):
    column, cube = n2hp(axis, 93176.265e6)
    maps = mapped(cube, species="N2H+", tex=8, window=window)
    assert (np.median(maps["ntot"]), np.median(maps["moment1"])) == pytest.approx((column, 3), rel=0.005)
    assert "isolated hyperfine group alone" in notes.text


@pytest.mark.parametrize(("axis", "window"), [(AXIS, (0, 12)), (AXIS, (-7, -3)), (axis_of(-1, 14, 0.1), None)])
def test_doubt_about_the_group_stops_the_run(axis, window):
    with pytest.raises(InputError, match="Set `group`"):
        map_cubes(n2hp(axis)[1], species="N2H+", tex=8, window=window)


def test_a_map_of_a_split_line_needs_its_group(tmp_path):
    with pytest.raises(InputError, match="Set `group`"):
        map_cubes(write(tmp_path / "map.fits", np.ones((2, 2)), frequency=N2HP.reference), species="N2H+", tex=8)


def test_the_line_is_found_under_another_lines_rest_frequency():
    cube = simulated(LINE, CLOUD, AXIS)
    other = line_of("13CO").reference
    moved = as_array(cube.values, 299792.458 * (1 - LINE.reference / other * (1 - AXIS / 299792.458)), other)
    assert mapped(moved, species="C18O", tex=12)["moment1"].item() == pytest.approx(4, abs=1e-3)
    with pytest.raises(InputError, match=r"no line of HCO\+.*may hold C18O 1-0"):
        map_cubes(cube, species="HCO+", tex=12)
    with pytest.raises(InputError, match="km/s from its band"):
        map_cubes(cube, species="C18O", transition="2-1", tex=12)
