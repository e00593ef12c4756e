"""Compile a kernel and all that it calls as one program.

Numba optimises each function together with all its callees, and makes machine code for that. So a function five calls
deep is done six times over. Here a callee is only translated, and the kernel that Python calls is optimised once.
"""

from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import Any, cast

import llvmlite.binding as llvm
import numba
from numba.core import codegen, compiler, registry, types, typing


class _Translated(codegen.JITCodeLibrary):
    def _optimize_final_module(self) -> None:
        """Left to the caller."""

    def _finalize_final_module(self) -> None:
        self._finalized = True


class _Whole(codegen.JITCodeLibrary):
    def _optimize_final_module(self) -> None:
        """Callees become private, so that they can lose unused arguments and never stand in for another's."""
        for function in self._final_module.functions:
            if function.linkage == llvm.Linkage.linkonce_odr:
                function.linkage = llvm.Linkage.internal
        super()._optimize_final_module()


class _CalleeCompiler(compiler.Compiler):
    def compile_extra(self, func: Any) -> Any:
        self.state.flags.no_compile = self.state.flags.no_cpython_wrapper = True
        self.state.library = _Translated(self.state.targetctx.codegen(), func.__qualname__)
        return super().compile_extra(func)


class _KernelCompiler(compiler.Compiler):
    def compile_extra(self, func: Any) -> Any:
        self.state.library = _Whole(self.state.targetctx.codegen(), func.__qualname__)
        self.state.library.enable_object_caching()
        return super().compile_extra(func)


class _Dispatcher(registry.CPUDispatcher):
    _compiler: Any

    def __init__(self, function: Callable[..., Any], options: dict[str, Any]) -> None:
        super().__init__(function, {}, options | {"nopython": True}, _KernelCompiler)
        self._callees: dict[tuple[Any, ...], Any] = {}

    def get_call_template(self, args: Any, kws: Any) -> tuple[Any, ...]:
        """Numba asks this on meeting a call from another kernel. A constant argument gets no version of its own."""
        signature, args = self._compiler.fold_argument_types(args, kws)
        args = tuple(map(types.unliteral, args))
        if args not in self._callees:
            translator = type(self._compiler)(self.py_func, self.targetdescr, self.targetoptions, {}, _CalleeCompiler)
            self._callees[args] = result = translator.compile(args, None)
            self.targetctx.insert_user_function((self, args), result.fndesc, [result.library])
        name = self.py_func.__name__
        return typing.make_concrete_template(name, name, [self._callees[args].signature]), signature, args, {}

    def get_overload(self, sig: Any) -> Any:
        return self, tuple(sig)


def compiled(function: Callable[..., Any], folder: Path | None, allocates: bool, **options: Any) -> Any:
    """Compile as `numba.njit` does. The machine code is kept in `folder`, if that can be written."""
    options |= {"no_cfunc_wrapper": True, "no_cpython_wrapper": function.__name__.startswith("_")}
    if not allocates:
        options["_nrt"] = False
    if folder:
        config, dispatcher = cast(Any, numba.config), _Dispatcher(function, options)
        usual, config.CACHE_DIR = config.CACHE_DIR, str(folder)
        try:
            with suppress(RuntimeError):
                dispatcher.enable_caching()
                # Where it cannot write to the folder, Numba falls back to one that knows nothing of the digest.
                if Path(str(dispatcher.stats.cache_path)).is_relative_to(folder):
                    return dispatcher
        finally:
            config.CACHE_DIR = usual
    return _Dispatcher(function, options)
