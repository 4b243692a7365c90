"""The Newton system, and the interface of the ways to solve it."""

import abc
import dataclasses
from collections.abc import Callable, Iterable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from ..matrices import Entries, Matrix
from ..model.constraint import Formed, Linearisation
from ..model.operator import Objective
from ..numerics import embed, join, varying
from ..trace.colouring import Colouring
from ..trace.structure import Structure

Solve = Callable[[Array], tuple[Array, Array | int]]  # see `LinearAlgebra.solve`


class RowBlock(NamedTuple):
    span: slice
    sign: float  # +1 for a constraint on x, −1 for one on y
    rows: Matrix | Callable[[Array], Array]
    compliance: Array
    colouring: Colouring | None = None

    def apply(self, v: Array) -> Array:
        return self.rows(varying(v[self.span])) if callable(self.rows) else self.rows @ v[self.span]

    def transpose(self, multipliers: Array, like: Array) -> Array:
        if not callable(self.rows):
            return multipliers @ self.rows
        return jax.vjp(self.rows, varying(like[self.span]))[1](varying(multipliers))[0]

    def matrix(self, like: Array) -> Array:
        if not callable(self.rows):
            return self.rows.dense() if isinstance(self.rows, Entries) else self.rows
        return jax.vmap(self.transpose, (0, None))(
            jnp.eye(self.compliance.size, dtype=like.dtype), like
        )

    def entries(self, like: Array) -> Entries:
        if isinstance(self.rows, Entries):
            return self.rows
        if callable(self.rows) and self.colouring is not None:
            return self.colouring.jacobian(self.rows, like[self.span])
        return Entries.of(self.matrix(like), like.dtype)


@dataclasses.dataclass(frozen=True)
class System:
    """Everything in the Newton matrix but f's Hessian H.

    With S = diag(signs), the unknowns (dz, dν) and the equations of y negated, the matrix is
    symmetric and quasi-definite:

        [ H + S (diagonal + curvature)    S rowsᵀ       ]
        [ rows S                          −S compliance ]

    Entries that are not `free` do not move.
    """

    signs: Array
    diagonal: Array
    blocks: tuple[RowBlock, ...]
    curvatures: tuple[tuple[slice, Callable[[Array], Array], Colouring | None], ...]
    free: Array | None
    damping: float = 0.0  # a relative shift of the diagonal, for matrices that may be singular
    stiff: bool = False  # whether a curvature grows without bound, which no scaling undoes
    inexact: bool = False  # whether a solution that is right to a few digits will do

    @classmethod
    def assemble(
        cls,
        objective: Objective,
        shift: Array | float,
        terms: Iterable[tuple[slice, Linearisation]],
        free: Array | None,
    ) -> "System":
        signs = objective.signs
        diagonal, blocks, curvatures = jnp.zeros_like(signs) + shift, [], []
        for span, term in terms:
            if term.diagonal is not None:
                diagonal += embed(term.diagonal, span, signs.size)
            if term.rows is not None and term.compliance is not None:
                sign = 1.0 if span.start < objective.spans[1].start else -1.0
                blocks.append(RowBlock(span, sign, term.rows, term.compliance, term.patterns.rows))
            if term.curvature is not None:
                curvatures.append((span, term.curvature, term.patterns.curvature))
        return cls(signs, diagonal, tuple(blocks), tuple(curvatures), free)

    @property
    def row_signs(self) -> Array:
        return join([jnp.full_like(b.compliance, b.sign) for b in self.blocks], self.signs)

    @property
    def compliance(self) -> Array:
        return join([block.compliance for block in self.blocks], self.signs)

    def softened(self, compliance: Array) -> "System":
        """The system with `compliance` added to that of its first rows."""
        blocks, start = [], 0
        for block in self.blocks:
            added = compliance[start : start + block.compliance.size]
            start += added.size
            blocks.append(
                block._replace(compliance=block.compliance + added) if added.size else block
            )
        return dataclasses.replace(self, blocks=tuple(blocks))

    def mask(self, v: Array) -> Array:
        return v if self.free is None else jnp.where(self.free, v, 0)

    def added_product(self, v: Array) -> Array:
        """(diagonal + curvature) v."""
        result = self.diagonal * v
        for span, curvature, _ in self.curvatures:
            result += embed(curvature(varying(v[span])), span, v.size)
        return result

    def product(self, hessian_product: Callable[[Array], Array], unknowns: Array) -> Array:
        """The symmetric matrix times the stacked vector (dz, dν)."""
        size = self.signs.size
        dz, start = self.mask(unknowns[:size]), size
        added, rows = self.added_product(dz), []
        for block in self.blocks:
            multipliers = unknowns[start : start + block.compliance.size]
            added += embed(block.transpose(multipliers, dz), block.span, size)
            rows.append(block.sign * (block.apply(dz) - block.compliance * multipliers))
            start += multipliers.size
        return join([self.mask(hessian_product(dz) + self.signs * added), *rows], dz)

    def row_matrix(self) -> Array:
        """The lower left block, rows S."""
        size = self.signs.size
        parts = [embed(b.sign * b.matrix(self.signs), b.span, size) for b in self.blocks]
        matrix = jnp.concatenate(parts) if parts else jnp.zeros((0, size), self.signs.dtype)
        return matrix if self.free is None else jnp.where(self.free[None], matrix, 0)

    def curvature_matrix(self, within: slice) -> Array | float:
        """S · curvature on the entries `within`."""
        size = within.stop - within.start
        result: Array | float = 0.0
        for span, curvature, _ in self.curvatures:
            units = varying(jnp.eye(span.stop - span.start, dtype=self.signs.dtype))
            formed = isinstance(curvature, Formed) and curvature.matrix
            block = formed() if formed else jax.vmap(curvature)(units)
            local = slice(span.start - within.start, span.stop - within.start)
            result += self.signs[span.start] * embed(embed(block, local, size).T, local, size)
        return result


@dataclasses.dataclass(frozen=True)
class LinearAlgebra(abc.ABC):
    """A way to hold f's Hessian and to solve Newton systems with it."""

    objective: Objective
    structure: Structure

    @property
    def evaluates(self) -> bool:
        """Whether a call of `hessian` computes second derivatives."""
        return not self.structure.affine

    @property
    def factorises(self) -> bool:
        return True

    @property
    def stores_products(self) -> bool:
        """Whether `product` reads a stored matrix, and so does not call f."""
        return self.factorises

    def factorizations(self, factors: Any) -> Array | int:
        """How many it took to make `factors`, with retries and fallbacks."""
        return 0

    def rough_if(self, condition: Array | bool) -> "LinearAlgebra":
        """The same, but free to solve roughly where that saves work and `condition` holds."""
        return self

    @abc.abstractmethod
    def hessian(self, z: Array) -> Any:
        """What must be kept of the Hessian at z, as a pytree."""

    @abc.abstractmethod
    def product(self, hessian: Any, v: Array) -> Array: ...

    @abc.abstractmethod
    def own_product(self, hessian: Any, player: int, v: Array) -> Array:
        """The product with the Hessian's block for one player."""

    @abc.abstractmethod
    def factor(self, hessian: Any, system: System) -> tuple[Any, int]:
        """The factors as a pytree, and the Hessian-vector products spent on them."""

    @abc.abstractmethod
    def solve(
        self, hessian: Any, system: System, factors: Any, rhs: Array
    ) -> tuple[Array, Array | int]:
        """Solve the symmetric system. Also returns the Hessian-vector products spent."""

    @abc.abstractmethod
    def row_scale(self, factors: Any) -> Array:
        """Weights that make the system's equations comparable in size."""
