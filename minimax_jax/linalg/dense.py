"""Newton systems with a stored Hessian: whole, or with a diagonal block eliminated."""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from ..numerics import epsilon, finite_or_zero, join, tiny, when
from ..tracing.objective import Objective
from ..tracing.structure import Structure
from . import bordered, kernels
from .coupling import Border, make_border
from .system import LinearAlgebra, System

# Hessian columns are computed in groups whose intermediate values hold at most this many entries.
_MOST_ENTRIES = 2**25
_CHOLESKY_FROM = 128  # rows; below, LU takes about as long and is quicker to compile


def _columns(product: Callable[[Array], Any], size: int, like: Array, structure: Structure) -> Any:
    """`product` of each unit vector."""
    group = max(1, _MOST_ENTRIES // structure.widest)
    units = jnp.eye(size, dtype=like.dtype)
    if group >= size:
        return jax.vmap(product)(units)
    return lax.map(product, units, batch_size=group)


def _pin(matrix: Array, free: Array | None, signs: Array) -> Array:
    """Replace the equations of the entries that cannot move by those of the identity."""
    if free is None:
        return matrix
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
        return cls(objective, structure, varying.hessian(z)) if structure.quadratic else varying

    def hessian(self, z: Array) -> Array | None:
        if self.constant is not None:
            return None
        matrix = _columns(lambda v: self.objective.hessian_product(z, v), z.size, z, self.structure)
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
    share, lengths = epsilon(pivots) ** 0.62, jnp.sqrt(jnp.einsum("ij,ij->i", coupling, coupling))

    def raised(pivots: Array) -> Array:
        stiffness = jnp.abs(kernels.diagonal(corner)) + lengths + tiny(pivots)
        return pivots + share * ((1 / stiffness) @ jnp.square(coupling))

    if likely:
        return raised(pivots)
    return when(jnp.min(pivots) < 10 * share * jnp.sum(lengths), raised, pivots)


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

    def hessian(self, z: Array) -> Blocks:
        kept, product = 1 - self.player, self.objective.block_product

        def diagonal(player: int) -> Array:
            ones = jnp.ones_like(z[self.objective.spans[player]])
            return finite_or_zero(product(player, z, ones)[player])

        # The compiler drops the work for blocks that are not returned.
        columns = _columns(lambda v: product(kept, z, v), z[self._spans[0]].size, z, self.structure)
        columns = jax.tree.map(finite_or_zero, columns)
        own = diagonal(kept) if self.structure.diagonal[kept] else columns[kept]
        blocks = zip((own, columns[self.player], diagonal(self.player)), self.constant, strict=True)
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
        sign, signs = (1.0 if self.player else -1.0), system.signs[kept]  # of the kept player
        if blocks.kept.ndim == 1:
            corner = kernels.diagonal_matrix(blocks.kept + sign * system.diagonal[kept])
        else:
            corner = kernels.add_diagonal(blocks.kept, sign * system.diagonal[kept])
        corner += system.curvature_matrix(kept)
        coupling, rows, row_signs = blocks.coupling, system.row_matrix(), system.row_signs
        if system.free is not None:
            corner = _pin(corner, system.free[kept], signs)
            coupling = jnp.where(system.free[kept][:, None], coupling, 0)

        pivots = jnp.abs(system.diagonal[eliminated] - sign * blocks.eliminated)
        pivots = _raised_pivots(pivots, corner, coupling, self.structure.zero[self.player])
        inverse_root = lax.rsqrt(jnp.maximum(pivots, tiny(signs)))
        if system.free is not None:
            inverse_root = jnp.where(system.free[eliminated], inverse_root, 0)

        border = make_border(coupling, rows[:, eliminated], inverse_root)
        gram, size = sign * border.gram(), signs.size
        matrix = bordered.Matrix(
            corner + gram[:size, :size],
            rows[:, kept] + gram[size:, :size],
            kernels.add_diagonal(gram[size:, size:], -row_signs * system.compliance),
            signs,
            -row_signs,
            system.stiff,
        )
        factors: bordered.Pivoted | bordered.Definite
        if len(gram) <= kernels.SMALL or not size:
            factors = bordered.pivoted(matrix, system.damping, definite=True)
        else:
            factors = bordered.cholesky(matrix, system.damping)
        return Reduction(factors, border, inverse_root), 0

    def solve(self, hessian: Any, system: System, factors: Any, rhs: Array) -> tuple[Array, int]:
        (kept, eliminated), sign = self._spans, (1.0 if self.player else -1.0)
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
