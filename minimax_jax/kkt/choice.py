"""Choose the linear algebra from the sizes and the Hessian's structure."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from ..model.constraint import Patterns
from ..model.domain import Region
from ..model.operator import Objective
from ..sets.geometry import Simplices
from ..trace.colouring import Colouring
from ..trace.structure import Structure
from . import costs
from .dense import Eliminated, Whole
from .guarded import Guarded
from .matrix_free import MatrixFree
from .sparse import Sparse
from .system import LinearAlgebra

_ALWAYS_DENSE = 1500  # unknowns in the factorised matrix; that takes a fraction of a second
_DATA_MULTIPLE = 4  # a matrix this many times as large as the data needs memory of the same order
_WHOLE = 128  # unknowns; up to here, elimination saves little time
_WHOLE_IN_FLOAT32 = 512  # it has fewer digits to lose, so accuracy is worth more time
_WHOLE_IF_BARE = 1200  # elimination would rest on raised pivots, and a derivative needs one LU


class Plan(NamedTuple):
    """What a sparse solve needs to know of its patterns. Patterns of like size share a solver."""

    hessian: Colouring
    rows: tuple[Patterns, ...]


def _eliminable(objective: Objective, structure: Structure, region: Region) -> int | None:
    """The larger player whose block of the Newton matrix is diagonal, if there is one."""
    players = [
        player
        for player in (1, 0)
        if structure.diagonal[player] and player not in map(region.player, region.curved_spans)
    ]
    best = max(players, key=lambda player: objective.layouts[player].size, default=None)
    return best if best is not None and objective.layouts[best].size else None


def _whole_up_to(structure: Structure, region: Region, dtype: Any, player: int, exact: bool) -> int:
    """The size up to which elimination is not worth squaring the coupling's condition number."""
    if exact and structure.zero[player]:  # nothing at all would stand on the diagonal
        return _WHOLE_IF_BARE
    if dtype != jnp.float64:
        return _WHOLE_IN_FLOAT32
    # A game on simplices has barriers on every entry, which keep elimination accurate.
    game = all(structure.diagonal) and all(isinstance(b.hull, Simplices) for b in region.blocks)
    return 0 if game and not exact else _WHOLE


def _like_dense_rows(entries: int, rows: int, columns: int) -> bool:
    """Whether the problem's own data are about as large as such a matrix."""
    return _DATA_MULTIPLE * entries >= rows * columns


class _Sizes(NamedTuple):
    """Of the dense Newton matrix."""

    unknowns: int
    kept: int  # after elimination
    player: int | None  # the eliminated one
    reason: str  # why there is none
    work: int  # the entries that one product reads
    stored: int  # those of them in the sets' matrices
    itemsize: int

    @classmethod
    def of(
        cls, objective: Objective, structure: Structure, region: Region, exact: bool
    ) -> "_Sizes":
        unknowns = objective.size + sum(rows.count for rows in region.rows)
        player, dtype = _eliminable(objective, structure, region), objective.layouts[0].dtype
        reason = "neither player's block of the Newton matrix is diagonal"
        if player is not None and unknowns <= _whole_up_to(structure, region, dtype, player, exact):
            player, reason = None, "it is too small for elimination to pay"
        kept = unknowns - (0 if player is None else objective.layouts[player].size)
        stored = sum(2 * r.matrix.size for r in region.rows if r.matrix is not None)
        return cls(unknowns, kept, player, reason, structure.work + stored, stored, dtype.itemsize)

    def affordable(self, rows: int) -> bool:
        fits = 2 * rows * self.unknowns * self.itemsize <= costs.MEMORY_LIMIT
        return fits and (rows <= _ALWAYS_DENSE or _like_dense_rows(self.work, rows, self.unknowns))


def rival_seconds(objective: Objective, region: Region) -> float:
    """What a sparse step would have to beat, or zero if it is not worth looking for one."""
    unknowns = objective.size + sum(rows.count for rows in region.rows)
    if costs.dense(unknowns, unknowns) <= costs.assembly(0):
        return 0
    structure = objective.structure()
    sizes = _Sizes.of(objective, structure, region, exact=False)
    if not sizes.affordable(sizes.kept):
        return costs.matrix_free(sizes.work + unknowns)
    if _like_dense_rows(structure.heaviest + sizes.stored, sizes.kept, unknowns):
        return 0
    constant = structure.affine and not (region.kinks and region.kinks.curved_spans)
    columns = 0 if constant else costs.products(sizes.kept, structure.work)
    return costs.dense(sizes.kept, unknowns) + columns


def choose(
    objective: Objective,
    region: Region,
    z: Array,
    hessian: str,
    plan: Plan | None = None,
    exact: bool = False,
) -> tuple[LinearAlgebra, str]:
    """The linear algebra for the option `hessian`, and that choice and its reason in words.

    Constant blocks are evaluated at z. A derivative's systems are `exact`: they have neither λ nor
    barriers to steady them.
    """
    structure = objective.structure()
    if plan is not None:
        return Sparse.at(objective, structure, z, plan.hessian), "sparse, on the host"
    sizes = _Sizes.of(objective, structure, region, exact)
    unknowns, kept, player = sizes[:3]
    needed = kept * unknowns * sizes.itemsize
    if hessian == "dense" and needed > costs.MEMORY_LIMIT:
        raise ValueError(
            f'hessian="dense" needs {needed / 2**30:,.1f} GiB of memory for each copy of its '
            f"{kept:,} × {unknowns:,} matrix, and the limit is {costs.MEMORY_LIMIT // 2**30} GiB. "
            'Use hessian="auto", or hessian="matrix-free", which stores no matrix.'
        )
    if hessian == "matrix-free":
        return MatrixFree(objective, structure), "matrix-free, as hessian or the method asks"
    if hessian != "dense" and not sizes.affordable(kept):
        story = f"matrix-free, because a matrix of {kept:,} rows would cost more than it saves"
        return MatrixFree(objective, structure), story
    if player is None:
        story = f"one dense factorisation of {kept:,} rows, because {sizes.reason}"
        return Whole.at(objective, structure, z), story
    # Outside simplices, some entries end with no barrier, and so with nothing on the diagonal.
    open_ended = any(
        not isinstance(b.hull, Simplices) for b in region.blocks if region.player(b.span) == player
    )
    risky = exact or not region.exact or (open_ended and structure.zero[player])
    guarded = risky and kept and sizes.affordable(unknowns)
    story = (
        f"{'xy'[player]} eliminated, because its block is diagonal, and a dense factorisation of "
        f"{kept:,} rows" + (", or of the whole if that proves inaccurate" if guarded else "")
    )
    return (Guarded if guarded else Eliminated).at(objective, structure, z, player), story
