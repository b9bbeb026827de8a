"""A SIMD vector type for Numba: one cache line of floats, written like a scalar.

Numba's loop vectoriser will not keep a tile of a matrix product in registers, which is worth
several times the speed. LLVM maps these vectors to whatever the processor has.
"""

import operator

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic, lower_builtin, models, register_model, type_callable

LINE_BYTES = 64


class Lanes(types.Type):
    def __init__(self, dtype):
        self.dtype, self.count = dtype, LINE_BYTES * 8 // dtype.bitwidth
        super().__init__(f"Lanes({dtype})")


class Mask(types.Type):
    def __init__(self, count):
        self.count = count
        super().__init__(f"Mask({count})")


@register_model(Lanes)
class LanesModel(models.PrimitiveModel):
    def __init__(self, manager, lanes):
        element = manager.lookup(lanes.dtype).get_value_type()
        super().__init__(manager, lanes, ir.VectorType(element, lanes.count))


@register_model(Mask)
class MaskModel(models.PrimitiveModel):
    def __init__(self, manager, mask):
        super().__init__(manager, mask, ir.VectorType(ir.IntType(1), mask.count))


def _lanes_among(*kinds):
    return next((kind for kind in kinds if isinstance(kind, Lanes)), None)


def _broadcast(context, builder, lanes, kind, value):
    if isinstance(kind, Lanes):
        return value
    blank = ir.Constant(context.get_value_type(lanes), ir.Undefined)
    scalar = context.cast(builder, value, kind, lanes.dtype)
    first = builder.insert_element(blank, scalar, ir.IntType(32)(0))
    return builder.shuffle_vector(first, blank, ir.VectorType(ir.IntType(32), lanes.count)(None))


def _operands(context, builder, kinds, values):
    lanes = _lanes_among(*kinds)
    return [_broadcast(context, builder, lanes, *pair) for pair in zip(kinds, values, strict=True)]


def _define_binary(function, emit, result=lambda lanes: lanes):
    def typer(left, right):
        lanes = _lanes_among(left, right)
        return result(lanes) if lanes else None

    def lower(context, builder, signature, values):
        return emit(builder, *_operands(context, builder, signature.args, values))

    type_callable(function)(lambda context: typer)
    for pair in ((Lanes, Lanes), (Lanes, types.Number), (types.Number, Lanes)):
        lower_builtin(function, *pair)(lower)


def _define_arithmetic(instruction, *functions):
    # "contract" allows fused multiply-adds and nothing else: NaN must survive.
    def emit(builder, left, right):
        return getattr(builder, instruction)(left, right, flags=("contract",))

    for function in functions:
        _define_binary(function, emit)


def _define_comparison(function, symbol):
    def emit(builder, left, right):
        return builder.fcmp_ordered(symbol, left, right)

    _define_binary(function, emit, lambda lanes: Mask(lanes.count))


def _define_logic(function, instruction):
    def typer(left, right):
        return left if isinstance(left, Mask) and left == right else None

    type_callable(function)(lambda context: typer)
    lower_builtin(function, Mask, Mask)(
        lambda context, builder, signature, values: getattr(builder, instruction)(*values)
    )


def _unary(name):
    def typer(typing, lanes):
        def emit(context, builder, signature, values):
            vector = values[0].type
            symbol = f"llvm.{name}.v{lanes.count}f{lanes.dtype.bitwidth}"
            kind = ir.FunctionType(vector, [vector])
            function = cgutils.get_or_insert_function(builder.module, kind, symbol)
            return builder.call(function, values)

        return lanes(lanes), emit

    return intrinsic(typer)


def _extreme(symbol):
    def typer(typing, left, right):
        def emit(context, builder, signature, values):
            first, second = _operands(context, builder, signature.args, values)
            return builder.select(builder.fcmp_ordered(symbol, first, second), first, second)

        return _lanes_among(left, right)(left, right), emit

    return intrinsic(typer)


_define_arithmetic("fadd", operator.add, operator.iadd)
_define_arithmetic("fsub", operator.sub, operator.isub)
_define_arithmetic("fmul", operator.mul, operator.imul)
_define_arithmetic("fdiv", operator.truediv)
_define_comparison(operator.lt, "<")
_define_comparison(operator.le, "<=")
_define_comparison(operator.gt, ">")
_define_comparison(operator.ge, ">=")
_define_comparison(operator.eq, "==")
_define_logic(operator.and_, "and_")
_define_logic(operator.or_, "or_")
absolute, sqrt, exp, log = _unary("fabs"), _unary("sqrt"), _unary("exp"), _unary("log")
larger, smaller = _extreme(">"), _extreme("<")  # the second operand, if either is NaN


@intrinsic
def where(typing, mask, chosen, other):
    def emit(context, builder, signature, values):
        return builder.select(
            values[0], *_operands(context, builder, signature.args[1:], values[1:])
        )

    return _lanes_among(chosen, other)(mask, chosen, other), emit


@intrinsic
def everywhere(typing, mask):
    def emit(context, builder, signature, values):
        bits = ir.IntType(mask.count)
        return builder.icmp_unsigned("==", builder.bitcast(values[0], bits), bits(-1))

    return types.boolean(mask), emit


@intrinsic
def filled(typing, work, value):
    """`value` in every lane of `work`'s type."""
    lanes = Lanes(work.dtype)

    def emit(context, builder, signature, values):
        return _broadcast(context, builder, lanes, value, values[1])

    return lanes(work, value), emit


def _address(context, builder, signature, values):
    work = context.make_array(signature.args[0])(context, builder, values[0])
    slot, index = (context.cast(builder, values[i], signature.args[i], types.intp) for i in (1, 2))
    line = builder.add(builder.mul(slot, builder.extract_value(work.shape, 1)), index)
    vector = context.get_value_type(Lanes(signature.args[0].dtype))
    return builder.gep(builder.bitcast(work.data, vector.as_pointer()), [line])


@intrinsic
def load(typing, work, slot, index):
    """`work[slot, index, :]` of a contiguous array, unchecked."""

    def emit(context, builder, signature, values):
        return builder.load(_address(context, builder, signature, values), align=4)

    return Lanes(work.dtype)(work, slot, index), emit


@intrinsic
def store(typing, work, slot, index, value):
    """`work[slot, index, :] = value`, unchecked."""

    def emit(context, builder, signature, values):
        vector = _broadcast(context, builder, Lanes(work.dtype), value, values[3])
        builder.store(vector, _address(context, builder, signature, values), align=4)
        return context.get_dummy_value()

    return types.none(work, slot, index, value), emit
