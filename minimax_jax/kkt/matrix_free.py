"""Newton systems solved by preconditioned MINRES on Hessian-vector products."""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from ..numerics import Scalar, finite_or_zero, join, loop, probe, ratio, varying
from ..reductions import norm
from .system import LinearAlgebra, System

MOST_ITERATIONS = 2000  # of MINRES; it bounds a solve's time, and each caller judges the result
_ITERATIONS_PER_ROW = 20  # exact arithmetic would need one, but rounding delays MINRES
_SWEEPS, _PROBES = 3, 3  # of the scaling, which needs each row's size only roughly
_CHANCE = 30  # the most by which a row's random samples are believed to fall short of its size
_TOLERANCE = 1e-3  # of a solve; an inexact Newton step gains about as many digits
_ROUGH = 0.03  # the same for a predictor, which only sets the correctors' targets
_DOMINANT = 0.99  # of a scaled row; with such a diagonal, the equation stands alone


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


def _denoised(sizes: Array, known: Array, spans: tuple[slice, slice]) -> Array:
    """Move each estimate to its player's typical one, as far as chance could explain.

    Among many rows some samples nearly cancel, and each such outlier would cost iterations.
    """

    def of_player(span: slice) -> Array:
        part = sizes[span]
        typical = jnp.exp(jnp.mean(jnp.log(part), where=jnp.abs(known[span]) < part))
        typical = jnp.where(typical > 0, typical, part)
        return jnp.fmax(part / 2, jnp.minimum(typical, _CHANCE * part))

    return join([*map(of_player, spans), sizes[spans[1].stop :]], sizes)


@dataclasses.dataclass(frozen=True)
class MatrixFree(LinearAlgebra):
    """Keeps only the point at which the Hessian is taken. Memory is linear in the size of f."""

    tolerance: Scalar = _TOLERANCE

    @property
    def evaluates(self) -> bool:
        return False

    @property
    def factorises(self) -> bool:
        return False

    def rough_if(self, condition: Array | bool) -> "MatrixFree":
        return dataclasses.replace(self, tolerance=jnp.where(condition, _ROUGH, self.tolerance))

    def hessian(self, z: Array) -> Array:
        return z

    def product(self, hessian: Any, v: Array) -> Array:
        return finite_or_zero(self.objective.hessian_product(hessian, v))

    def own_product(self, hessian: Any, player: int, v: Array) -> Array:
        return finite_or_zero(self.objective.block_product(player, hessian, v)[player])

    def _operator(self, hessian: Array, system: System) -> Callable[[Array], Array]:
        # Linearising here keeps the parts that depend only on the point out of the Krylov loop.
        _, derivative = jax.linearize(lambda z: self.objective.value_and_field(z)[1], hessian)
        return lambda v: system.product(
            lambda dz: finite_or_zero(system.signs * derivative(varying(dz))), v
        )

    def factor(self, hessian: Any, system: System) -> tuple[Array, int]:
        """A diagonal scaling that gives all rows about unit length.

        The barriers' diagonal is known; the rest of each row is estimated from random products.
        """
        known = _known_diagonal(system)
        blocks = tuple(block._replace(compliance=0 * block.compliance) for block in system.blocks)
        rest = dataclasses.replace(system, diagonal=0 * system.diagonal, blocks=blocks)
        operator = self._operator(hessian, rest)

        def sweep(index: Array, scale: Array) -> Array:
            def add_sample(sample: Array, total: Array) -> Array:
                direction = scale * probe(scale, index * _PROBES + sample)
                return total + jnp.square(scale * operator(direction)) / _PROBES

            sizes = jnp.sqrt(lax.fori_loop(0, _PROBES, add_sample, varying(jnp.zeros_like(scale))))
            sizes = _denoised(sizes / scale**2, known, self.objective.spans)
            squares = jnp.square(jnp.hypot(sizes, known) * scale**2)
            return jnp.where(squares > 0, scale * lax.rsqrt(jnp.sqrt(squares)), scale)

        first = varying(lax.rsqrt(1 + jnp.abs(known)))
        return lax.fori_loop(0, _SWEEPS, sweep, first), _SWEEPS * _PROBES

    def solve(self, hessian: Any, system: System, factors: Any, rhs: Array) -> tuple[Array, Array]:
        operator, known = self._operator(hessian, system), _known_diagonal(system)
        shift = system.damping * join([system.signs, -system.row_signs], rhs)
        # Equations that a barrier dominates are solved first. Their right-hand sides would
        # otherwise set the tolerance, and they are far larger than those of the rest.
        guess = jnp.where(jnp.abs(known) * factors**2 > _DOMINANT, ratio(rhs, known), 0)
        scaled, iterations = minres(
            lambda v: factors * operator(factors * v) + shift * v,
            factors * (rhs - operator(guess)),
            self.tolerance,
            min(MOST_ITERATIONS, _ITERATIONS_PER_ROW * rhs.size),
        )
        return guess + factors * scaled, iterations + 1

    def row_scale(self, factors: Any) -> Array:
        return factors
