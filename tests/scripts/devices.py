"""A sharded batch, and one problem with sharded rows, on four devices."""

import jax
import numpy as np
from jax.sharding import AxisType, NamedSharding
from jax.sharding import PartitionSpec as P

from minimax_jax import Box, NonNegative, minimize, nash_solve, problems, vi_solve
from testbed import cases

jax.config.update("jax_enable_x64", True)
assert jax.device_count() == 4
mesh = jax.make_mesh((4,), ("data",), axis_types=(AxisType.Auto,))
rows = NamedSharding(mesh, P("data"))


def first_probability(payoffs):
    return problems.entropic_game(payoffs, 0.5).solve().x[0]


batched = jax.vmap(jax.value_and_grad(first_probability))
games = cases.gaussian(8, 4, 5)
expected = jax.jit(batched)(games)
for sharded in (
    batched,
    jax.shard_map(batched, mesh=mesh, in_specs=P("data"), out_specs=P("data")),
):
    for actual, single in zip(jax.jit(sharded)(jax.device_put(games, rows)), expected, strict=True):
        assert len(actual.sharding.device_set) == 4
        np.testing.assert_allclose(actual, single, atol=1e-8)


def fit(*data):
    return problems.robust_learning(cases.logistic_losses, np.zeros(3), data, penalty=0.1).solve()


data = cases.synthetic_samples(400, 3)
single = fit(*data).x
np.testing.assert_allclose(fit(*jax.device_put(data, rows)).x, single, atol=1e-8)

explicit = NamedSharding(jax.make_mesh((4,), ("data",), axis_types=(AxisType.Explicit,)), P("data"))
np.testing.assert_allclose(fit(*jax.device_put(data, explicit)).x, single, atol=1e-8)
gradients = jax.jit(batched)(jax.device_put(games, explicit))[1]
np.testing.assert_allclose(gradients, expected[1], atol=1e-8)
with jax.set_mesh(explicit.mesh):
    target = jax.numpy.arange(3.0)
    nearest = minimize(lambda x: ((x - target) ** 2).sum(), 0 * target).x
    np.testing.assert_allclose(nearest, target, atol=1e-8)


def equilibria(shift):
    def losses(x, shift):
        return x[0] * (x[0] + x[1] - shift) + abs(x[0]), x[1] * (x[1] + x[0] / 2 - 4)

    game = nash_solve(losses, (1.0, 1.0), (shift[0],), x_set=NonNegative())
    roots = vi_solve(lambda x, c: 2 * x + x[::-1] - c, np.ones(2), (shift[0],), x_set=Box(0, 9))
    return (game.x[0] + roots.x[0])[None]


shifts = np.arange(4.0) + 6
each = jax.shard_map(equilibria, mesh=mesh, in_specs=P("data"), out_specs=P("data"))
np.testing.assert_allclose(jax.jit(each)(shifts), (shifts - 3) / 1.75 + shifts / 3, atol=1e-8)
