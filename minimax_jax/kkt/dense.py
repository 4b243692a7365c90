"""KKT systems with a stored Jacobian: whole, or with a diagonal block eliminated."""

import dataclasses
import functools
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
from jax import Array, lax

from ..accuracy import accuracy
from ..model.operator import Operator
from ..numerics import finite_or_zero, join, tiny
from ..settings import SMALL
from ..trace.units import at_unit
from ..waits import are_dear, cheaply_when
from . import bordered, kernels
from .coupling import Border, Unformed, make_border
from .solver import Factors, Jacobian, KKTSolver
from .system import System

_MOST_ENTRIES = 2**25  # in an intermediate value, while a group of the Jacobian's columns is found
_CHOLESKY_FROM = 128  # rows; below, LU takes about as long and is quicker to compile


def columns(
    operator: Operator, block: int | None, z: Array, responses: dict[int, Array] | None = None
) -> Any:
    """The Jacobian's products with the unit vectors of one block, or of all, as rows.

    With each unit vector, other blocks move along the matching row of their `responses`.
    """
    size = z.size if block is None else operator.layouts[block].size
    group = max(1, _MOST_ENTRIES // operator.structure.widest)

    def product(moves: dict[int, Array], v: Array) -> Any:
        if block is None:
            return operator.product(z, v)
        return operator.block_product(z, {block: v, **moves})

    def column(pair: tuple[dict[int, Array], Array]) -> Any:
        return at_unit(functools.partial(product, pair[0]), pair[1])

    pairs = responses or {}, jnp.eye(size, dtype=z.dtype)
    return jax.vmap(column)(pairs) if group >= size else lax.map(column, pairs, batch_size=group)


def square(block: Array) -> Array:
    return kernels.diagonal_matrix(block) if block.ndim == 1 else block


def _pin(matrix: Array, free: Array | None, signs: Array) -> Array:
    """Replace the equations of the entries that cannot move by those of the identity."""
    if free is None:
        return matrix
    if matrix.ndim == 1:
        return jnp.where(free, matrix, signs)
    return jnp.where(free[:, None] & free[None], matrix, kernels.diagonal_matrix(signs))


def whole_matrix(signed: Array, system: System) -> bordered.Matrix:
    size, signs, row_signs = system.signs.size, system.signs, system.row_signs
    corner = kernels.add_diagonal(signed, signs * system.diagonal)
    corner = _pin(corner + system.curved_matrix(slice(0, size)), system.free, signs)
    last = kernels.diagonal_matrix(-row_signs * system.compliance)
    return bordered.Matrix(corner, system.row_matrix(), last, signs, -row_signs, system.stiff)


@dataclasses.dataclass(frozen=True)
class Whole(KKTSolver):
    """One factorisation of the whole system, by LU unless it is definite: the most stable way.

    It stores the signed Jacobian transposed, as the kernels take it. That need not be symmetric.
    """

    constant: Array | None = None

    stores_products = True

    @classmethod
    def at(cls, operator: Operator, z: Array) -> "Whole":
        varying = cls(operator)
        return cls(operator, varying.jacobian(z).stored) if operator.structure.affine else varying

    def jacobian(self, z: Array) -> Jacobian:
        if self.constant is not None:
            return Jacobian(None)
        matrix = columns(self.operator, None, z) * self.operator.entry_signs[None]
        if not self.operator.has_value:
            return Jacobian(None, finite_or_zero(matrix))
        # Where a norm has no second derivative, NaN spreads to one side of the coupling too.
        return Jacobian(None, jnp.where(jnp.isfinite(matrix), matrix, finite_or_zero(matrix.T)))

    def _matrix(self, jacobian: Any, transposed: bool) -> Array:
        stored = jacobian.stored if self.constant is None else self.constant
        return stored if self.operator.has_value or transposed else stored.T

    def product(self, jacobian: Any, v: Array) -> Array:
        return self.operator.entry_signs * (self._matrix(jacobian, False) @ v)

    def block_product(self, jacobian: Any, block: int, v: Array) -> Array:
        span = self.operator.spans[block]
        return self.operator.sign_of(span) * (self._matrix(jacobian, False)[span, span] @ v)

    def _transposed_block_product(self, jacobian: Any, block: int, v: Array) -> Array:
        span = self.operator.spans[block]
        return self._matrix(jacobian, True)[span, span] @ v

    def factor(self, jacobian: Any, system: System) -> Factors:
        matrix = whole_matrix(self._matrix(jacobian, not system.transposed), system)
        definite = self.operator.is_gradient and not matrix.rows.size
        if definite and len(matrix.corner) > _CHOLESKY_FROM:
            return _factors(bordered.cholesky(matrix, system.damping))
        return _factors(bordered.pivoted(matrix, system.damping, definite))

    def _solve_signed(
        self, jacobian: Any, system: System, factors: Factors, rhs: Array, rough: Any
    ) -> Any:
        return factors.data.solve(rhs), 0


def _factors(found: bordered.Pivoted | bordered.Definite) -> Factors:
    return Factors(found, found.scale, jnp.int32(found.attempts))


class Blocks(NamedTuple):
    """Signed blocks of the Jacobian. Diagonal ones are vectors."""

    kept: Any
    coupling: Any  # a row for each kept entry
    eliminated: Any


class Reduction(NamedTuple):
    factors: bordered.Pivoted | bordered.Definite
    border: Border  # the eliminated columns, each divided by the square root of its pivot
    inverse_root: Array


def _raised_pivots(pivots: Array, corner: Array, coupling: Array, likely: bool) -> Array:
    """A pivot far below the coupling would drown the kept block in rounding.

    Raising it only damps the step, since the right-hand side stays exact. Unless small pivots are
    `likely`, a bound on the rise decides first whether that pass over the coupling is needed.
    """
    share = accuracy(pivots).resolved
    lengths = jnp.sqrt(jnp.einsum("ij,ij->i", coupling, coupling))

    def raised(pivots: Array) -> Array:
        stiffness = jnp.abs(kernels.diagonal(corner)) + lengths + tiny(pivots)
        return pivots + share * ((1 / stiffness) @ jnp.square(coupling))

    if likely:
        return raised(pivots)
    return cheaply_when(jnp.min(pivots) < share * jnp.sum(lengths) / SMALL, raised, pivots)


def complement(
    system: System, sign: float, corner: Array, rows: Array, lower_gram: Array
) -> bordered.Matrix:
    """The Schur complement, given its `corner` and what elimination adds to the kept `rows`."""
    size, added, row_signs = len(corner), sign * lower_gram, system.row_signs
    last = kernels.add_diagonal(added[:, size:], -row_signs * system.compliance)
    signs = jnp.full(size, sign, corner.dtype), -row_signs
    return bordered.Matrix(corner, rows + added[:, :size], last, *signs, system.stiff)


def factorised(matrix: bordered.Matrix, damping: float) -> bordered.Pivoted | bordered.Definite:
    size = len(matrix.corner)
    if size + len(matrix.rows) <= kernels.SMALL_ORDER or not size:
        return bordered.pivoted(matrix, damping, definite=True)
    return bordered.cholesky(matrix, damping)


@dataclasses.dataclass(frozen=True)
class Eliminated(KKTSolver):
    """Of two opposed blocks, eliminate one that is diagonal, and factorise the Schur complement.

    With N entries eliminated and d kept, a step costs O(N d²) and no N × N matrix exists.
    """

    block: int  # the eliminated one
    constant: Blocks = Blocks(None, None, None)

    stores_products = True

    @classmethod
    def at(cls, operator: Operator, z: Array, block: int) -> Self:
        known, found = operator.structure, cls(operator, block).jacobian(z).stored
        flags = known.constant[1 - block], known.constant_coupling, known.constant[block]
        constant = (part if flag else None for part, flag in zip(found, flags, strict=True))
        return cls(operator, block, Blocks(*constant))

    @property
    def _spans(self) -> tuple[slice, slice]:
        return self.operator.spans[1 - self.block], self.operator.spans[self.block]

    @property
    def _sign(self) -> float:
        """Of the kept block."""
        return -self.operator.sign_of(self._spans[1])

    def jacobian(self, z: Array) -> Jacobian:
        operator, kept, sign = self.operator, 1 - self.block, self._sign

        def diagonal(block: int) -> Array:
            ones = jnp.ones_like(z[operator.spans[block]])
            return operator.block_product(z, {block: ones})[block]

        # The compiler drops the work for blocks that are not returned.
        found = columns(operator, kept, z)
        own = diagonal(kept) if operator.structure.diagonal[kept] else found[kept]
        signed = sign * own, -sign * found[self.block], -sign * diagonal(self.block)
        pairs = zip(map(finite_or_zero, signed), self.constant, strict=True)
        return Jacobian(None, Blocks(*(new if old is None else None for new, old in pairs)))

    def _blocks(self, jacobian: Jacobian) -> Blocks:
        pairs = zip(jacobian.stored, self.constant, strict=True)
        return Blocks(*(new if old is None else old for new, old in pairs))

    def _in_order(self, kept: Array, eliminated: Array) -> list[Array]:
        return [kept, eliminated] if self.block else [eliminated, kept]

    def block_product(self, jacobian: Any, block: int, v: Array) -> Array:
        blocks, sign = self._blocks(jacobian), self._sign
        own, sign = (blocks.eliminated, -sign) if block == self.block else (blocks.kept, sign)
        return sign * (own * v if own.ndim == 1 else own @ v)

    def product(self, jacobian: Any, v: Array) -> Array:
        coupling, sign = self._blocks(jacobian).coupling, self._sign
        kept, eliminated = (v[span] for span in self._spans)
        first = self.block_product(jacobian, 1 - self.block, kept) + sign * (coupling @ eliminated)
        second = self.block_product(jacobian, self.block, eliminated) - sign * (kept @ coupling)
        return join(self._in_order(first, second), v)

    def factor(self, jacobian: Any, system: System) -> Factors:
        (kept, eliminated), blocks = self._spans, self._blocks(jacobian)
        sign, signs = self._sign, system.signs[kept]
        corner = kernels.add_diagonal(blocks.kept, sign * system.diagonal[kept])
        if system.curved:
            corner = square(corner) + system.curved_matrix(kept)
        coupling, rows = blocks.coupling, system.row_matrix()
        if system.free is not None:
            corner = _pin(corner, system.free[kept], signs)
            coupling = jnp.where(system.free[kept][:, None], coupling, 0)

        pivots = jnp.abs(system.diagonal[eliminated] - sign * blocks.eliminated)
        pivots = _raised_pivots(pivots, corner, coupling, self.operator.structure.zero[self.block])
        inverse_root = lax.rsqrt(jnp.maximum(pivots, tiny(signs)))
        if system.free is not None:
            inverse_root = jnp.where(system.free[eliminated], inverse_root, 0)

        parts = Unformed(coupling, rows[:, eliminated], inverse_root)
        found, border = self._reduce(jacobian, system, corner, rows[:, kept], parts)
        head, tail = jnp.split(found.scale, [len(corner)])
        scale = join([*self._in_order(head, inverse_root), tail], head)
        return Factors(Reduction(found, border, inverse_root), scale, jnp.int32(found.attempts))

    def _reduce(
        self, jacobian: Any, system: System, corner: Array, rows: Array, parts: Unformed
    ) -> Any:
        """Factorise the kept `corner` and `rows`, with the Gram matrix of the `parts` added."""
        size, sign = len(corner), self._sign
        mixed = system.inexact and corner.ndim == 1 and corner.dtype == jnp.float64
        if mixed and size >= kernels.LARGE_ORDER and not (parts.is_wide or are_dear()):
            matrix = complement(system, sign, corner, rows, parts.lower_gram())
            return bordered.cholesky(matrix, system.damping, parts), parts
        border = make_border(parts)
        gram = border.gram()
        corner = square(corner) + sign * gram[:size, :size]
        matrix = complement(system, sign, corner, rows, gram[size:])
        return factorised(matrix, system.damping), border

    def _solve_signed(
        self, jacobian: Any, system: System, factors: Factors, rhs: Array, rough: Any
    ) -> Any:
        kept, eliminated = self._spans
        sign = self._sign
        found, border, inverse_root = factors.data
        scaled = inverse_root * rhs[eliminated]
        remaining = join([rhs[kept], rhs[system.signs.size :]], rhs)
        solution = found.solve(remaining + sign * border.apply(scaled))
        rest = sign * inverse_root * (border.transpose(solution) - scaled)
        head, tail = jnp.split(solution, [kept.stop - kept.start])
        return join([*self._in_order(head, rest), tail], rhs), 0
