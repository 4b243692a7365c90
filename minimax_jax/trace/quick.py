"""The options with which XLA compiles soonest, for a program that will not run long."""

import functools
import os
from typing import Any

import jax

LEVEL = "xla_backend_optimization_level"
_OPTIONS: dict[str, Any] = {
    LEVEL: 0,
    "xla_cpu_use_fusion_emitters": False,  # they compile each kernel through a pipeline of its own
    "xla_cpu_parallel_codegen_split_count": 1,  # splitting costs more than unoptimised code does
    # These two go over each loop's body many times, and take a quarter of what is left.
    "xla_disable_hlo_passes": "while-loop-invariant-code-motion,simplify-while-loops",
}


def is_flag(name: str) -> bool:
    """Whether the user has set this option."""
    return name in os.environ.get("XLA_FLAGS", "")


def _is_accepted(name: str, value: Any) -> bool:
    try:
        jax.jit(lambda: None).lower().compile({name: value})
    except jax.errors.JaxRuntimeError:  # XLA's options come and go
        return False
    return True


@functools.cache
def quick_options() -> dict[str, Any]:
    unset = (item for item in _OPTIONS.items() if not is_flag(item[0]))
    return {name: value for name, value in unset if _is_accepted(name, value)}
