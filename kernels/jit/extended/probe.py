"""A small kernel that uses every extension. It tells a change inside Numba from a fault in another kernel."""

import math
import tempfile
from pathlib import Path
from typing import Any, ClassVar

import numpy as np

from ..lanes import LANES, add_to, load, ramp, store, total, zeros
from ..records import Record
from ..samples import read_into, stored_value
from ..sources import Role, Source, register
from .cache import SharedCache
from .dispatchers import prepare


class _MemoryCache(SharedCache):
    """A cache that leaves the user's folder alone, and starts no other process."""

    payloads: ClassVar[dict[Path, bytes]] = {}

    def compile(self, signature: Any) -> Any:
        return self.compile_or_load(signature)

    def read(self, signature: Any) -> bytes | None:
        return self.payloads.get(self.path(signature))

    def write(self, signature: Any, payload: bytes) -> None:
        self.payloads[self.path(signature)] = payload


class _Scratch(Record):
    rows: np.ndarray[Any, Any]  # (2, LANES) float32
    limits: tuple[float, float]


class _File(Record):
    descriptor: int
    buffer: np.ndarray[Any, Any]  # (4,) uint8
    samples: np.ndarray[Any, Any]  # (1,) uint32, in the same memory
    scratch: _Scratch


def _declare(function: Any, role: Role) -> Any:
    source = Source(function, role, allocates=role is Role.KERNEL)
    prepare(source, _MemoryCache)
    return register(function if role is Role.FORMULA else source, source)


def _clip(x: Any, low: float, high: float) -> Any:
    return np.minimum(np.maximum(x, low), high)


def _sum_gaussian(scratch: _Scratch, scale: float) -> float:
    x = _clip(ramp(), scratch.limits[0], scratch.limits[1])
    store(scratch.rows, (1, 0), 1.0)
    add_to(scratch.rows, (1, 0), np.exp(zeros() - np.square(x / scale)))
    return total(2.0 * load(scratch.rows, (1, 0)))


_declare(_clip, Role.FORMULA)
_SUM_GAUSSIAN = _declare(_sum_gaussian, Role.INNER)


def _read_and_sum(file: _File) -> Any:
    result = np.zeros(2)
    result[0] = read_into(file.descriptor, file.buffer, 0)
    result[1] = _SUM_GAUSSIAN(file.scratch, stored_value(file.samples[0]))
    return result


def check_extensions() -> None:
    """Compile the kernel, save it and load it again. Raise an error unless both copies give the right answer."""
    scale = 3.0
    scratch = _Scratch(rows=np.zeros((2, LANES), np.float32), limits=(1.0, 5.0))
    expected = sum(2 * (1 + math.exp(-((min(max(lane, 1), 5) / scale) ** 2))) for lane in range(LANES))
    with tempfile.TemporaryFile(buffering=0) as stream:
        stream.write(np.array(scale, ">f4").tobytes())
        for _ in ("compiled", "loaded"):
            buffer = np.zeros(4, np.uint8)
            file = _File(descriptor=stream.fileno(), buffer=buffer, samples=buffer.view(np.uint32), scratch=scratch)
            result = _declare(_read_and_sum, Role.KERNEL).dispatcher(file)
            if not np.allclose(result, [buffer.size, expected]):
                raise ArithmeticError("a test kernel gave a wrong answer")
