"""Compute with concrete numbers while a program is being analysed, to choose its form."""

import collections
import concurrent.futures
import functools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np

from ..trace.graph import Value
from ..trace.quick import quick_options
from .breakpoints import breakpoints, traits_of
from .facts import Facts
from .formulas import Formula, formula_of

# Data are unknown when the form is chosen, so these stand in: widths, weights and exponents above
# 1. The choice only affects speed, since the true data's jumps are checked in each solve.
_DRAWS, _DRAWN_FROM = 16, (1.2, 4.0)

_Classes = tuple[tuple[int, ...], ...]


class Trial(NamedTuple):
    classes: _Classes  # of the roots that were equal in every draw
    kinked: list[bool]  # for each output
    clear: list[bool]


def outside_any_trace(function: Callable[..., Any], *arrays: np.ndarray) -> Any:
    """The result, in NumPy. A new thread is free of the caller's `jit` and of its mesh."""
    x64 = jax.dtypes.canonicalize_dtype(float) == np.float64

    def run() -> Any:
        with jax.enable_x64(x64), jax.default_matmul_precision("highest"):
            return jax.device_get(jax.jit(function, compiler_options=quick_options())(*arrays))

    with concurrent.futures.ThreadPoolExecutor(1) as pool:
        return pool.submit(run).result()


def _drawn(number: float | None, dtype: Any, rng: np.random.Generator) -> np.ndarray:
    draws = (
        rng.integers(2, size=_DRAWS)
        if np.issubdtype(dtype, bool)
        else rng.uniform(*_DRAWN_FROM, _DRAWS)
    )
    return (draws if number is None else np.full(_DRAWS, number)).astype(dtype)


@functools.lru_cache(256)
def _trial(formula: Formula, numbers: tuple[float | None, ...]) -> Trial:
    """Measure the jumps, with the leaves that the program states as these `numbers`."""
    count = 1 + max((k for own in traits_of(formula) for k in own.roots), default=-1)
    if not count:
        return Trial((), *[[False] * len(formula.outputs)] * 2)
    rng = np.random.default_rng(0)
    leaves = [_drawn(*pair, rng) for pair in zip(numbers, formula.dtypes[1:], strict=True)]

    found = outside_any_trace(
        functools.partial(breakpoints, formula, tuple(zip(range(count))), 1), *leaves
    )
    classes = collections.defaultdict(list)
    for k in range(count):
        classes[int(np.argmax(found.together[: k + 1, k].all(1) | (np.arange(k + 1) == k)))].append(
            k
        )
    kinked = [bool(jump.any()) for jump in found.jumps]
    return Trial(tuple(map(tuple, classes.values())), kinked, found.clear.tolist())


def tried(outputs: Sequence[Value], facts: Facts) -> tuple[Formula, list[Value], Trial]:
    formula, leaves = formula_of(outputs, facts)
    numbers = tuple(value.number for value in leaves)
    return formula, leaves, _trial(formula, numbers)
