"""Whether the slopes that a solve gives its lifted kinks bound the function everywhere.

The two proofs are in docs/guarantees.md. Both ask that each of some operations has, at the point, a
weight of the sign of its curvature.
"""

import functools
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from ..numerics import varying
from ..trace.graph import Step, Value, ancestors, exponent
from ..trace.layout import PyTree
from .expression import Arrays, Function, groups_of, least
from .facts import PRODUCTS, is_linear
from .kink import Kink
from .lifting import Lifting
from .rules import recognise
from .switches import is_square

_CURVATURES = dict.fromkeys(("exp", "exp2", "expm1", "cosh", "logaddexp"), 1)
_CURVATURES |= dict.fromkeys(("log", "log1p"), -1)


def _is_polyhedral(lifting: Lifting) -> bool:
    """Whether the function is a piecewise affine part, made of its kinks, and a smooth one."""
    straight = not any(lifting.facts[kink.result].curved for kink in lifting.kinks)
    return straight and not lifting.curves


def _curvature(lifting: Lifting, step: Step) -> float | None:
    """1 if it is convex in its operands, −1 if concave, and 0 if affine for each player."""
    if step.kind in PRODUCTS and is_linear(step) and len(step.moving) > 1:
        if not step.operands[0].players & step.operands[1].players:
            return 0
    elif step not in lifting.switches and lifting.facts.is_straight(step) and not recognise(step):
        return 0
    first, power = step.operands[0], exponent(step)
    if len(step.result.players) > 1:
        return None
    if kink := recognise(step):
        return kink.sign
    if is_square(step):
        return 1 if first is step.operands[1] else None
    if power is not None and first.is_real:
        anywhere = power % 2 == 0 and power > 0
        on_its_range = power % 1 != 0 or lifting.facts[first].positive
        return (-1 if 0 < power < 1 else 1) if anywhere or on_its_range else None
    return _CURVATURES.get(step.name) if step.result.is_real else None


def _curved_steps(lifting: Lifting) -> dict[Step, float] | None:
    """The curvatures of the steps, apart from the lifted kinks; None if one is unknown."""
    found, logs = {}, {steps.log for steps in lifting.log_sum_exps}

    def is_read(value: Value) -> bool:
        """The shift in a log-sum-exp may be any constant, and a table vouches for the other."""
        stop = value.made_by("stop_gradient")
        shifts = stop and lifting.facts[stop.operands[0]].base.made_by("reduce_max")
        return bool(value.players) and not shifts and not value.made_by("indefinite root")

    for step in ancestors(lifting.graph.outputs, is_read):
        curvature = 1 if step in logs else _curvature(lifting, step)
        if curvature is None:
            return None
        if curvature and step not in lifting.lifted:
            found[step] = curvature
    return found


@jax.jit
def holds(
    function: Function, variables: Sequence[PyTree], weights: Array, duals: Arrays, present: Arrays
) -> Array:
    """For the outputs' sum with these `weights`, and the slopes of `duals` where `present`."""
    lifting, like = function.lifting, jax.tree.leaves(variables)[0]
    curved = {} if _is_polyhedral(lifting) else _curved_steps(lifting)
    # Kinks that are left mostly cancel, so that rounding would give their weights a sign.
    if curved is None or lifting.unlifted:
        return jnp.array(False)

    def stand_in(kink: Kink, t: Array, dual: Array, lift: Array) -> Array:
        return least(kink, t, dual) + lift

    def run(of_kinks: Arrays, of_others: Arrays) -> Array:
        lifts = dict(zip(curved, of_others, strict=True))

        def others(step: Step, operands: list[Any]) -> list[Any] | None:
            return [step.apply(operands)[0] + lifts[step]] if step in lifts else None

        return weights @ function.run(variables, stand_in, [duals, of_kinks], others=others).output

    groups = groups_of(lifting)
    of_kinks = [jnp.zeros(group.shape[1], like.dtype) for group in groups]
    of_others = [jnp.zeros(step.result.shape, step.result.aval.dtype) for step in curved]
    costs, loads = jax.grad(run, (0, 1))(*varying((of_kinks, of_others)))
    checks = [table[-1] for table in function.tables]
    for group, cost, counts in zip(groups, costs, present, strict=True):
        checks.append(jnp.all(((-1) ** group.player * cost >= 0) | ~counts))
    for (step, curvature), load in zip(curved.items(), loads, strict=True):
        checks.append(jnp.all((-1) ** min(step.result.players) * curvature * load >= 0))
    return functools.reduce(jnp.logical_and, checks)  # type: ignore[no-any-return]
