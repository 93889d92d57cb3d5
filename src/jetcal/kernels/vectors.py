"""Two steps written as vector instructions, since the compiler leaves their loops scalar."""

import math
from typing import Any, cast

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

LANES = 16

_intrinsic: Any = intrinsic


@_intrinsic  # type: ignore[untyped-decorator]
def four_cubics(context: Any, pieces: Any, rows: Any, values: Any, start: Any) -> Any:
    """Replace `values[start + k]` by the cubic `rows[start + k]` of `pieces` at it, for k < 4.

    The four terms of a piece are loaded at once and then transposed, which LLVM does not think of.
    """

    def generate(target: Any, builder: Any, signature: Any, arguments: Any) -> None:
        terms, numbers, results = (
            target.make_array(kind)(target, builder, value).data
            for kind, value in zip(signature.args[:3], arguments, strict=False)
        )
        vector, first = ir.VectorType(ir.DoubleType(), 4), arguments[3]

        def at(pointer: Any, offset: Any) -> Any:
            return builder.bitcast(builder.gep(pointer, [offset]), vector.as_pointer())

        def mixed(left: Any, right: Any, *order: int) -> Any:
            return builder.shuffle_vector(
                left, right, ir.Constant(ir.VectorType(ir.IntType(32), 4), order)
            )

        places = (builder.gep(numbers, [builder.add(first, first.type(k))]) for k in range(4))
        offsets = (builder.shl(builder.load(place), first.type(2)) for place in places)
        p, q, r, s = (builder.load(at(terms, offset), align=8) for offset in offsets)
        even, odd = (
            [mixed(*two, k, k + 4, k + 2, k + 6) for two in ((p, q), (r, s))] for k in (0, 1)
        )
        t, total = builder.load(at(results, first), align=8), mixed(odd[0], odd[1], 2, 3, 6, 7)
        for (left, right), half in ((even, 2), (odd, 0), (even, 0)):
            term = mixed(left, right, half, half + 1, half + 4, half + 5)
            total = builder.fadd(
                builder.fmul(t, total, flags=["contract"]), term, flags=["contract"]
            )
        builder.store(total, at(results, first), align=8)

    return types.void(pieces, rows, values, types.int64), generate


@_intrinsic  # type: ignore[untyped-decorator]
def near_lanes(
    context: Any, eta: Any, phi: Any, etas: Any, phis: Any, start: Any, limit: Any
) -> Any:
    """Bit k says whether dR² to the jet `start + k` is below `limit`, for k < `LANES`."""

    def generate(target: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        vector, number = ir.VectorType(ir.DoubleType(), LANES), ir.IntType(32)

        def repeated(value: Any) -> Any:
            first = builder.insert_element(vector(ir.Undefined), value, number(0))
            return builder.shuffle_vector(first, first, ir.VectorType(number, LANES)(None))

        def difference(own: int, others: int) -> Any:
            data = target.make_array(signature.args[others])(
                target, builder, arguments[others]
            ).data
            place = builder.bitcast(builder.gep(data, [arguments[4]]), vector.as_pointer())
            return builder.fsub(repeated(arguments[own]), builder.load(place, align=8))

        kind = ir.FunctionType(vector, [vector])
        rint = cast(Any, cgutils).get_or_insert_function(
            builder.module, kind, f"llvm.rint.v{LANES}f64"
        )
        along, around = difference(0, 2), difference(1, 3)
        turns = builder.call(rint, [builder.fmul(around, vector([1 / math.tau] * LANES))])
        around = builder.fsub(around, builder.fmul(turns, vector([math.tau] * LANES)))
        squared = builder.fadd(builder.fmul(along, along), builder.fmul(around, around))
        is_near = builder.fcmp_ordered("<", squared, repeated(arguments[5]))
        return builder.zext(builder.bitcast(is_near, ir.IntType(LANES)), ir.IntType(64))

    return types.int64(
        types.float64, types.float64, etas, phis, types.int64, types.float64
    ), generate
