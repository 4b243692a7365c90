"""Newton systems as lists of entries, factorised on the host."""

import dataclasses
from collections.abc import Iterator
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from ..matrices import Entries, take
from ..model.operator import Objective
from ..numerics import epsilon, finite_or_zero, join
from ..trace.colouring import Colouring
from ..trace.structure import Structure
from . import host
from .system import LinearAlgebra, System

_Part = tuple[Array, Array, Array]  # rows, columns and values


def _parts(system: System) -> Iterator[_Part]:
    """The constraints' entries in the Newton matrix."""
    like, first = system.signs, system.signs.size
    for block in system.blocks:
        rows = block.entries(like)
        yield first + rows.rows, block.span.start + rows.columns, block.sign * rows.values
        first += block.compliance.size
    for span, product, colouring in system.curvatures:
        assert colouring is not None
        own = colouring.symmetric(product, like.dtype)
        yield span.start + own.rows, span.start + own.columns, like[span.start] * own.values


def factorise(system: System, hessian: Entries | None = None) -> host.Factors:
    parts = list(_parts(system))
    if hessian is not None:
        parts.append((hessian.rows, hessian.columns, hessian.values))
    rows, columns, values = (jnp.concatenate(lists) for lists in zip(*parts, strict=True))
    like, diagonal = system.signs, system.diagonal
    if system.free is not None:
        free = join([system.free, jnp.ones(system.compliance.size, bool)], like)
        values = jnp.where(take(free, rows) & take(free, columns), values, 0)
        diagonal = jnp.where(system.free, diagonal, 1)
    signs = join([system.signs, -system.row_signs], like)
    diagonal = signs * join([diagonal, system.compliance], like)
    damping = jnp.asarray(max(system.damping, 2 * epsilon(like)), like.dtype)
    return host.Factors.of(host.Symmetric(rows, columns, values, diagonal, signs, damping))


class _Hessian(NamedTuple):
    point: Array
    values: Array | None  # None if they are constant


@dataclasses.dataclass(frozen=True)
class Sparse(LinearAlgebra):
    """Only the factors rest on the pattern. Products are f's own."""

    colouring: Colouring
    constant: Array | None = None
    rough: Array | bool = False

    @classmethod
    def at(
        cls, objective: Objective, structure: Structure, z: Array, colouring: Colouring
    ) -> "Sparse":
        varying = cls(objective, structure, colouring)
        if not structure.affine:
            return varying
        return dataclasses.replace(varying, constant=varying.hessian(z).values)

    @property
    def stores_products(self) -> bool:
        return False

    def hessian(self, z: Array) -> _Hessian:
        if self.constant is not None:
            return _Hessian(z, None)
        entries = self.colouring.symmetric(lambda v: self.objective.hessian_product(z, v), z.dtype)
        return _Hessian(z, entries.values)

    def product(self, hessian: Any, v: Array) -> Array:
        return finite_or_zero(self.objective.hessian_product(hessian.point, v))

    def own_product(self, hessian: Any, player: int, v: Array) -> Array:
        return finite_or_zero(self.objective.block_product(player, hessian.point, v)[player])

    def factor(self, hessian: Any, system: System) -> tuple[Any, int]:
        values = hessian.values if self.constant is None else self.constant
        rows, columns, size = self.colouring.rows, self.colouring.columns, self.objective.size
        return factorise(system, Entries(rows, columns, values, (size, size))), 0

    def solve(self, hessian: Any, system: System, factors: Any, rhs: Array) -> tuple[Array, int]:
        return factors.solve(rhs, self.rough), 0

    def rough_if(self, condition: Array | bool) -> "Sparse":
        return dataclasses.replace(self, rough=condition)

    def factorizations(self, factors: Any) -> int:
        return 1

    def row_scale(self, factors: Any) -> Array:
        return factors.scale
