"""Decide whether to try Krylov steps, and what a dense step would cost in their products.

Conditioning cannot be seen when tracing. So a solve whose factorisations would be dear begins
without them, and finds out.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from .. import device
from ..cones.polyhedral import ZeroCone
from ..model.constraint import zero_variables
from ..model.problem import Iterate, Problem
from ..settings import HALF, NEWTON_OVERDUE
from ..trace.design import Design, Opened
from . import costs, kernels
from .choice import Sizes, has_congruent
from .complement import Complement
from .condensing import NewtonSystem, is_curved, kept_rows
from .conjugate import Conjugate
from .matrix_free import MatrixFree

_EIGH = 10  # its flops for each cube of the order, at the pace of a matrix product


class Trial(NamedTuple):
    solver: MatrixFree
    story: str
    price: float | None  # of a dense step, in products; None if there can be none


def _has_complement(problem: Problem, block: int) -> bool:
    operator, other = problem.operator, 1 - block
    own, theirs = (
        [c for c in problem.constraints if operator.block_of(c.span) == k] for k in (block, other)
    )
    if not operator.layouts[block].size or any(isinstance(c.cone, ZeroCone) for c in own):
        return False
    if not operator.layouts[other].size:
        return True
    parts = problem.domain.within(operator.spans[other]).parts
    barriers = all(part.geometry.bounded or part.lower is not None for part in parts)
    diagonal = problem.structure.diagonal[other] and not any(map(is_curved, theirs))
    few = sum(map(kept_rows, theirs)) <= kernels.SMALL_ORDER
    return diagonal and few and (barriers or not problem.structure.zero[other])


def _design(problem: Problem, block: int, z: Array) -> Design | None:
    found = []

    def look(z: Array) -> None:
        pairs = jnp.broadcast_to(z[0], problem.cone.shape)
        at = Iterate(z, zero_variables(problem.epigraphs, z), pairs, pairs)
        system = NewtonSystem(problem, at, 0.0, {})
        left = Complement(system.operator, block, z, system.reduced)
        found.append(Opened(left.image, z[left.span]).design)

    jax.eval_shape(look, z)
    return found[0]


def _conjugate(problem: Problem, z: Array, seconds: float) -> Conjugate | None:
    """If most of a block is the W of a design matrix, whose factors take under so many seconds."""
    operator = problem.operator
    if operator.signs != (1, -1) or problem.cone.has_matrices or not problem.structure.multiplied:
        return None
    for block, layout in enumerate(operator.layouts):
        if _has_complement(problem, block) and (design := _design(problem, block, z)):
            rows, features, outputs = design
            flops = 2 * rows * features**2 + _EIGH * (features**3 + outputs**3)
            most = HALF * layout.size < features * outputs <= layout.size
            if most and outputs > 1 and flops * device.CPU.flop <= seconds:
                return Conjugate(operator, block=block)
    return None


def _dense_step(problem: Problem, sizes: Sizes, on: device.Device) -> float:
    """In seconds. The steps share the cost of a constant Jacobian."""
    constant = problem.structure.affine and not any(map(is_curved, problem.constraints))
    count = sizes.kept / (HALF * NEWTON_OVERDUE if constant else 1)
    return costs.dense(sizes.kept, sizes.unknowns, on) + costs.columns(count, problem.structure, on)


def trial(problem: Problem, z: Array, hessian: str) -> Trial | None:
    """For self-tuning Newton steps that are not sparse. None if they should factorise at once."""
    if hessian not in ("auto", "matrix-free") or (hessian == "auto" and has_congruent(problem)):
        return None
    sizes, structure, here = Sizes(problem, exact=False), problem.structure, device.current()
    rest = sizes.stored + sizes.unknowns
    seconds, product = _dense_step(problem, sizes, device.CPU), costs.product(structure, rest)
    obliged = hessian == "matrix-free" or not sizes.affordable(sizes.kept)
    if not (obliged or costs.is_dear(seconds, product)):
        return None
    most = HALF * min(seconds, costs.matrix_free(sizes.work))
    solver = _conjugate(problem, z, most) if costs.is_dear(seconds, product) else None
    # Without curvature, nothing but a factorisation resolves what the barriers make of a matrix.
    if not (solver or obliged) and (structure.affine or problem.cone.has_matrices):
        return None
    story = "conjugate gradients with Kronecker factors" if solver else "a diagonal preconditioner"
    story, price = f"matrix-free, by {story}", None
    if hessian == "auto" and sizes.fits(sizes.kept):
        price = _dense_step(problem, sizes, here) / costs.product(structure, rest, here)
        story += f", until that costs more than factorising {sizes.kept:,} rows"
    elif hessian == "auto":
        story += f", because a matrix of {sizes.kept:,} rows would not fit"
    else:
        story += ", as hessian asks"
    return Trial(solver or MatrixFree(problem.operator), story, price)
