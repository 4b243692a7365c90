"""The size of the compiled program, and the helpers that keep it small."""

import logging

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import close, finish, start_python

import minimax_jax as mj
from minimax_jax.reductions import norm, one_pass
from testbed import cases


def test_a_game_compiles_to_few_kernels(monkeypatch):
    monkeypatch.setenv("XLA_FLAGS", "")  # as for a user
    assert int(finish(start_python("tests/scripts/kernels.py")).split()[-1]) <= 400


def test_the_outer_loops_add_at_most_a_fifth(monkeypatch):
    monkeypatch.setenv("XLA_FLAGS", "")
    output = finish(start_python("tests/scripts/kernels.py", "chain"))
    plain, nested = map(int, output.split()[-2:])
    assert plain < nested <= 1.2 * plain


def test_the_same_program_runs_inside_and_outside_jit(caplog):
    """JAX refuses compiler options within a `jit`, so none can slow the call outside it."""

    def moments(x):
        return jnp.mean(jnp.exp(jnp.polyval(x, jnp.linspace(-1, 1, 100_000))))

    def solve(target):
        return mj.minimize(lambda x: moments(x) - target @ x, np.zeros(4)).x

    truth = np.array([0.5, -1, 0.25, 0])
    target = jax.grad(moments)(truth)
    with caplog.at_level(logging.INFO, "minimax_jax"), jax.check_tracer_leaks(False):
        close(solve(target), truth)
        jax.jit(solve).lower(target)
    assert caplog.text.count("Compiling a solve") == 1


@pytest.mark.parametrize("length", [1, 33, 3000])
@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_joint_reductions_agree_with_numpy(length, dtype):
    long, short = cases.gaussian(2, length).astype(dtype), -np.ones((2, length // 2), dtype)
    results = one_pass(sums=[long, short, long > 0], norms=[long], maxima=[long, short])
    expected = [long.sum(1), short.sum(1), (long > 0).sum(1), np.linalg.norm(long, axis=1)]
    expected += [long.max(1), short.max(1, initial=-np.inf)]
    close(results, expected, 1e3 * np.finfo(dtype).eps)
    close(one_pass(maxima=[-abs(long)])[0], -abs(long).min(1), 0)
    assert {result.dtype for result in results} == {np.dtype(dtype)}


def test_float32_norms_cover_its_whole_range():
    sizes = np.logspace(-37, 37, 149)
    vectors = (sizes[:, None] * np.array([[3.0, 4]])).astype(np.float32)
    np.testing.assert_allclose(one_pass(norms=[vectors])[0], 5 * sizes, rtol=1e-6)
    for size in np.float32([0, 1e-30, 1, 1e30]):
        np.testing.assert_allclose(norm(np.array([-size])), size, rtol=1e-6)
