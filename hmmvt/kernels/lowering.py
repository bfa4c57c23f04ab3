"""Short ways from the commonest expressions to LLVM's code, with the meaning that numba gives them.

numba copies an array's or a range's description to the stack at every use. Writing those
instructions, and optimising them away, would be over a tenth of all compiling.
"""

import operator
from collections.abc import Iterable

from llvmlite.ir import IRBuilder, Value
from numba import types
from numba.core import cgutils
from numba.core.base import BaseContext
from numba.core.compiler_machinery import register_pass
from numba.core.ir import Expr, Var
from numba.core.lowering import Lower
from numba.core.typed_passes import NativeLowering
from numba.core.types import Type
from numba.core.typing import Signature

_RANGE, _ITERATOR = types.range_state64_type, types.range_iter64_type
_POWERS = operator.pow, operator.ipow  # numba has its own short way for a constant exponent


def field(
    context: BaseContext, builder: IRBuilder, kind: Type, value: Value, name: str, *index: int
) -> Value:
    """Read a member of a structure, such as an array's `data`, or its `shape` along an axis."""
    position = context.data_model_manager[kind].get_field_position(name)
    return builder.extract_value(value, [position, *index])


class _Lower(Lower):
    def pre_lower(self) -> None:
        super().pre_lower()
        # Otherwise it is left to chance whether vectors on the stack straddle two cache lines.
        self.function.attributes.alignstack = 32
        self.function.attributes.add("nounwind")  # which is true; llvmlite omits an empty set

    def lower_expr(self, kind: Type, expression: Expr) -> Value:
        short_way = getattr(self, f"_lower_{expression.op}_briefly", None)
        value = short_way and short_way(kind, expression)
        return super().lower_expr(kind, expression) if value is None else value

    def lower_binop(self, kind: Type, expression: Expr, function: object) -> Value:
        signature = self.fndesc.calltypes[expression]
        scalars = [operand for operand in signature.args if not hasattr(operand, "llvm_type")]
        if function in _POWERS or not _all(scalars, types.Number):
            return super().lower_binop(kind, expression, function)
        operands = map(self._cast_var, (expression.lhs, expression.rhs), signature.args)
        value = self.context.get_function(function, signature)(self.builder, tuple(operands))
        return self.context.cast(self.builder, value, signature.return_type, kind)

    def lower_getitem(
        self, kind: Type, expression: Expr, array: Var, index: Var, signature: Signature
    ) -> Value:
        if (pointer := self._element(array, index)) is None:
            return super().lower_getitem(kind, expression, array, index, signature)
        dtype = self.typeof(array.name).dtype
        value = self.context.unpack_value(self.builder, dtype, pointer)
        return self.context.cast(self.builder, value, dtype, kind)

    def lower_setitem(self, array: Var, index: Var, value: Var, signature: Signature) -> None:
        if (pointer := self._element(array, index)) is None:
            super().lower_setitem(array, index, value, signature)
        else:
            dtype = self.typeof(array.name).dtype
            self.context.pack_value(self.builder, dtype, self._cast_var(value, dtype), pointer)

    def _field(self, variable: Var, name: str, *index: int) -> Value:
        kind, value = self.typeof(variable.name), self.loadvar(variable.name)
        return field(self.context, self.builder, kind, value, name, *index)

    def _element(self, array: Var, index: Var) -> Value | None:
        """Point at one element of a C-contiguous array; give None for any other indexing."""
        builder, array_kind, kind = self.builder, self.typeof(array.name), self.typeof(index.name)
        kinds = list(kind) if isinstance(kind, types.BaseTuple) else [kind]
        plain = isinstance(array_kind, types.Array) and array_kind.layout == "C"
        if not (plain and array_kind.ndim == len(kinds) > 0 and _all(kinds, types.Integer)):
            return None
        if self.context.enable_boundscheck:
            return None
        value, offset = self.loadvar(index.name), None
        values = cgutils.unpack_tuple(builder, value) if kinds[0] is not kind else [value]
        for axis, (index_kind, position) in enumerate(zip(kinds, values, strict=True)):
            size = self._field(array, "shape", axis)
            position = self.context.cast(builder, position, index_kind, types.intp)
            if index_kind.signed:
                negative = builder.icmp_signed("<", position, position.type(0))
                position = builder.select(negative, builder.add(position, size), position)
            offset = builder.add(builder.mul(offset, size), position) if axis else position
        return builder.gep(self._field(array, "data"), [offset])

    def _lower_getattr_briefly(self, kind: Type, expression: Expr) -> Value | None:
        name = {"shape": "shape", "size": "nitems"}.get(expression.attr)
        if name is None or not isinstance(self.typeof(expression.value.name), types.Array):
            return None
        usual = kind == types.intp or getattr(kind, "dtype", None) == types.intp
        return self._field(expression.value, name) if usual else None

    def _lower_call_briefly(self, kind: Type, expression: Expr) -> Value | None:
        function = getattr(self.typeof(expression.func.name), "typing_key", None)
        arguments = expression.args
        if expression.vararg is not None:
            return None
        if function is len and kind == types.intp:
            plain = type(self.typeof(arguments[0].name)) is types.Array
            return self._field(arguments[0], "shape", 0) if plain else None
        if function is not range or kind != _RANGE:
            return None
        given = [self._cast_var(argument, types.int64) for argument in arguments]
        zero, one = given[0].type(0), given[0].type(1)
        bounds = [zero, *given] if len(given) == 1 else given
        return cgutils.make_anonymous_struct(self.builder, [*bounds, one][:3])

    def _lower_getiter_briefly(self, kind: Type, expression: Expr) -> Value | None:
        definitions = self.func_ir._definitions[expression.value.name]
        if kind != _ITERATOR or len(definitions) != 1 or not self._counts_by_ones(definitions[0]):
            return None
        start, stop, step = (self._field(expression.value, n) for n in ("start", "stop", "step"))
        current = cgutils.alloca_once_value(self.builder, start)
        left = cgutils.alloca_once_value(self.builder, self.builder.sub(stop, start))
        return cgutils.make_anonymous_struct(self.builder, [current, stop, step, left])

    def _counts_by_ones(self, definition: Expr) -> bool:
        if not (isinstance(definition, Expr) and definition.op == "call"):
            return False
        function = getattr(self.typeof(definition.func.name), "typing_key", None)
        return function is range and definition.vararg is None and len(definition.args) < 3

    def _lower_iternext_briefly(self, kind: Type, expression: Expr) -> Value | None:
        if self.typeof(expression.value.name) != _ITERATOR:
            return None
        builder = self.builder
        current, step, left = (self._field(expression.value, n) for n in ("iter", "step", "count"))
        value, count = builder.load(current), builder.load(left)
        builder.store(builder.add(value, step), current)
        builder.store(builder.sub(count, count.type(1), flags=["nsw"]), left)
        valid = builder.icmp_signed(">", count, count.type(0))
        return cgutils.make_anonymous_struct(builder, [value, valid])

    def _lower_pair_first_briefly(self, kind: Type, expression: Expr) -> Value | None:
        return self._field(expression.value, "first")

    def _lower_pair_second_briefly(self, kind: Type, expression: Expr) -> Value | None:
        return self._field(expression.value, "second")


def _all(kinds: Iterable[Type], wanted: type) -> bool:
    return all(isinstance(kind, wanted) for kind in kinds)


@register_pass(mutates_CFG=True, analysis_only=False)
class BriefLowering(NativeLowering):
    """numba's pass that writes LLVM's code, with the short ways."""

    _name = "hmmvt_lowering"
    lowering_class = _Lower
