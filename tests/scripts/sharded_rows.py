"""On four devices, sharded rows keep their structure, and each device keeps its own factors."""

import logging

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import NamedSharding
from jax.sharding import PartitionSpec as P

import minimax_jax as mj
from minimax_jax.kkt.refinement import Solver
from testbed import cases

jax.config.update("jax_enable_x64", True)
assert jax.device_count() == 4
rows = NamedSharding(jax.make_mesh((4,), ("data",)), P("data"))

log, factorised, factor = [], [], Solver.factor
logger = logging.getLogger("minimax_jax")
logger.setLevel(logging.INFO)
logger.addFilter(lambda record: log.append(record.getMessage()))
Solver.factor = lambda *arguments: (factorised.append(None), factor(*arguments))[1]

samples = cases.synthetic_samples(4000, 3)
solution = cases.robust_logistic_problem(*jax.device_put(samples, rows)).solve()
assert "y eliminated" in log[-1] and solution.stats.factorizations <= 15
assert cases.robust_logistic(*samples).check(solution.x, solution.y) <= 1e-8


def chain(x, loads):
    return jnp.sum(jnp.cosh(jnp.diff(x))) + jnp.sum((x - loads) ** 2)


loads = cases.gaussian(4000)
solution = mj.minimize(chain, np.zeros(4000), (jax.device_put(loads, rows),))
assert any(line.startswith("Sparse:") for line in log)
np.testing.assert_allclose(jax.grad(chain)(np.asarray(solution.x), loads), 0, atol=1e-9)
assert 0 < len(factorised) <= 4 * (solution.stats.factorizations + 1)  # one for the final check
