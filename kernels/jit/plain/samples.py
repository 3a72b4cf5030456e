"""The steps of the fused read, through ctypes and shifts."""

import ctypes
from collections.abc import Callable
from typing import Any

import numpy as np
from numba.extending import register_jitable

from .. import samples

_pread = ctypes.CDLL(None).pread
_pread.argtypes = (ctypes.c_int, ctypes.c_size_t, ctypes.c_size_t, ctypes.c_int64)
_pread.restype = ctypes.c_ssize_t


@register_jitable
def _read_into(descriptor: int, buffer: np.ndarray[Any, Any], position: int) -> int:
    return _pread(descriptor, buffer.ctypes.data, buffer.size, position)


@register_jitable
def _swap_two_bytes(bits: int) -> int:
    """Return the two lowest bytes of an integer, in the other order."""
    return ((bits & 0xFF) << 8) | ((bits >> 8) & 0xFF)


@register_jitable
def _stored_value(raw: Any) -> np.float32:
    if isinstance(raw, np.uint32):
        bits = int(raw)
        swapped = (_swap_two_bytes(bits) << 16) | _swap_two_bytes(bits >> 16)
        return np.uint32(swapped).view(np.float32)
    if isinstance(raw, np.uint16):
        return np.float32(np.int16(_swap_two_bytes(int(raw))))
    return np.float32(raw)


REPLACEMENTS: dict[Callable[..., Any], Any] = {samples.read_into: _read_into, samples.stored_value: _stored_value}
