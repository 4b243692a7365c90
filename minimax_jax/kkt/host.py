"""Call the host's sparse solver from compiled code.

A solve is a pure function of the matrix and the right-hand side. The host keeps recent factors, and
a ticket names them; if they are gone, it factorises again.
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


class Symmetric(NamedTuple):
    """A quasi-definite matrix. An entry off the diagonal stands for its mirror image too."""

    rows: Array
    columns: Array
    values: Array
    diagonal: Array  # added to any entries there
    signs: Array  # that the diagonal has, or would have if it were not zero
    damping: Array  # a relative shift of the diagonal, for a matrix that may be singular


class _Cache:
    """A shelf of solvers for each recent pattern, with one for each member on each device."""

    def __init__(self) -> None:
        self.lock = threading.Lock()
        self.tickets = itertools.count(1)
        self._shelves: dict[Hashable, dict[int, Solver]] = {}

    def _is_full(self) -> bool:
        return not costs.fits(sum(s.pattern.footprint for s in self.by_ticket().values()))

    def shelf(self, matrix: Any) -> dict[int, Solver]:
        rows, columns = (zlib.crc32(np.asarray(v).data) for v in (matrix.rows, matrix.columns))
        key = matrix.diagonal.shape[-1], rows, columns
        shelf = self._shelves[key] = self._shelves.pop(key, {})
        while len(self._shelves) > (1 if self._is_full() else _MOST_PATTERNS):
            del self._shelves[next(iter(self._shelves))]
        return shelf

    def by_ticket(self) -> dict[int, Solver]:
        return {s.ticket: s for shelf in self._shelves.values() for s in shelf.values()}


_cache = _Cache()


def _factorised(shelf: dict[int, Solver], ticket: np.ndarray, members: int, matrix: Any) -> Solver:
    """The ticket's address tells its holder: each member on each device has one of its own."""
    holder = ticket.ctypes.data
    solver, other = shelf.pop(holder, None), next(reversed(shelf.values()), None)
    if solver is None and len(shelf) >= members * jax.local_device_count(backend="cpu"):
        solver = shelf.pop(next(iter(shelf)))
    if solver is None and other and not costs.fits((len(shelf) + 1) * other.pattern.footprint):
        solver = shelf.popitem()[1]
    if solver is None or not solver.pattern.matches(matrix.rows, matrix.columns):
        if other is not None and other.pattern.matches(matrix.rows, matrix.columns):
            solver = Solver(other.pattern)
        else:
            solver = Solver(Pattern(matrix.rows, matrix.columns, matrix.diagonal.size))
    solver.factor(matrix.values, matrix.diagonal, matrix.signs, matrix.damping)
    solver.ticket, shelf[holder] = int(ticket), solver
    return solver


def _members(*buffers: Any) -> Iterator[list[Any]]:
    """Each batch member's views. The first buffer holds vectors; others may have axes of one."""
    arrays = list(map(np.asarray, buffers))
    if arrays[0].ndim == 1:
        yield arrays
        return
    for index in np.ndindex(arrays[0].shape[:-1]):
        yield [a[(*(i % n for i, n in zip(index, a.shape, strict=False)), ...)] for a in arrays]


def _factor(_: Any, results: Any, matrix: Symmetric) -> None:
    with _cache.lock, np.errstate(all="ignore"):
        shelf, members = _cache.shelf(matrix), list(_members(*results, *matrix))
        for scale, ticket, *fields in members:
            ticket[...] = next(_cache.tickets) % 2**31
            scale[...] = _factorised(shelf, ticket, len(members), Symmetric(*fields)).scale


def _solve(_: Any, result: Any, rhs: Any, rough: Any, tickets: Any, matrix: Symmetric) -> None:
    with _cache.lock, np.errstate(all="ignore"):
        held, members = _cache.by_ticket(), list(_members(result, rhs, rough, tickets, *matrix))
        for out, vector, roughly, ticket, *fields in members:
            solver = held.get(number := int(ticket))
            if solver is None or solver.ticket != number:
                shelf = _cache.shelf(matrix)
                solver = held[number] = _factorised(shelf, ticket, len(members), Symmetric(*fields))
            out[...] = solver.solve(vector.astype(float, copy=False), bool(roughly))


def _call(function: Callable[..., None], results: Any, *operands: Any) -> Any:
    # A tenth of the overhead of `pure_callback`, which copies each operand into a JAX array.
    shapes = jax.tree.map(lambda a: jax.ShapeDtypeStruct(a.shape, a.dtype), results)
    return varying(buffer_callback(function, shapes, vmap_method="expand_dims")(*operands))


class Factors(NamedTuple):
    scale: Array
    ticket: Array
    matrix: Symmetric

    @classmethod
    def of(cls, matrix: Symmetric) -> "Factors":
        scale, ticket = _call(_factor, (matrix.diagonal, jnp.int32(0)), matrix)
        return cls(scale, ticket, matrix)

    def solve(self, rhs: Array, rough: Array | bool = False) -> Array:
        return _call(_solve, rhs, rhs, jnp.asarray(rough), self.ticket, self.matrix)
