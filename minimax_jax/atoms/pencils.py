"""Store a symmetric matrix that is a dense affine map of the variable as one packed table.

As it is written, F₀ + Σ xᵢFᵢ reads both triangles, and XLA copies the Fᵢ for each product.
"""

import math

import jax
import jax.numpy as jnp
from jax import Array
from jax.flatten_util import ravel_pytree

from ..numerics import in_groups, varying
from ..svec import Svec
from ..trace.graph import Composite, Graph, Step, Value, ancestors, between
from .facts import is_affine

_LARGE = 2**16  # entries; fewer are read in microseconds, however they are stored


def _size(value: Value) -> int:
    return math.prod(value.shape)


def tabulated(graph: Graph, at: Step, matrices: Value) -> Value:
    """The same matrices. They are left as they are if the table would outgrow their data."""
    path = ancestors([matrices], lambda value: value.players)
    leaves = list(dict.fromkeys(v for step in path for v in step.moving if v.step is None))
    if len(matrices.players) > 1 or not all(is_affine(step) and not step.slots for step in path):
        return matrices
    function, data = between(leaves, [matrices])
    svec, dtype = Svec(math.prod(matrices.shape[:-2]), matrices.shape[-1]), matrices.aval.dtype
    if not _LARGE < sum(map(_size, leaves)) * svec.count * svec.width <= sum(map(_size, data)):
        return matrices

    def table(*data: Array) -> tuple[Array, Array, Array]:
        origin, unravel = ravel_pytree([jnp.zeros(v.shape, v.aval.dtype) for v in leaves])
        constant, linear = jax.linearize(
            lambda z: svec.pack(*function(*unravel(z), *data)), varying(origin)
        )
        units = varying(jnp.eye(origin.size, dtype=origin.dtype))
        return constant, in_groups(linear, units, _size(matrices)), jnp.array(True)

    def read(constant: Array, slopes: Array, *leaves: Array) -> Array:
        z = jnp.concatenate([leaf.ravel() for leaf in leaves]).astype(dtype)
        return svec.unpack(constant + z @ slopes).reshape(matrices.shape)

    stored = graph.call(at, Composite("pencil", table), *data)[:2]
    return graph.emit(at, read, *stored, *leaves)[0]
