"""The two steps of the fused read that Numba lacks: reading from a file, and swapping the bytes of a sample.

The definitions here run in the interpreter. The compiled ones are in `extended` and `plain`.
"""

import os
from typing import Any

import numpy as np


def read_into(descriptor: int, buffer: np.ndarray[Any, Any], position: int) -> int:
    """Fill a contiguous array of bytes from a position in an open file. Return how many were read, or -1."""
    try:
        return os.preadv(descriptor, [buffer.data], position)
    except OSError:
        return -1


def stored_value(raw: Any) -> np.float32:
    """Return the number that a sample stands for: a uint32 is a big-endian float32, a uint16 a big-endian int16."""
    if isinstance(raw, np.uint32):
        return raw.byteswap().view(np.float32)
    if isinstance(raw, np.uint16):
        return np.float32(raw.byteswap().view(np.int16))
    return raw
