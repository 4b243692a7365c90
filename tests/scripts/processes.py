"""One of two processes, on loopback, that share a batch."""

import sys

import jax
import numpy as np
from jax.sharding import AxisType, NamedSharding
from jax.sharding import PartitionSpec as P

address, rank = f"127.0.0.1:{sys.argv[1]}", int(sys.argv[2])
jax.config.update("jax_enable_x64", True)
jax.config.update("jax_cpu_collectives_implementation", "gloo")
jax.distributed.initialize(address, 2, rank, coordinator_bind_address=address)

from minimax_jax import problems  # noqa: E402
from testbed import cases  # noqa: E402

mesh = jax.make_mesh((2,), ("data",), axis_types=(AxisType.Auto,))
batched = jax.vmap(lambda payoffs: problems.matrix_game(payoffs).solve().x)
mine = np.split(cases.gaussian(6, 4, 5), 2)[rank]
games = jax.make_array_from_process_local_data(NamedSharding(mesh, P("data")), mine)
sharded = jax.jit(jax.shard_map(batched, mesh=mesh, in_specs=P("data"), out_specs=P("data")))
np.testing.assert_allclose(sharded(games).addressable_data(0), jax.jit(batched)(mine), atol=1e-8)
jax.distributed.shutdown()
