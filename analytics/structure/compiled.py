"""Graph loops that Numba compiles, but only once an input is large enough to repay loading it."""

import functools
from collections.abc import Callable
from contextlib import suppress
from typing import Any, ParamSpec, TypeVar

import numpy as np

Arguments = ParamSpec("Arguments")
Result = TypeVar("Result")

# Loading Numba and a cached kernel takes about as long as interpreting a loop over this many array entries.
INTERPRET_BELOW = 20_000


def kernel(function: Callable[Arguments, Result]) -> Callable[Arguments, Result]:
    """Run a loop over arrays as cached machine code without the GIL, or as it stands while the arrays are small.

    A kernel cannot call another one. It can call `prefetch`.
    """

    @functools.cache
    def compiled() -> Callable[Arguments, Result]:
        import numba

        _compile_prefetch()
        try:
            machine_code: Callable[Arguments, Result] = numba.njit(cache=True, nogil=True)(function)
        except RuntimeError:  # Numba found no folder to write its cache in, so each process compiles for itself.
            return numba.njit(nogil=True)(function)  # type: ignore[no-any-return]
        _load_without_compiler(machine_code)
        return machine_code

    @functools.wraps(function)
    def run(*arguments: Arguments.args, **keywords: Arguments.kwargs) -> Result:
        size = max(argument.size for argument in arguments if isinstance(argument, np.ndarray))
        interpret = _interprets(size, loaded=compiled.cache_info().currsize > 0)
        return (function if interpret else compiled())(*arguments, **keywords)

    return run


def prefetch(array: Any, index: Any) -> None:
    """Start loading an entry of a flat array that a kernel will need a few steps on. Any index is safe.

    On a large graph nearly every step misses the cache, and this lets the misses overlap. Interpreted, it does nothing.
    """


def _load_without_compiler(dispatcher: Any) -> None:
    """Have a kernel read its cached machine code without first importing all that Numba can compile.

    That import is most of Numba's start, and cached code needs only the runtime. A kernel that is not in the cache is
    compiled as usual. This uses private names, so a Numba that lacks them keeps its own way.
    """
    with suppress(AttributeError, ImportError):
        from numba.core.runtime import rtsys

        cache = dispatcher._cache
        usual, read, initialize = cache.load_overload, cache._load_overload, rtsys.initialize

        def load(signature: Any, context: Any) -> Any:
            with suppress(Exception):
                initialize(context)
                return read(signature, context)
            return usual(signature, context)

        cache.load_overload = load


@functools.cache
def _compile_prefetch() -> None:
    from llvmlite import ir
    from numba import extending, types

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        data = context.make_array(signature.args[0])(context, builder, arguments[0]).data
        address = builder.bitcast(builder.gep(data, [arguments[1]]), ir.IntType(8).as_pointer())
        flags = [ir.IntType(32)(flag) for flag in (0, 3, 1)]  # to read, into every level of the cache, as data
        kind = ir.FunctionType(ir.VoidType(), [value.type for value in (address, *flags)])
        builder.call(builder.module.declare_intrinsic("llvm.prefetch", [address.type], kind), [address, *flags])

    instruction = extending.intrinsic(lambda _, array, index: (types.void(array, types.intp), emit))
    extending.overload(prefetch)(lambda array, index: lambda array, index: instruction(array, index))


def _interprets(size: int, loaded: bool) -> bool:
    return size < INTERPRET_BELOW and not loaded
