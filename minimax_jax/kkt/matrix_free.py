"""KKT systems solved by preconditioned MINRES, on products with the Jacobian."""

import dataclasses
import functools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from ..numerics import Scalar, finite_or_zero, join, loop, probe, ratio, varying
from ..reductions import norm
from ..settings import (
    CHANCE,
    INEXACT,
    ITERATIONS_PER_ROW,
    KRYLOV_ITERATIONS,
    NEGLIGIBLE,
    PROBES,
    SWEEPS,
)
from .solver import Factors, KKTSolver
from .system import LinearMap, System


class _Minres(NamedTuple):
    iteration: Array
    solution: Array
    basis: tuple[Array, Array]  # the last two Lanczos vectors
    directions: tuple[Array, Array]
    off_diagonal: Array
    cosines: tuple[Array, Array]  # of the last two Givens rotations
    sines: tuple[Array, Array]
    residual: Array  # relative to the right-hand side, with a sign


def minres(
    product: Callable[[Array], Array], rhs: Array, tolerance: Scalar, limit: int
) -> tuple[Array, Array]:
    """Paige and Saunders's method for a symmetric system; returns the iterations too."""

    def step(state: _Minres) -> _Minres:
        (previous, current), beta = state.basis, state.off_diagonal
        following = product(current) - beta * previous
        alpha = following @ current
        following -= alpha * current
        next_beta = jnp.sqrt(following @ following)
        # Apply the last two rotations to the new column of the tridiagonal matrix.
        far, partial = state.sines[0] * beta, state.cosines[0] * beta
        near = state.cosines[1] * partial + state.sines[1] * alpha
        unrotated = state.cosines[1] * alpha - state.sines[1] * partial
        inverse_pivot = ratio(1.0, jnp.hypot(unrotated, next_beta))
        cosine, sine = unrotated * inverse_pivot, next_beta * inverse_pivot
        direction = (
            current - far * state.directions[0] - near * state.directions[1]
        ) * inverse_pivot
        return _Minres(
            state.iteration + 1,
            state.solution + cosine * state.residual * direction,
            (current, following * ratio(1.0, next_beta)),
            (state.directions[1], direction),
            next_beta,
            (state.cosines[1], cosine),
            (state.sines[1], sine),
            -sine * state.residual,
        )

    def unfinished(state: _Minres) -> Array:
        return (jnp.abs(state.residual) > tolerance) & (state.iteration < limit)

    length, zeros = norm(rhs), jnp.zeros_like(rhs)
    zero, one = jnp.zeros_like(length), jnp.ones_like(length)
    basis, residual = (zeros, ratio(rhs, length)), jnp.sign(length)
    start = _Minres(
        jnp.int32(0), zeros, basis, (zeros, zeros), zero, (one, one), (zero, zero), residual
    )
    end = loop(unfinished, step, start)
    return length * end.solution, end.iteration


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
        shift = system.damping * join([system.signs, -system.row_signs], rhs)
        # Equations that a barrier dominates are solved first. Their right-hand sides would
        # otherwise set the tolerance, and they are far larger than those of the rest.
        guess = jnp.where(jnp.abs(known) * scale**2 > 1 - NEGLIGIBLE, ratio(rhs, known), 0)
        scaled, iterations = minres(
            lambda v: scale * operator(scale * v) + shift * v,
            scale * (rhs - operator(guess)),
            jnp.where(rough, self.tolerance**0.5, self.tolerance),
            min(KRYLOV_ITERATIONS, ITERATIONS_PER_ROW * rhs.size),
        )
        return guess + scale * scaled, iterations + 1
