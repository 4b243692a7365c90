"""Read the root of a sum of squares, or of a quadratic form, as a Euclidean norm."""

import functools
import math
from collections.abc import Callable, Sequence

import jax
import jax.numpy as jnp
from jax import Array

from ..numerics import root
from ..trace.graph import Composite, Graph, Step, Value, ancestors, between, exponent
from ..trace.primitives import Kind
from .facts import Facts, is_affine, is_homogeneous
from .forms import Squares, any_form, inner_product
from .rules import MOST_ARGUMENTS
from .switches import Switches

NORM = Composite("norm", lambda layers: root(jnp.sum(layers**2, 0)), Kind.NONSMOOTH)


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
        self, parts: list[Squares], function: Callable[..., Array], *more: Value
    ) -> list[Squares]:
        return [part._replace(layers=self.emit(function, part.layers, *more)) for part in parts]

    def _square(self, value: Value) -> list[Squares]:
        if size := value.made_by("abs"):
            value = size.operands[0]
        if not value.is_real:
            return [Squares(self.emit(lambda v: jnp.stack([v.real, v.imag]), value))]
        # What takes both signs beyond its kinks, as t − clip(t) does, is convex only in size.
        base = self._facts[value].base
        inner = ancestors([value], lambda v: v is not base and self._facts[v].base is base)
        bends = sum(step.name in ("max", "min", "select_n", "sign") for step in inner)
        lone = bends == 0 or (bends == 1 and value.made_by("max", "min"))
        return [Squares(self.emit(lambda v: (v if lone else jnp.abs(v))[None], value))]

    def _weighted(
        self, parts: list[Squares], weights: Value, shape: tuple[int, ...]
    ) -> list[Squares]:
        if not parts or not weights.is_real or (weights.number or 0) < 0:
            return []
        roots, sign = self._graph.call(self._at, Composite("roots", _root_of_weights), weights)
        parts = self._each(
            parts, jax.vmap(lambda v, w: jnp.broadcast_to(v * w, shape), (0, None)), roots
        )
        known = self._facts[weights].positive
        return parts if known else [p._replace(conditions=(*p.conditions, sign)) for p in parts]

    def _summed(self, parts: list[Squares], axes: Sequence[int]) -> list[Squares]:
        def pooled(layers: Array) -> Array:
            moved = jnp.moveaxis(layers, [k + 1 for k in axes], range(1, len(axes) + 1))
            kept = moved.shape[len(axes) + 1 :]
            return moved.reshape(math.prod(moved.shape[: len(axes) + 1]), *kept)

        return self._each(parts, pooled)

    def _contraction(self, step: Step) -> list[Squares]:
        (axes, other_axes), (batch, other_batch) = step.params["dimension_numbers"]
        (left, right), order = step.operands, (*batch, *axes)
        if len(step.moving) == 1:
            return self._weighted_sums(step)
        whole = order == (*other_batch, *other_axes) and list(batch) == sorted(batch)
        if not whole or any(len(v.shape) != len(order) for v in step.operands):
            return []
        if left is right:
            return self._summed(self._square(left), axes)
        last = tuple(axes) == (len(order) - 1,)
        return inner_product(self._graph, self._at, left, right) if last else []

    def _weighted_sums(self, step: Step) -> list[Squares]:
        """Of squares, by a vector of weights."""
        side = int(not step.operands[0].players)
        squares, weights = step.operands[side], step.operands[1 - side]
        axes = step.params["dimension_numbers"][0][side]
        if len(weights.shape) != 1 or len(axes) != 1:
            return self._mapped(step)
        others = tuple(k for k in range(len(squares.shape)) if k != axes[0])
        weights = self.emit(lambda w: jnp.expand_dims(w, others), weights)
        return self._summed(self._weighted(self.parts(squares), weights, squares.shape), axes)

    def _mapped(self, step: Step) -> list[Squares]:
        """Any linear map of squares, such as sums by groups, by its dense matrix."""
        (squares,), shape = step.moving, step.result.shape
        parts, whole = self.parts(squares), (*shape, *squares.shape)
        if sum(part.layers.shape[0] for part in parts) * math.prod(whole) > MOST_ARGUMENTS:
            return []
        function, data = between([squares], [step.result])
        ones = functools.partial(jnp.ones, squares.shape, squares.aval.dtype)
        matrix = self.emit(lambda *v: jax.jacrev(function)(ones(), *v)[0], *data)
        parts = self._each(parts, lambda v: jnp.expand_dims(v, range(1, 1 + len(shape))))
        return self._summed(self._weighted(parts, matrix, whole), range(len(shape), len(whole)))

    def _copied(self, step: Step) -> list[Squares]:
        function, data = between(step.moving, [step.result])
        copies = jax.vmap(lambda v, *rest: function(v, *rest)[0], (0, *[None] * len(data)))
        return self._each(self.parts(*step.moving), copies, *data)

    def _switched(self, step: Step) -> list[Squares]:
        """A square that a condition turns off, as in a semideviation."""
        flags = [v for v in step.moving if _is_flag(v)]
        others = [v for v in step.operands if v not in flags and v.number != 0]
        power = others[0].step if len(others) == 1 else None
        if not (power and exponent(power) == 2 and power.operands[0].aval == others[0].aval):
            return []
        operands = (power.operands[0] if v is others[0] else v for v in step.operands)
        return self._square(self.emit(lambda *v: step.apply(v)[0], *operands))

    def _sum(self, step: Step) -> list[Squares]:
        terms, axes = step.operands[0], list(step.params["axes"])
        if parts := self._summed(self.parts(terms), axes):
            return parts
        product, last = terms.made_by("mul"), len(terms.shape) - 1
        if not product or last not in axes or any(v.shape != terms.shape for v in product.operands):
            return []
        rows = inner_product(self._graph, self._at, *product.operands)
        return self._summed(rows, [k for k in axes if k != last])

    def _terms(self, value: Value) -> list[Squares]:
        found, stack = [], [value]
        while stack:
            if total := (term := stack.pop()).made_by("add"):
                stack += total.operands[::-1]
            elif term.number != 0:  # as Python's `sum` starts
                found.append(self.parts(term) if term.shape == value.shape else [])
        return [part for term in found for part in term] if all(found) else []

    def parts(self, value: Value) -> list[Squares]:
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
        if name == "select_n" and first.number is not None:  # as in `jnp.std`
            return self.parts(step.operands[1 + int(first.number)])
        if step.kind is Kind.CAST:
            return self.parts(first)
        if name == "max" and {first.number, last.number} == {0, None}:  # a guard against rounding
            return self.parts(step.moving[0]) if step.moving[0].shape == value.shape else []
        if step.kind is Kind.NEGATE:
            return []
        if step.kind is Kind.SCALE and is_affine(step):
            (inner,), weights = step.moving, last if first.players else first
            weights = self.emit(jnp.reciprocal, weights) if name == "div" else weights
            return self._weighted(self.parts(inner), weights, value.shape)
        if is_homogeneous(step) and len(step.moving) == len(step.results) == 1:
            copies = step.kind in Kind.REARRANGES | Kind.ASSEMBLE | Kind.SELECT
            return self._copied(step) if copies else self._mapped(step)
        return self._switched(step) if name in ("select_n", "mul") else []


def _is_flag(value: Value) -> bool:
    return (value.step.operands[0] if value.made_by("convert_element_type") else value).is_of(bool)  # type: ignore[union-attr]


def _norm(graph: Graph, facts: Facts, step: Step) -> list[Value] | None:
    reader, dtype = _Reader(graph, facts, step), step.result.aval.dtype
    parts = reader.parts(square := step.operands[0]) or any_form(graph, step, square)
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


def _cases(value: Value, facts: Facts) -> tuple[Value, Value, Value] | None:
    """If it asks whether something never negative is zero: that, and its value if so or not."""
    if not (choice := value.made_by("select_n")) or len(choice.operands) != 3:
        return None
    test, *branches = choice.operands
    if not (step := test.made_by("gt", "ne", "eq", "le")) or step.operands[1].number != 0:
        return None
    at_zero, elsewhere = branches[:: 1 if step.name in ("gt", "ne") else -1]
    return (step.operands[0], at_zero, elsewhere) if facts[step.operands[0]].positive else None


def _guarded_square(step: Step, facts: Facts) -> Value | None:
    """The s of `where(s > 0, sqrt(where(s > 0, s, 1)), 0)`, which has a gradient at zero."""
    if not (outer := _cases(step.result, facts)) or outer[1].number != 0:
        return None
    square, power = outer[0], outer[2].step
    if not power or exponent(power) != 0.5 or square.aval != step.result.aval:
        return None
    inner = _cases(power.operands[0], facts) or (square, None, power.operands[0])
    return square if inner[0] is inner[2] is square else None


def with_norms(graph: Graph, facts: Facts) -> Graph:
    def unguarded(new: Graph, step: Step, old: Step) -> list[Value] | None:
        square = step.results and _guarded_square(step, facts)
        is_norm = square and _Reader(new, facts, step).parts(square)
        return new.emit(step, jnp.sqrt, square) if square and is_norm else None

    if any(step.results and _guarded_square(step, facts) for step in graph.steps):
        graph = graph.rewritten(unguarded)
    roots = {step for step in Switches(graph, facts) if exponent(step) == 0.5}
    if not roots:
        return graph
    return graph.rewritten(lambda new, step, old: _norm(new, facts, step) if old in roots else None)
