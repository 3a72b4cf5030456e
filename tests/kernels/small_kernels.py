"""Runs kernels that use every extension and every awkward kind of arithmetic, and prints their results as JSON."""

import json
import math
import pickle
import tempfile
from typing import NamedTuple

import numpy as np

from coldens.kernels.jit import Array, Record, formula, inner, kernel, lanes, vectorised
from coldens.kernels.jit.samples import read_into, stored_value

NOTHING = 0.0


class Limits(NamedTuple):
    low: float
    high: float


class Block(Record):
    values: Array
    limits: Limits


class Job(Record):
    block: Block
    scale: float
    is_wanted: bool


@formula
def _tripled(x):
    return 3.0 * x


@vectorised
def _sum(values):
    result = 0.0
    for value in values:
        result += value
    return result


@inner
def _halve(values):
    values /= 2.0
    return values


@kernel
def gaussian_lanes(job):
    values = job.block.values
    x = np.minimum(np.maximum(lanes.load(values[0], 1), job.block.limits.low), job.block.limits.high)
    half = _halve(x)
    lanes.store(values, (1, 1), 1.0)
    if job.is_wanted:
        lanes.add_to(values, (1, 1), np.exp(lanes.zeros() - np.square(half) / job.scale) * x + _tripled(lanes.ramp()))
    return lanes.total(lanes.load(values, (1, 1)))


@kernel
def read_samples(descriptor, raw, samples, values):
    count = read_into(descriptor, raw, 3)
    for i in range(samples.size):
        values[i] = stored_value(samples[i])
    return count


@kernel
def singular_results(zero, count):
    # The integer is undefined, but making it must not stop the kernel.
    bounded = min(max(int(zero / zero) + round(1 / zero) + math.floor(-1 / zero), 0), 0)
    return 1.0 / zero, -1 / count, 1.0 / NOTHING, math.log(zero), math.sqrt(zero - 1), math.exp(zero + 1000), bounded


@kernel
def widened_results(singles, shorts):
    return _sum(singles), _tripled(singles[0]) * 1e40, shorts[0] * 1000


@kernel
def nested(singles, shorts):
    return widened_results(singles, shorts)[0]


def samples_read(stored_type, raw_type, numbers):
    with tempfile.TemporaryFile(buffering=0) as file:
        file.write(b"abc" + np.array(numbers, stored_type).tobytes())
        samples = np.zeros(len(numbers), raw_type)
        values = np.zeros(len(numbers))
        count = read_samples(file.fileno(), samples.view(np.uint8), samples, values)
    return [count, *values]


def results():
    values = np.zeros((2, 10), np.float32)
    values[0] = np.arange(10) - 3
    job = Job(block=Block(values=values, limits=Limits(-1.0, 4.0)), scale=2, is_wanted=True)
    singles = np.array([2**24, 1, 1, 1], np.float32)
    shorts = np.array([30000], np.int16)
    return {
        "lanes": [gaussian_lanes(job), *values[1].tolist()],
        "floats": samples_read(">f4", np.uint32, [1.5, -0.15625, math.inf]),
        "shorts": samples_read(">i2", np.uint16, [258, -32768, -2]),
        "singular": singular_results(0.0, count=0),
        "widened": widened_results(singles, shorts),
        "nested": pickle.loads(pickle.dumps(nested))(singles, shorts),
        "formula": str(_tripled(singles).dtype),
    }


def main():
    print(json.dumps(results()))
