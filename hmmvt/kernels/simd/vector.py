"""A numba type for `LANES` doubles at once, so that vector kernels read like scalar code.

LLVM splits each operation into whatever registers the processor has. Arithmetic and comparisons
are ordinary operators, a scalar operand applies to every lane, and a comparison gives a mask.
"""

import operator
from collections.abc import Callable, Sequence

import numpy as np
from llvmlite import ir
from llvmlite.ir import IRBuilder, Value
from numba import types
from numba.core import cgutils
from numba.core.base import BaseContext as Target
from numba.core.types import Type
from numba.core.typing import Context, Signature
from numba.extending import intrinsic, lower_builtin, models, register_model, type_callable
from numba.np.arrayobj import populate_array

from hmmvt.kernels.lowering import field

LANES = 8

Vector = np.ndarray  # in annotations, since it acts like one; the compiled type is `_vector`
Values = Sequence[Value]
Emit = Callable[..., Value]  # writes an operation's code, given a builder and the operands
Generate = Callable[[Target, IRBuilder, Signature, Values], Value]
Overload = tuple[Signature, Generate] | None  # an intrinsic's types, and what writes its code

_DOUBLES = ir.VectorType(ir.DoubleType(), LANES)
_WORDS = ir.VectorType(ir.IntType(64), LANES)
_BITS = ir.VectorType(ir.IntType(1), LANES)
_INT = ir.IntType(32)
_PACKED_BITS = ir.IntType(LANES)


class _LaneType(types.Type):
    def __init__(self, name: str, llvm_type: ir.Type) -> None:
        self.llvm_type = llvm_type
        super().__init__(name)

    def __reduce__(self) -> str:
        return self.name


@register_model(_LaneType)
class _LaneModel(models.PrimitiveModel):
    def __init__(self, manager: object, lane_type: _LaneType) -> None:
        super().__init__(manager, lane_type, lane_type.llvm_type)


_vector = _LaneType("_vector", _DOUBLES)
_mask = _LaneType("_mask", _BITS)


def _as_vectors(context: Target, builder: IRBuilder, kinds: list[Type], values: Values) -> Values:
    """Broadcast the scalars among `values`."""
    vectors = []
    for kind, value in zip(kinds, values, strict=True):
        if not isinstance(kind, _LaneType):
            scalar = context.cast(builder, value, kind, types.float64)
            first = builder.insert_element(_DOUBLES(ir.Undefined), scalar, _INT(0))
            value = builder.shuffle_vector(first, first, ir.VectorType(_INT, LANES)(None))
        vectors.append(value)
    return vectors


def _lanewise(result: Type, emit: Emit) -> Callable[..., tuple[Signature, Generate]]:
    """Make the typing function of an intrinsic whose code is `emit(builder, *vectors)`."""

    def generate(context: Target, builder: IRBuilder, call: Signature, values: Values) -> Value:
        return emit(builder, *_as_vectors(context, builder, call.args, values))

    return lambda *kinds: (result(*kinds), generate)


def _define_operator(function: object, operand: Type, result: Type, emit: Emit) -> None:
    def typer(left: Type, right: Type) -> Type | None:
        return result if operand in (left, right) else None

    type_callable(function)(lambda context: typer)
    _, generate = _lanewise(result, emit)()
    for pair in (operand, operand), (operand, types.Number), (types.Number, operand):
        lower_builtin(function, *pair)(generate)


def _arithmetic(name: str) -> Emit:
    # "contract" lets a product and a sum fuse where the processor has an instruction for that.
    return lambda builder, a, b: getattr(builder, name)(a, b, flags=("contract",))


def _comparison(symbol: str) -> Emit:
    return lambda builder, a, b: builder.fcmp_ordered(symbol, a, b)


for _function, _name in {
    operator.add: "fadd",
    operator.iadd: "fadd",
    operator.sub: "fsub",
    operator.mul: "fmul",
    operator.truediv: "fdiv",
}.items():
    _define_operator(_function, _vector, _vector, _arithmetic(_name))
for _function, _name in {operator.gt: ">", operator.lt: "<", operator.eq: "=="}.items():
    _define_operator(_function, _vector, _mask, _comparison(_name))
_define_operator(operator.or_, _mask, _mask, lambda builder, a, b: builder.or_(a, b))
_define_operator(operator.and_, _mask, _mask, lambda builder, a, b: builder.and_(a, b))


@intrinsic
def broadcast(typing: Context, scalar: Type) -> Overload:
    """Put `scalar` in every lane."""
    return _lanewise(_vector, lambda builder, vector: vector)(scalar)


@intrinsic
def where(typing: Context, mask: Type, chosen: Type, otherwise: Type) -> Overload:
    """Take `chosen` in the lanes of `mask`, and `otherwise` in the rest."""
    return _lanewise(_vector, lambda builder, *args: builder.select(*args))(mask, chosen, otherwise)


def _larger(builder: IRBuilder, a: Value, b: Value) -> Value:
    return builder.select(builder.fcmp_ordered(">", a, b), a, b)


@intrinsic
def maximum(typing: Context, a: Type, b: Type) -> Overload:
    """Take the larger value in each lane; `b` if either is NaN."""
    return _lanewise(_vector, _larger)(a, b)


@intrinsic
def multiply_add(typing: Context, a: Type, b: Type, c: Type) -> Overload:
    """Compute a * b + c in one instruction if there is one, even where a * b is used again."""

    def emit(builder: IRBuilder, *values: Value) -> Value:
        kind, name = ir.FunctionType(_DOUBLES, [_DOUBLES] * 3), f"llvm.fmuladd.v{LANES}f64"
        return builder.call(cgutils.get_or_insert_function(builder.module, kind, name), values)

    return _lanewise(_vector, emit)(a, b, c)


@intrinsic
def any_lane(typing: Context, mask: Type) -> Overload:
    """Tell whether `mask` holds in at least one lane."""

    def emit(builder: IRBuilder, bits: Value) -> Value:
        return builder.icmp_unsigned("!=", builder.bitcast(bits, _PACKED_BITS), _PACKED_BITS(0))

    return _lanewise(types.boolean, emit)(mask)


def _reduction(combine: Emit) -> Callable[..., Overload]:
    def emit(builder: IRBuilder, value: Value) -> Value:
        half = LANES // 2
        while half:
            partners = ir.VectorType(_INT, LANES)([lane ^ half for lane in range(LANES)])
            value = combine(builder, value, builder.shuffle_vector(value, value, partners))
            half //= 2
        return builder.extract_element(value, _INT(0))

    return _lanewise(types.float64, emit)


@intrinsic
def lane_sum(typing: Context, vector: Type) -> Overload:
    """Add the lanes up, in a fixed order."""
    return _reduction(_arithmetic("fadd"))(vector)


@intrinsic
def lane_max(typing: Context, vector: Type) -> Overload:
    """Find the largest of the lanes."""
    return _reduction(_larger)(vector)


@intrinsic
def shift_bits(typing: Context, vector: Type, places: Type) -> Overload:
    """Shift the bit pattern of each double: left by a positive constant, right by a negative."""
    if not isinstance(places, types.IntegerLiteral):
        return None

    def emit(builder: IRBuilder, value: Value, _: Value) -> Value:
        shift = builder.shl if places.literal_value > 0 else builder.lshr
        words = shift(builder.bitcast(value, _WORDS), _WORDS(abs(places.literal_value)))
        return builder.bitcast(words, _DOUBLES)

    return _lanewise(_vector, emit)(vector, places)


@intrinsic
def merge_bits(typing: Context, a: Type, b: Type) -> Overload:
    """Take the bitwise or of two doubles in each lane."""

    def emit(builder: IRBuilder, *values: Value) -> Value:
        words = (builder.bitcast(value, _WORDS) for value in values)
        return builder.bitcast(builder.or_(*words), _DOUBLES)

    return _lanewise(_vector, emit)(a, b)


def _pointer(
    context: Target, builder: IRBuilder, kind: Type, value: Value, index: Values, width: int
) -> Value:
    """Point at `value[index]`, where `width` elements will be used."""
    row, column = index
    n_columns = field(context, builder, kind, value, "shape", 1)
    if context.enable_boundscheck:
        n_rows = field(context, builder, kind, value, "shape", 0)
        last = builder.add(column, column.type(width - 1))
        for position, size in (row, n_rows), (column, n_columns), (last, n_columns):
            cgutils.do_boundscheck(context, builder, position, size)
    if kind.layout != "C":
        array = context.make_array(kind)(context, builder, value)
        return cgutils.get_item_pointer(context, builder, kind, array, index)
    offset = builder.add(builder.mul(row, n_columns), column)
    return builder.gep(field(context, builder, kind, value, "data"), [offset])


def _access(result: Type, kinds: tuple[Type, ...], emit: Emit) -> Overload:
    """Type an intrinsic of (array, row, column, ...) coded by `emit(builder, pointer, ...)`."""
    array = kinds[0]
    if (array.dtype, array.ndim, array.layout) != (types.float64, 2, "C"):
        return None

    def generate(context: Target, builder: IRBuilder, call: Signature, values: Values) -> Value:
        pointer = _pointer(context, builder, array, values[0], values[1:3], LANES)
        rest = _as_vectors(context, builder, call.args[3:], values[3:])
        output = emit(builder, builder.bitcast(pointer, _DOUBLES.as_pointer()), *rest)
        return context.get_dummy_value() if result is types.none else output

    return result(array, types.intp, types.intp, *kinds[3:]), generate


@intrinsic
def load(typing: Context, array: Type, row: Type, column: Type) -> Overload:
    """Read `array[row, column : column + LANES]`."""

    def emit(builder: IRBuilder, pointer: Value) -> Value:
        return builder.load(pointer, align=8)

    return _access(_vector, (array, row, column), emit)


@intrinsic
def store(typing: Context, array: Type, row: Type, column: Type, vector: Type) -> Overload:
    """Write `array[row, column : column + LANES]`."""

    def emit(builder: IRBuilder, pointer: Value, value: Value) -> Value:
        return builder.store(value, pointer, align=8)

    return _access(types.none, (array, row, column, vector), emit)


@intrinsic
def prefetch(typing: Context, array: Type, row: Type, column: Type, steps: Type) -> Overload:
    """Hint that the vector so many `steps` from `array[row, column]` is next."""

    def emit(builder: IRBuilder, pointer: Value, copies: Value) -> Value:
        count = builder.fptosi(builder.extract_element(copies, _INT(0)), _INT)
        wanted = builder.gep(pointer, [count])
        kind = ir.FunctionType(ir.VoidType(), [cgutils.voidptr_t, _INT, _INT, _INT])
        hint = cgutils.get_or_insert_function(builder.module, kind, "llvm.prefetch.p0")
        builder.call(hint, [builder.bitcast(wanted, cgutils.voidptr_t), _INT(0), _INT(3), _INT(1)])

    return _access(types.none, (array, row, column, steps), emit)


def _row_pointers(
    context: Target, builder: IRBuilder, kind: Type, values: Values, width: int
) -> list[Value]:
    """Point at `array[row, column]` for each lane, where `values` is (array, rows, column)."""
    array, rows, column = values
    whole = builder.fptosi(rows, ir.VectorType(_INT, LANES))
    each = [builder.extract_element(whole, _INT(lane)) for lane in range(LANES)]
    indices = [[builder.sext(row, column.type), column] for row in each]
    return [_pointer(context, builder, kind, array, index, width) for index in indices]


@intrinsic
def gather(typing: Context, array: Type, rows: Type, column: Type) -> Overload:
    """Read `array[rows, column]`, where `rows` is a vector of whole numbers."""

    def generate(context: Target, builder: IRBuilder, call: Signature, values: Values) -> Value:
        result = _DOUBLES(ir.Undefined)
        for lane, pointer in enumerate(_row_pointers(context, builder, array, values, 1)):
            result = builder.insert_element(result, builder.load(pointer), _INT(lane))
        return result

    return _vector(array, rows, types.intp), generate


@intrinsic
def gather_pair(typing: Context, array: Type, rows: Type, column: Type) -> Overload:
    """Gather `column` and the one after it, with half the reads of two gathers."""
    pair = ir.VectorType(ir.DoubleType(), 2)

    def shuffled(builder: IRBuilder, two: Values, order: Sequence[int]) -> Value:
        return builder.shuffle_vector(*two, ir.VectorType(_INT, len(order))(list(order)))

    def generate(context: Target, builder: IRBuilder, call: Signature, values: Values) -> Value:
        pointers = _row_pointers(context, builder, array, values, 2)
        parts = [builder.load(builder.bitcast(p, pair.as_pointer()), align=8) for p in pointers]
        parts = parts[::2] + parts[1::2]  # so that the last shuffles stay within 128 bits
        while len(parts) > 2:
            order = range(2 * parts[0].type.count)
            parts = [shuffled(builder, parts[i : i + 2], order) for i in range(0, len(parts), 2)]
        orders = ([i // 2 * 2 + half + i % 2 * LANES for i in range(LANES)] for half in (0, 1))
        halves = [shuffled(builder, parts, order) for order in orders]
        return context.make_tuple(builder, call.return_type, halves)

    return types.UniTuple(_vector, 2)(array, rows, types.intp), generate


@intrinsic
def load_spaced(typing: Context, array: Type, first: Type, spacing: Type) -> Overload:
    """Read `array[0, first::spacing][:LANES]`, as doubles."""

    def generate(context: Target, builder: IRBuilder, call: Signature, values: Values) -> Value:
        result, column = _DOUBLES(ir.Undefined), values[1]
        for lane in range(LANES):
            pointer = _pointer(context, builder, array, values[0], [column.type(0), column], 1)
            value = context.cast(builder, builder.load(pointer), array.dtype, types.float64)
            result = builder.insert_element(result, value, _INT(lane))
            column = builder.add(column, values[2])
        return result

    return _vector(array, types.intp, types.intp), generate


@intrinsic
def store_whole(typing: Context, array: Type, row: Type, column: Type, vector: Type) -> Overload:
    """Write whole numbers below 2**31 to `array[row, column : column + LANES]`, of int64."""
    if (array.dtype, array.ndim, array.layout) != (types.int64, 2, "C"):
        return None

    def generate(context: Target, builder: IRBuilder, call: Signature, values: Values) -> Value:
        pointer = _pointer(context, builder, array, values[0], values[1:3], LANES)
        words = builder.sext(builder.fptosi(values[3], ir.VectorType(_INT, LANES)), _WORDS)
        builder.store(words, builder.bitcast(pointer, _WORDS.as_pointer()), align=8)
        return context.get_dummy_value()

    return types.none(array, types.intp, types.intp, vector), generate


class _Local(types.Array):
    """Vectors on the stack. Their number is part of the type, so every callee knows it too."""

    def __init__(self, n_rows: int) -> None:
        self.n_rows = n_rows
        super().__init__(types.float64, 2, "C", name=f"local({n_rows})")

    @property
    def key(self) -> int:
        return self.n_rows

    @property
    def mangling_args(self) -> tuple[str, list[int]]:
        # Code from several processes is linked by name, so each size needs a name of its own.
        return "local", [self.n_rows]


register_model(_Local)(models.ArrayModel)


@lower_builtin(len, _Local)
def _local_length(context: Target, builder: IRBuilder, call: Signature, values: Values) -> Value:
    return context.get_constant(types.intp, call.args[0].n_rows)


@intrinsic
def local(typing: Context, size: Type, multiple: Type, scratch: Type) -> Overload:
    """Give room for `len(size)` vectors, rounded up to a constant `multiple`; or else `scratch`.

    The length of a tuple is known when a kernel is compiled. Loops over the result then unroll,
    and its vectors stay in registers. With the empty tuple, one compiled kernel serves all sizes.
    """
    if not isinstance(multiple, types.IntegerLiteral):
        return None
    n_rows = -(-len(size) // multiple.literal_value) * multiple.literal_value
    kind = _Local(n_rows) if n_rows else scratch

    def generate(context: Target, builder: IRBuilder, call: Signature, values: Values) -> Value:
        given = context.make_array(scratch)(context, builder, values[2])
        data, rows = given.data, builder.extract_value(given.shape, 0)
        if n_rows:
            room = cgutils.alloca_once(builder, ir.ArrayType(_DOUBLES, n_rows))
            data, rows = builder.bitcast(room, data.type), rows.type(n_rows)
        array = context.make_array(kind)(context, builder)
        shape, strides = [rows, rows.type(LANES)], [rows.type(8 * LANES), rows.type(8)]
        populate_array(array, data, shape, strides, rows.type(8), None)
        return array._getvalue()

    return kind(size, multiple, scratch), generate


@intrinsic
def lanes_of(typing: Context, bits: Type) -> Overload:
    """Turn an integer with one bit per lane into a mask."""

    def generate(context: Target, builder: IRBuilder, call: Signature, values: Values) -> Value:
        first = builder.insert_element(_WORDS(ir.Undefined), values[0], _INT(0))
        copies = builder.shuffle_vector(first, first, ir.VectorType(_INT, LANES)(None))
        lane_bit = _WORDS([1 << lane for lane in range(LANES)])
        return builder.icmp_unsigned("==", builder.and_(copies, lane_bit), lane_bit)

    return _mask(types.int64), generate
