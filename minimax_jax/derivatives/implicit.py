"""Derivatives of a solution, for every method and set, from one residual.

The unknowns u = (z, auxiliary variables, duals) make stationarity vanish, and for each constraint

    project(s − ν/ρ) − s,    where s = −c,

which is zero just if s and ν are in their cones and complementary. So ∂ᵤR du = −∂θR dθ, and the
value's derivative is that of the Lagrangian by θ (the envelope theorem). A derivative that does
not exist, or belongs to a failed solve, is NaN.
"""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.custom_derivatives import SymbolicZero
from jax.flatten_util import ravel_pytree

from ..accuracy import accuracy
from ..inputs import Inputs
from ..kkt.choice import choose
from ..kkt.condensing import NewtonSystem
from ..kkt.krylov import refined
from ..kkt.sparse import Plan
from ..model.constraint import ConeConstraint, Keyed, normal
from ..model.problem import Iterate, Point, Problem
from ..model.recover import Recover
from ..numerics import epsilon, finite_or_zero, ratio, tiny, varying
from ..settings import MEMORY
from ..trace.layout import PyTree
from ..trace.targets import with_host_or_without
from .active_set import ActiveSet, find_active_set, pinned_values

Unknowns = tuple[Array, Keyed, Keyed]


class Found(NamedTuple):
    """The solver's result, free of derivatives."""

    point: Point
    multipliers: PyTree
    converged: Array
    unit: Array
    plan: Plan | None

    def lower(self, inputs: Inputs) -> tuple[Problem, Recover]:
        problem, recover = inputs.lower()
        return problem.scaled(self.unit), recover


def _changing(v: Array) -> Array:
    """Zero, with the derivatives of v."""
    return v - lax.stop_gradient(v)


def _evaluate(problem: Problem, u: Unknowns, at: Array, active: ActiveSet) -> Any:
    """The Lagrangian, its stationarity for z and the auxiliary variables, and the values c."""
    constraints, (z, auxiliary, duals) = active.problem(problem).constraints, u
    # Pinned entries follow their bounds, but from where the solver left them: f may have no
    # derivative on the bound itself.
    z = jnp.where(active.pinned, at + _changing(pinned_values(problem.domain, at, active)), z)
    value, field, costs = problem.operator.lifted(z, auxiliary)
    force, loads = normal(constraints, z, auxiliary, duals)
    values = {c.key: c(z, auxiliary) for c in constraints}
    for c in constraints:
        value += problem.operator.sign_of(c.span) * jnp.sum(duals[c.key] * values[c.key])
    return value, field + force, {key: v + costs.get(key, 0) for key, v in loads.items()}, values


def _residual(problem: Problem, u: Unknowns, at: Array, active: ActiveSet) -> Unknowns:
    _, force, loads, values = _evaluate(problem, u, at, active)
    pairs = {}
    for c in active.problem(problem).constraints:
        slack = active.slacks[c.key] - _changing(values[c.key])
        pairs[c.key] = c.cone.project(slack - active.steps[c.key] * u[2][c.key]) - slack
    return jnp.where(active.pinned, 0, force), loads, pairs


def _nearby_system(problem: Problem, z: Array, active: ActiveSet, transposed: bool) -> Any:
    """The Newton system of the active constraints, with stiff penalties for those it condenses."""
    far, face, slacks, duals, shifts = accuracy(z).far, dict[int, ConeConstraint](), {}, {}, {}
    for c in active.problem(problem).constraints:
        key, step = c.key, active.steps[c.key]
        cone = dataclasses.replace(c.cone, mask=active.masks[key])
        face[key] = dataclasses.replace(c, cone=cone, inner=tuple(face[i.key] for i in c.inner))
        slacks[key], duals[key] = active.slacks[key], active.duals[key]
        if not cone.polyhedral:
            v = slacks[key] - step * duals[key]
            slacks[key], duals[key] = (cone.spectral(_centred, s * v) for s in (1, -1))
            duals[key] /= step
        elif not c.is_row:
            shifts[key] = cone.masked(step / far)
    problem = dataclasses.replace(active.problem(problem), constraints=tuple(face.values()))
    at = Iterate(z, active.auxiliary, problem.join(slacks, z), problem.join(duals, z))
    damping = epsilon(z) / accuracy(z).point  # above rounding, yet quick to refine away
    return problem, NewtonSystem(problem, at, 0.0, shifts, damping=damping, transposed=transposed)


def _centred(values: Array) -> Array:
    """The positive part, raised so that its product with the negative part is small and even."""
    ends = jnp.abs(jnp.stack([values.min(0), values.max(0)]))
    least = jnp.maximum(ends.min(0), epsilon(values) * ends.max(0)) + tiny(values)
    product = least[None] ** 2 / accuracy(values).far
    larger = (jnp.sqrt(values**2 + 4 * product) + jnp.abs(values)) / 2
    return jnp.where(values > 0, larger, product / larger)


@functools.partial(jax.jit, static_argnums=(0, 1))  # keeps constants from `custom_linear_solve`
def _solve_tangent(
    option: str,
    transposed: bool,
    plan: Plan | None,
    data: tuple[Inputs, Found, ActiveSet],
    rhs: Array,
) -> Array:
    """Solve with ∂ᵤR or its transpose. NaN if a singular matrix leaves it without a solution."""
    with jax.default_matmul_precision("highest"):
        inputs, found, active = data
        whole, z, steps = found.lower(inputs)[0], found.point.z, active.steps
        problem, system = _nearby_system(whole, z, active, transposed)
        solver = choose(
            dataclasses.replace(problem, operator=system.operator), z, option, plan, True
        )[0]
        jacobian, reduced = solver.jacobian(z), system.reduced
        factors = solver.factor(jacobian, reduced)
        inner = functools.partial(solver.solve, jacobian, reduced, factors, False)

        def roughly(defect: Unknowns) -> Unknowns:
            """The penalties stand in for the projections' derivatives."""
            force, loads, b = defect
            p = {k: jnp.where(active.masks[k], v, 0) for k, v in b.items()}
            d = {k: (not transposed) * -v / steps[k] for k, v in p.items()}
            change, _ = system.solve(
                inner, Iterate(force, loads, problem.join(p, z), problem.join(d, z))
            )
            duals = problem.split(change.dual)
            for k, slack in problem.split(change.slack).items():
                duals[k] = jnp.where(
                    active.masks[k], duals[k] - transposed * slack / steps[k], -b[k] / steps[k]
                )
            return change.z, change.auxiliary, duals

        # Equations are compared after scaling, so that a row in small units still counts.
        of_rows, far = reduced.per_rows(factors.scale), accuracy(z).far
        of_duals = {k: lax.rsqrt(far * steps[k]) + 0 * v for k, v in active.duals.items()}
        for c in problem.rows:
            own = of_rows[f"rows {c.key}"][None]
            of_duals[c.key] = jnp.where(active.masks[c.key], own, of_duals[c.key])
        of_variables = {k: jnp.sqrt(steps[k][0] / far) for k in active.auxiliary}
        scale = ravel_pytree((factors.scale[: z.size], of_variables, of_duals))[0]

        u = z, active.auxiliary, active.duals
        unravel = ravel_pytree(u)[1]
        linear = jax.vjp if transposed else jax.linearize
        product = linear(lambda u: _residual(whole, u, z, active), varying(u))[1]  # type: ignore[operator]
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
def _unknowns(option: str, inputs: Inputs, found: Found, active: ActiveSet) -> Unknowns:
    return found.point.z, active.auxiliary, active.duals


@functools.partial(_unknowns.defjvp, symbolic_zeros=True)
def _unknowns_jvp(option: str, primals: Any, tangents: Any) -> tuple[Unknowns, Unknowns]:
    inputs, found, active = primals
    u, z = _unknowns(option, *primals), found.point.z
    # Inside shard_map, custom_linear_solve takes all that `solve` closes over to be varying.
    frozen = lax.stop_gradient(dataclasses.replace(inputs, sets=varying(inputs.sets)))
    data = frozen, *varying((found._replace(plan=None), active))

    flat, unravel = ravel_pytree(u)

    def residual(inputs: Inputs, flat: Array) -> Array:
        with jax.default_matmul_precision("highest"):
            return ravel_pytree(_residual(data[1].lower(inputs)[0], unravel(flat), z, data[2]))[0]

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
        lambda i: pinned_values(found.lower(i)[0].domain, z, active), inputs, tangents[0]
    )
    return u, (jnp.where(active.pinned, _checked(found.converged, followed), dz), *others)  # type: ignore[return-value]


@jax.custom_jvp
def _value(inputs: Inputs, u: Unknowns, found: Found, active: ActiveSet) -> Array:
    return found.point.value


@functools.partial(_value.defjvp, symbolic_zeros=True)
def _value_jvp(primals: Any, tangents: Any) -> tuple[Array, Array]:
    inputs, u, found, active = primals

    def lagrangian(inputs: Inputs) -> Array:
        return _evaluate(found.lower(inputs)[0], u, found.point.z, active)[0]

    return _value(*primals), _checked(found.converged, _perturb(lagrangian, inputs, tangents[0]))


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def differentiable(option: str, inputs: Inputs, found: Found) -> tuple[Array, Array, Any]:
    """The solution's z, value and multipliers, as functions of `inputs`."""
    return found.point.z, found.point.value / found.unit, found.multipliers


@functools.partial(differentiable.defjvp, symbolic_zeros=True)
def _differentiable_jvp(option: str, primals: Any, tangents: Any) -> tuple[Any, Any]:
    inputs, found = primals
    with jax.default_matmul_precision("highest"):
        active = find_active_set(found.lower(lax.stop_gradient(inputs))[0], found.point)

    def solution(inputs: Inputs) -> tuple[Array, Array, Any]:
        u, (problem, recover) = _unknowns(option, inputs, found, active), found.lower(inputs)
        force = _evaluate(problem, u, found.point.z, active)[1]
        pairs = found.multipliers, recover(u[2], force)
        multipliers = jax.tree.map(lambda given, own: given + _changing(own) / found.unit, *pairs)
        return u[0], _value(inputs, u, found, active) / found.unit, multipliers

    return solution(inputs), _perturb(solution, inputs, tangents[0])
