"""Each of the `Kernels`, for whichever family a network has.

A call compiles to a switch on `network.family` with one direct call for each listed family. So one
compiled sweep serves them all, and costs what a hand-written `if` would.
"""

from collections import namedtuple
from collections.abc import Callable
from typing import Any

import numpy as np
from numba import types
from numba.core import cgutils
from numba.core.typing.templates import AbstractTemplate, infer_global
from numba.extending import lower_builtin

from netcp_core.impulses.listed import FAMILIES
from netcp_core.state import Network, Particles

# Every family's working memory. Given these, a kernel receives its own family's.
Memories = namedtuple("Memories", [family.name for family in FAMILIES])  # type: ignore[misc]


def new_memories(network: Network, particles: Particles, nodes: int) -> Memories:
    degree = max(np.diff(network.into).max(initial=0), np.diff(network.out).max(initial=0))
    return Memories(*(each.new_memory(degree, len(particles.weight), nodes) for each in FAMILIES))


def _by_family(name: str) -> Callable[..., Any]:
    choices = [getattr(family.kernels, name) for family in FAMILIES]
    codes = [family.family for family in FAMILIES]

    def call(network: Network, *others: Any) -> Any:
        place = codes.index(network.family)
        own = (each[place] if isinstance(each, Memories) else each for each in others)
        return choices[place](network, *own)

    class Typing(AbstractTemplate):
        key = staticmethod(call)

        def generic(self, kinds: Any, _: Any) -> Any:
            kinds = [types.unliteral(kind) for kind in kinds]
            calls = [_resolve(self.context, each, k, kinds)[1] for k, each in enumerate(choices)]
            return self.context.unify_types(*(each.return_type for each in calls))(*kinds)

    def switch(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        family = builder.extract_value(values[0], Network._fields.index("family"))
        result = cgutils.alloca_once(builder, context.get_value_type(signature.return_type))
        cases, done = [builder.append_basic_block() for _ in choices], builder.append_basic_block()
        branches = builder.switch(family, cases[0])
        for place, case in enumerate(cases):
            branches.add_case(family.type(codes[place]), case)
            builder.position_at_end(case)
            builder.store(_emit(context, builder, choices[place], place, signature, values), result)
            builder.branch(done)
        builder.position_at_end(done)
        return builder.load(result)

    infer_global(call, types.Function(Typing))
    lower_builtin(call, types.VarArg(types.Any))(switch)
    return call


def _is_memories(kind: Any) -> bool:
    return getattr(kind, "instance_class", None) is Memories


def _resolve(typing: Any, kernel: Any, place: int, kinds: Any) -> tuple[Any, Any]:
    """The numba type of the kernel of the family at `place` in the list, and its signature."""
    function = typing.resolve_value_type(kernel)
    own = tuple(kind[place] if _is_memories(kind) else kind for kind in kinds)
    return function, typing.resolve_function_type(function, own, {})


def _emit(context: Any, builder: Any, kernel: Any, place: int, outer: Any, values: Any) -> Any:
    function, inner = _resolve(context.typing_context, kernel, place, outer.args)
    own = [
        builder.extract_value(value, place) if _is_memories(kind) else value
        for kind, value in zip(outer.args, values, strict=True)
    ]
    result = context.get_function(function, inner)(builder, own)
    return context.cast(builder, result, inner.return_type, outer.return_type)


to_value = _by_family("to_value")
to_coordinate = _by_family("to_coordinate")
guess = _by_family("guess")
usual_lag = _by_family("usual_lag")
edge_hazard = _by_family("edge_hazard")
first_answer = _by_family("first_answer")
log_prior = _by_family("log_prior")
begin_filter = _by_family("begin_filter")
begin_block = _by_family("begin_block")
carry = _by_family("carry")
