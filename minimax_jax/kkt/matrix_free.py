"""KKT systems solved by a preconditioned Krylov method, on products with the Jacobian."""

import dataclasses
import functools
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from ..numerics import finite_or_zero, join, probe, ratio, varying
from ..settings import (
    CHANCE,
    INEXACT,
    ITERATIONS_PER_ROW,
    KRYLOV_ITERATIONS,
    NEGLIGIBLE,
    PROBES,
    SWEEPS,
)
from .lanczos import minres, qmr
from .solver import Factors, KKTSolver
from .system import LinearMap, System


def _known_diagonal(system: System) -> Array:
    parts = [system.signs * system.diagonal, -system.row_signs * system.compliance]
    return join(parts, system.signs)


def _denoised(sizes: Array, known: Array, spans: Sequence[slice]) -> Array:
    """Move each estimate to its block's typical one, as far as chance could explain.

    Among many rows some samples nearly cancel, and each such outlier would cost iterations.
    """

    def of_block(span: slice) -> Array:
        part = sizes[span]
        typical = jnp.exp(jnp.mean(jnp.log(part), where=jnp.abs(known[span]) < part))
        typical = jnp.where(typical > 0, typical, part)
        return jnp.fmax(part / 2, jnp.minimum(typical, CHANCE * part))

    return join([*map(of_block, spans), sizes[spans[-1].stop :]], sizes)


@dataclasses.dataclass(frozen=True)
class MatrixFree(KKTSolver):
    """Keeps only the point at which the Jacobian is taken. Memory is linear in the size of f."""

    tolerance: float = INEXACT

    factorises = False

    def _operator(self, jacobian: Any, system: System) -> LinearMap:
        # Linearising here keeps the parts that depend only on the point out of the Krylov loop.
        derivative = jax.linearize(self.operator.field, jacobian.point)[1]
        if system.transposed and not self.operator.has_value:
            pull = jax.linear_transpose(derivative, jacobian.point)
            derivative = lambda v: pull(v)[0]  # noqa: E731
        return functools.partial(system.product, lambda dz: finite_or_zero(derivative(varying(dz))))

    def factor(self, jacobian: Any, system: System) -> Factors:
        """A diagonal scaling that gives all rows about unit length.

        The barriers' diagonal is known; the rest of each row is estimated from random products.
        """
        known = _known_diagonal(system)
        rows = {k: r._replace(compliance=0 * r.compliance) for k, r in system.rows.items()}
        rest = dataclasses.replace(system, diagonal=0 * system.diagonal, rows=rows)
        operator = self._operator(jacobian, rest)

        def sweep(index: Array, scale: Array) -> Array:
            def add_sample(sample: Array, total: Array) -> Array:
                direction = scale * probe(scale, index * PROBES + sample)
                return total + jnp.square(scale * operator(direction)) / PROBES

            sizes = jnp.sqrt(lax.fori_loop(0, PROBES, add_sample, varying(jnp.zeros_like(scale))))
            sizes = _denoised(sizes / scale**2, known, self.operator.spans)
            squares = jnp.square(jnp.hypot(sizes, known) * scale**2)
            return jnp.where(squares > 0, scale * lax.rsqrt(jnp.sqrt(squares)), scale)

        first = varying(lax.rsqrt(1 + jnp.abs(known)))
        return Factors(None, lax.fori_loop(0, SWEEPS, sweep, first), 0, SWEEPS * PROBES)

    def _solve_signed(
        self, jacobian: Any, system: System, factors: Factors, rhs: Array, rough: Any
    ) -> Any:
        operator = self._operator(jacobian, system)
        known = _known_diagonal(system)
        scale = factors.scale
        signs = join([system.signs, -system.row_signs], rhs)
        shift = system.damping * signs
        # Equations that a barrier dominates are solved first. Their right-hand sides would
        # otherwise set the tolerance, and they are far larger than those of the rest.
        dominated = jnp.abs(known) * scale**2 > 1 - NEGLIGIBLE

        def by_barriers(defect: Array) -> Array:
            return jnp.where(dominated, ratio(defect, known), 0)

        guess = by_barriers(rhs)
        rest = scale * (rhs - operator(guess))
        limits = (
            jnp.where(rough, self.tolerance**0.5, self.tolerance),
            min(KRYLOV_ITERATIONS, ITERATIONS_PER_ROW * rhs.size),
        )

        def scaled(operator: LinearMap, v: Array) -> Array:
            return scale * operator(scale * v) + shift * v

        product = functools.partial(scaled, operator)
        if self.operator.has_value:
            solution, products = minres(product, rest, *limits)
        else:  # with the rows negated the matrix is monotone too, and QMR is several times quicker
            other = dataclasses.replace(system, transposed=not system.transposed)
            transpose = functools.partial(scaled, self._operator(jacobian, other))
            maps = (lambda v: signs * product(v)), (lambda v: transpose(signs * v))
            solution, products = qmr(*maps, signs * rest, *limits)
        # And last, since the scaling hides how much is left of them.
        solution = guess + scale * solution
        return solution + by_barriers(rhs - operator(solution)), products + 2
