"""The two steps of the fused read that Numba lacks: reading from a file, and swapping the bytes of a sample."""

import os
from typing import Any

import numpy as np
from numba import types
from numba.extending import intrinsic, overload

_pread = types.ExternalFunction("pread", types.intp(types.intc, types.uintp, types.uintp, types.int64))


def read_into(descriptor: int, buffer: np.ndarray[Any, Any], position: int) -> int:
    """Fill a contiguous array of bytes from a position in an open file. Return how many were read, or -1."""
    try:
        return os.preadv(descriptor, [buffer.data], position)
    except OSError:
        return -1


def stored_value(raw: Any) -> np.float32:
    """Return the number that a sample stands for: a uint32 is a big-endian float32, a uint16 a big-endian int16."""
    if isinstance(raw, np.uint32):
        return np.frombuffer(raw.tobytes(), ">f4")[0]
    if isinstance(raw, np.uint16):
        return np.float32(np.frombuffer(raw.tobytes(), ">i2")[0])
    return raw


@overload(read_into, strict=False, jit_options={"forceinline": True})
def _read_into(descriptor: Any, buffer: Any, position: Any) -> Any:
    return lambda descriptor, buffer, position: _pread(descriptor, buffer.ctypes.data, buffer.size, position)


@intrinsic
def _swapped(_context: Any, raw: Any) -> Any:
    result = types.float32 if raw == types.uint32 else types.int16

    def generate(context: Any, builder: Any, _signature: Any, arguments: Any) -> Any:
        return builder.bitcast(builder.bswap(arguments[0]), context.get_value_type(result))

    return result(raw), generate


@overload(stored_value, strict=False, jit_options={"forceinline": True})
def _stored_value(raw: Any) -> Any:
    if raw in (types.uint32, types.uint16):
        return lambda raw: np.float32(_swapped(raw))
    return lambda raw: raw
