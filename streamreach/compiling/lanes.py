"""Eight numbers at a time, for the inner loops of kernels.

A loop that the compiler vectorises by itself is slow to compile, and its set-up costs as much as a short row's work.
Lanes add, subtract and multiply like arrays, and a product may be fused with a sum, which only drops a rounding. The
Python bodies below say what each function does, and run where compiling is turned off.
"""

import operator
from collections.abc import Callable
from typing import Any

import numpy as np
from llvmlite import ir
from numba.core import cgutils, types
from numba.extending import lower_builtin, models, register_model, type_callable

LANES = 8
Lanes = Any  # an array of that many floats, which a kernel keeps in registers


def load(matrix: Any, row: int, column: int) -> Lanes:
    """The row must have room for all of them."""
    return matrix[row, column : column + LANES].copy()


def store(matrix: Any, row: int, column: int, values: Lanes) -> None:
    matrix[row, column : column + LANES] = values


def store_in(vector: Any, place: int, values: Lanes) -> None:
    vector[place : place + LANES] = values


def filled(value: float) -> Lanes:
    return np.full(LANES, value)


def sizes(values: Lanes) -> Lanes:
    return np.abs(values)


def but_first(values: Lanes) -> Lanes:
    """With zero in the first lane."""
    return np.r_[0.0, values[1:]]


def larger(first: Lanes, second: Lanes) -> Lanes:
    """Beside a NaN, the second."""
    return np.where(first > second, first, second)


def total(values: Lanes) -> float:
    return values.sum()


def largest(values: Lanes) -> float:
    return values.max()


_TYPE, _VECTOR = type("LanesType", (types.Type,), {})("Lanes"), ir.VectorType(ir.DoubleType(), LANES)
_PLACE = types.Array(types.float64, 2, "C"), types.intp, types.intp
register_model(type(_TYPE))(lambda manager, own: models.PrimitiveModel(manager, own, _VECTOR))


def _compiles(function: Any, result: Any, *arguments: Any) -> Callable[[Callable[..., Any]], None]:
    """Registers what a kernel does in place of a call of `function`. That is given a builder and the arguments."""

    def register(emit: Callable[..., Any]) -> None:
        def typer(*given: Any) -> Any:
            return result(*arguments) if tuple(map(types.unliteral, given)) == arguments else None

        typers: list[Any] = [lambda a: typer(a), lambda a, b: typer(a, b), lambda a, b, c: typer(a, b, c)]
        type_callable(function)(lambda _: [*typers, lambda a, b, c, d: typer(a, b, c, d)][len(arguments) - 1])
        lower_builtin(function, *arguments)(lambda context, builder, _, given: emit(context, builder, *given))

    return register


def _address(context: Any, builder: Any, matrix: Any, *place: Any) -> Any:
    kind = types.Array(types.float64, len(place), "C")
    entry = cgutils.get_item_pointer(context, builder, kind, context.make_array(kind)(context, builder, matrix), place)
    return builder.bitcast(entry, _VECTOR.as_pointer())


def _shuffled(builder: Any, values: Any, order: list[int]) -> Any:
    return builder.shuffle_vector(values, values, ir.Constant(ir.VectorType(ir.IntType(32), LANES), order))


def _filled(_: Any, builder: Any, value: Any) -> Any:
    return _shuffled(builder, builder.insert_element(_VECTOR(None), value, ir.IntType(32)(0)), [0] * LANES)


def _larger(_: Any, builder: Any, first: Any, second: Any) -> Any:
    return builder.select(builder.fcmp_ordered(">", first, second), first, second)


def _folded(builder: Any, values: Any, combine: Callable[[Any, Any], Any]) -> Any:
    for distance in (4, 2, 1):
        values = combine(values, _shuffled(builder, values, [lane ^ distance for lane in range(LANES)]))
    return builder.extract_element(values, ir.IntType(32)(0))


def _store(context: Any, builder: Any, *given: Any) -> Any:
    builder.store(given[-1], _address(context, builder, *given[:-1]), align=8)
    return context.get_dummy_value()


@_compiles(sizes, _TYPE, _TYPE)
def _sizes(_: Any, builder: Any, values: Any) -> Any:
    function = cgutils.get_or_insert_function(builder.module, ir.FunctionType(_VECTOR, [_VECTOR]), "llvm.fabs.v8f64")
    return builder.call(function, [values])


@_compiles(but_first, _TYPE, _TYPE)
def _but_first(_: Any, builder: Any, values: Any) -> Any:
    return builder.insert_element(values, ir.DoubleType()(0), ir.IntType(32)(0))


_FUSED = ("contract",)
_compiles(load, _TYPE, *_PLACE)(lambda c, builder, *given: builder.load(_address(c, builder, *given), align=8))
_compiles(store, types.none, *_PLACE, _TYPE)(_store)
_compiles(store_in, types.none, types.Array(types.float64, 1, "C"), types.intp, _TYPE)(_store)
_compiles(filled, _TYPE, types.float64)(_filled)
_compiles(larger, _TYPE, _TYPE, _TYPE)(_larger)
_compiles(total, types.float64, _TYPE)(lambda _, builder, values: _folded(builder, values, builder.fadd))
_compiles(largest, types.float64, _TYPE)(lambda c, b, values: _folded(b, values, lambda x, y: _larger(c, b, x, y)))
_compiles(operator.add, _TYPE, _TYPE, _TYPE)(lambda _, builder, x, y: builder.fadd(x, y, flags=_FUSED))
_compiles(operator.sub, _TYPE, _TYPE, _TYPE)(lambda _, builder, x, y: builder.fsub(x, y, flags=_FUSED))
_compiles(operator.mul, _TYPE, _TYPE, _TYPE)(lambda _, builder, x, y: builder.fmul(x, y, flags=_FUSED))
_compiles(operator.mul, _TYPE, types.float64, _TYPE)(lambda c, b, x, y: b.fmul(_filled(c, b, x), y, flags=_FUSED))
