"""The atoms of a symmetric matrix: its largest eigenvalue, and sums of its largest ones."""

import dataclasses
import math

import jax.numpy as jnp
from jax import Array, lax

from ..cones.pairs import PairCone
from ..cones.semidefinite import SemidefiniteCone, as_columns
from ..numerics import eigh, ratio
from ..reductions import column_sums
from ..svec import Svec
from ..trace.graph import Step
from .kink import Kink, Levels


def _stack(matrices: Array) -> Array:
    return matrices.reshape(-1, *matrices.shape[-2:])


def _svec(step: Step) -> Svec:
    shape = step.operands[0].shape
    return Svec(math.prod(shape[:-2]), shape[-1])


def _against(matrices: Array, levels: Array | float) -> Array:
    """The arguments whose least variable is Σ max(λ, level)."""
    order, columns = matrices.shape[-1], as_columns(_stack(matrices))
    unit = SemidefiniteCone(columns.shape).identity(columns)
    return order * jnp.concatenate([columns, unit * jnp.atleast_2d(levels)])


@dataclasses.dataclass(frozen=True, eq=False)
class _MatrixLevels(Levels):
    """One for each matrix, whose eigenvalues take the place of a vector's entries."""

    order: int

    def best(self, t: Array) -> Array:
        place = self.order - self.counts[0]
        return eigh(_stack(lax.stop_gradient(t)))[0][:, place - 1 : place + 1].mean(1)

    def arguments(self, t: Array, q: Array) -> Array:
        return _against(t, q)

    def total(self, a: Array, q: Array) -> Array:
        return a - (self.order - self.counts[0]) * q

    def balanced(self, slope: Array) -> Array:
        on_t, on_q = jnp.split(slope, 2)
        unit, share = SemidefiniteCone(on_t.shape).identity(slope), self.counts[0] / self.order
        spare, excess = (
            jnp.maximum(1 - ratio(due, column_sums(unit * own)), 0)[None] * own
            for due, own in ((1 - share, on_q), (share, on_t))
        )
        return slope + jnp.concatenate([spare - excess, excess - spare])


def largest_eigenvalue(step: Step) -> Kink:
    return Kink(step, SemidefiniteCone, 1, lambda t: as_columns(_stack(t)), _svec(step).width)


def positive_eigenvalues(step: Step) -> Kink:
    return Kink(step, PairCone, 1, lambda t: _against(t, 0.0), 2 * _svec(step).width)


def largest_eigenvalues(step: Step) -> Kink:
    svec, (count, _) = _svec(step), step.composite.detail  # type: ignore[misc, union-attr]
    levels = _MatrixLevels((count,), 1, (1, svec.count), svec.order)
    return Kink(step, PairCone, 1, levels.arguments, 2 * svec.width, levels=levels)
