"""Adding whole rows of power at once. Left to itself, numba adds one column at a time."""

from collections.abc import Callable
from typing import Any, cast

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

from netcp_stream.detectors.batch import Floats
from netcp_stream.detectors.power.state import COLUMNS


@intrinsic
def _accumulate_rows(_: Any, totals: Any, age: Any, powers: Any, slot: Any, count: Any) -> Any:
    """`totals[age + k + 1] = totals[age + k] + powers[slot - k - 1]`, for `k` below `count`.

    The arrays are contiguous, with COLUMNS columns. The sum stays in the processor's registers.
    """

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        def row(which: int, offset: Any) -> Any:
            array = context.make_array(signature.args[which])(context, builder, arguments[which])
            index = builder.add(arguments[which + 1], offset)
            first = builder.gep(array.data, [builder.mul(index, cgutils.intp_t(COLUMNS))])
            return builder.bitcast(first, ir.VectorType(ir.DoubleType(), COLUMNS).as_pointer())

        total = cgutils.alloca_once_value(builder, builder.load(row(0, cgutils.intp_t(0)), align=8))
        with cgutils.for_range(builder, arguments[4]) as loop:
            steps = builder.add(loop.index, cgutils.intp_t(1))
            power = builder.load(row(2, builder.neg(steps)), align=8)
            builder.store(builder.fadd(builder.load(total), power), total)
            builder.store(builder.load(total), row(0, steps), align=8)
        return context.get_dummy_value()

    rows = types.float64[:, ::1]
    return types.void(rows, types.intp, rows, types.intp, types.intp), emit


accumulate_rows = cast(Callable[[Floats, int, Floats, int, int], None], _accumulate_rows)
