"""Steps written as vector instructions, since the compiler leaves their loops scalar."""

import math
from typing import Any, cast

from llvmlite import ir
from numba import types
from numba.extending import intrinsic

LANES = 16

_intrinsic: Any = intrinsic


def _vector_at(target: Any, builder: Any, kind: Any, array: Any, start: Any, size: int) -> Any:
    """A pointer to `size` numbers of a contiguous array, from the flat index `start` on."""
    if kind.layout != "C":
        raise TypeError(f"expected a contiguous array, got {kind}")
    data = target.make_array(kind)(target, builder, array).data
    vector = ir.VectorType(target.get_data_type(kind.dtype), size)
    return builder.bitcast(builder.gep(data, [start]), vector.as_pointer())


def _as_vector(builder: Any, values: list[Any]) -> Any:
    vector = ir.VectorType(values[0].type, len(values))(ir.Undefined)
    for lane, value in enumerate(values):
        vector = builder.insert_element(vector, value, ir.IntType(32)(lane))
    return vector


def _multiply_add(builder: Any, left: Any, right: Any, term: Any) -> Any:
    return builder.fadd(builder.fmul(left, right, flags=["contract"]), term, flags=["contract"])


def _members(builder: Any, values: Any) -> list[Any]:
    """Those of a tuple."""
    return [builder.extract_value(values, k) for k in range(len(values.type.elements))]


def _tuple_as_vector(builder: Any, values: Any) -> Any:
    return _as_vector(builder, _members(builder, values))


def _add_multiple(builder: Any, term: Any, factor: Any, vector: Any) -> Any:
    """`term` plus the number `factor` times `vector`."""
    return _multiply_add(builder, _as_vector(builder, [factor] * vector.type.count), vector, term)


@_intrinsic  # type: ignore[untyped-decorator]
def add_to_row(context: Any, array: Any, start: Any, factor: Any, values: Any) -> Any:
    """Add `factor` times the tuple `values` to the array, from the flat index `start` on."""

    def generate(target: Any, builder: Any, signature: Any, arguments: Any) -> None:
        row = _vector_at(target, builder, array, arguments[0], arguments[1], len(values))
        added = _tuple_as_vector(builder, arguments[3])
        total = _add_multiple(builder, builder.load(row, align=8), arguments[2], added)
        builder.store(total, row, align=8)

    return types.void(array, types.int64, types.float64, values), generate


@_intrinsic  # type: ignore[untyped-decorator]
def set_row(context: Any, array: Any, start: Any, values: Any) -> Any:
    """Put the tuple `values` into the array, from the flat index `start` on."""

    def generate(target: Any, builder: Any, signature: Any, arguments: Any) -> None:
        row = _vector_at(target, builder, array, arguments[0], arguments[1], len(values))
        builder.store(_tuple_as_vector(builder, arguments[2]), row, align=8)

    return types.void(array, types.int64, values), generate


@_intrinsic  # type: ignore[untyped-decorator]
def plus_multiple(context: Any, values: Any, factor: Any, others: Any) -> Any:
    """The tuple `values` plus `factor` times the tuple `others`."""

    def generate(target: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        before, added = (_tuple_as_vector(builder, arguments[k]) for k in (0, 2))
        total = _add_multiple(builder, before, arguments[1], added)
        lanes = [builder.extract_element(total, ir.IntType(32)(k)) for k in range(len(values))]
        return target.make_tuple(builder, values, lanes)

    return values(values, types.float64, values), generate


@_intrinsic  # type: ignore[untyped-decorator]
def plus_row(context: Any, values: Any, factor: Any, array: Any, start: Any) -> Any:
    """The tuple `values` plus `factor` times the array, from the flat index `start` on."""

    def generate(target: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        row = _vector_at(target, builder, array, arguments[2], arguments[3], len(values))
        before = _tuple_as_vector(builder, arguments[0])
        total = _add_multiple(builder, before, arguments[1], builder.load(row, align=8))
        lanes = [builder.extract_element(total, ir.IntType(32)(k)) for k in range(len(values))]
        return target.make_tuple(builder, values, lanes)

    return values(values, types.float64, array, types.int64), generate


@_intrinsic  # type: ignore[untyped-decorator]
def prefetch(context: Any, array: Any, index: Any) -> Any:
    """Ask for this part of the array to be brought into the cache. It may lie beyond the end."""

    def generate(target: Any, builder: Any, signature: Any, arguments: Any) -> None:
        number = _vector_at(target, builder, array, arguments[0], arguments[1], 1)
        place = builder.bitcast(number, ir.IntType(8).as_pointer())
        for_reading, in_every_cache, as_data = map(ir.IntType(32), (0, 3, 1))
        given = [place, for_reading, in_every_cache, as_data]
        kind = ir.FunctionType(ir.VoidType(), [value.type for value in given])
        builder.call(builder.module.declare_intrinsic("llvm.prefetch.p0", fnty=kind), given)

    return types.void(array, types.int64), generate


@_intrinsic  # type: ignore[untyped-decorator]
def four_places(
    context: Any, grid: Any, reco: Any, rows: Any, slot: Any, values: Any, start: Any
) -> Any:
    """`evaluate._place` of `reco[start + k]`, into `rows[slot + k]` and `values[start + k]`."""

    def generate(target: Any, builder: Any, signature: Any, arguments: Any) -> None:
        def lanes(array: int, first: int) -> Any:
            kind = signature.args[array]
            return _vector_at(target, builder, kind, arguments[array], arguments[first], 4)

        numbers = _members(builder, arguments[0])
        low, high, pivot, shift, offset, below = (_as_vector(builder, [n] * 4) for n in numbers)
        y = builder.load(lanes(1, 5), align=8)
        floats = low.type
        integers = shift.type
        position = builder.fadd(builder.fsub(y, low), pivot)
        step = builder.lshr(builder.bitcast(position, integers), shift)
        local = builder.fsub(position, builder.bitcast(builder.shl(step, shift), floats))
        size = builder.and_(builder.bitcast(y, integers), integers([2**63 - 1] * 4))
        is_infinite = builder.icmp_signed("==", size, integers([0x7FF << 52] * 4))
        from_low = builder.fcmp_ordered(">=", y, low)
        is_above = builder.fcmp_ordered(">", y, high)
        piece = builder.select(from_low, builder.add(step, offset), below)
        piece = builder.select(is_above, builder.add(below, integers([1] * 4)), piece)
        piece = builder.select(is_infinite, builder.add(below, integers([2] * 4)), piece)
        is_inside = builder.and_(from_low, builder.not_(is_above))
        builder.store(piece, lanes(2, 3), align=8)
        builder.store(builder.select(is_inside, local, y), lanes(4, 5), align=8)

    return types.void(grid, reco, rows, types.int64, values, types.int64), generate


@_intrinsic  # type: ignore[untyped-decorator]
def four_cubics(context: Any, pieces: Any, rows: Any, slot: Any, values: Any, start: Any) -> Any:
    """Replace `values[start + k]` by the cubic `rows[slot + k]` of `pieces` at it, for k < 4.

    The terms of the pieces are loaded in pairs and then transposed, which LLVM does not think of.
    """

    def generate(target: Any, builder: Any, signature: Any, arguments: Any) -> None:
        def mixed(left: Any, right: Any, *order: int) -> Any:
            return builder.shuffle_vector(
                left, right, ir.Constant(ir.VectorType(ir.IntType(32), 4), order)
            )

        def two_terms(row: Any, power: int) -> Any:
            offset = builder.add(builder.shl(row, row.type(2)), row.type(power))
            pair = _vector_at(target, builder, pieces, arguments[0], offset, 2)
            return builder.load(pair, align=8)

        numbers = target.make_array(rows)(target, builder, arguments[1]).data
        first = arguments[2]
        places = (builder.gep(numbers, [builder.add(first, first.type(k))]) for k in range(4))
        own_rows = [builder.load(place) for place in places]
        terms = []
        for power in (0, 2):
            p, q, r, s = (two_terms(row, power) for row in own_rows)
            even = mixed(p, r, 0, 1, 2, 3)
            odd = mixed(q, s, 0, 1, 2, 3)
            terms += [mixed(even, odd, k, k + 4, k + 2, k + 6) for k in (0, 1)]
        place = _vector_at(target, builder, values, arguments[3], arguments[4], 4)
        t = builder.load(place, align=8)
        total = terms.pop()
        for term in reversed(terms):
            total = _multiply_add(builder, t, total, term)
        builder.store(total, place, align=8)

    return types.void(pieces, rows, types.int64, values, types.int64), generate


@_intrinsic  # type: ignore[untyped-decorator]
def near_lanes(
    context: Any, eta: Any, phi: Any, etas: Any, phis: Any, start: Any, inner: Any, outer: Any
) -> Any:
    """Which of `LANES` jets from `start` on are surely near, and which may be, as two sets of bits.

    dR² is compared with `inner` and `outer` in the precision of the arrays. Angles may differ by
    any number of turns, so beyond one the second set takes them as equal.
    """
    number = etas.dtype
    both = cast(Any, types).UniTuple(types.int64, 2)

    def generate(target: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        def repeated(value: Any) -> Any:
            return _as_vector(builder, [value] * LANES)

        def difference(own: int, others: int) -> Any:
            kind = signature.args[others]
            array = arguments[others]
            place = _vector_at(target, builder, kind, array, arguments[4], LANES)
            return builder.fsub(repeated(arguments[own]), builder.load(place, align=4))

        def chosen(comparison: str, left: Any, right: Any) -> Any:
            return builder.select(builder.fcmp_ordered(comparison, left, right), left, right)

        def below(limit: Any, around: Any) -> Any:
            squared = _multiply_add(builder, around, around, builder.fmul(along, along))
            is_below = builder.fcmp_ordered("<", squared, repeated(limit))
            return builder.zext(builder.bitcast(is_below, ir.IntType(LANES)), ir.IntType(64))

        along = difference(0, 2)
        around = difference(1, 3)
        zero, turn = (along.type([value] * LANES) for value in (0.0, math.tau))
        around = chosen(">", around, builder.fneg(around))
        around = chosen("<", builder.fsub(turn, around), around)
        sets = [below(arguments[5], around), below(arguments[6], chosen(">", around, zero))]
        return target.make_tuple(builder, both, sets)

    return both(number, number, etas, phis, types.int64, number, number), generate
