"""Short ways from the commonest expressions to LLVM's code, with the meaning that numba gives them.

numba copies an array's description to the stack at every use. Writing those instructions, and
optimising them away, would be a fifth of all compiling.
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


def _all(kinds: Iterable[Type], wanted: type) -> bool:
    return all(isinstance(kind, wanted) for kind in kinds)


@register_pass(mutates_CFG=True, analysis_only=False)
class BriefLowering(NativeLowering):
    """numba's pass that writes LLVM's code, with the short ways."""

    _name = "hmmvt_lowering"
    lowering_class = _Lower
