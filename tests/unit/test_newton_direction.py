"""The condensed Newton system and Mehrotra's direction, against a dense NumPy solve."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import close
from jax.flatten_util import ravel_pytree

import minimax_jax as mj
from minimax_jax.inputs import prepare
from minimax_jax.ipm.direction import complementarity, moved, newton_direction
from minimax_jax.ipm.start import centred
from minimax_jax.kkt.choice import choose
from minimax_jax.kkt.condensing import NewtonSystem
from testbed.cases import gaussian

A, ROWS, SHIFT = gaussian(4, 4), gaussian(3, 4, seed=1), 0.1


def smooth(x, y):
    x, y = x.ravel(), y.ravel()
    return jnp.sum(jnp.exp(x)) + x @ A @ y - y @ y


def kinked(x, y):
    norms = jnp.linalg.norm(A @ x - 1) + jnp.max(ROWS @ x)
    return smooth(x, y) + norms + jnp.abs(x).sum() - jax.nn.relu(A @ y).sum()


CASES = {
    "no constraint": (smooth, mj.Reals(), mj.Reals()),
    "bounds and sums": (smooth, mj.Box(-1, np.array([1, np.inf, 2, 3])), mj.Simplex()),
    "rows": (smooth, mj.Polytope(ROWS, 1, ROWS[:1] ** 2, 1), mj.Ball()),
    "a curved row": (smooth, mj.Constraint(lambda x: jnp.exp(ROWS @ x) - 2), mj.NonNegative()),
    "cones": (smooth, mj.Semidefinite(1.0), mj.Ball(axis=0)),
    "a row of auxiliary variables": (smooth, mj.L1Ball(), mj.L1Ball(2.0)),
    "kinks": (kinked, mj.Reals(), mj.Box(-1, 1)),
}


def off_centre(name):
    """The lowered problem, and an iterate that meets none of its equations."""
    f, *sets = CASES[name]
    start = np.zeros((2, 2) if name == "cones" else 4)
    inputs = prepare(f, {"x0": start, "y0": start}, (), tuple(sets))[0]
    problem = type(inputs)(inputs.function, inputs.sets, inputs.layouts, lifts=True).lower()[0]
    z = problem.domain.project(jnp.asarray(gaussian(problem.operator.size, seed=2)))
    at = centred(problem, problem.domain.inward(z, 0.5), jnp.array(3.0), jnp.ones_like(z))
    identity = problem.cone.identity(z)
    return problem, at._replace(slack=at.slack + identity / 3, dual=at.dual + identity / 5)


def equations(problem, at):
    _, field, costs = problem.operator.lifted(at.z, at.auxiliary)
    return *problem.stationarity(at, field, costs), problem.values(at.z, at.auxiliary) + at.slack


def solver_at(problem, at):
    system = NewtonSystem(problem, at, SHIFT, {})
    solver = choose(problem, at.z, "dense")[0].on(system.operator)
    jacobian = solver.jacobian(at.z)
    factors = solver.factor(jacobian, system.reduced)
    inner = functools.partial(solver.solve, jacobian, system.reduced, factors, False)
    return functools.partial(system.solve, inner)


def whole_matrix(problem, at):
    """By autodiff. The last rows are dν + W ds, or ds alone for an absent or zero slack."""
    flat, unravel = ravel_pytree(at)
    scaling, rigid = problem.cone.scaling(at.slack, at.dual), np.zeros(at.slack.size, bool)
    for c in problem.constraints:
        zero = ~c.cone.identity(at.z).any(0)[None] & (c.cone.mask is None)
        rigid |= problem.join(
            {k.key: (k is c) & jnp.broadcast_to(zero if k is c else False, k.cone.shape)
             for k in problem.constraints}, at.z)

    def rows(v):
        there = unravel(v)
        force, *others = equations(problem, there)
        pairs = jnp.where(rigid, there.slack, there.dual + scaling.apply(jnp.where(rigid, 0, there.slack)))
        return ravel_pytree((force + SHIFT * there.z, *others, pairs))[0]

    return jax.jacfwd(rows)(flat), rigid


@pytest.mark.parametrize("name", CASES)
def test_the_condensed_system_solves_the_whole_one(name):
    @jax.jit
    def found():
        problem, at = off_centre(name)
        matrix, rigid = whole_matrix(problem, at)
        flat, unravel = ravel_pytree(at)
        rhs = unravel(jnp.asarray(gaussian(flat.size, seed=3)))
        present = problem.join({c.key: c.cone.masked(jnp.ones(c.cone.shape)) for c in problem.constraints}, flat)
        rhs = rhs._replace(slack=present * rhs.slack, dual=jnp.where(rigid, 0, present * rhs.dual))
        return matrix, *(ravel_pytree(v)[0] for v in (rhs, solver_at(problem, at)(rhs)[0]))

    matrix, rhs, change = found()
    close(change, np.linalg.solve(matrix, rhs), 1e-9)


@pytest.mark.parametrize("name", ["bounds and sums", "rows", "cones"])
@pytest.mark.parametrize("correctors", [1, 5])
def test_the_direction_is_newtons_and_stays_inside(name, correctors):
    @jax.jit
    def found():
        problem, at = off_centre(name)
        solve, before = solver_at(problem, at), equations(problem, at)
        direction, _ = newton_direction(
            problem, at, before[:2], lambda _, rhs: solve(rhs), (0.0, jnp.inf), correctors
        )
        force, _, values = jax.jvp(functools.partial(equations, problem), [at], [direction.change])[1]
        misses = jnp.r_[force + SHIFT * direction.change.z + before[0], values + before[2]]
        there, identity = moved(at, direction.change, direction.longest), problem.cone.identity(at.z)
        margins = [problem.cone.margin(v * problem.cone.spectral(jnp.ones_like, v).any()) for v in there[2:]]
        return misses, margins, complementarity(there) / complementarity(at)

    misses, margins, share = found()
    close(misses, 0, 1e-9)
    assert share < 0.9
