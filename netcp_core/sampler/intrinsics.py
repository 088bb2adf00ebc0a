"""What kernels need that numba has no Python for: calls by address, and prefetching."""

from collections.abc import Callable
from typing import Any, cast

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic
from numpy.typing import NDArray

from netcp_core.arrays import Floats


def _call(context: Any, builder: Any, signature: Any, values: Any) -> Any:
    """Call the C function at the first argument on the others. An array must be contiguous."""
    arguments = [
        context.make_array(kind)(context, builder, value).data
        if isinstance(kind, types.Array)
        else value
        for kind, value in zip(signature.args[1:], values[1:], strict=True)
    ]
    void = signature.return_type == types.void
    kinds = [argument.type for argument in arguments]
    function = ir.FunctionType(ir.VoidType() if void else ir.DoubleType(), kinds)
    result = builder.call(builder.inttoptr(values[0], function.as_pointer()), arguments)
    return context.get_dummy_value() if void else result


@intrinsic
def _call_density(typing: Any, address: Any, statistics: Any, constants: Any) -> Any:
    return types.float64(types.int64, statistics, constants), _call


@intrinsic
def _call_densities(
    typing: Any, address: Any, totals: Any, count: Any, constants: Any, out: Any
) -> Any:
    return types.void(types.int64, totals, types.int64, constants, out), _call


call_density = cast(Callable[[int, Floats, Floats], float], _call_density)
call_densities = cast(Callable[[int, Floats, int, Floats, Floats], None], _call_densities)


@intrinsic
def _prefetch(typing: Any, array: Any, index: Any) -> Any:
    """Start to bring `array[index]` into the processor's cache. Any index is safe."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        data = context.make_array(signature.args[0])(context, builder, values[0]).data
        address = builder.bitcast(builder.gep(data, [values[1]]), cgutils.voidptr_t)
        read, keep, not_code = (cgutils.int32_t(flag) for flag in (0, 3, 1))
        kind = ir.FunctionType(ir.VoidType(), [address.type, *[cgutils.int32_t] * 3])
        function = builder.module.declare_intrinsic("llvm.prefetch", [address.type], kind)
        builder.call(function, [address, read, keep, not_code])
        return context.get_dummy_value()

    return types.void(array, types.int64), generate


prefetch = cast(Callable[[NDArray[Any], int], None], _prefetch)
