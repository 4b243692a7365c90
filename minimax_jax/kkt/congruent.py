"""KKT systems whose semidefinite variables are eliminated, without a matrix of their scaling.

That scaling takes V to F V F. In F's eigenvectors it is diagonal, and so is any multiple of the
identity. So a step on a matrix of order n, with m other unknowns, costs O(m n³ + m² n²). Whatever
else acts on the matrix is left to a few Krylov steps, for which this is the preconditioner.
"""

import dataclasses
import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ..cones.semidefinite import Congruence, congruent
from ..numerics import by_groups, embed, in_groups, join, one_at_a_time_on_cpu, probe, tiny
from ..reductions import norm
from ..settings import INEXACT, MEMORY, SOLVED
from ..svec import Svec
from . import bordered, kernels
from .congruences import congruences
from .krylov import refined
from .solver import Factors, KKTSolver
from .system import Curved, LinearMap, System

_svd = one_at_a_time_on_cpu(lambda matrix: tuple(jnp.linalg.svd(matrix)[1:]))


class _Root(NamedTuple):
    """An R for which Rᵀ R is the inverse of the scaling plus a multiple of the identity."""

    vectors: Array
    weights: Array

    @classmethod
    def of(cls, scaling: Congruence, shifts: Array) -> "_Root":
        # The eigenvalues of the root's square would lose the small ones in the rounding.
        roots, rows = jax.vmap(_svd)(scaling.inverse_root)
        vectors, values = rows.mT, roots**2
        products = values[:, None] * values[:, :, None]
        return cls(vectors, jnp.sqrt(products / (1 + shifts[:, None, None] * products)))

    @property
    def svec(self) -> Svec:
        return Svec(*self.vectors.shape[:2])

    def apply(self, rows: Array) -> Array:
        weights = self.svec.pack(self.weights * self.svec.scales.astype(rows.dtype))
        return by_groups(
            lambda v: weights[None] * congruences(self.vectors.mT, v), rows, self.vectors.size
        )

    def transpose(self, v: Array) -> Array:
        return self.svec.pack(congruent(self.vectors, self.weights * self.svec.unpack(v)))


class _Reduction(NamedTuple):
    roots: list[_Root]
    border: Array  # a row for each kept unknown, with R applied
    diagonal: Array  # what the roots and the rows of bounds take as added to the scaling
    factors: bordered.Pivoted | None


@dataclasses.dataclass(frozen=True)
class Congruent(KKTSolver):
    spans: tuple[slice, ...]  # of the matrices, all in one block
    bounded: bool  # whether bounds may hold some of their entries
    exact: bool  # whether nothing but the scaling and the regularisation acts on them

    pins_by_rows = True

    @property
    def evaluates(self) -> bool:
        return False

    @property
    def _sign(self) -> float:
        return self.operator.sign_of(self.spans[0])

    @functools.cached_property
    def _others(self) -> np.ndarray:
        kept = np.ones(self.operator.size, bool)
        for span in self.spans:
            kept[span] = False
        return np.flatnonzero(kept).astype(np.int32)

    def _uneven(self, system: System, diagonal: Array, span: slice, svec: Svec) -> Any:
        """A shift for each matrix, and as rows the entries of the diagonal that most exceed it."""
        own = diagonal[span].reshape(svec.count, svec.width)
        if not self.bounded:
            return jnp.maximum(own.mean(1), 0), jnp.zeros((0, diagonal.size), own.dtype), own[0, :0]
        if system.free is not None:
            own = jnp.where(system.free[span].reshape(own.shape), own, jnp.inf)
        tops, places = lax.top_k(own.ravel(), svec.count * svec.order)
        shifts = jnp.median(jnp.where(jnp.isfinite(own) & (own > 0), own, 0), 1)
        rows = (span.start + places[:, None] == jnp.arange(diagonal.size)[None]).astype(own.dtype)
        return shifts, rows, 1 / jnp.maximum(tops - shifts[places // svec.width], tiny(own))

    def _is_eliminated(self, term: Curved) -> bool:
        return term.scaling is not None and term.span in self.spans

    def _rest(self, jacobian: Any, system: System) -> LinearMap:
        """The signed product without the scalings and the rows."""
        rest = {name: term for name, term in system.curved.items() if not self._is_eliminated(term)}
        without = dataclasses.replace(system, rows={}, curved=rest)
        return functools.partial(without.product, functools.partial(self.product, jacobian))

    def factor(self, jacobian: Any, system: System) -> Factors:
        terms = filter(self._is_eliminated, system.curved.values())
        product = self._rest(jacobian, system)
        scalings = {term.span.start: term.scaling for term in terms}
        like, others, diagonal = system.signs, self._others, system.diagonal
        if not self.exact:  # a random vector finds a diagonal, and otherwise the mean of one
            inside = jnp.sign(probe(like)).at[others].set(0)
            diagonal = self._sign * inside * product(inside)
        roots, rows, last = [], [system.row_matrix()], [-system.row_signs * system.compliance]
        stiffness = modelled = jnp.zeros_like(like)
        for span in self.spans:
            scaling: Any = scalings[span.start]
            svec = Svec(*scaling.factor.shape[:2])
            shifts, heavy, compliance = self._uneven(system, diagonal, span, svec)
            roots.append(_Root.of(scaling, shifts))
            modelled += embed(jnp.repeat(shifts, svec.width), span, like.size)
            modelled += jnp.where(compliance > 0, 1 / compliance, 0) @ heavy
            rows.append(self._sign * heavy)
            last.append(-self._sign * compliance)
            own = scaling.diagonal() + jnp.abs(diagonal[span])
            stiffness += embed(own, span, like.size)

        def column(place: Array) -> Array:
            return product((jnp.arange(like.size) == place).astype(like.dtype))

        if others.size:
            rows.insert(0, in_groups(column, others, like.size))
        kept, size = jnp.concatenate(rows), others.size
        pairs, scale = zip(roots, self.spans, strict=True), lax.rsqrt(stiffness + tiny(like) ** 2)
        border = jnp.hstack([root.apply(kept[:, span]) for root, span in pairs])
        if not len(kept):
            return Factors(_Reduction(roots, border, modelled, None), scale)
        added = -self._sign * kernels.gram(border)
        of_bounds = jnp.full(len(kept) - size - last[0].size, -self._sign, like.dtype)
        last_signs = join([-system.row_signs, of_bounds], like)
        left = kept[:, others] + added[:, :size]
        corner = left[:size]
        if system.free is not None:
            corner = kernels.add_diagonal(corner, jnp.where(system.free, 0, system.signs)[others])
        lower = kernels.add_diagonal(added[size:, size:], join(last, like))
        matrix = bordered.Matrix(corner, left[size:], lower, like[others], last_signs, True)
        factors = bordered.pivoted(matrix, system.damping, definite=not size)
        # Equations are compared as they stand in the whole matrix.
        lengths = jnp.sum((kept * scale.at[others].set(factors.scale[:size])[None]) ** 2, 1)
        of_rows = lax.rsqrt(lengths[size:] + jnp.abs(join(last, like)) + tiny(like) ** 2)
        scale = join([scale.at[others].set(factors.scale[:size]), of_rows[: last[0].size]], like)
        return Factors(_Reduction(roots, border, modelled, factors), scale)

    def _halved(self, found: _Reduction, forces: Array) -> Array:
        pairs = zip(found.roots, self.spans, strict=True)
        halves = [root.apply(forces[None, span])[0] for root, span in pairs]
        return self._sign * join(halves, forces)

    def _modelled(self, system: System, found: _Reduction, half: Array, given: Array) -> Array:
        """The solution without what the roots leave out. `given` is for the kept unknowns."""
        others, size = self._others, system.signs.size
        kept = embed(given, slice(0, given.size), len(found.border))
        if found.factors is not None:
            kept = found.factors.solve(kept - found.border @ half)
            half -= self._sign * (kept @ found.border)
        dz = jnp.zeros_like(system.signs).at[others].set(kept[: others.size])
        for root, span in zip(found.roots, self.spans, strict=True):
            own, half = jnp.split(half, [span.stop - span.start])
            dz += embed(root.transpose(own), span, size)
        return join([dz, kept[others.size : given.size]], given)

    def _solve_signed(
        self, jacobian: Any, system: System, factors: Factors, rhs: Array, rough: Any
    ) -> Any:
        found, size, product = factors.data, system.signs.size, self._rest(jacobian, system)
        half, given = self._halved(found, rhs), system.mask(rhs[:size])[self._others]
        given = join([given, rhs[size:]], rhs)
        first = self._modelled(system, found, half, given)
        if self.exact:
            return first, 0

        # A product with the scaling itself would drown the defect in rounding.
        def left_out(solution: Array) -> Array:
            dz = system.mask(solution[:size]).at[self._others].set(0)
            return self._halved(found, product(dz) - self._sign * found.diagonal * dz)

        def change(half: Array) -> Array:
            return self._modelled(system, found, half, 0 * given)

        enough = jnp.where(rough, INEXACT, SOLVED) * norm(half)
        correction, _ = refined(
            lambda v: v + left_out(change(v)),
            lambda v: v,
            left_out(first),
            MEMORY,
            enough,
        )
        return first - change(correction), 0
