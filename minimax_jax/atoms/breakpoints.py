"""Where a formula changes its branch, and by how much its slope jumps there.

Each node is followed as the affine pieces that it may be on. A switch can only act where one of the
pieces of its argument is zero, and the slopes on the two sides of that point give the jump.
"""

import functools
import itertools
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from ..accuracy import accuracy
from ..numerics import tiny
from ..settings import PROGRESS
from ..trace.primitives import Kind
from .formulas import Formula, Operation

_MOST_PIECES = 32  # of a node. They multiply in each sum, and most combinations never occur
_FARTHER = 4  # the second distance at which a jump is measured; a smooth change grows with it

_POLYNOMIALS = "mul", "square", "integer_pow"
_EXPONENTIALS = "exp", "exp2", "expm1", "cosh", "sinh", "logaddexp"


class _Piece(NamedTuple):
    """slope · t + offset."""

    slope: Any  # None if it is constant
    offset: Any
    size: Any  # of the terms of the offset, which sets its rounding

    @classmethod
    def constant(cls, value: Any) -> "_Piece":
        return cls(None, value, abs(value))

    def times(self, factor: Any) -> "_Piece":
        slope = None if self.slope is None else self.slope * factor
        return _Piece(slope, self.offset * factor, self.size * abs(factor))

    def plus(self, other: "_Piece") -> "_Piece":
        slopes = [piece.slope for piece in (self, other) if piece.slope is not None]
        slope = sum(slopes[1:], slopes[0]) if slopes else None
        return _Piece(slope, self.offset + other.offset, self.size + other.size)


_Pieces = list[_Piece] | None  # None for what is curved


class Traits(NamedTuple):
    """What the spelling alone shows of a node."""

    roots: frozenset[int] = frozenset()  # of the switches that lead to it
    traceable: bool = True  # those are all: no switch has a curved argument
    straight: bool = True
    clipped: bool = False  # it curves something with a constant piece
    guarded: bool = False  # the same for a function that may have a pole or overflow there


def _sums(left: _Pieces, right: _Pieces, sign: float) -> _Pieces:
    if left is None or right is None or len(left) * len(right) > _MOST_PIECES:
        return None
    return [a.plus(b.times(sign)) for a, b in itertools.product(left, right)]


def _products(left: _Pieces, right: _Pieces) -> _Pieces:
    if left is None or right is None or len(left) * len(right) > _MOST_PIECES:
        return None
    pairs = [(a, b) if b.slope is None else (b, a) for a, b in itertools.product(left, right)]
    return (
        None
        if any(b.slope is not None for _, b in pairs)
        else [a.times(b.offset) for a, b in pairs]
    )


def _union(*options: _Pieces) -> _Pieces:
    pieces = {id(piece): piece for option in options for piece in option or ()}
    return list(pieces.values()) if all(options) and len(pieces) <= _MOST_PIECES else None


def _follow(operation: Operation, operands: list[_Pieces]) -> tuple[_Pieces, _Pieces]:
    """The pieces of the result, and of the argument at whose zeros the operation switches."""
    name, kind, first, last = operation.name, operation.kind, operands[0], operands[-1]
    flags = [_Piece.constant(0.0), _Piece.constant(1.0)]
    negated = first and [piece.times(-1) for piece in first]
    if kind is Kind.COMPARE:
        if len(set(operation.operands)) == 1:  # a test for NaN
            return [flags[name in ("eq", "le", "ge")]], []
        return flags, _sums(first, last, -1)
    if kind is Kind.SELECT and first and len(first) == 1 and isinstance(first[0].offset, float):
        return operands[1 + int(first[0].offset)], []
    if name in ("max", "min"):
        return _union(first, last), _sums(first, last, -1)
    if name in ("abs", "sign"):
        return _union(first, negated) if name == "abs" else [_Piece.constant(-1.0), flags[1]], first
    if kind in Kind.CAST | Kind.BROADCAST or name == "stop_gradient":
        return first, []
    if kind in Kind.TERM:
        return _sums(first, last, 1 if kind is Kind.ADD else -1), []
    if name == "div" and last and all(piece.slope is None for piece in last):
        return _products(first, [_Piece.constant(jnp.divide(1, p.offset)) for p in last]), []
    if name == "mul":
        return _products(first, last), []
    known = {Kind.NEGATE: negated, Kind.LOGIC: flags, Kind.SELECT: _union(*operands[1:])}
    return known.get(kind), []


def _curving(
    operation: Operation, pieces: list[_Pieces], traits: list[Traits]
) -> tuple[bool, bool]:
    """Whether a curved operation makes its result clipped, and guarded."""
    switched = [p for p, own in zip(pieces, traits, strict=True) if p and own.roots]
    clipped = any(piece.slope is None for own in switched for piece in own)
    if operation.name in _POLYNOMIALS and dict(operation.params).get("y", 1) > 0:
        return clipped, False
    grows = operation.name in _EXPONENTIALS or (operation.name == "pow" and not traits[0].roots)
    return clipped, clipped if grows else bool(switched)


def _walk(formula: Formula, leaves: Sequence[Any]) -> tuple[list[_Piece], list[Traits]]:
    """The pieces at whose zeros something may switch, and the outputs' traits."""
    data, roots = formula.nodes(None, leaves), list[_Piece]()
    fixed = [v if v is None else [_Piece.constant(v.astype(formula.dtypes[0]))] for v in data]
    pieces: list[_Pieces] = [[_Piece(1.0, 0.0, 0.0)], *fixed[1 : len(formula.dtypes)]]
    traits = [Traits()] * len(pieces)
    flat = [k > 0 for k in range(len(pieces))]  # piecewise constant, with however many pieces
    for operation, constant in zip(formula.operations, fixed[len(pieces) :], strict=True):
        operands = [pieces[k] for k in operation.operands]
        before = [traits[k] for k in operation.operands]
        result, argument = (constant, []) if constant else _follow(operation, operands)
        flat.append(operation.kind is Kind.COMPARE or all(flat[k] for k in operation.operands))
        argument = [] if all(flat[k] for k in operation.operands) else argument
        new = [piece for piece in argument or () if piece.slope is not None]
        curves = result is None and operation.kind in Kind.ANALYTIC | Kind.SCALE | Kind.CUSTOM_JVP
        clipped, guarded = _curving(operation, operands, before) if curves else (False, False)
        own = frozenset(range(len(roots), len(roots) + len(new)))
        if operation.kind is Kind.SELECT:  # An inner choice on the same condition is never taken.
            inner = (t._replace(clipped=False, guarded=False) for t in before)
            before = [
                a if a.roots <= before[0].roots else b for a, b in zip(inner, before, strict=True)
            ]
        pieces.append(result)
        roots += new
        traits.append(
            Traits(
                own.union(*(t.roots for t in before)),
                argument is not None and all(t.traceable for t in before),
                result is not None,
                clipped or any(t.clipped for t in before),
                guarded or any(t.guarded for t in before),
            )
        )
    return roots, [traits[k] for k in formula.outputs]


@functools.lru_cache(256)
def traits_of(formula: Formula) -> list[Traits]:
    found: list[Traits] = []
    leaves = [jax.ShapeDtypeStruct((), dtype) for dtype in formula.dtypes[1:]]
    jax.eval_shape(lambda leaves: found.extend(_walk(formula, leaves)[1]), leaves)
    return found


class Breakpoints(NamedTuple):
    """Each array has the breakpoints along its first axis, and then the axes of the data."""

    places: Array
    widths: Array  # rounding leaves the branch in doubt within these; zero if there is no such root
    sides: Array  # 1 if the outputs are flatter to the left, and −1 if to the right
    jumps: list[Array]  # of each output's slope. Of coinciding breakpoints, the first has it all
    clear: Array  # for each output, whether all its jumps could be told
    together: Array  # which pairs coincide


def are_close(places: Array, widths: Array, other_places: Array, other_widths: Array) -> Array:
    near = jnp.abs(places - other_places) <= _FARTHER * (widths + other_widths)
    return near & (widths > 0) & (other_widths > 0)


def _coarsest(formula: Formula) -> Array:
    """An array of the least precise type that the formula computes in."""
    casts = (dict(operation.params).get("new_dtype", int) for operation in formula.operations)
    floats = [t for t in (formula.dtypes[0], *casts) if jnp.issubdtype(t, jnp.floating)]
    return jnp.zeros((), max(floats, key=lambda t: float(jnp.finfo(t).eps)))


def _zero_of(alike: Sequence[_Piece], like: Array) -> tuple[Array, Array]:
    """The common root of these pieces, and its rounding. The data may leave a piece without one."""
    place = width = jnp.zeros(())
    for slope, offset, size in reversed(alike):
        exists = (slope != 0) & jnp.isfinite(size / jnp.abs(slope))
        slope, offset = jnp.where(exists, slope, 1), jnp.where(exists, offset, 0)
        rounding = accuracy(like).rounding * size / jnp.abs(slope) + tiny(like)
        place = jnp.where(exists, -offset / slope, place)
        width = jnp.maximum(width, jnp.where(exists, rounding, 0))
    return place, lax.stop_gradient(width)


@functools.partial(jax.jit, static_argnums=(0, 1, 2))
def breakpoints(
    formula: Formula, classes: tuple[tuple[int, ...], ...], rank: int, *leaves: Any
) -> Breakpoints:
    """One for each of the `classes` of roots known to be equal, for arrays of this rank."""
    like, (roots, traits) = _coarsest(formula), _walk(formula, leaves)
    shape, level = jnp.broadcast_shapes((1,) * rank, *map(jnp.shape, leaves)), accuracy(like)
    zeros = [_zero_of([roots[k] for k in own], like) for own in classes]
    places, widths = (
        jnp.stack([jnp.broadcast_to(v, shape) for v in part]).astype(formula.dtypes[0])
        for part in zip(*zeros, strict=True)
    )
    fixed = lax.stop_gradient(places)
    together = are_close(fixed[:, None], widths[:, None], fixed[None], widths[None])
    widths = jnp.where(together, widths[:, None] + jnp.abs(fixed[:, None] - fixed[None]), 0).max(0)
    first = jnp.stack([~together[:k, k].any(0) for k in range(len(classes))]) & (widths > 0)
    points = jnp.stack([places + k * widths for k in (-1, 1, -_FARTHER, _FARTHER)])
    slopes = jax.jvp(lambda t: formula(t, leaves), [points], [1 + 0 * lax.stop_gradient(points)])[1]

    jumps, clear, lean = [], [], jnp.zeros_like(fixed)
    for (left, right, far_left, far_right), own in zip(slopes, traits, strict=True):
        mine = [together[k] for k, alike in enumerate(classes) if own.roots & set(alike)]
        counts = functools.reduce(jnp.logical_or, mine, jnp.array(False)) & first
        jump, wider = right - left, far_right - far_left
        none = jnp.abs(jump) <= level.noise * (jnp.abs(left) + jnp.abs(right))
        none = (none | (jnp.abs(jump) <= PROGRESS * jnp.abs(wider))) & jnp.isfinite(wider)
        real = counts & ~none & (jnp.abs(wider - jump) <= level.floor * jnp.abs(jump))
        jumps.append(jnp.where(real, jump, 0))
        clear.append(jnp.all(real | none | ~counts))
        lean += jnp.where(real, jnp.abs(left) - jnp.abs(right), 0).astype(lean.dtype)
    sides = jnp.where(lean > 0, -1, 1).astype(places.dtype)
    return Breakpoints(places, widths, sides, jumps, jnp.stack(clear), together)


def nudged(t: Array, places: Array, widths: Array) -> Array:
    """Just past any breakpoint that it is on, so that all switches agree on the side."""
    shifts = jnp.where(jnp.abs(t[None] - places) < widths, places + widths - t[None], 0)
    return t + lax.stop_gradient(shifts.max(0))
