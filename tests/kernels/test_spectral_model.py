"""The spectral model against a sum written out here, and the records and lanes that it is built on."""

import pickle

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from coldens.kernels.jit import Array, Record, kernel, lanes
from coldens.kernels.measure.response import filter_behind
from coldens.kernels.model.spectrum import DERIVATIVES, RESIDUAL, WEIGHT, evaluate
from coldens.pipeline import InputError
from coldens.pipeline.api import maps as api
from coldens.pipeline.methods.planning.plan import LazyMaps
from coldens.pipeline.simulate import hanning_smoothed
from support.sky import as_array, axis_of, cloud_with_tau, line_of, mapped, observe

LINES = [line_of("NH3", name, has_trot=True) for name in ("(1,1)", "(2,2)")]
AXES = axis_of(-30, 30, 0.1), axis_of(-28, 31, 0.23)


@kernel
def _evaluate(model, parameters, count):
    return evaluate(model, parameters, count, -1)


@pytest.fixture(scope="module")
def problem():
    cloud, jobs = cloud_with_tau(LINES[0], 3.0, tex=7.0, sigma=0.3, trot=15.0), []
    cubes = [as_array(observe(line, cloud, axis), axis, line.reference) for line, axis in zip(LINES, AXES, strict=True)]
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(LazyMaps, "arrays", lambda maps: jobs.append(maps.job) or {})
        settings = {"window": (-40, 40), "noise": 0.1}
        api.map_cubes(*cubes, species="NH3", lines=[{"response": [1, 2, 1]}, {}], **settings)
    return jobs[0].solver.solve.solver.problem


def written_out(problem, components):
    spectra = []
    for band, (line, axis) in enumerate(zip(LINES, AXES, strict=True)):
        fine, total = axis[:, None] + (axis[1] - axis[0]) * (np.arange(15) - 7) / 15, 0.0
        for velocity, sigma, amplitude, tau, boltzmann in components:
            centres = velocity + line.offsets * (1 - velocity / 299792.458)
            profile = np.exp(-0.5 * ((fine[..., None] - centres) / sigma) ** 2) @ line.strengths
            depth = tau * (problem.emitter.opacity[1] * boltzmann if band else 1) * profile
            total += amplitude / tau * -np.expm1(-depth).mean(axis=1)
        spectra.append(total if band else hanning_smoothed(total))
    return np.concatenate(spectra)


@given(st.integers(0, 10**6), st.integers(1, 6))
def test_any_number_of_components_and_their_derivatives(problem, seed, count):
    components = np.random.default_rng(seed).uniform([-3, 0.12, 2, 0.2, 0.02], [3, 1.2, 30, 20, 0.3], (count, 5))
    model, used = problem.fitter(count).model, np.r_[problem.layout.place(0), problem.layout.place(1)]
    model.rows[WEIGHT] = 1
    _evaluate(model, components.ravel(), count)
    expected = written_out(problem, components)
    np.testing.assert_allclose(-model.rows[RESIDUAL, used], expected, atol=4e-3 * expected.max())
    for index in range(5 * count - 5, 5 * count):
        step = 1e-5 * (np.arange(5 * count) == index).reshape(count, 5)
        slope = (written_out(problem, components + step) - written_out(problem, components - step)) / 2e-5
        found = model.rows[DERIVATIVES + index] * np.repeat(model.reaches[count - 1], lanes.LANES)
        np.testing.assert_allclose(found[used], slope, atol=0.03 * np.abs(slope).max())


@pytest.mark.parametrize("taps", [[1.0], [1, 2, 1], [1, 6, 1], [1, 4, 6, 4, 1]])
def test_the_response_is_the_filter_that_correlated_the_noise(taps):
    taps = np.array(taps) / sum(taps)
    lags = np.correlate(taps, taps, "full")[taps.size - 1 :]
    found = filter_behind(lags[1:] / lags[0]).response
    np.testing.assert_allclose(found, np.pad(taps, (found.size - taps.size) // 2), atol=2e-3)


@pytest.mark.parametrize("method", ["hyperfine-fit", "hyperfine-ratio"])
def test_a_smoothed_line_is_fitted_as_it_was_before_smoothing(method):
    line, axis, random = line_of("HCN"), axis_of(-40, 40, 0.5), np.random.default_rng(1)
    cloud = cloud_with_tau(
        line, random.uniform(3, 9, (12, 12)), tex=7.0, sigma=0.35, velocity=random.uniform(-1, 1, (12, 12))
    )
    cube = as_array(hanning_smoothed(observe(line, cloud, axis, (12, 12), 0.05)), axis, line.reference)
    found, named, off = (
        mapped(cube, species="HCN", method=method, **key)
        for key in ({}, {"response": "hanning"}, {"response": False, "estimate": "best-fit", "components": 1})
    )
    for maps in (found, named):
        assert np.median(maps["ntot"] / cloud.ntot) == pytest.approx(1, abs=0.025)
        assert np.median(maps["sigma"]) == pytest.approx(0.35, rel=0.02)
    assert np.nanmedian(off["sigma"]) > 1.2 * 0.35
    with pytest.raises(InputError, match="odd number of weights"):
        mapped(cube, species="HCN", response=[1, 1])


class Inner(Record):
    values: Array
    pair: tuple[int, float]


class Outer(Record):
    inner: Inner
    scale: float


@kernel
def _exponentials(outer):
    values = outer.inner.values
    lanes.store(
        values, (1, 1), np.exp(lanes.load(values, (0, outer.inner.pair[0])) * outer.scale) / outer.inner.pair[1]
    )
    return lanes.total(lanes.load(values, (1, 1)))


@given(st.integers(0, 10**6), st.floats(-9, 9))
def test_kernels_work_on_the_arrays_of_a_record_eight_at_a_time(seed, scale):
    values = np.random.default_rng(seed).uniform(-8, 8, (2, 11)).astype(np.float32)
    outer = pickle.loads(pickle.dumps(Outer(inner=Inner(values=values, pair=(3, 2.0)), scale=1))).changed(scale=scale)
    expected = np.exp(values[0, 3:].astype(float) * scale) / 2
    assert _exponentials(outer) == pytest.approx(expected.sum(), rel=2e-5)
    np.testing.assert_allclose(outer.inner.values[1], np.r_[values[1, 0], expected, values[1, 9:]], rtol=2e-5)
    with pytest.raises(TypeError, match="contiguous"):
        Inner(values=values.T, pair=(0, 0.0))
