"""vmap, scan, devices and accelerators."""

import ipaddress
import re
import socket

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from helpers import ROOT, SIMPLICES, close, distance_to, finish, q, start_python

import minimax_jax as mj
from minimax_jax import Status, minimax_solve, problems
from testbed import cases

SCRIPTS = ROOT / "tests" / "scripts"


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


def test_batched_solves_with_gradients_do_not_deadlock():
    finish(start_python(SCRIPTS / "deadlock.py"))


def test_four_devices_give_the_single_device_answers():
    finish(start_python(SCRIPTS / "devices.py", flags="--xla_force_host_platform_device_count=4"))


def test_two_processes_give_the_single_device_answers():
    if not ipaddress.ip_address(socket.gethostbyname(socket.gethostname())).is_loopback:
        pytest.skip(
            "JAX's CPU collectives listen on the host name's address, which is not loopback"
        )
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        port = probe.getsockname()[1]
    finish(*(start_python(SCRIPTS / "processes.py", port, rank) for rank in range(2)))


def halfway(z_bar, gamma, payoffs):
    return z_bar / 2, 0 * z_bar


METHODS = [
    mj.MinimaxAIPE(),
    mj.MinimaxAIPE(rho=1),
    mj.MinimaxAIPE(mj.LEN(3), rho=1),
    mj.NPE(),
    mj.NPE(1),
    mj.LEN(),
    mj.LEN(3, 1),
    mj.Extragradient(),
    mj.FirstOrder(optax.optimistic_adam_v2(0.1)),
    mj.ANPE(),
    mj.ANPE(1),
    mj.ALEN(),
    mj.ALEN(3, 1),
    mj.AIPE(halfway, 1),
]


def check_lowering(solve, size):
    """The solve, its vmap and its grad are all in the one program."""

    def program(batch):
        def loss(payoffs):
            solution = solve(payoffs)
            return solution.x[0] + solution.value

        return jax.vmap(jax.value_and_grad(loss))(batch)

    batch = jax.ShapeDtypeStruct((2, size, size), jnp.float32)
    text = jax.export.export(jax.jit(program), platforms=["cuda", "tpu"])(batch).mlir_module()
    products = re.findall(r"stablehlo\.dot_general.*", text)
    assert products and all("precision = [HIGHEST, HIGHEST]" in line for line in products)
    assert "callback" not in text and "xf64>" not in text


def smooth_game(x, y, payoffs):
    return x @ payoffs @ y + jnp.sum(jnp.exp(x)) - jnp.sum(jnp.exp(y))


@pytest.mark.parametrize("method", METHODS, ids=lambda method: repr(method)[:50].split("<")[0])
def test_methods_lower_for_accelerators(method, float32):
    def solve(payoffs):
        if isinstance(method, mj.ANPE | mj.ALEN | mj.AIPE):
            return mj.minimize(
                lambda x, a: jax.nn.logsumexp(a @ x),
                jnp.ones(3),
                (payoffs,),
                x_set=mj.Ball(),
                method=method,
            )
        return minimax_solve(
            smooth_game, jnp.ones(3), jnp.ones(3), (payoffs,), method=method, **SIMPLICES
        )

    check_lowering(solve, 3)


@pytest.mark.parametrize(
    ("size", "options"),
    [
        (700, SIMPLICES),
        (40, {"hessian": "matrix-free", "history": 4}),
        (
            40,
            {
                "x_set": mj.L1Ball() & mj.Polytope(A_eq=np.ones((1, 40)), b_eq=0),
                "y_set": mj.Constraint(jnp.cosh),
            },
        ),
    ],
    ids=["eliminated", "matrix-free", "general sets"],
)
def test_linear_algebra_lowers_for_accelerators(size, options, float32):
    start = jnp.ones(size)
    check_lowering(lambda a: minimax_solve(smooth_game, start, start, (a,), **options), size)


def test_kinks_and_cones_lower_for_accelerators(float32):
    def f(x, density, a):
        return jnp.abs(x - a[0]).sum() + jnp.sum(density * a)

    sets = {"x_set": mj.Ball(axis=0), "y_set": mj.Semidefinite(1)}
    check_lowering(lambda a: minimax_solve(f, jnp.ones(3), jnp.eye(3), (a,), **sets), 3)
