"""Eliminate all the rows of a minimisation, as an augmented Lagrangian does.

An active row's stiffness would drown the curvature in rounding, so each row yields a little. Both
errors are then about √ε. Where the rows are nearly dependent they are larger, so each solution is
checked, then refined, and at worst found again from the whole system.
"""

import dataclasses
import functools
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from ..accuracy import accuracy
from ..numerics import embed, join, one_at_a_time, ratio, tiny, when
from ..reductions import norm, one_pass
from ..settings import NEGLIGIBLE
from . import bordered, kernels
from .dense import Whole, whole_matrix
from .krylov import refined
from .solver import Factors
from .system import System

_MEMORY = 3  # directions for refinement; with more flat ones, the whole system is about as quick


class Reduction(NamedTuple):
    root: Array  # of the reduced matrix's inverse
    stiffness: Array  # of each row, as it is eliminated
    weights: Array  # of the equations, so that each counts by the force that it causes
    units: Array  # of the unknowns

    def roughly(self, system: System, rhs: Array) -> Array:
        head, tail = jnp.split(rhs, [len(self.root)])
        forces = system.per_rows(join([head, self.stiffness * tail], rhs))
        for name, rows in system.rows.items():
            head += embed(rows.transpose(forces[name], head), rows.span, head.size)
        dz = system.mask((self.root @ system.mask(head)) @ self.root)
        changes = join([rows.apply(dz) for rows in system.rows.values()], dz)
        return join([dz, self.stiffness * (changes - tail)], rhs)


@dataclasses.dataclass(frozen=True)
class Augmented(Whole):
    def _whole(self, jacobian: Any, system: System) -> bordered.Matrix:
        return whole_matrix(self._matrix(jacobian, False), system)

    def factor(self, jacobian: Any, system: System) -> Factors:
        signed, like = self._matrix(jacobian, False), system.signs
        own = kernels.diagonal(signed) + system.diagonal
        of_z = system.mask(lax.rsqrt(jnp.maximum(own, system.metric) + tiny(own) ** 2))
        matrix, naturals, stiffness = self._whole(jacobian, system).corner, [], []
        for rows in system.rows.values():
            block = embed(rows.matrix(like), rows.span, like.size)
            block = block if system.free is None else block * system.free[None]
            # A row's compliance, if only F resisted it.
            naturals.append(jnp.square(block * of_z[None]).sum(1) + tiny(own))
            stiffness.append(1 / (rows.compliance + accuracy(own).acceptable * naturals[-1]))
            matrix += lax.dot_general(block * stiffness[-1][:, None], block, (([0], [0]), ([], [])))
        root, natural = kernels.inverse_root(matrix, jnp.asarray(system.due)), join(naturals, like)
        weights = join([of_z, jnp.sqrt(natural) / (system.compliance + natural)], like)
        units = join([of_z, lax.rsqrt(natural)], like)
        found = Reduction(root, join(stiffness, like), weights, units)
        return Factors(found, join([of_z, lax.rsqrt(system.compliance + natural)], like))

    def _solve_signed(
        self, jacobian: Any, system: System, factors: Factors, rhs: Array, rough: Any
    ) -> Any:
        found, weights, units = factors.data, factors.data.weights, factors.data.units

        def image(unknowns: Array) -> Array:
            return weights * system.product(functools.partial(self.product, jacobian), unknowns)

        first, checked = found.roughly(system, rhs), system.due & ~jnp.asarray(rough)
        defect = when(checked, lambda _: weights * rhs - image(first), jnp.zeros_like(rhs))
        missed, size = one_pass(maxima=[abs(defect), abs(weights * rhs)])
        inaccurate = jnp.isfinite(size) & ~(missed <= NEGLIGIBLE * size)

        def whole(_: Array) -> Array:
            return bordered.pivoted(self._whole(jacobian, system), system.damping).solve(rhs)

        def mended(first: Array) -> Array:
            change, error = refined(
                lambda v: image(units * v),
                lambda v: ratio(found.roughly(system, ratio(v, weights)), units),
                jnp.where(inaccurate, defect, 0),
                _MEMORY,
                NEGLIGIBLE * size,
            )
            failed = inaccurate & ~(error * norm(defect) <= NEGLIGIBLE * size)
            again = functools.partial(one_at_a_time, functools.partial(when, failed, whole))
            return when(failed, again, first + units * change)

        return when(inaccurate, mended, first), 0
