"""Read the root of a sum of squares, or of a quadratic form, as a Euclidean norm."""

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from ..accuracy import accuracy
from ..numerics import eigh, ratio
from ..trace.graph import Composite, Environment, Graph, Step, Value, ancestors, exponent
from ..trace.primitives import Kind
from .facts import Facts, is_affine
from .switches import Switches

_LARGEST_FORM = 4096  # entries of the vector; the form's matrix is stored and decomposed

NORM = Composite("norm", lambda layers: jnp.sqrt(jnp.sum(layers**2, 0)), Kind.NONSMOOTH)


class _Part(NamedTuple):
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


def _root_of_weights(weights: Array) -> tuple[Array, Array]:
    return jnp.sqrt(jnp.abs(weights)), jnp.all(weights >= 0)


def _unless_definite(square: Array, definite: Array) -> Array:
    """The root of an indefinite form is no norm. It stays as written, and may be concave."""
    return jnp.where(definite, 0, jnp.sqrt(jnp.where(definite, 1, square)))


_INDEFINITE_ROOT = Composite("indefinite root", _unless_definite, Kind.SMOOTH)


class _Reader:
    """Reads values of a graph that is being rewritten. Each method gives no parts if it fails."""

    def __init__(self, graph: Graph, facts: Facts, at: Step) -> None:
        self._graph, self._facts, self._at = graph, facts, at

    def emit(self, function: Callable[..., Array], *operands: Value) -> Value:
        return self._graph.emit(self._at, function, *operands)[0]

    def _each(
        self, parts: list[_Part], function: Callable[..., Array], *more: Value
    ) -> list[_Part]:
        return [part._replace(layers=self.emit(function, part.layers, *more)) for part in parts]

    def _square(self, value: Value) -> list[_Part]:
        if size := value.made_by("abs"):
            value = size.operands[0]
        if not value.is_real:
            return [_Part(self.emit(lambda v: jnp.stack([v.real, v.imag]), value))]
        # What takes both signs beyond its kinks, as t − clip(t) does, is convex only in size.
        base = self._facts[value].base
        inner = ancestors([value], lambda v: v is not base and self._facts[v].base is base)
        bends = sum(step.name in ("max", "min", "select_n", "sign") for step in inner)
        lone = bends == 0 or (bends == 1 and value.made_by("max", "min"))
        return [_Part(self.emit(lambda v: (v if lone else jnp.abs(v))[None], value))]

    def _weighted(self, parts: list[_Part], weights: Value, shape: tuple[int, ...]) -> list[_Part]:
        if not parts or not weights.is_real or (weights.number or 0) < 0:
            return []
        root, sign = self._graph.call(self._at, Composite("roots", _root_of_weights), weights)
        parts = self._each(
            parts, jax.vmap(lambda v, w: jnp.broadcast_to(v * w, shape), (0, None)), root
        )
        known = self._facts[weights].positive
        return parts if known else [p._replace(conditions=(*p.conditions, sign)) for p in parts]

    def _summed(self, parts: list[_Part], axes: Sequence[int]) -> list[_Part]:
        def pooled(layers: Array) -> Array:
            moved = jnp.moveaxis(layers, [k + 1 for k in axes], range(1, len(axes) + 1))
            kept = moved.shape[len(axes) + 1 :]
            return moved.reshape(math.prod(moved.shape[: len(axes) + 1]), *kept)

        return self._each(parts, pooled)

    def _form(self, left: Value, right: Value) -> list[_Part]:
        """The inner product along the last axis of two images of one array, by dense matrices."""

        def images(value: Value) -> list[Value]:
            found = [value]
            while (step := found[-1].step) and is_affine(step) and _maps_last_axis(step):
                found.append(step.moving[0])
            return found

        base = next((v for v in images(left) if v in images(right)), None)
        if base is None or not base.is_real or not 0 < base.shape[-1] <= _LARGEST_FORM:
            return []
        path = ancestors([left, right], lambda v: bool(v.players) and v is not base)
        data = list(dict.fromkeys(v for step in path for v in step.operands if not v.players))

        def factor(*arrays: Array) -> tuple[Array, Array]:
            def rows(unit: Array) -> list[Array]:
                given = zip(
                    [base, *data], [jnp.broadcast_to(unit, base.shape), *arrays], strict=True
                )
                known = Environment(given).run(path)
                return [known[v].reshape(-1, v.shape[-1])[0] for v in (left, right)]

            first, second = jax.vmap(rows)(jnp.eye(base.shape[-1], dtype=base.aval.dtype))
            return _factor(first @ second.T)

        root, definite = self._graph.call(self._at, Composite("roots", factor), *data)
        layers = self.emit(lambda v, m: jnp.tensordot(m, v, (1, v.ndim - 1)), base, root)
        return [_Part(layers, (definite,))]

    def _contraction(self, step: Step) -> list[_Part]:
        (axes, other_axes), (batch, other_batch) = step.params["dimension_numbers"]
        (left, right), order = step.operands, (*batch, *axes)
        if len(step.moving) == 1:
            return self._weighted_sums(step)
        whole = order == (*other_batch, *other_axes) and list(batch) == sorted(batch)
        if not whole or any(len(v.shape) != len(order) for v in step.operands):
            return []
        if left is right:
            return self._summed(self._square(left), axes)
        return self._form(left, right) if tuple(axes) == (len(order) - 1,) else []

    def _weighted_sums(self, step: Step) -> list[_Part]:
        """Of squares, by a vector of weights."""
        side = int(not step.operands[0].players)
        squares, weights = step.operands[side], step.operands[1 - side]
        axes = step.params["dimension_numbers"][0][side]
        if len(weights.shape) != 1 or len(axes) != 1:
            return []
        others = tuple(k for k in range(len(squares.shape)) if k != axes[0])
        weights = self.emit(lambda w: jnp.expand_dims(w, others), weights)
        return self._summed(self._weighted(self.parts(squares), weights, squares.shape), axes)

    def _sum(self, step: Step) -> list[_Part]:
        terms, axes = step.operands[0], list(step.params["axes"])
        if parts := self._summed(self.parts(terms), axes):
            return parts
        product, last = terms.made_by("mul"), len(terms.shape) - 1
        if not product or last not in axes or any(v.shape != terms.shape for v in product.operands):
            return []
        return self._summed(self._form(*product.operands), [k for k in axes if k != last])

    def _terms(self, value: Value) -> list[_Part]:
        found, stack = [], [value]
        while stack:
            if total := (term := stack.pop()).made_by("add"):
                stack += total.operands[::-1]
            elif term.number != 0:  # as Python's `sum` starts
                found.append(self.parts(term) if term.shape == value.shape else [])
        return [part for term in found for part in term] if all(found) else []

    def parts(self, value: Value) -> list[_Part]:
        if (step := value.step) is None or not value.players:
            return []
        name, first, last = step.name, step.operands[0], step.operands[-1]
        if exponent(step) == 2 and first.shape == value.shape and first.is_real:
            return self._square(first)
        if name == "real" and (product := first.made_by("mul")):
            for one, other in (product.operands, product.operands[::-1]):
                if (mirror := other.made_by("conj")) and mirror.operands[0] is one:
                    return self._square(one)
        if not value.is_real:
            return []
        if name in ("add", "reduce_sum", "dot_general"):
            rules = {"reduce_sum": self._sum, "dot_general": self._contraction}
            return self._terms(value) if name == "add" else rules[name](step)
        if step.kind in Kind.RESHAPE | Kind.BROADCAST | Kind.SLICE and len(step.operands) == 1:
            return self._each(self.parts(first), jax.vmap(lambda layer: step.apply([layer])[0]))
        if name == "select_n" and first.number is not None:  # as in `jnp.std`
            return self.parts(step.operands[1 + int(first.number)])
        if step.kind is Kind.CAST:
            return self.parts(first)
        if name == "max" and {first.number, last.number} == {0, None}:  # a guard against rounding
            return self.parts(step.moving[0]) if step.moving[0].shape == value.shape else []
        if step.kind is Kind.SCALE and is_affine(step):
            (inner,), weights = step.moving, last if first.players else first
            weights = self.emit(jnp.reciprocal, weights) if name == "div" else weights
            return self._weighted(self.parts(inner), weights, value.shape)
        return []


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


def _norm(graph: Graph, facts: Facts, step: Step) -> list[Value] | None:
    reader, dtype = _Reader(graph, facts, step), step.result.aval.dtype
    parts = reader.parts(square := step.operands[0])
    if not parts or square.shape != step.result.shape:
        return None
    layers = reader.emit(lambda *v: jnp.concatenate(v, dtype=dtype), *(p.layers for p in parts))
    if len(parts) == 1 and (sole := _sole(parts[0].layers)):
        length = reader.emit(lambda v: jnp.abs(v).astype(dtype), sole)
    else:
        (length,) = graph.call(step, NORM, layers)
    if not (conditions := [c for part in parts for c in part.conditions]):
        return [length]
    definite = reader.emit(lambda *v: functools.reduce(jnp.logical_and, v), *conditions)
    rest = graph.call(step, _INDEFINITE_ROOT, square, definite)
    return graph.emit(step, lambda a, b, c: jnp.where(c, a, 0) + b, length, *rest, definite)


def _sole(layers: Value) -> Value | None:
    """What a stack of one layer was made from, so that √(t²) is a function of t itself."""
    step = layers.step
    made = step and step.kind is Kind.BROADCAST and step.operands[0].shape == layers.shape[1:]
    return step.operands[0] if step and made else None


def with_norms(graph: Graph, facts: Facts) -> Graph:
    roots = {step for step in Switches(graph, facts) if exponent(step) == 0.5}
    if not roots:
        return graph
    return graph.rewritten(lambda new, step, old: _norm(new, facts, step) if old in roots else None)
