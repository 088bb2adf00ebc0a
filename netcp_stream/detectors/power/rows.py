"""Adding whole rows of power at once. Left to itself, numba adds one column at a time."""

from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

from netcp_stream.detectors.power.state import COLUMNS


@intrinsic
def accumulate_row(_: Any, totals: Any, age: Any, powers: Any, slot: Any) -> Any:
    """`totals[age] = totals[age - 1] + powers[slot]`, of contiguous arrays of COLUMNS columns."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        def row(which: int, offset: int = 0) -> Any:
            array = context.make_array(signature.args[which])(context, builder, arguments[which])
            index = builder.add(arguments[which + 1], cgutils.intp_t(offset))
            first = builder.gep(array.data, [builder.mul(index, cgutils.intp_t(COLUMNS))])
            return builder.bitcast(first, ir.VectorType(ir.DoubleType(), COLUMNS).as_pointer())

        total = builder.fadd(builder.load(row(0, -1), align=8), builder.load(row(2), align=8))
        builder.store(total, row(0), align=8)
        return context.get_dummy_value()

    rows = types.float64[:, ::1]
    return types.void(rows, types.intp, rows, types.intp), emit
