"""Read an affine function's slope, and state its worst case by a formula if there is one."""

import itertools
from collections.abc import Callable, Sequence

import jax
import jax.numpy as jnp
from jax import Array

from ..inputs import prepare
from ..model.claims import Claim
from ..numerics import varying
from ..sets.base import Reals, covering
from ..sets.catalogue import Constraint
from ..trace.layout import Layout, PyTree
from ..trace.program import trace
from ..trace.structure import is_affine
from .primitive import Form, Operands, support
from .supports import Dual, claims_of, dual_form


def _counted(claims: Sequence[Claim], slope: Array) -> tuple[int, int, bool]:
    """The signed and the free multipliers of the dual form, and whether it has rows."""
    counts = {True: 0, False: 0}

    def take(count: int, signed: bool) -> Array:
        counts[signed] += count
        return varying(jnp.zeros(count, slope.dtype))

    _, *rows = jax.eval_shape(lambda slope: dual_form(claims, slope, take), slope)
    return counts[True], counts[False], any(own.size for own in rows)


def _support(slope: PyTree, sets: PyTree, layout: Layout, maximum: Callable[..., Array]) -> Array:
    try:
        claims = claims_of(sets, layout)
    except ValueError as error:
        raise ValueError(f"u_set does not fit u0: {error}") from None
    signed, free, has_rows = _counted(claims, layout.flatten(slope))

    def dual(multipliers: Array, slope: PyTree) -> Dual:
        starts = {True: 0, False: signed}

        def take(count: int, is_signed: bool) -> Array:
            starts[is_signed] += count
            return multipliers[starts[is_signed] - count : starts[is_signed]]

        return dual_form(claims, layout.flatten(slope), take)

    multipliers = jnp.zeros(signed + free, layout.dtype)
    if not (multipliers.size or has_rows):
        return dual(multipliers, slope).value
    abstract = Layout.of((multipliers, slope), layout.dtype).abstract()
    leaves, structure = jax.tree.flatten(
        Operands(slope, sets, trace(dual, abstract, ()).as_written())
    )
    return support.bind(*varying(leaves), form=Form(structure, maximum, signed, free))  # type: ignore[no-any-return]


def largest_over(
    g: Callable[[PyTree], Array], u0: PyTree, u_set: PyTree, maximum: Callable[..., Array]
) -> Array:
    """`maximum(slope, sets)` finds the support function where no solve takes it up."""
    inputs, _ = prepare(g, {"u0": u0}, (), (u_set, Reals()), name="g", labels="uy")
    function, sets, layout = inputs.function.as_written(), inputs.sets[0], inputs.layouts[0]
    members = itertools.chain(*covering(sets, layout.abstract(), "u"))
    if any(isinstance(member, Constraint) for member in members):
        raise TypeError(
            "worst_case cannot take a Constraint in u_set. State the set by the others, such as "
            "Box, Ball, L1Ball and Polytope, and join them with &. For an ellipsoid, let g read "
            "center + P @ u, with u in a Ball."
        )
    if not is_affine(function, layout.abstract()):
        raise ValueError(
            "worst_case's g must be affine in u: a sum of multiples of u's entries, and a term "
            "without u. For a maximum of affine functions, take the worst case of each."
        )
    origin = layout.unpacked().unflatten(jnp.zeros(layout.unpacked().size, layout.dtype))
    constant, slope = jax.value_and_grad(lambda u: jnp.asarray(function(u), layout.dtype))(origin)
    with jax.default_matmul_precision("highest"):
        return constant + _support(slope, sets, layout, maximum)  # type: ignore[no-any-return]
