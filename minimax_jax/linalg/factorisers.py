"""Ways to factorise a sparse quasi-definite matrix on the host, and what each would cost."""

import functools
from collections.abc import Callable
from typing import NamedTuple, Protocol

import numpy as np
import qdldl
from scipy import sparse
from scipy.linalg import blas, lapack

from . import costs, fill


class Factoriser(Protocol):
    def factor(self, values: np.ndarray) -> None:
        """Take new values for the upper triangle. Raises `RuntimeError` at a zero pivot."""

    def solve(self, rhs: np.ndarray) -> np.ndarray: ...


class Ldl:
    """QDLDL: no pivoting, in an order of approximate minimum degree that is found once."""

    def __init__(self, upper: sparse.csc_array) -> None:
        self._upper = sparse.csc_matrix(upper, dtype=float)
        self._solver: qdldl.Solver = None

    def factor(self, values: np.ndarray) -> None:
        self._upper.data = values
        if self._solver is None:
            self._solver = qdldl.Solver(self._upper, upper=True)
        else:
            self._solver.update(self._upper, upper=True)

    def solve(self, rhs: np.ndarray) -> np.ndarray:
        return self._solver.solve(rhs)


class Complement:
    """Eliminate a diagonal block by a sparse product, and leave the dense rest to LAPACK."""

    def __init__(self, upper: sparse.csc_array, eliminated: np.ndarray) -> None:
        self._gone, self._kept = np.flatnonzero(eliminated), np.flatnonzero(~eliminated)
        places = mirrored(upper)
        self._diagonal = places.diagonal()[self._gone] - 1
        self._places = places[self._kept][:, self._kept], places[self._kept][:, self._gone]

    def factor(self, values: np.ndarray) -> None:
        corner, self._border = (filled(places, values) for places in self._places)
        self._inverse = 1 / values[self._diagonal]
        self._weighted = (self._border * self._inverse).T.tocsr()
        rest = corner - self._border @ self._weighted
        self._sign = -1.0 if rest.diagonal().max() < 0 else 1.0
        self._pivots, failed = None, True
        if (self._sign * rest.diagonal()).min() > 0:
            dense = (self._sign * rest).toarray().T
            self._factor, failed = lapack.dpotrf(dense, lower=True, clean=False, overwrite_a=True)
        if failed:
            dense = (self._sign * rest).toarray().T
            self._factor, self._pivots, failed = lapack.dgetrf(dense, overwrite_a=True)
        if failed:
            raise RuntimeError("the complement is singular")

    def solve(self, rhs: np.ndarray) -> np.ndarray:
        solution, first = np.empty_like(rhs), self._inverse * rhs[self._gone]
        kept = self._sign * (rhs[self._kept] - self._border @ first)
        if self._pivots is None:
            half = blas.dtrsv(self._factor, kept, lower=True)
            kept = blas.dtrsv(self._factor, half, lower=True, trans=True)
        else:
            kept = lapack.dgetrs(self._factor, self._pivots, kept)[0]
        solution[self._kept], solution[self._gone] = kept, first - self._weighted @ kept
        return solution


def mirrored(upper: sparse.csc_array) -> sparse.csr_array:
    """The whole matrix, whose entries are their places in the triangle, counted from 1."""
    places = sparse.csc_array(
        (np.arange(1, upper.nnz + 1), upper.indices, upper.indptr), upper.shape
    )
    return places.maximum(places.T).tocsr()


def filled(places: sparse.csr_array, values: np.ndarray) -> sparse.csr_array:
    return sparse.csr_array((values[places.data - 1], places.indices, places.indptr), places.shape)


class Offer(NamedTuple):
    seconds: float  # for a factorisation and its solves
    entries: float  # of the factor
    name: str
    make: Callable[[], Factoriser]

    @property
    def fits(self) -> bool:
        return costs.fits(self.entries)


def best_offer(upper: sparse.csc_array) -> Offer:
    """The quickest way for a triangle's pattern, among those that fit in memory if any does."""
    size, cliques = upper.shape[0], fill.edges(upper)
    entries, flops = fill.foresee(cliques, costs.fits)
    name = f"a sparse factorisation of {size:,} rows, with about {entries:,.0f} entries"
    offers = [Offer(costs.ldl(entries, flops), entries, name, functools.partial(Ldl, upper))]
    degrees = np.bincount(cliques.indices, minlength=size)
    eliminated = fill.independent(cliques, degrees, np.ones(size, bool))
    if kept := size - np.count_nonzero(eliminated):
        seconds = costs.complement(kept, np.sum(degrees[eliminated] ** 2.0))
        name = f"sparse elimination of {size - kept:,} rows, and a dense complement of {kept:,}"
        make = functools.partial(Complement, upper, eliminated)
        offers.append(Offer(seconds, kept**2, name, make))
    return min(offers, key=lambda offer: (not offer.fits, offer.seconds))
