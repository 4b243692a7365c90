"""Call the host's sparse solver from compiled code.

A solve is a pure function of the matrix and the right-hand side. The host keeps recent factors, and
a handle names them; if they are gone, it factorises again.
"""

import itertools
import threading
import zlib
from collections.abc import Callable, Hashable, Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..numerics import varying
from ..unstable import buffer_callback
from . import costs
from .refinement import Pattern, Solver

_MOST_PATTERNS = 4  # a solve, its curvature check and its derivative may each have their own


class Matrix(NamedTuple):
    """A matrix whose symmetric part is quasi-definite, if F is monotone."""

    rows: Array
    columns: Array
    values: Array
    diagonal: Array  # added to any entries there
    signs: Array  # that the diagonal has, or would have if it were not zero
    damping: Array  # a relative shift of the diagonal, for a matrix that may be singular
    mirrored: Any = np.True_  # whether an entry off the diagonal stands for its mirror image too


class _Cache:
    """The solvers of each recent pattern, one for each member on each device."""

    def __init__(self) -> None:
        self.lock = threading.Lock()
        self.handles = itertools.count(1)
        self._patterns: dict[Hashable, dict[int, Solver]] = {}

    def _is_full(self) -> bool:
        return not costs.fits(sum(s.pattern.footprint for s in self.by_handle().values()))

    def of_pattern(self, matrix: Any) -> dict[int, Solver]:
        rows, columns = (zlib.crc32(np.asarray(v).data) for v in (matrix.rows, matrix.columns))
        key = matrix.diagonal.shape[-1], rows, columns, bool(np.all(matrix.mirrored))
        solvers = self._patterns[key] = self._patterns.pop(key, {})
        while len(self._patterns) > (1 if self._is_full() else _MOST_PATTERNS):
            del self._patterns[next(iter(self._patterns))]
        return solvers

    def by_handle(self) -> dict[int, Solver]:
        return {s.handle: s for solvers in self._patterns.values() for s in solvers.values()}


_cache = _Cache()


def _factorised(
    solvers: dict[int, Solver], handle: np.ndarray, members: int, matrix: Any
) -> Solver:
    """The handle's address tells its holder: each member on each device has one of its own."""
    holder = handle.ctypes.data
    solver, other = solvers.pop(holder, None), next(reversed(solvers.values()), None)
    if solver is None and len(solvers) >= members * jax.local_device_count(backend="cpu"):
        solver = solvers.pop(next(iter(solvers)))
    if solver is None and other and not costs.fits((len(solvers) + 1) * other.pattern.footprint):
        solver = solvers.popitem()[1]
    if solver is None or not solver.pattern.matches(matrix.rows, matrix.columns):
        if other is not None and other.pattern.matches(matrix.rows, matrix.columns):
            solver = Solver(other.pattern)
        else:
            size, symmetric = matrix.diagonal.size, bool(matrix.mirrored)
            solver = Solver(Pattern(matrix.rows, matrix.columns, size, symmetric))
    solver.factor(matrix.values, matrix.diagonal, matrix.signs, matrix.damping)
    solver.handle, solvers[holder] = int(handle), solver
    return solver


def _members(*buffers: Any) -> Iterator[list[Any]]:
    """Each batch member's views. The first buffer holds vectors; others may have axes of one."""
    arrays = list(map(np.asarray, buffers))
    if arrays[0].ndim == 1:
        yield arrays
        return
    for index in np.ndindex(arrays[0].shape[:-1]):
        yield [a[(*(i % n for i, n in zip(index, a.shape, strict=False)), ...)] for a in arrays]


def _factor(_: Any, results: Any, matrix: Matrix) -> None:
    with _cache.lock, np.errstate(all="ignore"):
        solvers, members = _cache.of_pattern(matrix), list(_members(*results, *matrix))
        for scale, handle, *fields in members:
            handle[...] = next(_cache.handles) % 2**31
            scale[...] = _factorised(solvers, handle, len(members), Matrix(*fields)).scale


def _solve(_: Any, result: Any, rhs: Any, rough: Any, handles: Any, matrix: Matrix) -> None:
    with _cache.lock, np.errstate(all="ignore"):
        held, members = _cache.by_handle(), list(_members(result, rhs, rough, handles, *matrix))
        for out, vector, roughly, handle, *fields in members:
            solver = held.get(number := int(handle))
            if solver is None or solver.handle != number:
                solvers = _cache.of_pattern(matrix)
                solver = held[number] = _factorised(solvers, handle, len(members), Matrix(*fields))
            out[...] = solver.solve(vector.astype(float, copy=False), bool(roughly))


def _call(function: Callable[..., None], results: Any, *operands: Any) -> Any:
    # A tenth of the overhead of `pure_callback`, which copies each operand into a JAX array.
    shapes = jax.tree.map(lambda a: jax.ShapeDtypeStruct(a.shape, a.dtype), results)
    return varying(buffer_callback(function, shapes, vmap_method="expand_dims")(*operands))


class Factorised(NamedTuple):
    scale: Array
    handle: Array
    matrix: Matrix

    @classmethod
    def of(cls, matrix: Matrix) -> "Factorised":
        scale, handle = _call(_factor, (matrix.diagonal, jnp.int32(0)), matrix)
        return cls(scale, handle, matrix)

    def solve(self, rhs: Array, rough: Array | bool = False) -> Array:
        return _call(_solve, rhs, rhs, jnp.asarray(rough), self.handle, self.matrix)
