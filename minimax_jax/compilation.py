"""Compile a solve quickly.

A solve is a few hundred small kernels, so on the CPU its first call is mostly code generation. JAX
takes compiler options only on an outermost `jit`; within a caller's own, the caller's options hold.
"""

import functools
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp

T = TypeVar("T")

_QUICK = (("xla_cpu_use_fusion_emitters", False), ("xla_cpu_parallel_codegen_split_count", 1))
_UNOPTIMISED = (("xla_backend_optimization_level", 0),)
_LITTLE_DATA = 2_000  # entries


@functools.cache
def _supported(options: tuple[tuple[str, Any], ...]) -> bool:
    try:
        jax.jit(lambda v: v).lower(0.0).compile(dict(options))
    except jax.errors.JaxRuntimeError:
        return False
    return True


@functools.cache
def _jitted(function: Callable[..., T], options: tuple[tuple[str, Any], ...]) -> Callable[..., T]:
    usable = dict(options) if options and _supported(options) else None
    return jax.jit(function, static_argnums=0, compiler_options=usable)


@jax.jit
def _constant() -> int:
    return 0


def _is_staging() -> bool:
    """Whether a `jit` or a loop is recording, in which case even constants become tracers."""
    return isinstance(_constant(), jax.core.Tracer)


def call(function: Callable[..., T], static: Any, *args: Any, brief: bool) -> T:
    """`jit(function)(static, *args)`. A `brief` run on little data skips code optimisation."""
    leaves = jax.tree.leaves(args)
    options: tuple[tuple[str, Any], ...] = ()
    traced = any(isinstance(leaf, jax.core.Tracer) for leaf in leaves)
    if jax.default_backend() == "cpu" and not traced and not _is_staging():
        little = brief and sum(map(jnp.size, leaves)) <= _LITTLE_DATA
        options = _QUICK + _UNOPTIMISED * little
    return _jitted(function, options)(static, *args)
