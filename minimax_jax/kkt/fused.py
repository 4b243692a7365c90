"""Form the Schur complement by one pass of Hessian-vector products, without the Hessian's block.

With losses of A x that the other player weights, the kept block is AᵀD₁A and the eliminated
player adds AᵀD₂A. A product along a direction of both players gives their sum for the price of one.
"""

import dataclasses
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from ..numerics import finite_or_zero, when
from .coupling import Unformed
from .dense import Blocks, Eliminated, Reduction, columns, complement, factorised, square
from .system import LinearAlgebra, System

_TALL = 4  # eliminated entries for each kept one; with fewer, their Gram matrix costs little


class Partial(NamedTuple):
    z: Array
    blocks: Blocks  # with zero for the kept one


@dataclasses.dataclass(frozen=True)
class Fused(Eliminated):
    @property
    def stores_products(self) -> bool:
        return False

    def hessian(self, z: Array) -> Any:
        return Partial(z, super().hessian(z)._replace(kept=jnp.zeros_like(z[self._spans[0]])))

    def _blocks(self, hessian: Any) -> Blocks:
        return super()._blocks(hessian.blocks)

    def product(self, hessian: Any, v: Array) -> Array:
        return finite_or_zero(self.objective.hessian_product(hessian.z, v))

    def own_product(self, hessian: Any, player: int, v: Array) -> Array:
        return finite_or_zero(self.objective.block_product(player, hessian.z, v)[player])

    def _reduce(
        self, hessian: Any, system: System, corner: Array, rows: Array, parts: Unformed
    ) -> Reduction:
        kept, sign = 1 - self.player, self._sign
        responses = sign * parts.coupling * parts.scale[None] ** 2
        both = columns(self, kept, hessian.z, responses)[kept]
        # Where f has no second derivative the block counts as zero, but the coupling must stay.
        finite = jnp.isfinite(both)
        both = when(~finite.all(), lambda m: jnp.where(finite, m, sign * parts.upper_gram()), both)
        if system.free is not None:
            free = system.free[self._spans[0]]
            both = jnp.where(free[:, None] & free[None], both, 0)
        matrix = complement(system, sign, square(corner) + both, rows, parts.lower_gram())
        return Reduction(factorised(matrix, system.damping), parts, parts.scale)


def for_one_factorisation(linear: LinearAlgebra) -> LinearAlgebra:
    """The same or a quicker way, for a Hessian that is factorised only once."""
    if type(linear) is not Eliminated:
        return linear
    structure, layouts, player = linear.structure, linear.objective.layouts, linear.player
    costly = not (structure.diagonal[1 - player] or structure.constant[1 - player])
    tall = layouts[player].size >= _TALL * layouts[1 - player].size
    # Rounding in the Gram matrix would drown the block if the pivots were tiny, or in float32.
    safe = not structure.zero[player] and layouts[player].dtype == jnp.float64
    if costly and tall and safe and not structure.constant_coupling:
        return Fused(linear.objective, structure, player, linear.constant)
    return linear
