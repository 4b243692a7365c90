"""Take many packed matrices Aₖ to B Aₖ Bᵀ, which is most of the work of a semidefinite step."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ..cones.semidefinite import congruent
from ..numerics import if_any
from ..svec import Svec

_LARGE = 32  # an order; below, the products take less time than a look at the entries
_FULL_ROWS = 2  # such as a trace and a sum, beside rows that each fix one entry


def congruences(basis: Array, rows: Array) -> Array:
    """For a stack of B, and a stack of A in each row.

    A row with one entry costs O(n²), and not O(n³), if nearly all rows are such.
    """
    svec = Svec(*basis.shape[:2])

    def of_any(rows: Array) -> Array:
        return jax.vmap(lambda v: svec.pack(congruent(basis, svec.unpack(v))))(rows)

    if svec.count > 1 or svec.order < _LARGE or len(rows) <= _FULL_ROWS:
        return of_any(rows)
    counts, fullest = lax.top_k((rows != 0).sum(1, np.int32), _FULL_ROWS + 1)

    def of_single_entries() -> Array:
        i, j = (jnp.asarray(v, np.int32) for v in np.tril_indices(svec.order))
        scales = jnp.where(i == j, 0.5**0.5, 1).astype(rows.dtype)
        places = jnp.where(rows != 0, jnp.arange(svec.width, dtype=np.int32)[None], 0).max(1)
        first, second = basis[0][:, i[places]], basis[0][:, j[places]]
        sums = (first[i] * second[j] + second[i] * first[j]).T
        found = (rows.sum(1) * scales[places])[:, None] * scales[None] * sums
        return found.at[fullest[:-1]].set(of_any(rows[fullest[:-1]]))

    return if_any(counts[-1] > 1, lambda: of_any(rows), of_single_entries)
