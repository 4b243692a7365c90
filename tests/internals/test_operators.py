"""The core takes any number of blocks, and a Jacobian that is not symmetric."""

import jax
import jax.numpy as jnp
import numpy as np
from helpers import close

import minimax_jax as mj
from minimax_jax.control.driver import drive
from minimax_jax.control.monitor import Monitor
from minimax_jax.control.progress import NEWTON_PACE
from minimax_jax.ipm.step import InteriorSteps
from minimax_jax.kkt.choice import choose
from minimax_jax.model.builder import Builder
from minimax_jax.model.operator import Operator
from minimax_jax.model.variable import Variable
from minimax_jax.sets.base import lower_sets
from minimax_jax.trace.layout import Layout
from testbed.cases import gaussian

TURN = gaussian(9, 9) - gaussian(9, 9).T


def field(z):
    return TURN @ z + jnp.sinh(z) - 3 * gaussian(9, seed=1)


@jax.jit
def solve(z0):
    builder, layout = Builder(), Layout.of(np.zeros(3), z0.dtype)

    def function(blocks, _):
        return jnp.zeros((), z0.dtype), tuple(jnp.split(field(jnp.concatenate(blocks)), 3)), {}

    sets = mj.NonNegative(), mj.Reals(), mj.Box(-0.1, 0.1)
    readers = [lower_sets(own, builder, Variable(layout, 3 * k)) for k, own in enumerate(sets)]
    problem, recover = builder.finish(Operator(function, (layout,) * 3, None), readers)
    monitor = Monitor(problem, choose(problem, z0, "auto")[0], jnp.array(1e-10), 40, NEWTON_PACE)
    end = drive(InteriorSteps(monitor), z0, snapshot=False)
    return end.status, end.point.z, recover(*problem.duals(end.point))


def test_a_variational_inequality_of_three_blocks():
    status, z, (first, _, last) = solve(jnp.ones(9))
    lower, upper = np.repeat([0, -np.inf, -0.1], 3), np.repeat([np.inf, np.inf, 0.1], 3)
    assert status == mj.Status.CONVERGED
    close(z, np.clip(z - field(z), lower, upper), 1e-9)
    close(np.r_[first["lower"], np.zeros(3), last["lower"] - last["upper"]], field(z), 1e-8)
    assert np.abs(field(z)).max() > 0.1  # some bound is active
