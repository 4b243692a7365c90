"""Foresee the size of a sparse factor without computing it.

QDLDL orders by minimum degree, but tells nothing until it has factorised. So this plays a similar
elimination through, many nodes a round, on a list of cliques that never outgrows the matrix.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import sparse

_FULL = 0.8  # once a clique has this share of the nodes left, count all of them as one
_SHARE = 0.25  # of the nodes, those of least degree, that may be pivots in one round
_PASSES = 3  # of Luby's method; later ones add few nodes to an independent set


class Fill(NamedTuple):
    entries: float
    flops: float


def _least(lists: sparse.csr_array, keys: np.ndarray) -> np.ndarray:
    """The least key in each list, none of which is empty."""
    return np.minimum.reduceat(keys[lists.indices], lists.indptr[:-1])


def edges(upper: sparse.csc_array) -> sparse.csr_array:
    """The off-diagonal entries of a triangle, as cliques of two nodes."""
    entries = upper.tocoo()
    ends = np.stack(entries.coords, 1)[entries.row != entries.col].ravel()
    starts = np.arange(0, ends.size + 1, 2, dtype=ends.dtype)
    shape = ends.size // 2, upper.shape[0]
    return sparse.csr_array((np.ones(ends.size, bool), ends, starts), shape)


def independent(cliques: sparse.csr_array, degrees: np.ndarray, allowed: np.ndarray) -> np.ndarray:
    """Some of the `allowed` nodes, of low degree, no two of which share a clique."""
    keys = degrees + np.random.default_rng(0).random(degrees.size)  # in order, ties would queue
    chosen, sizes = np.zeros_like(allowed), np.diff(cliques.indptr)
    for _ in range(_PASSES):
        offers = np.where(allowed & ~((cliques @ chosen) @ cliques), keys, np.inf)
        beaten = offers[cliques.indices] > np.repeat(_least(cliques, offers), sizes)
        offers[cliques.indices[beaten]] = np.inf
        chosen |= np.isfinite(offers)
    return chosen


def _absorbed(old: sparse.csr_array, new: sparse.csr_array) -> np.ndarray:
    """Old cliques that lie within a new one. Each is tried against only one."""
    count, size = new.shape
    new = new[np.argsort(np.diff(new.indptr))].sorted_indices()
    largest = np.zeros(size, int)  # the largest new clique of each node
    np.maximum.at(largest, new.indices, np.repeat(np.arange(count), np.diff(new.indptr)))
    inside = new[np.repeat(_least(old, largest), np.diff(old.indptr)), old.indices]
    return np.logical_and.reduceat(inside, old.indptr[:-1])


def _degrees(cliques: sparse.csr_array) -> np.ndarray:
    """A bound on each node's neighbours, apart from its twins, which are in the same cliques."""
    count, size = cliques.shape
    signatures = np.random.default_rng(0).random(count) @ cliques
    _, kinds, twins = np.unique(signatures, return_inverse=True, return_counts=True)
    memberships = np.bincount(cliques.indices, minlength=size)
    return np.diff(cliques.indptr) @ cliques - memberships * twins[kinds]


def _cost(sizes: np.ndarray, counts: np.ndarray) -> np.ndarray:
    """The entries and flops to eliminate `counts` nodes from cliques of these `sizes`."""
    top, bottom = sizes.astype(float), (sizes - counts).astype(float)
    return np.array([np.sum(top**2 - bottom**2 - counts) / 2, np.sum(top**3 - bottom**3) / 3])


def foresee(cliques: sparse.csr_array, fits: Callable[[float], bool]) -> Fill:
    """About what an LDLᵀ factorisation takes, or a lower amount that does not fit."""
    total = np.zeros(2)
    while cliques.nnz:
        # A node in one clique only is eliminated with no new fill.
        counts = np.bincount(cliques.indices, minlength=cliques.shape[1])
        sizes = np.diff(cliques.indptr)
        left, largest = np.count_nonzero(counts, keepdims=True), sizes.max(keepdims=True)
        if largest >= _FULL * left or not fits(total[0] + _cost(largest, largest)[0]):
            last = left if largest >= _FULL * left else largest
            return Fill(*(total + _cost(last, last)))
        total += _cost(sizes, cliques @ (counts == 1).astype(int))
        cliques = cliques[:, counts > 1]
        cliques = cliques[np.diff(cliques.indptr) > 1]
        if not cliques.nnz:
            break
        degrees = _degrees(cliques)
        low = np.quantile(degrees[degrees > 0], _SHARE) if degrees.any() else 0
        present = np.bincount(cliques.indices, minlength=degrees.size) > 0
        pivots = independent(cliques, degrees, present & (degrees <= low))
        merged, rest = cliques.T.tocsr()[pivots] @ cliques, cliques[~(cliques @ pivots)]
        if rest.nnz:
            rest = rest[~_absorbed(rest, merged)]
        cliques = sparse.vstack([merged, rest], "csr")
    return Fill(*total)
