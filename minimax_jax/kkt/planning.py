"""Decide whether a solve is sparse. That comes before `jit`, while its indices can be read."""

import dataclasses
import functools
import logging
import math
import threading
from collections.abc import Callable, Hashable, Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy import sparse

from ..inputs import Inputs
from ..matrices import Entries
from ..model.constraint import Barrier, Patterns, Rows
from ..numerics import in_shard_map
from ..trace.colouring import Colouring
from ..trace.dependencies import Pattern, TooDense
from ..trace.sparsity import Indices, find_pattern
from ..trace.structure import Structure
from ..unstable import ClosedJaxpr
from . import costs
from .choice import Plan, rival_seconds
from .factorisers import best_offer

_logger = logging.getLogger("minimax_jax")
_lock = threading.RLock()

_MOST_PLANS = 8  # kept for one program, each for other indices


class _Rows(NamedTuple):
    span: slice
    size: int
    jacobian: ClosedJaxpr | None  # None for a single row, which may as well be dense
    curvature: ClosedJaxpr | None
    stored: bool
    listed: int  # the entries of its matrix, if that is sparse


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True, eq=False)
class _Survey:
    """What follows from the program and its shapes alone. It lives in JAX's cache of traces."""

    structure: Structure
    rival: float  # the seconds that a step takes if it is not sparse
    hessian: ClosedJaxpr
    rows: list[_Rows]
    consulted: set[int] = dataclasses.field(default_factory=set)  # leaves that patterns rest on
    plans: dict[Hashable, Plan | None] = dataclasses.field(default_factory=dict)


class _NotSparse(Exception):
    """With the reason."""


def _linear_map(inputs: Inputs, size: int, apply: Callable[..., Array]) -> ClosedJaxpr:
    vector = jax.ShapeDtypeStruct((size,), inputs.objective.layouts[0].dtype)
    return jax.make_jaxpr(apply)(inputs, vector, vector)


def _survey_terms(inputs: Inputs, index: int, barrier: Barrier) -> Iterator[_Rows]:
    """Those terms of a barrier that have rows or a curvature."""

    def jacobian(inputs: Inputs, z: Array, v: Array) -> Array:
        rows: Any = inputs.region().barriers[index]
        return jax.jvp(rows.values, (z,), (v,))[1]

    def curvature(position: int, inputs: Inputs, z: Array, v: Array) -> Array:
        own = inputs.region().barriers[index]
        z = jnp.resize(z, own.span.stop - own.span.start)
        terms = own.terms(z, own.start(z, z[0], z))
        return [term.curvature for _, term in terms if term.curvature][position](v)

    curvatures = [
        _linear_map(inputs, span.stop - span.start, functools.partial(curvature, position))
        for position, span in enumerate(barrier.curved_spans)
    ]
    if not isinstance(barrier, Rows):
        for span, found in zip(barrier.curved_spans, curvatures, strict=True):
            yield _Rows(span, 0, None, found, stored=True, listed=0)
        return
    size = barrier.span.stop - barrier.span.start
    yield _Rows(
        barrier.span,
        barrier.count,
        _linear_map(inputs, size, jacobian) if barrier.count > 1 else None,
        curvatures[0] if curvatures else None,
        barrier.matrix is not None,
        barrier.matrix.size if isinstance(barrier.matrix, Entries) else 0,
    )


@functools.partial(jax.jit, static_argnums=0)
def _survey(insisting: bool, inputs: Inputs) -> _Survey | None:
    objective, region = inputs.objective, inputs.region()
    rival = rival_seconds(objective, region)
    if not rival and not insisting:
        return None
    return _Survey(
        objective.structure(),
        rival,
        _linear_map(inputs, objective.size, lambda i, z, v: i.objective.hessian_product(z, v)),
        [t for k, barrier in enumerate(region.barriers) for t in _survey_terms(inputs, k, barrier)],
    )


def _symmetric(linear_map: ClosedJaxpr, indices: Indices) -> Pattern:
    pattern = find_pattern(linear_map, indices)
    return pattern.multiply(pattern.T).tocsr()  # each of the two holds the true pattern


def _jacobian(rows: _Rows, indices: Indices) -> Pattern:
    shape = rows.size, rows.span.stop - rows.span.start
    if rows.jacobian is None:
        return Pattern(np.ones(shape, bool))
    if not rows.listed:
        return find_pattern(rows.jacobian, indices)
    # The host reads a sparse matrix's indices for itself, so it can do without them here.
    own = Indices(indices.leaves, indices.consulted, strict=True)
    try:
        return find_pattern(rows.jacobian, own)
    except TooDense:
        return Pattern(shape, dtype=bool)


def _upper_triangle(blocks: list[tuple[int, int, Pattern]], size: int) -> sparse.csc_array:
    """Of the blocks at the given offsets, which lie on the diagonal or below."""
    places = [np.tile(np.arange(size), (2, 1))]
    places += [np.stack(block.nonzero()) + [[down], [across]] for down, across, block in blocks]
    rows, columns = np.hstack(places)
    whole = sparse.csc_array((np.ones(rows.size, bool), (columns, rows)), (size, size))
    return sparse.triu(whole, format="csc")


def _plan(survey: _Survey, indices: Indices, insisting: bool) -> tuple[Plan, str]:
    try:
        hessian = _symmetric(survey.hessian, indices)
        jacobians = [_jacobian(rows, indices) for rows in survey.rows]
        curvatures = [r.curvature and _symmetric(r.curvature, indices) for r in survey.rows]
    except TooDense:
        raise _NotSparse("no sparse pattern was found for the Newton matrix") from None
    except Exception as error:  # an operation that a rule misreads must not stop a dense solve
        raise _NotSparse(f"the search for a pattern failed with {error!r}") from error
    size, blocks = hessian.shape[0], [(0, 0, hessian)]
    for rows, jacobian, curvature in zip(survey.rows, jacobians, curvatures, strict=True):
        blocks.append((size, rows.span.start, jacobian))
        blocks += [] if curvature is None else [(rows.span.start, rows.span.start, curvature)]
        size += rows.size

    budget = math.inf if insisting and not indices.missed else survey.rival
    entries = sum(block.nnz for _, _, block in blocks)
    budget -= costs.assembly(size + max(entries, sum(rows.listed for rows in survey.rows)))
    if budget <= 0:
        raise _NotSparse(f"the Newton matrix has {entries:,} entries in {size:,} rows")
    offer = best_offer(_upper_triangle(blocks, size))
    if not offer.fits:
        raise _NotSparse(
            f"the factor would need more than the limit of {costs.MEMORY_LIMIT // 2**30} GiB of "
            f"memory, with over {offer.entries:,.0f} entries"
        )
    if offer.seconds >= budget:
        raise _NotSparse(f"it would be slower to use {offer.name}")
    colouring = Colouring.of(hessian)
    products = 0 if survey.structure.affine else int(colouring.products)
    if offer.seconds + costs.products(products, survey.structure.work) >= budget:
        raise _NotSparse(f"each Hessian would take {products:,} products")
    patterns = tuple(
        Patterns(
            None if rows.stored or rows.size == 1 else Colouring.of_rows(jacobian),
            None if curvature is None else Colouring.of(curvature),
        )
        for rows, jacobian, curvature in zip(survey.rows, jacobians, curvatures, strict=True)
    )
    story = f"{hessian.nnz:,} entries of the Hessian in {colouring.products:,} colours"
    return Plan(colouring, patterns), f"{story}, and {offer.name}"


def _plan_or_none(survey: _Survey, indices: Indices, insisting: bool) -> Plan | None:
    try:
        with jax.ensure_compile_time_eval():
            plan, story = _plan(survey, indices, insisting)
    except _NotSparse as reason:
        if insisting and not indices.missed:
            raise ValueError(
                f'hessian="sparse" cannot be used, because {reason}. Use hessian="auto", or '
                '"matrix-free", which stores no matrix.'
            ) from None
        hint = "; its indices are traced, so close over them instead" * indices.missed
        _logger.info("Not sparse, because %s%s.", reason, hint)
        return None
    _logger.info("Sparse: %s.", story)
    return plan


def _on_an_accelerator(inputs: Inputs) -> bool:
    """Whether the arrays show that it is. Otherwise the choice is made when lowering."""
    arrays = (leaf for leaf in jax.tree.leaves(inputs) if isinstance(leaf, Array))
    placed = [array for array in arrays if not isinstance(array, jax.core.Tracer)]
    # Committed arrays draw the others to their devices.
    deciding = [array for array in placed if array.committed] or placed
    return bool(deciding) and all(d.platform != "cpu" for a in deciding for d in a.devices())


def make_plan(inputs: Inputs, hessian: str) -> Plan | None:
    """The plan for a sparse solve, if the option `hessian` allows one and it pays."""
    if hessian not in ("auto", "sparse") or in_shard_map() or _on_an_accelerator(inputs):
        return None
    survey = _survey.eval_shape(hessian == "sparse", inputs)
    if survey is None:
        return None
    with _lock:
        indices = Indices(jax.tree.leaves(inputs), survey.consulted)
        if (key := indices.key()) in survey.plans:
            return survey.plans[key]
        plan = _plan_or_none(survey, indices, hessian == "sparse")
        if len(survey.plans) >= _MOST_PLANS:
            del survey.plans[next(iter(survey.plans))]
        survey.plans[indices.key()] = plan
        return plan
