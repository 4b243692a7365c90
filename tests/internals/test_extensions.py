"""A new atom and a new set solve and differentiate, with no change to the package."""

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
from helpers import close
from jax import lax

import minimax_jax as mj
from minimax_jax.atoms.rules import RULES, Kink
from minimax_jax.cones.polyhedral import NonNegativeCone
from minimax_jax.cones.second_order import SecondOrderCone
from minimax_jax.sets.base import Set
from testbed.cases import gaussian


def running_maximum(step):
    """Entry j of `lax.cummax` is the largest of the entries up to j."""
    (size,) = step.operands[0].aval.shape

    def arguments(t):
        return jnp.where(np.tri(size, dtype=bool).T, t[:, None], -jnp.inf)

    return Kink(step, NonNegativeCone, 1, arguments, depth=size)


class IceCream(Set):
    """‖z[1:]‖ ≤ slope · z[0]."""

    _fields = ("slope",)

    def __init__(self, slope):
        self.slope = slope

    def _lower(self, builder, variable):
        def outside(z, _):
            return -variable.entries(z).at[0].multiply(self.slope)

        constraint = builder.constrain(variable, outside, SecondOrderCone((variable.size, 1)))
        builder.claim(variable, constraints=(constraint,))
        return {"cone": lambda multipliers: multipliers.dual(constraint)[:, 0]}


def with_jacobian(solve, parameter):
    def outputs(parameter):
        solution = solve(parameter)
        return solution.x, solution

    return jax.jit(jax.jacrev(outputs, has_aux=True))(parameter)


def test_a_new_atom(monkeypatch):
    monkeypatch.setitem(RULES, "cummax", running_maximum)
    target = gaussian(7, seed=2)

    def solve(weight):
        def h(x):
            return jnp.sum((x - target) ** 2) / 2 + weight * jnp.sum(lax.cummax(x) - x)

        return mj.minimize(h, np.zeros(7))

    def expected(weight):
        x = cp.Variable(7)
        cost = cp.sum_squares(x - target) / 2 + weight * cp.sum(cp.cummax(x) - x)
        cp.Problem(cp.Minimize(cost)).solve(cp.CLARABEL, tol_gap_abs=1e-13, tol_gap_rel=1e-13)
        return x.value

    slope, solution = with_jacobian(solve, 0.4)
    assert solution.converged and solution.stats.steps <= 20
    assert np.abs(np.diff(expected(0.4))).min() < 1e-9  # it lies on the kink
    close(solution.x, expected(0.4), 1e-7)
    close(slope, (expected(0.401) - expected(0.399)) / 0.002, 1e-5)


def test_a_new_set():
    target = np.array([0.5, 3.0, -4.0])

    def solve(slope):
        x_set = IceCream(slope)
        return mj.minimize(lambda x: jnp.sum((x - target) ** 2) / 2, np.zeros(3), x_set=x_set)

    def expected(slope):
        return (0.5 + 5 * slope) / (1 + slope**2) * jnp.array([1, 0.6 * slope, -0.8 * slope])

    slope, solution = with_jacobian(solve, 2.0)
    assert solution.converged
    close(solution.x, expected(2.0))
    close(slope, jax.jacfwd(expected)(2.0), 1e-5)
    close(solution.x_multipliers["cone"] * np.array([2, 1, 1]), expected(2.0) - target, 1e-5)
