"""vmap, scan and devices."""

import ipaddress
import socket

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import SCRIPTS, close, distance_to, finish, q, soak, start_python

import minimax_jax as mj
from minimax_jax import Status, minimax_solve, problems
from testbed import cases

FOUR_DEVICES = "--xla_force_host_platform_device_count=4"


def test_a_failed_member_neither_poisons_nor_holds_up_the_rest():
    batch = jax.vmap(lambda a: minimax_solve(q, 0.0, 0.0, (a,)))(jnp.array([2, np.nan, 4]))
    alone = minimax_solve(q, 0.0, 0.0, (4.0,))
    close(batch.x[::2], [1, 2])
    assert batch.status.tolist() == [Status.CONVERGED, Status.NONFINITE, Status.CONVERGED]
    assert batch.stats.steps[1] == 0
    assert jax.tree.map(lambda count: count[2], batch.stats) == alone.stats
    assert "NONFINITE" in batch.message and "2 converged" in repr(batch)


def test_nested_batches_of_starts_sets_and_tolerances():
    def solve(start, radius, tol):
        x_set = mj.Ball(radius) & mj.NonNegative()
        return minimax_solve(distance_to, start, 0.0, (np.array([3.0, 4]),), x_set=x_set, tol=tol)

    radii, tols = np.array([1.0, 2, 3]), np.array([1e-2, 1e-10])
    nested = jax.vmap(jax.vmap(solve, (0, 0, None)), (None, None, 0))
    batch = nested(cases.gaussian(3, 2), radii, tols)
    assert batch.converged.all() and (batch.residual <= tols[:, None]).all()
    assert (batch.stats.steps[0] < batch.stats.steps[1]).all()
    close(batch.x[1], radii[:, None] * np.array([[0.6, 0.8]]))


@soak
def test_warm_starts_in_a_scan_save_steps():
    base, drift = cases.gaussian(2, 12, 12)

    @jax.jit
    def steps(warm):
        def advance(start, t):
            solution = problems.entropic_game(base + t * drift, 0.05).solve(
                x0=start[0], y0=start[1], tol=1e-8
            )
            start = jnp.where(warm, jnp.stack([solution.x, solution.y]), start)
            return start, jnp.where(solution.converged, solution.stats.steps, 10**6)

        return jax.lax.scan(advance, jnp.ones((2, 12)), jnp.arange(20) * 1e-3)[1].sum()

    assert steps(True) <= 0.7 * steps(False) < 10**5


def test_sharded_rows_are_solved_as_without_a_mesh():
    finish(start_python(SCRIPTS / "sharded_rows.py", flags=FOUR_DEVICES))


def test_batched_solves_with_gradients_do_not_deadlock():
    finish(start_python(SCRIPTS / "deadlock.py"))


@soak
def test_four_devices_give_the_single_device_answers():
    finish(start_python(SCRIPTS / "devices.py", flags=FOUR_DEVICES))


@soak
def test_two_processes_give_the_single_device_answers():
    if not ipaddress.ip_address(socket.gethostbyname(socket.gethostname())).is_loopback:
        pytest.skip(
            "JAX's CPU collectives listen on the host name's address, which is not loopback"
        )
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        port = probe.getsockname()[1]
    finish(*(start_python(SCRIPTS / "processes.py", port, rank) for rank in range(2)))
