"""Graph loops that Numba compiles, but only once an input is large enough to repay loading it."""

import functools
from collections.abc import Callable
from typing import ParamSpec, TypeVar

import numpy as np

Arguments = ParamSpec("Arguments")
Result = TypeVar("Result")

# Loading Numba and a cached kernel takes about as long as interpreting a loop over this many array entries.
INTERPRET_BELOW = 20_000


def kernel(function: Callable[Arguments, Result]) -> Callable[Arguments, Result]:
    """Run a loop over arrays as cached machine code without the GIL, or as it stands while the arrays are small.

    A kernel cannot call another one.
    """

    @functools.cache
    def compiled() -> Callable[Arguments, Result]:
        import numba

        machine_code: Callable[Arguments, Result] = numba.njit(cache=True, nogil=True)(function)
        return machine_code

    @functools.wraps(function)
    def run(*arguments: Arguments.args, **keywords: Arguments.kwargs) -> Result:
        size = max(argument.size for argument in arguments if isinstance(argument, np.ndarray))
        interpret = _interprets(size, loaded=compiled.cache_info().currsize > 0)
        return (function if interpret else compiled())(*arguments, **keywords)

    return run


def _interprets(size: int, loaded: bool) -> bool:
    return size < INTERPRET_BELOW and not loaded
