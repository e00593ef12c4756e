"""The operations of `lanes.py` as vector instructions."""

import operator
from collections.abc import Callable
from typing import Any, TypeVar

from llvmlite import ir
from numba.core import cgutils, types
from numba.extending import lower_builtin, models, register_model, type_callable

from streamreach.compiling import LANES

Function = TypeVar("Function", bound=Callable[..., Any])

_TYPE, _VECTOR = type("LanesType", (types.Type,), {})("Lanes"), ir.VectorType(ir.DoubleType(), LANES)
_PLACE = types.Array(types.float64, 2, "C"), types.intp, types.intp
register_model(type(_TYPE))(lambda manager, kind: models.PrimitiveModel(manager, kind, _VECTOR))


def _compiles(function: Any, emit: Callable[..., Any], result: Any, *arguments: Any) -> None:
    """Register what a kernel does in place of a call of `function`. `emit` is given a builder and the arguments."""

    def typer(*given: Any) -> Any:
        return result(*arguments) if tuple(map(types.unliteral, given)) == arguments else None

    typers: list[Any] = [lambda a: typer(a), lambda a, b: typer(a, b), lambda a, b, c: typer(a, b, c)]
    type_callable(function)(lambda _: [*typers, lambda a, b, c, d: typer(a, b, c, d)][len(arguments) - 1])
    lower_builtin(function, *arguments)(lambda context, builder, _, given: emit(context, builder, *given))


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


def _sizes(_: Any, builder: Any, values: Any) -> Any:
    function = cgutils.get_or_insert_function(builder.module, ir.FunctionType(_VECTOR, [_VECTOR]), "llvm.fabs.v8f64")
    return builder.call(function, [values])


def _but_first(_: Any, builder: Any, values: Any) -> Any:
    return builder.insert_element(values, ir.DoubleType()(0), ir.IntType(32)(0))


_OPERATIONS: dict[str, tuple[Any, ...]] = {  # the code, the result's type and the arguments' types
    "load": (lambda c, builder, *given: builder.load(_address(c, builder, *given), align=8), _TYPE, *_PLACE),
    "store": (_store, types.none, *_PLACE, _TYPE),
    "store_in": (_store, types.none, types.Array(types.float64, 1, "C"), types.intp, _TYPE),
    "filled": (_filled, _TYPE, types.float64),
    "sizes": (_sizes, _TYPE, _TYPE),
    "but_first": (_but_first, _TYPE, _TYPE),
    "larger": (_larger, _TYPE, _TYPE, _TYPE),
    "total": (lambda _, builder, values: _folded(builder, values, builder.fadd), types.float64, _TYPE),
    "largest": (lambda c, b, values: _folded(b, values, lambda x, y: _larger(c, b, x, y)), types.float64, _TYPE),
}


def on_lanes(function: Function) -> Function:
    """Kernels run the operation of that name in place of its Python body."""
    _compiles(function, *_OPERATIONS[function.__name__])
    return function


_FUSED = ("contract",)
_compiles(operator.add, lambda _, builder, x, y: builder.fadd(x, y, flags=_FUSED), _TYPE, _TYPE, _TYPE)
_compiles(operator.sub, lambda _, builder, x, y: builder.fsub(x, y, flags=_FUSED), _TYPE, _TYPE, _TYPE)
_compiles(operator.mul, lambda _, builder, x, y: builder.fmul(x, y, flags=_FUSED), _TYPE, _TYPE, _TYPE)
_compiles(operator.mul, lambda c, b, x, y: b.fmul(_filled(c, b, x), y, flags=_FUSED), _TYPE, types.float64, _TYPE)
