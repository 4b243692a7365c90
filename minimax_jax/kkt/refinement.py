"""Accurate solves on the host from a factorisation without pivoting.

A pivot near zero would drown its neighbours in rounding. So such pivots are raised before the
factorisation, and a few Krylov steps take that change out again.
"""

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import minres, qmr

from ..settings import (
    INEXACT,
    KRYLOV_ITERATIONS,
    MEMORY,
    NOISE,
    SHIFT_GROWTH,
    SMALL,
    SOLVED,
    SWEEPS,
)
from .factorisers import best_offer, filled, mirrored, unmirrored

_EPSILON = np.finfo(float).eps
_SAFE_PIVOT = (NOISE * _EPSILON) ** 0.5  # the product of two such pivots is clear of ε


def _dot(first: np.ndarray, second: np.ndarray) -> float:
    return np.einsum("i,i", first, second)  # BLAS would wake threads that fight with XLA's


class Pattern:
    """What depends only on where a matrix's entries are.

    Its values are those of the upper triangle, and unless it is `symmetric`, then their mirrors'.
    """

    def __init__(self, rows: np.ndarray, columns: np.ndarray, size: int, symmetric: bool) -> None:
        self._rows, self._columns = rows.copy(), columns.copy()
        keys = np.maximum(rows, columns).astype(np.int64) * size + np.minimum(rows, columns)
        keys, places = np.unique(np.r_[keys, np.arange(size) * (size + 1)], return_inverse=True)
        self.places, self.diagonal = np.split(places, [rows.size])  # in the upper triangle
        starts = np.r_[0, self.diagonal + 1]
        self.upper = sparse.csc_array((np.ones(keys.size), keys % size, starts), (size, size))
        self.whole, self.offer = mirrored(self.upper), best_offer(self.upper, symmetric)
        self.symmetric, self.count, self.sources = symmetric, keys.size, self.whole.data - 1
        if not symmetric:
            self.places = self.places + keys.size * (rows > columns)
            self.count, self.sources = 2 * keys.size, unmirrored(self.upper).data - 1
        # In entries of a factor: the matrix itself is held several times over.
        self.footprint = self.offer.fits * self.offer.entries + 2 * self.whole.nnz

    def matches(self, rows: np.ndarray, columns: np.ndarray) -> bool:
        return np.array_equal(rows, self._rows) and np.array_equal(columns, self._columns)


class Solver:
    """The factors of one matrix at a time, all of one pattern."""

    def __init__(self, pattern: Pattern) -> None:
        self.pattern, self.handle = pattern, -1
        self._factoriser = pattern.offer.make() if pattern.offer.fits else None
        self._matrix = filled(pattern.whole, pattern.upper.data)
        self._sizes = self._matrix.copy()

    def factor(
        self, entries: np.ndarray, diagonal: np.ndarray, signs: np.ndarray, damping: np.ndarray
    ) -> None:
        pattern = self.pattern
        values = np.bincount(pattern.places, entries, pattern.count).astype(float, copy=False)
        values[pattern.diagonal] += diagonal
        self._matrix.data = values[pattern.sources]
        self._sizes.data = np.abs(self._matrix.data)
        if not pattern.symmetric:
            self._sizes.data = np.abs(values).reshape(2, -1).max(0)[pattern.whole.data - 1]
        scale = np.ones(diagonal.size)
        for _ in range(SWEEPS):
            sums = self._sizes @ scale
            scale = np.sqrt(scale / np.where(sums > 0, sums, 1 / scale))
        self.scale, self._values, self._units = scale, values, signs / scale**2
        self._shift, self._boost = damping * self._units, 1
        self._factorise()

    def _factorise(self) -> None:
        if self._factoriser is None:
            return
        places, boost = self.pattern.diagonal, self._boost
        pivots, safe = np.abs(self._values[places] / self._units), boost * _SAFE_PIVOT
        # No scaled entry is above 1, so its size bounds its square.
        exposure = self.scale * (self._sizes @ (self.scale / np.maximum(pivots, safe)))
        least = np.minimum(boost**2 * _EPSILON * exposure / INEXACT, safe)
        self._rise = np.maximum(least - pivots, 0) * self._units
        values = self._values.copy()
        values[places] += self._shift + self._rise
        self._tested = False
        try:
            self._factoriser.factor(values)
            self._broken = False
        except RuntimeError:
            self._broken = True

    def _step(self, residual: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The factors' answer to a scaled residual, and what the true matrix makes of it."""
        assert self._factoriser is not None
        step = residual * np.nan if self._broken else self._factoriser.solve(residual / self.scale)
        image = self.scale * (self._matrix @ step + self._shift * step)
        # Unstable factors get higher pivots, short of those that would spoil the step.
        if not self._tested and self._boost * _SAFE_PIVOT < INEXACT:
            miss, self._tested = residual - image - self.scale * self._rise * step, True
            if not _dot(miss, miss) <= SMALL**2 * _dot(residual, residual):
                self._boost *= SHIFT_GROWTH
                self._factorise()
                return self._step(residual)
        return step, image

    def solve(self, rhs: np.ndarray, rough: bool) -> np.ndarray:
        """By generalised conjugate residuals, in the scaled units."""
        residual, tolerance = self.scale * rhs, SOLVED ** (0.5 if rough else 1)
        size = np.abs(residual).max()
        if not 0 < size < np.inf:
            return size * rhs
        residual /= size
        if self._factoriser is None:
            scaled = self._matrix * self.scale * self.scale[:, None]
            krylov = minres if self.pattern.symmetric else qmr
            found = krylov(scaled, residual, rtol=tolerance, maxiter=KRYLOV_ITERATIONS)[0]
            return size * self.scale * found
        solution, enough = np.zeros_like(rhs), tolerance**2 * _dot(residual, residual)
        earlier: list[tuple[np.ndarray, np.ndarray, float]] = []
        while len(earlier) < MEMORY and _dot(residual, residual) > enough:
            step, image = self._step(residual)
            for old_step, old_image, square in earlier:
                overlap = _dot(image, old_image) / square
                step, image = step - overlap * old_step, image - overlap * old_image
            square = _dot(image, image)
            length = _dot(image, residual) / square
            if earlier and not np.isfinite(length):
                break
            solution += length * step
            residual -= length * image
            earlier.append((step, image, square))
        return size * solution
