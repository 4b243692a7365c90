"""Write a quadratic form as a sum of squares, by the root of its matrix."""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from ..accuracy import accuracy
from ..numerics import eigh, ratio, split
from ..trace.graph import Composite, Graph, Step, Value, ancestors, between, exponent
from ..trace.primitives import Kind
from .facts import PRODUCTS, is_affine, is_homogeneous, is_linear

_MOST_ENTRIES = 4096**2  # of the forms' matrices, which are stored and decomposed


class Squares(NamedTuple):
    """The sum of the squares along the first axis of `layers`, if all the `conditions` hold."""

    layers: Value
    conditions: tuple[Value, ...] = ()


def _spectrum(matrix: Array) -> tuple[Array, Array, Array]:
    """The roots of the eigenvalues, the eigenvectors, and whether the matrix is semidefinite."""
    (values,), (vectors,) = eigh(matrix[None])
    noise = accuracy(values).rounding * jnp.abs(values).max()
    roots = jnp.sqrt(jnp.where(values > noise, values, 0))
    return roots, vectors, values.min() >= -noise * len(values)


@jax.custom_jvp
def _matrix_root(matrix: Array) -> Array:
    roots, vectors, _ = _spectrum(matrix)
    return vectors * roots[None] @ vectors.T


@_matrix_root.defjvp
def _matrix_root_jvp(primals: Any, tangents: Any) -> tuple[Array, Array]:
    """Unlike that of the eigenvectors, it exists where eigenvalues are equal."""
    roots, vectors, _ = _spectrum(lax.stop_gradient(primals[0]))
    root, weights = _matrix_root(*primals), ratio(1.0, roots[:, None] + roots[None])

    def solve(_: Any, change: Array) -> Array:
        return vectors @ (vectors.T @ change @ vectors * weights) @ vectors.T

    return root, lax.custom_linear_solve(lambda v: root @ v + v @ root, tangents[0], solve, solve)


def _factor(matrix: Array) -> tuple[Array, Array]:
    """L with LᵀL the symmetric part, and whether there is one. Units may differ widely."""
    scale = jnp.sqrt(jnp.abs(lax.stop_gradient(jnp.diagonal(matrix))))
    scale = jnp.where(scale > 0, scale, 1)
    even = (matrix + matrix.T) / (2 * scale[:, None] * scale[None])
    return _matrix_root(even) * scale[None], _spectrum(lax.stop_gradient(even))[2]


def _maps_last_axis(step: Step) -> bool:
    """Whether it applies one linear map to each vector along the last axis."""
    (value,), data = step.moving, [v for v in step.operands if not v.players]
    if step.kind in Kind.SCALE | Kind.NEGATE | Kind.CAST:
        alike = all(math.prod(v.shape[:-1]) == 1 for v in data)
        return alike and value.shape == step.result.shape
    if step.kind is not Kind.MATMUL or len(data[0].shape) != 2:
        return False
    side, (axes, batch) = int(not step.operands[0].players), step.params["dimension_numbers"]
    last = tuple(axes[side]) == (len(value.shape) - 1,) and not batch[0]
    return last and (side == 0 or len(value.shape) == 1)


def inner_product(graph: Graph, at: Step, left: Value, right: Value) -> list[Squares]:
    """Along the last axis, of two images of one array. All its vectors share one matrix."""

    def images(value: Value) -> list[Value]:
        found = [value]
        while (step := found[-1].step) and is_affine(step) and _maps_last_axis(step):
            found.append(step.moving[0])
        return found

    base = next((v for v in images(left) if v in images(right)), None)
    if base is None or not base.is_real or not 0 < base.shape[-1] ** 2 <= _MOST_ENTRIES:
        return []
    sides, data = between([base], [left, right])

    def factor(*arrays: Array) -> tuple[Array, Array]:
        def rows(unit: Array) -> list[Array]:
            both = sides(jnp.broadcast_to(unit, base.shape), *arrays)
            return [v.reshape(-1, v.shape[-1])[0] for v in both]

        first, second = jax.vmap(rows)(jnp.eye(base.shape[-1], dtype=base.aval.dtype))
        return _factor(first @ second.T)

    root, definite = graph.call(at, Composite("roots", factor), *data)
    (layers,) = graph.emit(at, lambda v, m: jnp.tensordot(m, v, (1, v.ndim - 1)), base, root)
    return [Squares(layers, (definite,))]


def _factors(square: Value) -> list[Value]:
    """Those of the products of which it is a linear combination; none if it is not."""
    steps = ancestors([square], lambda v: v.players and is_homogeneous(v.step))  # type: ignore[arg-type]
    reached = dict.fromkeys([square, *(v for step in steps for v in step.moving)])
    ends = [value.step for value in reached if value.step not in steps]

    def multiplies(step: Step | None) -> bool:
        return bool(step and (exponent(step) == 2 or (step.kind in PRODUCTS and is_linear(step))))

    return [v for s in ends for v in s.moving] if all(map(multiplies, ends)) else []  # type: ignore[union-attr]


def _sources(values: Sequence[Value]) -> list[Value]:
    """Arrays of which all these are linear images: the latest single one, if there is one."""
    found = dict.fromkeys(values)
    for step in reversed(ancestors(values, lambda v: v.players and is_homogeneous(v.step))):  # type: ignore[arg-type]
        if len(found) > 1 or not all(value.is_real for value in found):
            found = dict.fromkeys(v for v in (*found, *step.moving) if v not in step.results)
    return list(found)


def any_form(graph: Graph, at: Step, square: Value) -> list[Squares]:
    """In any spelling, with a matrix for each entry of the result: half its Hessian."""
    sources = _sources(_factors(square))
    if not sources or not all(value.is_real for value in sources):
        return []
    shapes, path = [v.shape for v in sources], ancestors([square], lambda v: v not in sources)
    size = sum(map(math.prod, shapes))
    widest = max(size, *(math.prod(step.result.shape) for step in path if step.moving))
    if not 0 < math.prod(square.shape) * size * widest <= _MOST_ENTRIES:
        return []
    function, data = between(sources, [square])

    def factor(*arrays: Array) -> tuple[Array, Array]:
        def halves(flat: Array) -> Array:
            pairs = zip(split(flat, shapes), sources, strict=True)
            return function(*(a.astype(v.aval.dtype) for a, v in pairs), *arrays)[0].ravel() / 2

        roots, definite = jax.vmap(_factor)(jax.hessian(halves)(jnp.ones(size, square.aval.dtype)))
        return roots, definite.all()

    def layers(roots: Array, *arrays: Array) -> Array:
        return (roots @ jnp.concatenate([v.ravel() for v in arrays])).T.reshape(size, *square.shape)

    roots, definite = graph.call(at, Composite("roots", factor), *data)
    return [Squares(graph.emit(at, layers, roots, *sources)[0], (definite,))]
