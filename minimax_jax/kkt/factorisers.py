"""Ways to factorise a sparse quasi-definite matrix on the host, and what each would cost."""

import functools
from collections.abc import Callable
from typing import NamedTuple, Protocol

import numpy as np
import qdldl
from scipy import sparse
from scipy.linalg import blas, lapack
from scipy.sparse.linalg import splu

from . import costs, fill

_TERM_ENTRIES = 3  # the memory for one term of a complement, in entries of a factor
_RELAXED = 2  # columns in SuperLU's panels and padded supernodes; its defaults are a third slower


class Factoriser(Protocol):
    def factor(self, values: np.ndarray) -> None:
        """Take new values for the pattern's entries. Raises `RuntimeError` at a zero pivot."""

    def solve(self, rhs: np.ndarray) -> np.ndarray: ...


class Ldl:
    """QDLDL: no pivoting, in an order of approximate minimum degree that is found once."""

    def __init__(self, upper: sparse.csc_array) -> None:
        self._upper = sparse.csc_matrix(upper, dtype=float)
        self._solver: qdldl.Solver = None
        self._last = np.zeros(upper.shape[0])  # the unit vector of the last pivot
        self._inverse = np.nan  # of that pivot

    def factor(self, values: np.ndarray) -> None:
        self._upper.data = values
        if self._solver is None:
            self._solver = qdldl.Solver(self._upper, upper=True)
            self._last[self._solver.factors()[2][-1]] = 1
        else:
            self._solver.update(self._upper, upper=True)
        # An update stops in silence at a zero pivot. Reading all the pivots would copy the factor,
        # so do that only if the last one may be left over from before.
        (inverse,), before = self.solve(self._last)[self._last > 0], self._inverse
        self._inverse = inverse
        if not abs(inverse - before) > 0 and not self._solver.factors()[1].all():
            raise RuntimeError("a pivot is zero")

    def solve(self, rhs: np.ndarray) -> np.ndarray:
        return self._solver.solve(rhs)


class Lu:
    """SuperLU, for a matrix that is not symmetric.

    Like `Ldl`, it keeps the pivots on the diagonal and in one order, so its fill is foreseen.
    """

    def __init__(self, upper: sparse.csc_array) -> None:
        dominant = sparse.csc_matrix(upper + upper.nnz * sparse.eye_array(upper.shape[0]))
        self._order = qdldl.Solver(dominant, upper=True).factors()[2]
        self._places = unmirrored(upper)[self._order][:, self._order].tocsc()
        self._matrix = self._places.astype(float)

    def factor(self, values: np.ndarray) -> None:
        self._matrix.data = values[self._places.data - 1]
        options = {"SymmetricMode": True, "Equil": False}
        self._factors = splu(self._matrix, "NATURAL", 0, _RELAXED, _RELAXED, options)

    def solve(self, rhs: np.ndarray) -> np.ndarray:
        solution = np.empty_like(rhs)
        solution[self._order] = self._factors.solve(rhs[self._order])
        return solution


class _Split:
    """Where a diagonal block, its border and the terms of its complement lie in a triangle."""

    def __init__(self, upper: sparse.csc_array, eliminated: np.ndarray) -> None:
        self.gone, self.kept = np.flatnonzero(eliminated), np.flatnonzero(~eliminated)
        places, size = mirrored(upper), np.intp(self.kept.size)
        self.diagonal = places.diagonal()[self.gone] - 1
        self.border = border = places[self.gone][:, self.kept].sorted_indices()
        self.owners = np.repeat(np.arange(self.gone.size), np.diff(border.indptr))
        # Each entry of the border meets itself and those after it in its row.
        counts = border.indptr[1:][self.owners] - np.arange(border.nnz)
        self.first = np.repeat(np.arange(border.nnz), counts)
        self.second = self.first + np.arange(counts.sum()) - (counts.cumsum() - counts)[self.first]
        self.targets = border.indices[self.first] * size + border.indices[self.second]
        corner = sparse.triu(places[self.kept][:, self.kept], format="coo")
        self.corner, self.corner_targets = corner.data - 1, corner.row * size + corner.col


class Complement:
    """Eliminate a diagonal block by a sparse product, and leave the dense rest to LAPACK."""

    def __init__(self, split: _Split) -> None:
        self._split, self._border = split, split.border.astype(float)
        self._transposed = self._border.T

    def _negated_rest(self, values: np.ndarray) -> np.ndarray:
        """Its lower triangle."""
        split, border, size = self._split, self._border.data, self._split.kept.size
        terms = (border * self._inverse[split.owners])[split.first] * border[split.second]
        rest = np.bincount(split.targets, terms, size**2).astype(float, copy=False)
        rest[split.corner_targets] -= values[split.corner]
        return rest.reshape(size, size).T

    def factor(self, values: np.ndarray) -> None:
        self._border.data = self._transposed.data = values[self._split.border.data - 1]
        self._inverse = 1 / values[self._split.diagonal]
        rest = self._negated_rest(values)
        self._sign, self._pivots = (-1.0 if rest[0, 0] > 0 else 1.0), None
        if np.all(self._sign * rest.diagonal() < 0):
            rest = rest if self._sign < 0 else np.negative(rest, rest)
            self._factor, failed = lapack.dpotrf(rest, lower=True, clean=False, overwrite_a=True)
            if not failed:
                return
            rest = self._negated_rest(values)
        rest += np.tril(rest, -1).T
        self._sign = -1.0
        self._factor, self._pivots, failed = lapack.dgetrf(rest, overwrite_a=True)
        if failed:
            raise RuntimeError("the complement is singular")

    def solve(self, rhs: np.ndarray) -> np.ndarray:
        split, solution = self._split, np.empty_like(rhs)
        first = self._inverse * rhs[split.gone]
        kept = self._sign * (rhs[split.kept] - self._transposed @ first)
        if self._pivots is None:
            half = blas.dtrsv(self._factor, kept, lower=True)
            kept = blas.dtrsv(self._factor, half, lower=True, trans=True)
        else:
            kept = lapack.dgetrs(self._factor, self._pivots, kept)[0]
        solution[split.kept] = kept
        solution[split.gone] = first - self._inverse * (self._border @ kept)
        return solution


def mirrored(upper: sparse.csc_array) -> sparse.csr_array:
    """The whole matrix, whose entries are their places in the triangle, counted from 1."""
    places = sparse.csc_array(
        (np.arange(1, upper.nnz + 1), upper.indices, upper.indptr), upper.shape
    )
    return places.maximum(places.T).tocsr()


def unmirrored(upper: sparse.csc_array) -> sparse.csr_array:
    """The same, but the places of the lower triangle come after those of the upper one."""
    places = mirrored(upper)
    rows = np.repeat(np.arange(upper.shape[0]), np.diff(places.indptr))
    places.data += upper.nnz * (rows > places.indices)
    return places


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


def best_offer(upper: sparse.csc_array, symmetric: bool = True) -> Offer:
    """The quickest way for a triangle's pattern, among those that fit in memory if any does."""
    size, cliques = upper.shape[0], fill.edges(upper)
    entries, flops = fill.foresee(cliques, costs.fits)
    name = f"a sparse factorisation of {size:,} rows, with about {entries:,.0f} entries"
    if not symmetric:
        return Offer(costs.ldl(2 * entries, flops), 2 * entries, name, functools.partial(Lu, upper))
    offers = [Offer(costs.ldl(entries, flops), entries, name, functools.partial(Ldl, upper))]
    degrees = np.bincount(cliques.indices, minlength=size)
    eliminated = fill.independent(cliques, degrees, np.ones(size, bool))
    if kept := size - np.count_nonzero(eliminated):
        terms = np.sum(degrees[eliminated] * (degrees[eliminated] + 1.0)) / 2
        name = f"sparse elimination of {size - kept:,} rows, and a dense complement of {kept:,}"
        split = functools.cache(lambda: _Split(upper, eliminated))
        entries = kept**2 + _TERM_ENTRIES * terms
        offers.append(
            Offer(costs.complement(kept, terms), entries, name, lambda: Complement(split()))
        )
    return min(offers, key=lambda offer: (not offer.fits, offer.seconds))
