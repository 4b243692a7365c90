"""Choose the linear algebra from the sizes and the Hessian's structure."""

import jax.numpy as jnp
from jax import Array

from ..sets.constraints import Inequalities
from ..sets.geometry import Simplices
from ..sets.region import Region
from ..tracing.objective import Objective
from ..tracing.structure import Structure
from .dense import Eliminated, Whole
from .guarded import Guarded
from .matrix_free import MatrixFree
from .system import LinearAlgebra

DENSE_LIMIT = 2 * 2**30  # bytes in the largest stored matrix
_ALWAYS_DENSE = 1500  # unknowns in the factorised matrix


def _eliminable(objective: Objective, structure: Structure, region: Region) -> int | None:
    """The larger player whose block of the Newton matrix is diagonal, if there is one."""
    curved = [r.span for r in region.rows if isinstance(r, Inequalities) and r.curved]
    players = [
        player
        for player in (1, 0)
        if structure.diagonal[player] and player not in map(region.player, curved)
    ]
    best = max(players, key=lambda player: objective.layouts[player].size, default=None)
    return best if best is not None and objective.layouts[best].size else None


def _whole_up_to(structure: Structure, region: Region, z: Array, player: int, exact: bool) -> int:
    """The size up to which elimination is not worth squaring the coupling's condition number."""
    if exact and structure.zero[player]:  # nothing at all would stand on the diagonal
        return 1200
    if z.dtype != jnp.float64:
        return 512
    # A game on simplices has barriers on every entry, which keep elimination accurate.
    game = all(structure.diagonal) and all(isinstance(b.hull, Simplices) for b in region.blocks)
    return 0 if game and not exact else 128


def choose(
    objective: Objective, region: Region, z: Array, hessian: str, exact: bool = False
) -> tuple[LinearAlgebra, str]:
    """The linear algebra for the option `hessian`, and that choice and its reason in words.

    Constant blocks are evaluated at z. A derivative's systems are `exact`: they have neither λ nor
    barriers to steady them.
    """
    structure = objective.structure()
    unknowns = objective.size + sum(rows.count for rows in region.rows)
    player = _eliminable(objective, structure, region)
    reason = "neither player's block of the Newton matrix is diagonal"
    if player is not None and unknowns <= _whole_up_to(structure, region, z, player, exact):
        player, reason = None, "it is too small for elimination to pay"
    kept = unknowns - (0 if player is None else objective.layouts[player].size)
    needed = kept * unknowns * z.dtype.itemsize
    if hessian == "dense" and needed > DENSE_LIMIT:
        raise ValueError(
            f'hessian="dense" needs {needed / 2**30:,.1f} GiB of memory for each copy of its '
            f"{kept:,} × {unknowns:,} matrix, and the limit is {DENSE_LIMIT // 2**30} GiB. "
            'Use hessian="matrix-free", which stores no matrix.'
        )
    # A factorisation pays where one product with the problem's data is already about as large.
    work = structure.work + sum(2 * r.matrix.size for r in region.rows if r.matrix is not None)

    def affordable(rows: int) -> bool:
        fits = 2 * rows * unknowns * z.dtype.itemsize <= DENSE_LIMIT
        return fits and (rows <= _ALWAYS_DENSE or 4 * work >= rows * unknowns)

    if hessian == "matrix-free":
        return MatrixFree(objective, structure), "matrix-free, as hessian or the method asks"
    if hessian == "auto" and not affordable(kept):
        story = f"matrix-free, because a matrix of {kept:,} rows would cost more than it saves"
        return MatrixFree(objective, structure), story
    if player is None:
        story = f"one dense factorisation of {kept:,} rows, because {reason}"
        return Whole.at(objective, structure, z), story
    # Outside simplices, some entries end with no barrier, and so with nothing on the diagonal.
    open_ended = any(
        not isinstance(b.hull, Simplices) for b in region.blocks if region.player(b.span) == player
    )
    risky = exact or not region.exact or (open_ended and structure.zero[player])
    guarded = risky and kept and affordable(unknowns)
    story = (
        f"{'xy'[player]} eliminated, because its block is diagonal, and a dense factorisation of "
        f"{kept:,} rows" + (", or of the whole if that proves inaccurate" if guarded else "")
    )
    return (Guarded if guarded else Eliminated).at(objective, structure, z, player), story
