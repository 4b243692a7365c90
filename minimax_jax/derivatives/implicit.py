"""Derivatives of a solution, for every method and set, from one residual R.

The unknowns u = (z, auxiliary variables, duals) make stationarity vanish, and for each constraint
a tie between its slack and its dual, which the `Anchor` states. So ∂ᵤR du = −∂θR dθ, and the
value's derivative is that of the Lagrangian by θ (the envelope theorem). A derivative that does
not exist, or belongs to a failed solve, is NaN.
"""

import dataclasses
import functools
import logging
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.custom_derivatives import SymbolicZero
from jax.flatten_util import ravel_pytree

from ..accuracy import accuracy
from ..control.monitor import Monitor
from ..control.progress import NEWTON_PACE
from ..inputs import Inputs
from ..kkt.choice import choose
from ..kkt.krylov import refined
from ..kkt.sparse import Plan
from ..model.constraint import normal
from ..model.problem import Iterate, Point, Problem
from ..model.recover import Recover
from ..numerics import embed, finite_or_zero, ratio, varying
from ..settings import MEMORY
from ..trace.layout import PyTree
from ..trace.targets import with_host_or_without
from .active_set import Units, find_active_set
from .anchor import Anchor, Unknowns, changing, pinned_values
from .smoothing import find_central_point


class Answer(NamedTuple):
    """What has derivatives. `nearby` is None without smoothing.

    It is the z at which they are taken, but is only found while differentiating. So use nothing
    but the derivatives of a function of it, through `changing`.
    """

    z: Array
    value: Array
    multipliers: PyTree
    nearby: Array | None


_logger = logging.getLogger("minimax_jax")

_PIECEWISE = (
    "Differentiating a problem that is linear in each variable. Where its solution rests on a "
    "vertex, that does not move with the costs, so the derivative is zero. To learn through it, "
    "smoothing must be positive."
)


class Found(NamedTuple):
    """The solver's result, free of derivatives."""

    point: Point
    multipliers: PyTree
    converged: Array
    unit: Array
    plan: Plan | None
    smoothing: Any = None  # None for none

    def lower(self, inputs: Inputs) -> tuple[Problem, Recover]:
        problem, recover = inputs.lower()
        return problem.scaled(self.unit), recover


def _evaluate(problem: Problem, u: Unknowns, anchor: Anchor) -> Any:
    """The Lagrangian, its stationarity for z and the auxiliary variables, and the values c."""
    constraints, (z, auxiliary, duals) = anchor.problem(problem).constraints, u
    # Pinned entries follow their bounds, but from where the solver left them: f may have no
    # derivative on the bound itself.
    followed = anchor.unknowns[0] + changing(pinned_values(problem.domain, anchor))
    z, operator = jnp.where(anchor.pinned, followed, z), problem.operator
    value, field, costs = operator.lifted(z, auxiliary)
    force, loads = normal(constraints, z, auxiliary, duals)
    values = {c.key: c(z, auxiliary) for c in constraints}
    for c in constraints:
        signs = operator.entry_signs[None, c.span] if c.is_bound else operator.sign_of(c.span)
        value += jnp.sum(signs * duals[c.key] * values[c.key])
    return value, field + force, {key: v + costs.get(key, 0) for key, v in loads.items()}, values


def _residual(problem: Problem, u: Unknowns, anchor: Anchor) -> Unknowns:
    _, force, loads, values = _evaluate(problem, u, anchor)
    constraints = anchor.problem(problem).constraints
    ties = {c.key: anchor.tie(c, -changing(values[c.key]), u[2][c.key]) for c in constraints}
    return jnp.where(anchor.pinned, 0, force), loads, ties


@functools.partial(jax.jit, static_argnums=(0, 1))  # keeps constants from `custom_linear_solve`
def _solve_tangent(
    option: str,
    transposed: bool,
    plan: Plan | None,
    data: tuple[Inputs, Found, Anchor],
    rhs: Array,
) -> Array:
    """Solve with ∂ᵤR or its transpose. NaN if a singular matrix leaves it without a solution."""
    with jax.default_matmul_precision("highest"):
        inputs, found, anchor = data
        whole, u, z = found.lower(inputs)[0], anchor.unknowns, anchor.unknowns[0]
        problem, system = anchor.nearby(whole, transposed)
        solver = choose(
            dataclasses.replace(problem, operator=system.operator), z, option, plan, True
        )[0]
        jacobian, reduced = solver.jacobian(z), system.reduced
        factors = solver.factor(jacobian, reduced)
        inner = functools.partial(solver.solve, jacobian, reduced, factors, False)

        def roughly(defect: Unknowns) -> Unknowns:
            force, loads, ties = defect
            sides = (problem.join(side, z) for side in anchor.sides(ties, transposed))
            change, _ = system.solve(inner, Iterate(force, loads, *sides))
            return change.z, change.auxiliary, anchor.answer(problem, change, ties, transposed)

        # Equations are compared after scaling, so that a row in small units still counts.
        of_rows = reduced.per_rows(factors.scale)
        others = anchor.scales({c.key: of_rows[f"rows {c.key}"][None] for c in problem.rows})
        scale, unravel = ravel_pytree((factors.scale[: z.size], *others))[0], ravel_pytree(u)[1]
        linear = jax.vjp if transposed else jax.linearize
        product = linear(lambda u: _residual(whole, u, anchor), varying(u))[1]  # type: ignore[operator]
        solution, error = refined(
            lambda v: scale * finite_or_zero(ravel_pytree(product(unravel(scale * v)))[0]),
            lambda defect: ratio(ravel_pytree(roughly(unravel(ratio(defect, scale))))[0], scale),
            scale * rhs,
            MEMORY if solver.factorises else 1,
        )
        return jnp.where(error <= accuracy(z).floor, scale * solution, jnp.nan)


def _unless_failed(converged: Array, rhs: Array, solution: Array) -> Array:
    """NaN for a failed solve, except that zero stays zero, so that callers can mask it out."""
    return jnp.where(jnp.all(rhs == 0), 0, jnp.where(converged, solution, jnp.nan))


def _checked(converged: Array, change: Array) -> Array:
    """The identity, as a linear map that gives NaN for a failed solve in either mode."""
    return lax.custom_linear_solve(
        lambda v: v, varying(change), lambda _, v: _unless_failed(converged, v, v), symmetric=True
    )


def _perturb(function: Callable[[Inputs], Any], inputs: Inputs, tangents: Inputs) -> Any:
    """The derivative of `function` along `tangents`, leaving symbolic zeros out."""
    structure: Any
    leaves, structure = jax.tree.flatten(inputs)
    changes = structure.flatten_up_to(tangents)
    moving = [i for i, change in enumerate(changes) if not isinstance(change, SymbolicZero)]

    def of_moving(*values: Any) -> Array:
        replaced = dict(zip(moving, values, strict=True))
        return function(structure.unflatten(replaced.get(i, leaf) for i, leaf in enumerate(leaves)))

    with jax.default_matmul_precision("highest"):
        return jax.jvp(of_moving, [leaves[i] for i in moving], [changes[i] for i in moving])[1]


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _unknowns(option: str, inputs: Inputs, found: Found, anchor: Anchor) -> Unknowns:
    return anchor.unknowns


@functools.partial(_unknowns.defjvp, symbolic_zeros=True)
def _unknowns_jvp(option: str, primals: Any, tangents: Any) -> tuple[Unknowns, Unknowns]:
    inputs, found, anchor = primals
    u = _unknowns(option, *primals)
    # Inside shard_map, custom_linear_solve takes all that `solve` closes over to be varying.
    frozen = lax.stop_gradient(dataclasses.replace(inputs, sets=varying(inputs.sets)))
    data = frozen, *varying((found._replace(plan=None), anchor))

    flat, unravel = ravel_pytree(u)

    def residual(inputs: Inputs, flat: Array) -> Array:
        with jax.default_matmul_precision("highest"):
            return ravel_pytree(_residual(data[1].lower(inputs)[0], unravel(flat), data[2]))[0]

    def solve(transposed: bool, _: Any, rhs: Array) -> Array:
        tangent = functools.partial(_solve_tangent, option, transposed)
        solution = with_host_or_without(tangent, found.plan, data, rhs)
        return _unless_failed(found.converged, rhs, solution)

    change = lax.custom_linear_solve(
        jax.linearize(functools.partial(residual, inputs), flat)[1],
        varying(-_perturb(lambda inputs: residual(inputs, flat), inputs, tangents[0])),
        functools.partial(solve, False),
        functools.partial(solve, True),
    )
    dz, *others = unravel(change)
    followed = _perturb(
        lambda i: pinned_values(found.lower(i)[0].domain, anchor), inputs, tangents[0]
    )
    return u, (jnp.where(anchor.pinned, _checked(found.converged, followed), dz), *others)  # type: ignore[return-value]


@jax.custom_jvp
def _value(inputs: Inputs, u: Unknowns, found: Found, anchor: Anchor) -> Array:
    return found.point.value


@functools.partial(_value.defjvp, symbolic_zeros=True)
def _value_jvp(primals: Any, tangents: Any) -> tuple[Array, Array]:
    inputs, u, found, anchor = primals

    def lagrangian(inputs: Inputs) -> Array:
        return _evaluate(found.lower(inputs)[0], u, anchor)[0]

    return _value(*primals), _checked(found.converged, _perturb(lagrangian, inputs, tangents[0]))


def _centred(option: str, plan: Plan | None, inputs: Inputs, found: Found) -> tuple[Anchor, Array]:
    problem, z, smoothing = found.lower(inputs)[0], found.point.z, found.smoothing
    monitor = Monitor(problem, choose(problem, z, option, plan)[0], None, 1, NEWTON_PACE)
    due = found.converged & (smoothing > 0)
    return find_central_point(monitor, found.point, found.unit * jnp.where(due, smoothing, 1), due)


def _anchored(option: str, inputs: Inputs, found: Found) -> tuple[Anchor, Array]:
    """Also returns whether the anchor was found."""
    with jax.default_matmul_precision("highest"):
        problem, point = found.lower(inputs)[0], found.point
        if found.smoothing is not None and problem.cone.has_barrier:
            data = inputs, found._replace(plan=None)
            return with_host_or_without(functools.partial(_centred, option), found.plan, *data)
        if all(problem.structure.zero) and problem.cone.has_barrier:
            _logger.info(_PIECEWISE)
        active = find_active_set(problem, point, Units.of(problem, point))
        valid = found.converged & (found.smoothing is None or found.smoothing >= 0)
        # A pinned entry's derivative would be zero even after a failure.
        return active._replace(pinned=active.pinned & valid), valid


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _differentiable(option: str, inputs: Inputs, found: Found) -> Answer:
    z, value = found.point.z, found.point.value / found.unit
    return Answer(z, value, found.multipliers, None if found.smoothing is None else z)


@functools.partial(_differentiable.defjvp, symbolic_zeros=True)
def _differentiable_jvp(option: str, primals: Any, tangents: Any) -> tuple[Answer, Answer]:
    inputs, found = primals
    anchor, converged = _anchored(option, lax.stop_gradient(inputs), found)
    found = found._replace(converged=converged)

    def solution(inputs: Inputs) -> Answer:
        u, (problem, recover) = _unknowns(option, inputs, found, anchor), found.lower(inputs)
        z, force, sides = found.point.z, _evaluate(problem, u, anchor)[1], dict[int, Array]()
        for c in (c for c in anchor.problem(problem).constraints if c.is_bound):
            sides[c.side] = sides.get(c.side, 0) + embed(u[2][c.key][0], c.span, z.size)
        force = jnp.where(anchor.pinned, force, 0) if sides else force
        pairs = found.multipliers, recover(u[2], force, sides)
        multipliers = jax.tree.map(lambda given, own: given + changing(own) / found.unit, *pairs)
        z, value = z + changing(u[0]), _value(inputs, u, found, anchor) / found.unit
        return Answer(z, value, multipliers, None if found.smoothing is None else u[0])

    return solution(inputs), _perturb(solution, inputs, tangents[0])


def differentiable(option: str, inputs: Inputs, found: Found, maybe_zero: bool) -> Answer:
    """The solution, as a function of `inputs`.

    A smoothing that is `maybe_zero` needs both kinds of derivative in the program.
    """
    smoothed = functools.partial(_differentiable, option, inputs, found)
    if not maybe_zero:
        return smoothed()

    def exact() -> Answer:
        answer = _differentiable(option, inputs, found._replace(smoothing=None))
        return answer._replace(nearby=answer.z)

    return lax.cond(found.smoothing == 0, exact, smoothed)  # type: ignore[no-any-return]
