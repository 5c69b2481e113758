"""Numbers that come `LANES` at a time, for the pair kernels: one SIMD register, as a type that Numba knows.

Lanes have + - * / < min and max, lane by lane. A plain number among them takes their precision, so a formula reads the
same for one pair as for many. The compiler's own vectoriser gives half the speed, and takes twice as long about it.
Each function's Python body says what it does to one lane, and is what runs under NUMBA_DISABLE_JIT. With a
Numba whose code generator is not known to work as it is used here, those bodies are compiled instead, for one lane.
"""

import math
import operator
from collections.abc import Callable
from typing import Any

import numba
import numpy as np
from llvmlite import binding, ir
from numba import types
from numba.extending import lower_builtin, models, register_model, type_callable

from .._jit import NUMBA_IS_SUPPORTED, jit_inline


def _lane_count() -> int:
    if getattr(numba.config, "DISABLE_JIT", False) or not NUMBA_IS_SUPPORTED:
        return 1
    features = getattr(numba.config, "CPU_FEATURES", None)
    return 16 if "+avx512f" in (binding.get_host_cpu_features().flatten() if features is None else features) else 8


LANES = _lane_count()
_FAST = ("fast",)
_INDEX = ir.IntType(32)


class Lanes(types.Type):
    """Numba's type for LANES values of `dtype`."""

    def __init__(self, dtype: Any) -> None:
        self.dtype = dtype
        super().__init__(f"{LANES} x {dtype}")


@register_model(Lanes)
class _Register(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: Lanes) -> None:
        super().__init__(manager, kind, ir.VectorType(manager.lookup(kind.dtype).get_value_type(), LANES))


def _repeated(builder: Any, value: Any) -> Any:
    first = builder.insert_element(ir.VectorType(value.type, LANES)(None), value, _INDEX(0))
    return builder.shuffle_vector(first, first, ir.VectorType(_INDEX, LANES)(None))


def _converted(context: Any, builder: Any, value: Any, kind: Any, wanted: Any) -> Any:
    """Convert a number or lanes to the type that is `wanted`."""
    if not isinstance(wanted, Lanes):
        return context.cast(builder, value, kind, wanted)
    if not isinstance(kind, Lanes):
        return _repeated(builder, context.cast(builder, value, kind, wanted.dtype))
    if kind == wanted:
        return value
    return (builder.fpext if wanted.dtype == types.float64 else builder.fptrunc)(value, context.get_value_type(wanted))


def _call(builder: Any, name: str, result: Any, *values: Any, flags: tuple[str, ...] = _FAST) -> Any:
    """Emit a call of one of LLVM's intrinsics, by its full name."""
    kind, module = ir.FunctionType(result, [value.type for value in values]), builder.module
    return builder.call(module.globals.get(name) or ir.Function(module, kind, name), values, fastmath=flags)


def _suffix(kind: Any) -> str:
    """Return a type's spelling in the names of LLVM's intrinsics."""
    return f"v{LANES}{kind.element.intrinsic_name}" if isinstance(kind, ir.VectorType) else kind.intrinsic_name


def _binary(function: Any, emit: Callable[..., Any], result: Lanes | None = None) -> None:
    """Teach a `function` of two numbers to take lanes. emit(builder, a, b) gets two of the same type."""

    def common(a: Any, b: Any) -> Any:
        lanes = {kind for kind in (a, b) if isinstance(kind, Lanes)}
        numbers = all(isinstance(kind, Lanes | types.Number) for kind in (a, b))
        return lanes.pop() if numbers and len(lanes) == 1 else None

    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        wanted, given = common(*signature.args), zip(values, signature.args, strict=True)
        return emit(builder, *(_converted(context, builder, *each, wanted) for each in given))

    type_callable(function)(lambda _: lambda a, b: common(a, b) and (result or common(a, b)))
    for kinds in ((Lanes, Lanes), (Lanes, types.Number), (types.Number, Lanes)):
        lower_builtin(function, *kinds)(lower)


_binary(operator.add, lambda builder, a, b: builder.fadd(a, b, flags=_FAST))
_binary(operator.sub, lambda builder, a, b: builder.fsub(a, b, flags=_FAST))
_binary(operator.mul, lambda builder, a, b: builder.fmul(a, b, flags=_FAST))
_binary(operator.truediv, lambda builder, a, b: builder.fdiv(a, b, flags=_FAST))
_binary(operator.lt, lambda builder, a, b: builder.fcmp_ordered("<", a, b), Lanes(types.boolean))
_binary(min, lambda builder, a, b: builder.select(builder.fcmp_ordered("<", a, b), a, b))
_binary(max, lambda builder, a, b: builder.select(builder.fcmp_ordered("<", b, a), a, b))


def _compiled(result: Callable[..., Any], emit: Callable[..., Any]) -> Callable[[Any], Callable[..., Any]]:
    """Give a function its type, result(*types), and its code, emit(context, builder, signature, values)."""

    def register(function: Any) -> Any:
        if LANES == 1:
            return jit_inline(function)
        type_callable(function)(lambda _: result)
        lower_builtin(function, types.VarArg(types.Any))(emit)
        return function

    return register


def _first_lanes(context: Any, builder: Any, count: Any, kind: Any) -> Any:
    limit = _repeated(builder, context.cast(builder, count, kind, types.int32))
    return builder.icmp_signed("<", ir.VectorType(_INDEX, LANES)(list(range(LANES))), limit)


def _place(context: Any, builder: Any, signature: Any, values: Any) -> tuple[Any, Any, Any]:
    """Return the pointer, alignment and mask for the arguments (array, start, count)."""
    array, vector = signature.args[0], context.get_value_type(Lanes(signature.args[0].dtype))
    first = builder.gep(context.make_array(array)(context, builder, values[0]).data, [values[1]])
    mask = _first_lanes(context, builder, values[2], signature.args[2])
    return builder.bitcast(first, vector.as_pointer()), _INDEX(array.dtype.bitwidth // 8), mask


def _emit_load(context: Any, builder: Any, signature: Any, values: Any) -> Any:
    vector = context.get_value_type(signature.return_type)
    name = f"llvm.masked.load.{_suffix(vector)}.p0{_suffix(vector)}"
    return _call(builder, name, vector, *_place(context, builder, signature, values), vector(None), flags=())


def _emit_store(context: Any, builder: Any, signature: Any, values: Any) -> Any:
    stored = _converted(context, builder, values[3], signature.args[3], Lanes(signature.args[0].dtype))
    name = f"llvm.masked.store.{_suffix(stored.type)}.p0{_suffix(stored.type)}"
    pointer, alignment, mask = _place(context, builder, signature, values)
    is_full = builder.icmp_signed(">=", values[2], values[2].type(LANES))
    with builder.if_else(is_full, likely=True) as (full, partial):  # masked stores are slow on AMD's processors
        with full:
            builder.store(stored, pointer, align=alignment.constant)
        with partial:
            _call(builder, name, ir.VoidType(), stored, pointer, alignment, mask, flags=())
    return context.get_dummy_value()


@_compiled(lambda array, start, count: Lanes(array.dtype) if array.layout == "C" else None, _emit_load)
def load(array: np.ndarray, start: int, count: int) -> Any:
    """Load the entries from the flat index `start` on. Lanes past the first `count` are zero, and read nothing."""
    return array.flat[start]


@_compiled(lambda array, start, count, values: types.none if array.layout == "C" else None, _emit_store)
def store(array: np.ndarray, start: int, count: int, values: Any) -> None:
    """Store the first `count` lanes of `values`, or one number, from the flat index `start` on."""
    array.flat[start] = values


def _emit_prefetch(context: Any, builder: Any, signature: Any, values: Any) -> Any:
    first = builder.gep(context.make_array(signature.args[0])(context, builder, values[0]).data, [values[1]])
    pointer, (read, second_level, data) = builder.bitcast(first, ir.IntType(8).as_pointer()), map(_INDEX, (0, 2, 1))
    _call(builder, "llvm.prefetch.p0i8", ir.VoidType(), pointer, read, second_level, data, flags=())
    return context.get_dummy_value()


@_compiled(lambda array, start: types.none, _emit_prefetch)
def prefetch(array: np.ndarray, start: int) -> None:
    """Ask for the cache line of the flat index `start`, without waiting for it. It may lie past the array's end."""


def _emit_as_lanes(context: Any, builder: Any, signature: Any, values: Any) -> Any:
    return _converted(context, builder, values[0], signature.args[0], signature.return_type)


@_compiled(lambda number, like: Lanes(like.dtype), _emit_as_lanes)
def as_lanes(number: Any, like: np.ndarray) -> Any:
    """Convert lanes, or one number for all lanes, to the precision of the array `like`."""
    return like.dtype.type(number)


def _emit_total(context: Any, builder: Any, signature: Any, values: Any) -> Any:
    element = values[0].type.element
    return _call(builder, f"llvm.vector.reduce.fadd.{_suffix(values[0].type)}", element, element(0.0), values[0])


@_compiled(lambda values: values.dtype, _emit_total)
def total(values: Any) -> Any:
    """Return the sum over the lanes."""
    return values


def _emit_in_any(context: Any, builder: Any, signature: Any, values: Any) -> Any:
    return builder.icmp_unsigned("!=", builder.bitcast(values[0], ir.IntType(LANES)), ir.IntType(LANES)(0))


@_compiled(lambda condition: types.boolean, _emit_in_any)
def in_any_lane(condition: Any) -> Any:
    return condition


@_compiled(
    lambda condition, one, other: one if one == other else None, lambda _, builder, __, values: builder.select(*values)
)
def choose(condition: Any, one: Any, other: Any) -> Any:
    """Select `one` or `other` lane by lane. Like the functions below, this also takes plain numbers."""
    return one if condition else other


def _is_single(kind: Any) -> bool:
    return bool(getattr(kind, "dtype", kind) == types.float32)


def _emit_by_precision(context: Any, builder: Any, signature: Any, values: Any) -> Any:
    chosen = 1 if _is_single(signature.args[0]) else 2
    return context.cast(builder, values[chosen], signature.args[chosen], types.float64)


@_compiled(lambda like, single, double: types.float64, _emit_by_precision)
def by_precision(like: Any, single: float, double: float) -> float:
    """Return the constant that suits the precision of `like`."""
    return single if isinstance(like, np.float32) else double


def _emit_inverse_root(context: Any, builder: Any, signature: Any, values: Any) -> Any:
    """Double-precision roots and divisions are slow, so lanes refine the single-precision one to third order."""
    kind, square = signature.return_type, values[0]
    rough = Lanes(types.float32) if isinstance(kind, Lanes) else kind

    def constant(number: float, wanted: Any = kind) -> Any:
        return _converted(context, builder, ir.DoubleType()(number), types.float64, wanted)

    rounded = _converted(context, builder, square, kind, rough)
    root = _call(builder, f"llvm.sqrt.{_suffix(rounded.type)}", rounded.type, rounded)
    q = _converted(context, builder, builder.fdiv(constant(1, rough), root, flags=_FAST), rough, kind)
    if kind == rough:
        return q

    def fused(a: Any, b: Any, c: Any) -> Any:
        return _call(builder, f"llvm.fmuladd.{_suffix(q.type)}", q.type, a, b, c, flags=())

    miss = fused(builder.fneg(builder.fmul(square, q)), q, constant(1))
    return fused(builder.fmul(q, miss), fused(miss, constant(0.375), constant(0.5)), q)


@_compiled(lambda square: square, _emit_inverse_root)
def inverse_root(square: Any) -> Any:
    return 1 / math.sqrt(square)
