"""The size of the compiled program, and its two builds."""

import logging

import jax
import jax.numpy as jnp
import numpy as np
from helpers import close, finish, soak, start_python

import minimax_jax as mj


def test_a_game_compiles_to_few_kernels(monkeypatch):
    monkeypatch.setenv("XLA_FLAGS", "")  # as for a user
    most = 300 if jax.__version_info__ < (0, 11) else 330  # later compilers fuse less
    assert int(finish(start_python("tests/scripts/kernels.py")).split()[-1]) <= most


@soak
def test_the_outer_loops_add_at_most_a_fifth(monkeypatch):
    monkeypatch.setenv("XLA_FLAGS", "")
    output = finish(start_python("tests/scripts/kernels.py", "chain"))
    plain, nested = map(int, output.split()[-2:])
    assert plain < nested <= 1.2 * plain


@soak
def test_the_same_program_runs_inside_and_outside_jit(caplog):
    """Only the compiler's options may differ."""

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


def test_the_quick_build_solves(monkeypatch):
    """The suite's own flags would rule it out."""
    monkeypatch.setenv("XLA_FLAGS", "")
    close(mj.problems.matrix_game([[1, 2], [3, 1]]).solve().value, 5 / 3, 1e-10)
