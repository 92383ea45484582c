"""`jit` for the large kernels, whose stored code is found without tracing them."""

from collections.abc import Callable
from functools import cache
from typing import Any

from bayesrv.compiling import jit


@cache
def compiled(function: Callable[..., Any]) -> Callable[..., Any]:
    """`function`, which must be one of this package's, under `jit`."""
    return jit(function, by_name=True)
