"""Find out from the data which columns of the lifted kinks count."""

import dataclasses
import functools
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from ..accuracy import accuracy
from ..numerics import probe, varying
from ..reductions import column_sums
from ..trace.graph import Step
from ..trace.layout import PyTree
from .expression import Arrays, Function, groups_of, least
from .facts import PRODUCTS
from .hinges import with_scrambled_jumps
from .kink import Kink
from .lifting import Lifting


class Survey(NamedTuple):
    real: Arrays  # the arguments that are not masks
    present: Arrays  # the columns with a weight
    lifted: Arrays  # those, unless the data give it the wrong sign


def _change(v: Array) -> Array:
    """Zero, with the derivatives of v."""
    return jnp.where(jnp.isfinite(v), v - lax.stop_gradient(v), 0)


def _generic(v: Array) -> Array:
    return jnp.abs(probe(v)).reshape(v.shape)


def _stand_in(kink: Kink, t: Array, lift: Array) -> Array:
    slope = _generic(t) / (2 * len(t))  # within the simplex, and so unlike that no two cancel
    return least(kink, lax.stop_gradient(t)) + column_sums(slope * _change(t)) + lift


def _with_generic_slopes(lifting: Lifting, step: Step, operands: list[Any]) -> list[Any] | None:
    """A slope that depends on the point may be zero at this one, so a generic one stands in."""
    weighted = step.kind in PRODUCTS and len(step.moving) > 1
    carrying = [k for k, value in enumerate(step.operands) if lifting.carries(value)]
    if not (step in lifting.curves or (weighted and carrying)):
        return None
    (result,) = step.apply(lax.stop_gradient(operands))
    for k in carrying:
        if weighted:
            others = [
                _generic(a) if v.players else a
                for v, a in zip(step.operands, operands, strict=True)
            ]
            result += step.apply([*others[:k], _change(operands[k]), *others[k + 1 :]])[0]
        elif operands[k].size > result.size:
            result += _change(operands[k]).sum()
        else:
            result += jnp.broadcast_to(_change(operands[k]), result.shape)
    return [result]


@jax.jit
def survey(function: Function, variables: Sequence[PyTree]) -> Survey:
    """The result does not depend on the variables."""
    lifting, like = function.lifting, jax.tree.leaves(variables)[0]
    groups, others = groups_of(lifting), functools.partial(_with_generic_slopes, lifting)

    def weights_in(function: Function) -> tuple[Arrays, Arrays]:
        def run(lifts: Arrays) -> Any:
            return function.run(variables, _stand_in, [lifts], others=others)[:2]

        lifts = varying([jnp.zeros(group.shape[1], like.dtype) for group in groups])
        output, pull, arguments = jax.vjp(run, lifts, has_aux=True)
        return pull(varying(_generic(output)))[0], arguments

    def scrambled(seed: Array) -> Arrays:
        tables = map(functools.partial(with_scrambled_jumps, seed), lifting.tables, function.tables)
        return weights_in(dataclasses.replace(function, tables=list(tables)))[0]

    net, arguments = weights_in(function)
    gross = net  # the same, if the jumps at one breakpoint did not cancel
    if any(step.name == "jumps" for step in lifting.tables):
        # Among many columns, one draw would cancel somewhere by chance.
        gross = [jnp.abs(v).max(0) for v in jax.vmap(scrambled)(jnp.arange(2))]
    real, present, lifted = [t != -jnp.inf for t in arguments], [], []
    for group, mask, weights, sizes in zip(groups, real, net, gross, strict=True):
        present.append(
            (mask.sum(0) > 1) & (jnp.abs(weights) > accuracy(like).target * jnp.abs(sizes))
        )
        right = (-1) ** group.player * weights > 0
        lifted.append(present[-1] & right if group.steady else present[-1])
    return Survey(real, present, lifted)
