"""The names that JAX offers without a promise of stability, so that an upgrade edits one file."""

# ruff: noqa: F401
from jax.experimental.buffer_callback import buffer_callback
from jax.experimental.sparse import BCOO, BCSR
from jax.extend import source_info_util
from jax.extend.core import (
    ClosedJaxpr,
    Jaxpr,
    JaxprEqn,
    Literal,
    Primitive,
    jaxpr_as_fun,
    jaxprs_in_params,
)
from jax.interpreters import ad, batching, mlir
from jax.interpreters.partial_eval import dce_jaxpr
