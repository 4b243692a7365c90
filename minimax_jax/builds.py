"""Two builds of one solver: a quick one for the first answer, and an optimised one for many.

XLA spends most of a first call on optimising kernels that a small problem runs for microseconds.
Such a problem gets the quick build, until its runs have cost about as much as the other would.
"""

import dataclasses
import functools
import logging
import math
import time
from collections.abc import Callable, Hashable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from .trace.quick import LEVEL, is_flag, quick_options
from .unstable import Jaxpr, jaxprs_in_params

_logger = logging.getLogger("minimax_jax")

_MOST_ENTRIES = 2e9  # written in a whole solve; unoptimised, more take longer than optimising does
_PRICE = 2  # of the optimised build, in first calls of the quick one


def _entries(jaxpr: Jaxpr, steps: int) -> float:
    """How many entries a program writes, if its outermost `while` loops take so many steps."""
    count = 0.0
    for equation in jaxpr.eqns:
        passes, left = (steps, 1) if equation.primitive.name == "while" else (1, steps)
        inner = sum(_entries(body, left) for body in jaxprs_in_params(equation.params))
        own = sum(math.prod(getattr(v.aval, "shape", ())) for v in equation.outvars)
        count += inner * equation.params.get("length", passes) or own
    return count


@jax.tree_util.register_static
@dataclasses.dataclass(eq=False)
class _Account:
    """Of one program and its shapes. It lives in JAX's cache of traces, as the builds do."""

    credit: float | None = None  # the seconds that the quick build may still run


@functools.partial(jax.jit, static_argnums=(0, 1))
def _account(*_: Any) -> tuple[_Account, Array]:
    """The array is traced if the caller is."""
    return _Account(), jnp.zeros((), bool)


class Builds:
    """`function` under `jit`. Its first argument is static."""

    def __init__(self, function: Callable[..., Any]) -> None:
        self._function, self._optimised = function, jax.jit(function, static_argnums=0)

    @functools.cached_property
    def _quick(self) -> Callable[..., Any]:
        return jax.jit(self._function, static_argnums=0, compiler_options=quick_options())

    def __call__(self, static: Hashable, *data: Any, steps: int) -> Any:
        """`steps` is about how often the function's main loop will run."""
        chosen = is_flag(LEVEL) or jax.default_backend() != "cpu"
        if chosen or any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(data)):
            return self._optimised(static, *data)
        account, witness = _account(self, static, *data)
        if isinstance(witness, jax.core.Tracer):  # a nested `jit` refuses compiler options
            return self._optimised(static, *data)
        start, credit = time.perf_counter(), account.credit
        if credit is None:
            jaxpr = self._optimised.trace(static, *data).jaxpr.jaxpr
            if _entries(jaxpr, steps) > _MOST_ENTRIES:
                credit = account.credit = 0
        if credit is not None and credit <= 0:
            return self._optimised(static, *data)
        result = jax.block_until_ready(self._quick(static, *data))
        seconds = time.perf_counter() - start
        account.credit = _PRICE * seconds if credit is None else credit - seconds
        if account.credit <= 0:
            _logger.info("This solver is in steady use, so its next call optimises it.")
        return result
