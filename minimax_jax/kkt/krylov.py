"""Scale a matrix that is known by its products, and solve with it, given a rough solver."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from ..accuracy import accuracy
from ..numerics import Scalar, epsilon, loop, probe, ratio, select, varying
from ..reductions import norm
from ..settings import MEMORY, PROGRESS


def equilibrate(
    product: Callable[[Array], Array], floor: Array, sweeps: Array | int, redraw: bool
) -> Array:
    """Ruiz's scaling of a matrix that is known by its products, with `floor` on its diagonal.

    With the same probes in each sweep it converges. To `redraw` them evens out their bad luck.
    """

    def sweep(index: Array, scale: Array) -> Array:
        samples = (product(scale * probe(scale, k + (2 * index if redraw else 1))) for k in (0, 1))
        lengths = scale * (jnp.hypot(*samples) / 2**0.5 + scale * floor)
        return jnp.where(lengths > 0, scale * lax.rsqrt(lengths), scale)

    return lax.fori_loop(0, sweeps, sweep, varying(jnp.ones_like(floor)))


class _Best(NamedTuple):
    number: Array
    solution: Array
    error: Array  # with the rounding that the solution's size implies


class _State(NamedTuple):
    number: Array
    solution: Array
    defect: Array
    steps: Array
    images: Array  # of the steps, orthonormal
    best: _Best
    exact: Array  # whether only rounding is left


def refined(
    product: Callable[[Array], Array],
    solve: Callable[[Array], Array],
    rhs: Array,
    memory: int,
    enough: Scalar = 0,
) -> tuple[Array, Array]:
    """The solution by generalised conjugate residuals, and its relative residual.

    The matrix's norm must be about 1. It takes a step for each direction that the damping swamps,
    so this gives up after `memory` steps without progress. It stops at a residual whose length is
    small `enough`.
    """
    size, eps = norm(rhs), epsilon(rhs)

    def advance(last: _State) -> _State:
        step = solve(last.defect)
        image = product(step)
        overlaps = last.images @ image
        step, image = step - overlaps @ last.steps, image - overlaps @ last.images
        length = norm(image)
        step, image = ratio(step, length), ratio(image, length)
        solution = last.solution + (image @ last.defect) * step
        defect = rhs - product(solution)
        error, noise = ratio(norm(defect), size), eps * ratio(norm(solution), size)
        found, slot = _Best(last.number + 1, solution, error + noise), last.number % memory
        return _State(
            found.number,
            solution,
            defect,
            last.steps.at[slot].set(step),
            last.images.at[slot].set(image),
            select(found.error < PROGRESS * last.best.error, found, last.best),
            ~(error > accuracy(rhs).noise + noise + ratio(enough, size)),
        )

    def unfinished(last: _State) -> Array:
        return ~last.exact & (last.number < jnp.minimum(last.best.number + memory, 2 * MEMORY))

    none, zero = jnp.zeros_like(rhs, shape=(memory, rhs.size)), jnp.int32(0)
    first = _State(
        zero, none[0], rhs, none, none, _Best(zero, none[0], jnp.sign(size)), size <= enough
    )
    best = loop(unfinished, advance, first).best
    return best.solution, best.error
