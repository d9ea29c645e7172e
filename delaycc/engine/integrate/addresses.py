"""Arrays from their addresses, for native code that is handed a record in place of arguments."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numba
from numba.core import cgutils
from numba.extending import intrinsic

from delaycc.engine.arrays import Array


def _array_from(typing: Any, address: Any, shape: Any, dtype: Any) -> Any:
    """array_from(address, shape, dtype) is the C array there. The address may be a pointer."""
    kind = numba.types.Array(dtype.dtype, len(shape), "C")

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        array = context.make_array(kind)(context, builder)
        convert = builder.inttoptr if isinstance(address, numba.types.Integer) else builder.bitcast
        data = convert(args[0], array.data.type)
        item_bytes = context.get_abi_sizeof(context.get_data_type(kind.dtype))
        itemsize = context.get_constant(numba.intp, item_bytes)
        lengths = cgutils.unpack_tuple(builder, args[1])
        strides = [itemsize]
        for length in reversed(lengths[1:]):
            strides.insert(0, builder.mul(strides[0], length))
        context.populate_array(
            array, data=data, shape=lengths, strides=strides, itemsize=itemsize, meminfo=None
        )
        return array._getvalue()

    return kind(address, numba.types.UniTuple(numba.intp, len(shape)), dtype), generate


array_from: Callable[..., Array] = intrinsic(_array_from)
