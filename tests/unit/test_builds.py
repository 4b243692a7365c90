"""Which build a call gets, on a small function and a scripted clock."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import close

from minimax_jax import builds
from minimax_jax.trace import quick


@pytest.fixture
def double(monkeypatch):
    """It returns twice its argument, and whether the quick build ran, which takes a second."""
    monkeypatch.setenv("XLA_FLAGS", "")
    clock, runs = itertools.count(), []
    function = builds.Builds(
        lambda _, x: jax.lax.while_loop(lambda v: v[0] < 2, lambda v: 2 * v, x)
    )
    quick = function._quick
    function._quick = lambda *data: (runs.append(data), quick(*data))[1]
    monkeypatch.setattr(builds, "time", type("Clock", (), {"perf_counter": clock.__next__}))

    def call(x, steps=1):
        runs.clear()
        return function(None, x, steps=steps), bool(runs)

    with jax.check_tracer_leaks(False):
        yield call


def test_steady_use_earns_the_optimised_build(double):
    results, quick = zip(*(double(np.ones(3)) for _ in range(builds._PRICE + 3)), strict=True)
    close(results, 2)
    assert quick == (True,) * (1 + builds._PRICE) + (False,) * 2
    assert double(np.ones(4))[1]  # another shape is another solver


def test_much_work_is_optimised_at_once(double):
    assert not double(np.ones(1000), steps=10**9)[1]


def test_a_users_own_level_stands(double, monkeypatch):
    monkeypatch.setenv("XLA_FLAGS", "--xla_backend_optimization_level=2")
    assert not double(np.ones(3))[1]


def test_no_options_are_passed_within_jit(double):
    """JAX refuses them there, even if the arguments are concrete."""
    close(jax.jit(lambda x: double(x)[0] + double(np.ones(3))[0])(jnp.ones(3)), 4)


def test_only_an_option_that_is_refused_or_the_users_own_is_dropped(monkeypatch):
    monkeypatch.setenv("XLA_FLAGS", "--xla_disable_hlo_passes=algsimp")
    monkeypatch.setitem(quick._OPTIONS, "xla_no_such_option", True)
    accepted = quick.quick_options.__wrapped__()
    assert not accepted.keys() & {"xla_no_such_option", "xla_disable_hlo_passes"}
    assert "xla_backend_optimization_level" in accepted


def test_only_the_main_loop_counts_for_every_step():
    def program(x):
        return jax.lax.while_loop(lambda v: v[0] < 1, jnp.exp, jnp.tile(x, 10)[:1000])

    jaxpr = jax.make_jaxpr(program)(jnp.ones(1000)).jaxpr
    close(builds._entries(jaxpr, 101) - builds._entries(jaxpr, 1), 100_000, 1000)
