"""The steps of the fused read, as a call of the C library and as one instruction."""

from typing import Any

import numpy as np
from numba import types
from numba.extending import intrinsic, overload

from ..samples import read_into, stored_value

_pread = types.ExternalFunction("pread", types.intp(types.intc, types.uintp, types.uintp, types.int64))


@overload(read_into, strict=False, jit_options={"forceinline": True})
def _read_into(descriptor: Any, buffer: Any, position: Any) -> Any:
    return lambda descriptor, buffer, position: _pread(descriptor, buffer.ctypes.data, buffer.size, position)


@intrinsic
def _swapped(_context: Any, raw: Any) -> Any:
    """Reverse the bytes of a uint32 into a float32, or those of a uint16 into an int16."""
    result = types.float32 if raw == types.uint32 else types.int16

    def generate(context: Any, builder: Any, _signature: Any, arguments: Any) -> Any:
        return builder.bitcast(builder.bswap(arguments[0]), context.get_value_type(result))

    return result(raw), generate


@overload(stored_value, strict=False, jit_options={"forceinline": True})
def _stored_value(raw: Any) -> Any:
    if raw in (types.uint32, types.uint16):
        return lambda raw: np.float32(_swapped(raw))
    return lambda raw: raw
