"""Find the log-sum-exps, and run them at higher temperatures: τ · log Σ exp(u/τ)."""

from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from ..numerics import finite_or_zero, varying
from ..trace.graph import Graph, Step
from ..trace.primitives import Kind
from .switches import Switches

Rule = Callable[[Step, list[Any]], list[Any] | None]  # may give a step's results


class LogSumExp(NamedTuple):
    exp: Step
    log: Step


def log_sum_exps(graph: Graph, switches: Switches) -> Iterator[LogSumExp]:
    """Those whose exponentials nothing else reads."""
    uses = graph.uses()
    for step in (step for step in graph.steps if step.name == "log" and step.moving):
        value, summed = step.operands[0], False
        while inner := value.step:
            if sum(use is None or switches.need(*use.results) > 0 for use in uses[value]) != 1:
                break
            if inner.name == "exp" and summed and value.is_real:
                yield LogSumExp(inner, step)
            if inner.name != "abs" and inner.kind not in Kind.REARRANGES | Kind.SUM:
                break
            value, summed = inner.operands[0], summed or inner.kind is Kind.SUM


def heating(found: Sequence[LogSumExp], temperatures: Array) -> Rule:
    places = {step: k for k, steps in enumerate(found) for step in steps}

    def rule(step: Step, operands: list[Any]) -> list[Any] | None:
        if step not in places:
            return None
        tau = temperatures[places[step]].astype(operands[0].dtype)
        return [
            jnp.exp(operands[0] * (1 / tau)) if step.name == "exp" else tau * jnp.log(*operands)
        ]

    return rule


def gauge(found: Sequence[LogSumExp], value: Callable[[Rule], Array], like: Array) -> Array:
    """For each, the spread of its exponents, and its weight in the `value`."""

    def run(lifts: list[Array]) -> tuple[Array, Array]:
        spreads, own = {}, {steps.log: lift for steps, lift in zip(found, lifts, strict=True)}

        def rule(step: Step, operands: list[Any]) -> list[Any] | None:
            if step.name == "exp":  # An exponent too low to square is a mask.
                u = jax.lax.stop_gradient(operands[0])
                spreads[step] = jnp.ptp(jnp.where(jnp.isfinite(u * u), u, u.max()))
            return [jnp.log(*operands) + own[step]] if step in own else None

        return value(rule), jnp.stack([spreads[steps.exp] for steps in found])

    zeros = [jnp.zeros(steps.log.result.shape, steps.log.result.aval.dtype) for steps in found]
    weights, spreads = jax.grad(run, has_aux=True)(varying(zeros))
    both = jnp.stack([spreads, jnp.stack([jnp.abs(v).sum() for v in weights])])
    return finite_or_zero(both.astype(like.dtype))
