"""Sums, norms and maxima that share one kernel.

Compile time is the number of kernels. On the CPU, XLA makes three of each plain reduction of a long
vector: its operand, partial results and the result. A reduction of several operands stays one.
"""

import functools
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from .numerics import varying

_FEW_TERMS = 4  # adding them one by one fuses with the neighbours, and is quicker than a loop
_LONG = 2048  # entries; beyond, partial results are quicker and lose fewer digits
_RANGE = 2.0**70  # squares of float32 entries are in range as they are, times this or over it


@functools.partial(jax.custom_jvp, nondiff_argnums=(2,))
def joint(sums: Sequence[Array], maxima: Sequence[Array] = (), axis: int = -1) -> Sequence[Array]:
    """Reduce arrays of one shape and type along `axis`, in a single pass that stores none."""
    operands, count = (*sums, *maxima), len(sums)
    starts = [jnp.array(0 if i < count else -jnp.inf, v.dtype) for i, v in enumerate(operands)]

    def combine(first: Sequence[Array], second: Sequence[Array]) -> tuple[Array, ...]:
        pairs = enumerate(zip(first, second, strict=True))
        return tuple((lax.add if i < count else lax.max)(a, b) for i, (a, b) in pairs)

    return lax.reduce(operands, varying(tuple(starts)), combine, (axis % operands[0].ndim,))


@joint.defjvp
def _joint_jvp(axis: int, primals: Any, tangents: Any) -> tuple[Sequence[Array], Sequence[Array]]:
    """JAX's own rule fails if some operand is a constant."""

    def separately(sums: Sequence[Array], maxima: Sequence[Array]) -> tuple[Array, ...]:
        return *(v.sum(axis) for v in sums), *(v.max(axis, initial=-jnp.inf) for v in maxima)

    return joint(*primals, axis), jax.jvp(separately, primals, tangents)[1]


def _maximum(v: Array) -> Array:
    """On the CPU, JAX 0.10 hands a long maximum to a library that skips NaN."""
    peak = v.max(-1, initial=-jnp.inf)
    return jnp.where(jnp.isnan(v).any(-1), jnp.nan, peak) if v.size > _FEW_TERMS else peak


def _reduce(sums: list[Array], maxima: list[Array]) -> Sequence[Array]:
    length, count = max(v.shape[-1] for v in sums + maxima), len(sums + maxima)
    if not 0 < length <= _LONG or (count == 1 and length <= _FEW_TERMS):
        return [*(v.sum(-1) for v in sums), *map(_maximum, maxima)]

    def padded(v: Array, neutral: float) -> Array:
        widths = [(0, 0, 0)] * (v.ndim - 1) + [(0, length - v.shape[-1], 0)]
        return v if v.shape[-1] == length else lax.pad(v, jnp.array(neutral, v.dtype), widths)

    sums, maxima = [padded(v, 0) for v in sums], [padded(v, -jnp.inf) for v in maxima]
    if count > 1:
        return joint(sums, maxima)
    # A lone operand needs company to stay whole, and XLA drops a result that is not used.
    zero, result = joint([jnp.zeros_like((sums + maxima)[0]), *sums], maxima)
    return [zero + result]


def _scaled_square(v: Array, scale: float) -> Array:
    if scale == 1:
        return jnp.square(v)
    # Without the minimum between them, XLA may square the scale first, which is out of range.
    return jnp.square(jnp.minimum(scale * jnp.abs(v), jnp.finfo(v.dtype).max))


@jax.jit
def one_pass(
    sums: Sequence[Array] = (), norms: Sequence[Array] = (), maxima: Sequence[Array] = ()
) -> tuple[Array, ...]:
    """The sums, Euclidean norms and maxima of arrays along their last axis, in that order.

    Their lengths may differ, and booleans count as numbers.
    """
    dtype = jnp.result_type(*sums, *norms, *maxima)
    cast = functools.partial(jnp.asarray, dtype=dtype)
    scales = (1.0, _RANGE, 1 / _RANGE) if dtype == jnp.float32 else (1.0,)
    squares = [_scaled_square(v, scale) for v in norms for scale in scales]
    results = iter(_reduce([*map(cast, sums), *squares], list(map(cast, maxima))))

    def length() -> Array:
        plain, *rescaled = (next(results) for _ in scales)
        if not rescaled:
            return jnp.sqrt(plain)
        small, large = plain < 1 / _RANGE, plain > _RANGE
        unit = jnp.where(small, 1 / _RANGE, jnp.where(large, _RANGE, 1)).astype(dtype)
        return unit * jnp.sqrt(jnp.select([small, large], rescaled, plain))

    return *(next(results) for _ in sums), *(length() for _ in norms), *results


def total(v: Array) -> Array:
    """The sum along the last axis."""
    return one_pass(sums=[v])[0]


def column_sums(v: Array) -> Array:
    """The sums along the first axis. Those of a few rows fuse with their neighbours."""
    return sum(v[1:], v[0]) if 0 < len(v) <= _FEW_TERMS else v.sum(0)


def _is_one_long_column(v: Array) -> bool:
    """Under `vmap`, XLA sums that ten times faster as a product of matrices."""
    return v.shape[1] == 1 and len(v) > _LONG


def column_products(u: Array, v: Array) -> Array:
    """The inner product of each column."""
    return u[:, 0] @ v if _is_one_long_column(v) else column_sums(u * v)


def column_multiples(u: Array, factors: Array) -> Array:
    """The transpose of that."""
    return u @ factors[None] if _is_one_long_column(u) else u * factors[None]


def norm(v: Array) -> Array:
    return one_pass(norms=[v.ravel()])[0]


def largest(v: Array) -> Array:
    """The largest size of an entry, or zero if there is none."""
    return one_pass(maxima=[jnp.abs(v).ravel()])[0] if v.size else jnp.zeros((), v.dtype)


def has_finite_norm(v: Array) -> Array:
    """Whether `norm` can take it."""
    most = float(jnp.finfo(v.dtype).max)
    return largest(v) < (most if v.dtype == jnp.float32 else most**0.5) / v.size**0.5
