"""Choose the linear algebra from the sizes and the Jacobian's structure."""

import math

import jax.numpy as jnp
from jax import Array

from .. import device
from ..accuracy import accuracy
from ..model.constraint import Curvature
from ..model.domain import Domain
from ..model.problem import Problem
from . import costs, kernels
from .augmented import Augmented
from .condensing import is_curved, is_inequality, kept_rows
from .congruent import Congruent
from .dense import Eliminated, Whole
from .folded import Folded
from .guarded import Guarded
from .matrix_free import MatrixFree
from .solver import KKTSolver
from .sparse import Plan, Sparse

_ALWAYS_DENSE = 1500  # unknowns in the factorised matrix; that takes a fraction of a second
_DENSE_IF_STIFF = 6000  # the same, if Krylov steps would stall; that takes a second or two
_DATA_MULTIPLE = 4  # a matrix this many times as large as the data needs memory of the same order
_WHOLE = 128  # unknowns; up to here, elimination saves little time
_WHOLE_IF_DELICATE = 512  # float32 and a matrix's scaling leave few digits to lose
_WHOLE_IF_BARE = 1200  # elimination would rest on raised pivots, and a derivative needs one LU


def _eliminable(problem: Problem) -> int | None:
    """The larger of two opposed blocks whose part of the KKT matrix is diagonal, if either is."""
    operator = problem.operator
    curved = {operator.block_of(c.span) for c in problem.constraints if is_curved(c)}
    blocks = [k for k in (1, 0) if operator.signs == (1, -1) and operator.layouts[k].size]
    diagonal = (k for k in blocks if problem.structure.diagonal[k] and k not in curved)
    return max(diagonal, key=lambda k: operator.layouts[k].size, default=None)


def _on_simplices(domain: Domain) -> bool:
    """Then every entry has a barrier to the end, which keeps elimination accurate."""
    return all(part.geometry.simplicial for part in domain.parts)


def _whole_up_to(problem: Problem, block: int, exact: bool) -> int:
    """The size up to which elimination is not worth squaring the coupling's condition number."""
    if exact and problem.structure.zero[block]:  # nothing at all would stand on the diagonal
        return _WHOLE_IF_BARE
    if problem.operator.layouts[0].dtype != jnp.float64:
        return _WHOLE_IF_DELICATE
    game = all(problem.structure.diagonal) and _on_simplices(problem.domain)
    return 0 if game and not exact else _WHOLE


def _like_dense_rows(entries: int, rows: int, columns: int) -> bool:
    """Whether the problem's own data are about as large as such a matrix."""
    return _DATA_MULTIPLE * entries >= rows * columns


def count_unknowns(problem: Problem) -> int:
    return problem.operator.size + sum(map(kept_rows, problem.constraints))


class Sizes:
    """Of the dense KKT matrix."""

    def __init__(self, problem: Problem, exact: bool) -> None:
        self.unknowns, self.block = count_unknowns(problem), _eliminable(problem)
        self.reason = "neither player's block of the Newton matrix is diagonal"  # why it is None
        self.reason = self.reason if problem.operator.has_value else "it is not symmetric"
        if self.block is not None and self.unknowns <= _whole_up_to(problem, self.block, exact):
            self.block, self.reason = None, "it is too small for elimination to pay"
        layouts = problem.operator.layouts
        self.kept = self.unknowns - (0 if self.block is None else layouts[self.block].size)
        self.stored = sum(2 * c.matrix.size for c in problem.constraints if c.matrix is not None)
        self.work = problem.structure.work + self.stored  # the entries that one product reads
        # No diagonal preconditioner suits an epigraph of matrices, or one beside a matrix's cone.
        stiff = problem.cone.has_matrices and problem.epigraphs
        self.always = _DENSE_IF_STIFF if stiff else _ALWAYS_DENSE
        self.row_bytes = self.unknowns * layouts[0].dtype.itemsize
        self.memory = device.current().memory
        rows = sum(map(kept_rows, filter(is_inequality, problem.constraints)))
        tall = rows >= problem.operator.size and not self.affordable(self.kept)
        self.folds = tall and not exact  # a derivative's active rows do not yield
        if self.folds:
            self.block, self.kept = None, self.unknowns - rows

    def fits(self, rows: int) -> bool:
        return 2 * rows * self.row_bytes <= self.memory

    def affordable(self, rows: int) -> bool:
        modest = rows <= self.always or _like_dense_rows(self.work, rows, self.unknowns)
        return modest and self.fits(rows)


def _congruent(problem: Problem, sizes: Sizes) -> Congruent | None:
    """The solver that eliminates one block's semidefinite variables, if that pays."""
    operator = problem.operator
    cones = [c for c in problem.constraints if c.cone.of_matrices and not c.epigraph]
    if not cones or not operator.has_value:
        return None
    block = operator.block_of(max(cones, key=lambda c: c.cone.size).span)
    own = {c.span.start: c for c in cones if operator.block_of(c.span) == block}.values()
    beside = [
        c
        for c in problem.constraints
        if c not in own
        and any(c.span.start < o.span.stop and o.span.start < c.span.stop for o in own)
    ]
    bounded = any(c.is_bound for c in beside)
    linear = all(c.is_row and c.curvature is Curvature.NONE and not c.inner for c in beside)
    exact, entries = linear and problem.structure.zero[block], sum(c.cone.size for c in own)
    orders = sum(c.cone.shape[1] * math.isqrt(2 * c.cone.shape[0]) for c in own)
    kept = sizes.unknowns - entries + bounded * orders
    if not sizes.fits(kept) or kept > entries:
        return None
    if entries <= _WHOLE or sizes.kept <= (_WHOLE_IF_DELICATE if exact else sizes.always):
        return None
    return Congruent(operator, tuple(c.span for c in own), bounded, exact)


def _augments(problem: Problem, unknowns: int) -> bool:
    """Whether a minimisation has curvature, and enough dense inequalities to eliminate."""
    rows = (c.matrix for c in problem.rows if is_inequality(c))
    many = 2 * sum(len(m) for m in rows if isinstance(m, Array)) >= problem.operator.size
    curved = problem.operator.is_gradient and not problem.structure.zero[0]
    plain = not (problem.epigraphs or problem.cone.is_curved)
    return many and curved and plain and unknowns > kernels.SMALL_ORDER


def has_congruent(problem: Problem) -> bool:
    return _congruent(problem, Sizes(problem, exact=False)) is not None


def rival_seconds(problem: Problem) -> float:
    """What a sparse step would have to beat, or zero if it is not worth looking for one."""
    unknowns = count_unknowns(problem)
    if costs.dense(unknowns, unknowns) <= costs.assembly(0):
        return 0
    structure, sizes = problem.structure, Sizes(problem, exact=False)
    matrices = any(c.cone.of_matrices and c.cone.shape[0] > _WHOLE for c in problem.constraints)
    if matrices and (_congruent(problem, sizes) or sizes.affordable(sizes.kept)):
        return 0
    if not sizes.affordable(sizes.kept):
        return costs.matrix_free(sizes.work + unknowns)
    if _like_dense_rows(structure.heaviest + sizes.stored, sizes.kept, unknowns):
        return 0
    constant = structure.affine and not any(map(is_curved, problem.operator.epigraphs))
    columns = 0 if constant else costs.products(sizes.kept, structure.work)
    return costs.dense(sizes.kept, unknowns) + columns


def step_price(problem: Problem, solver: KKTSolver, plan: Plan | None) -> Array | float | None:
    """What a Newton step may cost, in products with the Jacobian, or None unless it is dear.

    In float64, no other kind of step would reach the digits that sparse factors do.
    """
    if solver.factorises:
        return plan.price if plan and problem.operator.layouts[0].dtype != jnp.float64 else None
    sizes = Sizes(problem, exact=False)
    if sizes.affordable(sizes.kept):
        return None
    return costs.price(costs.matrix_free(work := sizes.work + sizes.unknowns), work)


def choose(
    problem: Problem, z: Array, hessian: str, plan: Plan | None = None, exact: bool = False
) -> tuple[KKTSolver, str]:
    """The solver for the option `hessian`, and that choice and its reason in words.

    Constant blocks are evaluated at z. A derivative's systems are `exact`: they have neither λ nor
    barriers to steady them.
    """
    operator, sizes = problem.operator, Sizes(problem, exact)
    unknowns, kept, block = sizes.unknowns, sizes.kept, sizes.block
    if plan is not None:
        return Sparse.at(operator, z, plan.colourings), "sparse, on the host"
    congruent = _congruent(problem, sizes)
    if congruent and (hessian == "auto" or (hessian == "dense" and congruent.exact)):
        return congruent, "semidefinite variables eliminated, and a dense factorisation of the rest"
    limit = max(sizes.memory, costs.MEMORY_LIMIT)
    if hessian == "dense" and (needed := kept * sizes.row_bytes) > limit:
        raise ValueError(
            f'hessian="dense" needs {needed / 2**30:,.1f} GiB of memory for each copy of its '
            f"{kept:,} × {unknowns:,} matrix, and the limit is {limit // 2**30} GiB. "
            'Use hessian="auto", or hessian="matrix-free", which stores no matrix.'
        )
    # Refinement squares a derivative's tolerance, which must only be within Krylov steps' reach.
    free = MatrixFree(operator, 1 / accuracy(z).far) if exact else MatrixFree(operator)
    if hessian == "matrix-free":
        return free, "matrix-free, as hessian or the method asks"
    if hessian != "dense" and not sizes.affordable(kept):
        return free, f"matrix-free, because a matrix of {kept:,} rows would cost more than it saves"
    if sizes.folds:
        story = f"the inequalities eliminated, and a dense factorisation of {kept:,} rows"
        return Folded.at(operator, z), story
    if _augments(problem, unknowns):
        story = f"the rows eliminated, and a dense factorisation of {operator.size:,} rows"
        return Augmented.at(operator, z), f"{story}, or of the whole if that proves inaccurate"
    if block is None:
        story = f"one dense factorisation of {kept:,} rows, because {sizes.reason}"
        return Whole.at(operator, z), story
    barriers = _on_simplices(problem.domain.within(operator.spans[block]))
    risky = exact or not problem.domain.exact or (problem.structure.zero[block] and not barriers)
    guarded = risky and kept and sizes.affordable(unknowns)
    story = (
        f"{'xy'[block]} eliminated, because its block is diagonal, and a dense factorisation of "
        f"{kept:,} rows" + (", or of the whole if that proves inaccurate" if guarded else "")
    )
    return (Guarded if guarded else Eliminated).at(operator, z, block), story
