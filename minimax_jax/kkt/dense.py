"""Newton systems with a stored Hessian: whole, or with a diagonal block eliminated."""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from ..model.operator import Objective
from ..numerics import epsilon, finite_or_zero, join, tiny, when
from ..trace.structure import Structure
from . import bordered, kernels
from .coupling import Border, Unformed, make_border
from .system import LinearAlgebra, System

# Hessian columns are computed in groups whose intermediate values hold at most this many entries.
_MOST_ENTRIES = 2**25
_RISE_POWER = 0.62  # of ε, the least pivot beside the coupling: the kept block keeps ε^0.38
_NOTICEABLE = 10  # a pivot this many times its greatest rise can do without it
_CHOLESKY_FROM = 128  # rows; below, LU takes about as long and is quicker to compile


def columns(
    linear: LinearAlgebra, player: int | None, z: Array, responses: Array | None = None
) -> Any:
    """The Hessian's products with the unit vectors of one player, or of both.

    With `responses`, the other player moves along the matching row.
    """
    size = z.size if player is None else linear.objective.layouts[player].size
    group = max(1, _MOST_ENTRIES // linear.structure.widest)
    directions = jnp.eye(size, dtype=z.dtype), responses

    def product(pair: tuple[Array, Array | None]) -> Any:
        return linear.objective.column(player, z, *pair)

    if group >= size:
        return jax.vmap(product)(directions)
    return lax.map(product, directions, batch_size=group)


def square(block: Array) -> Array:
    return kernels.diagonal_matrix(block) if block.ndim == 1 else block


def _pin(matrix: Array, free: Array | None, signs: Array) -> Array:
    """Replace the equations of the entries that cannot move by those of the identity."""
    if free is None:
        return matrix
    if matrix.ndim == 1:
        return jnp.where(free, matrix, signs)
    return jnp.where(free[:, None] & free[None], matrix, kernels.diagonal_matrix(signs))


def whole_matrix(hessian: Array, system: System) -> bordered.Matrix:
    size, signs, row_signs = system.signs.size, system.signs, system.row_signs
    corner = kernels.add_diagonal(hessian, signs * system.diagonal)
    corner = _pin(corner + system.curvature_matrix(slice(0, size)), system.free, signs)
    last = kernels.diagonal_matrix(-row_signs * system.compliance)
    return bordered.Matrix(corner, system.row_matrix(), last, signs, -row_signs, system.stiff)


@dataclasses.dataclass(frozen=True)
class Whole(LinearAlgebra):
    """One factorisation of the whole system, by LU unless it is definite: the most stable way."""

    constant: Array | None = None

    @classmethod
    def at(cls, objective: Objective, structure: Structure, z: Array) -> "Whole":
        varying = cls(objective, structure)
        return cls(objective, structure, varying.hessian(z)) if structure.affine else varying

    def hessian(self, z: Array) -> Array | None:
        if self.constant is not None:
            return None
        matrix = columns(self, None, z)
        # Where a norm has no second derivative, NaN spreads to one side of the coupling too.
        return jnp.where(jnp.isfinite(matrix), matrix, finite_or_zero(matrix.T))

    def _matrix(self, hessian: Any) -> Array:
        return hessian if self.constant is None else self.constant

    def product(self, hessian: Any, v: Array) -> Array:
        return self._matrix(hessian) @ v

    def own_product(self, hessian: Any, player: int, v: Array) -> Array:
        span = self.objective.spans[player]
        return self._matrix(hessian)[span, span] @ v

    def factor(self, hessian: Any, system: System) -> tuple[Any, int]:
        matrix = whole_matrix(self._matrix(hessian), system)
        definite = not self.objective.layouts[1].size and not matrix.rows.size
        if definite and len(matrix.corner) > _CHOLESKY_FROM:
            return bordered.cholesky(matrix, system.damping), 0
        return bordered.pivoted(matrix, system.damping, definite), 0

    def solve(self, hessian: Any, system: System, factors: Any, rhs: Array) -> tuple[Array, int]:
        return factors.solve(rhs), 0

    def factorizations(self, factors: Any) -> Array | int:
        return factors.attempts

    def row_scale(self, factors: Any) -> Array:
        return factors.scale


class Blocks(NamedTuple):
    """Hessian blocks of the kept and the eliminated player. Diagonal ones are vectors."""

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
    share = epsilon(pivots) ** _RISE_POWER
    lengths = jnp.sqrt(jnp.einsum("ij,ij->i", coupling, coupling))

    def raised(pivots: Array) -> Array:
        stiffness = jnp.abs(kernels.diagonal(corner)) + lengths + tiny(pivots)
        return pivots + share * ((1 / stiffness) @ jnp.square(coupling))

    if likely:
        return raised(pivots)
    return when(jnp.min(pivots) < _NOTICEABLE * share * jnp.sum(lengths), raised, pivots)


def complement(
    system: System, sign: float, corner: Array, rows: Array, lower_gram: Array
) -> bordered.Matrix:
    """The Schur complement, from its `corner` and what the border adds to the kept `rows`."""
    size, row_signs, added = len(corner), system.row_signs, sign * lower_gram
    last = kernels.add_diagonal(added[:, size:], -row_signs * system.compliance)
    signs = jnp.full(size, sign, corner.dtype)
    return bordered.Matrix(corner, rows + added[:, :size], last, signs, -row_signs, system.stiff)


def factorised(matrix: bordered.Matrix, damping: float) -> bordered.Pivoted | bordered.Definite:
    if len(matrix.corner) + len(matrix.rows) <= kernels.SMALL or not matrix.corner.size:
        return bordered.pivoted(matrix, damping, definite=True)
    return bordered.cholesky(matrix, damping)


@dataclasses.dataclass(frozen=True)
class Eliminated(LinearAlgebra):
    """Eliminate the player whose block is diagonal, and factorise the Schur complement.

    With N entries eliminated and d kept, a step costs O(N d²) and no N × N matrix exists.
    """

    player: int  # the eliminated one
    constant: Blocks = Blocks(None, None, None)

    @classmethod
    def at(cls, objective: Objective, structure: Structure, z: Array, player: int) -> "Eliminated":
        blocks = cls(objective, structure, player).hessian(z)
        flags = (
            structure.constant[1 - player],
            structure.constant_coupling,
            structure.constant[player],
        )
        constant = Blocks(
            *(block if flag else None for block, flag in zip(blocks, flags, strict=True))
        )
        return cls(objective, structure, player, constant)

    @property
    def _spans(self) -> tuple[slice, slice]:
        return self.objective.spans[1 - self.player], self.objective.spans[self.player]

    @property
    def _sign(self) -> float:
        """Of the kept player."""
        return 1.0 if self.player else -1.0

    def hessian(self, z: Array) -> Blocks:
        kept, product = 1 - self.player, self.objective.block_product

        def diagonal(player: int) -> Array:
            ones = jnp.ones_like(z[self.objective.spans[player]])
            return finite_or_zero(product(player, z, ones)[player])

        # The compiler drops the work for blocks that are not returned.
        found = jax.tree.map(finite_or_zero, columns(self, kept, z))
        own = diagonal(kept) if self.structure.diagonal[kept] else found[kept]
        blocks = zip((own, found[self.player], diagonal(self.player)), self.constant, strict=True)
        return Blocks(*(block if constant is None else None for block, constant in blocks))

    def _blocks(self, hessian: Blocks) -> Blocks:
        pairs = zip(hessian, self.constant, strict=True)
        return Blocks(*(block if constant is None else constant for block, constant in pairs))

    def _in_order(self, kept: Array, eliminated: Array) -> list[Array]:
        return [kept, eliminated] if self.player else [eliminated, kept]

    def own_product(self, hessian: Any, player: int, v: Array) -> Array:
        blocks = self._blocks(hessian)
        block = blocks.eliminated if player == self.player else blocks.kept
        return block * v if block.ndim == 1 else block @ v

    def product(self, hessian: Any, v: Array) -> Array:
        coupling = self._blocks(hessian).coupling
        kept, eliminated = (v[span] for span in self._spans)
        first = self.own_product(hessian, 1 - self.player, kept) + coupling @ eliminated
        second = self.own_product(hessian, self.player, eliminated) + kept @ coupling
        return join(self._in_order(first, second), v)

    def factor(self, hessian: Any, system: System) -> tuple[Any, int]:
        (kept, eliminated), blocks = self._spans, self._blocks(hessian)
        sign, signs = self._sign, system.signs[kept]
        corner = kernels.add_diagonal(blocks.kept, sign * system.diagonal[kept])
        if system.curvatures:
            corner = square(corner) + system.curvature_matrix(kept)
        coupling, rows = blocks.coupling, system.row_matrix()
        if system.free is not None:
            corner = _pin(corner, system.free[kept], signs)
            coupling = jnp.where(system.free[kept][:, None], coupling, 0)

        pivots = jnp.abs(system.diagonal[eliminated] - sign * blocks.eliminated)
        pivots = _raised_pivots(pivots, corner, coupling, self.structure.zero[self.player])
        inverse_root = lax.rsqrt(jnp.maximum(pivots, tiny(signs)))
        if system.free is not None:
            inverse_root = jnp.where(system.free[eliminated], inverse_root, 0)

        parts = Unformed(coupling, rows[:, eliminated], inverse_root)
        return self._reduce(hessian, system, corner, rows[:, kept], parts), 0

    def _reduce(
        self, hessian: Any, system: System, corner: Array, rows: Array, parts: Unformed
    ) -> Reduction:
        """Factorise the kept `corner` and `rows`, with the Gram matrix of the `parts` added."""
        size, sign = len(corner), self._sign
        mixed = system.inexact and corner.ndim == 1 and corner.dtype == jnp.float64
        if mixed and size >= kernels.LARGE and not parts.is_wide:
            matrix = complement(system, sign, corner, rows, parts.lower_gram())
            return Reduction(bordered.cholesky(matrix, system.damping, parts), parts, parts.scale)
        border = make_border(parts)
        gram = border.gram()
        corner = square(corner) + sign * gram[:size, :size]
        matrix = complement(system, sign, corner, rows, gram[size:])
        return Reduction(factorised(matrix, system.damping), border, parts.scale)

    def solve(self, hessian: Any, system: System, factors: Any, rhs: Array) -> tuple[Array, int]:
        (kept, eliminated), sign = self._spans, self._sign
        scaled = factors.inverse_root * rhs[eliminated]
        remaining = join([rhs[kept], rhs[system.signs.size :]], rhs)
        solution = factors.factors.solve(remaining + sign * factors.border.apply(scaled))
        rest = sign * factors.inverse_root * (factors.border.transpose(solution) - scaled)
        count = kept.stop - kept.start
        return join([*self._in_order(solution[:count], rest), solution[count:]], rhs), 0

    def factorizations(self, factors: Any) -> Array | int:
        return factors.factors.attempts

    def row_scale(self, factors: Any) -> Array:
        count, scale = self._spans[0].stop - self._spans[0].start, factors.factors.scale
        return join([*self._in_order(scale[:count], factors.inverse_root), scale[count:]], scale)
