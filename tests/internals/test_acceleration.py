"""The outer loops: their gain, their guarantee, and their work in the default."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import close, failing, soak

import minimax_jax as mj
from minimax_jax import NPE, MinimaxAIPE
from minimax_jax.methods.paper import aipe, crn
from testbed import cases


@pytest.fixture
def patch(monkeypatch):
    """`monkeypatch.setattr`, without compiled solvers from before or for afterwards."""

    def setattr(*arguments):
        jax.clear_caches()
        monkeypatch.setattr(*arguments)

    yield setattr
    jax.clear_caches()


def chain_stats(n, method):
    case = cases.chain_game(n)
    solution = case.problem.solve(method=method, tol=n / 100)
    assert case.check(solution.x, solution.y) <= solution.gap <= n / 100
    return solution.stats


def textbook_npe_steps(n, rho):
    """Of the paper's Algorithms 6 and 7, so that a slow NPE cannot flatter the outer loops."""
    case = cases.chain_game(n)
    f, sets = case.problem.f, {"x_set": case.problem.x_set, "y_set": case.problem.y_set}

    lower, upper = np.array([[-2 * n], [0]]), np.array([[2 * n], [2]])

    crn = jax.jit(lambda z: jnp.stack(mj.crn_step(f, *z, regularization=2 * rho, **sets)[0]))
    field = jax.jit(lambda z: jnp.stack(jax.grad(f, (0, 1))(*z)) * np.array([[1], [-1]]))

    def gap(z):
        slopes = np.array(field(z))
        return np.sum(slopes * (z - np.where(slopes > 0, lower, upper)))

    z, halves, rates = np.zeros((2, n)), [], []
    start = gap(z)
    for steps in range(1, 10_000):
        halves.append(np.array(crn(z)))
        rates.append(1 / (rho * np.linalg.norm(halves[-1] - z)))
        z = np.clip(z - rates[-1] * np.array(field(halves[-1])), lower, upper)
        average = np.average(halves, 0, rates)
        if min(gap(average), gap(halves[-1])) <= n / 100:
            return steps
        if gap(average) <= start / 2:
            z, start, halves, rates = average, gap(average), [], []
    raise AssertionError("NPE did not reach the certified gap")


def recorded_steps(patch):
    """A list of the size of z, A and ‖v − z‖ before each accepted step of any AIPE loop."""
    records, step = [], aipe.step

    def note(size, valid, A, lead):
        if valid:
            records.append((size, float(A), float(lead)))

    def recording(state, prox, project):
        lead = jnp.linalg.norm(state.v - state.z)
        jax.debug.callback(note, state.z.size, prox.valid, state.A, lead, ordered=True)
        return step(state, prox, project)

    patch(aipe, "step", recording)
    return records


def test_momentum_makes_the_crossover(patch):
    plain, accelerated = (chain_stats(20, method) for method in (NPE(8), MinimaxAIPE(rho=8)))
    assert plain.steps <= textbook_npe_steps(20, 8) and accelerated.steps <= plain.steps / 2
    assert plain.factorizations <= 2 * plain.steps
    assert accelerated.factorizations <= 5 * accelerated.steps
    assert accelerated.steps >= accelerated.middle_steps >= accelerated.outer_steps > 100
    assert chain_stats(20, mj.AEP(8)).steps < accelerated.steps

    patch(aipe, "center", lambda state: state.z)
    assert chain_stats(20, MinimaxAIPE(rho=8)).steps > plain.steps / 2


def test_each_capped_epoch_halves_the_excess():
    """The oracle's error never falls here, so only the cap can end an epoch."""
    mu, gamma, epochs = 0.5, 3e4, 3
    cap = int(aipe.epoch_cap(gamma, mu))

    def excess(z):
        return jnp.abs(z[0]) ** 3 / 3

    def oracle(center, carry):
        count, centers = carry
        z = center * gamma**0.5 / (1 + gamma**0.5)  # z|z| + γ|z − z̄|(z − z̄) = 0
        lam = gamma * jnp.abs(z - center)[0]
        prox = aipe.Prox(z, z * jnp.abs(z), lam, excess(z), jnp.ones(()), jnp.array(True))
        return prox, (count + 1, centers.at[count].set(center))

    carry = 0, jnp.zeros((epochs * cap + 1, 1))
    _, centers = aipe.aipe_restart(
        oracle, lambda v: v, jnp.ones(1), carry, lambda c: c[0] <= epochs * cap, cap
    )
    starts = np.array([excess(z) for z in centers[::cap]])
    assert (starts[1:] <= starts[:-1] / 2).all()
    # The function is homogeneous, so epochs of one length are scaled copies of each other.
    paths = np.reshape(centers[:-1], (epochs, cap))
    close(paths / paths[:, :1], np.tile(paths[0], (epochs, 1)))


@soak
def test_no_epoch_of_a_solve_outlasts_its_cap(patch):
    """With a constant far below the proof's, so that the cap is reached."""
    constant, rho, tol, n = 0.02, 8, 0.1, 10
    patch(aipe, "_EPOCH_CONSTANT", constant)
    records = recorded_steps(patch)
    problem = cases.chain_game(n).problem
    padded = dataclasses.replace(problem, f=lambda x, y: problem.f(x, y[:n]), y0=np.zeros(n + 1))
    assert padded.solve(method=MinimaxAIPE(rho=rho), tol=tol).converged
    jax.effects_barrier()
    for size, width in ((n, 4 * n), (n + 1, 2)):
        mu = tol / 2 / (2 * (width * size**0.5) ** 3) / 2
        starts = [i for i, A in enumerate(A for k, A, _ in records if k == size) if A == 0]
        assert np.diff(starts).max() == np.ceil(constant * (rho / mu) ** (2 / 7))


@soak
def test_a_crn_call_that_does_not_converge_ends_the_solve(patch):
    patch(crn, "INNER_ITERATIONS", 1)
    problem = cases.chain_game(4).problem
    solution = failing(mj.Status.STALLED, problem.solve, method=NPE(8), tol=1e-3)
    assert solution.stats.steps == 1
    assert cases.chain_game(4).check(solution.x, solution.y) > 1e-3 and np.isfinite(solution.gap)


@soak
def test_an_easy_problem_ends_in_the_first_subproblem():
    problem = cases.chain_game(20).problem
    plain, default = problem.solve(method=NPE()), problem.solve()
    assert default.converged and default.stats.steps == plain.stats.steps
    assert default.stats.outer_steps == default.stats.middle_steps == 0
    close(default.x, plain.x, 1e-12)


@soak
def test_the_default_builds_momentum_on_a_hard_problem(patch):
    records = recorded_steps(patch)
    for seed in range(3):
        records.clear()
        case = cases.soft_maximum(10, seed, opaque=True)
        plain, default = case.problem.solve(method=NPE()), case.problem.solve()
        jax.effects_barrier()
        assert plain.converged and default.converged and case.check(default.x, default.y) <= 1e-7
        assert default.stats.steps <= 1.2 * plain.stats.steps <= 1.2 * 800
        outer = [(A, lead) for size, A, lead in records if size == default.x.size]
        assert default.stats.outer_steps == len(outer)
        assert sum(A > 0 and lead > 0 for A, lead in outer) >= 3


def test_many_bends_within_sets():
    case = cases.soft_maximum(10, opaque=True)
    sets = {"x_set": mj.Box(-100, 100), "y_set": mj.Box(-1, 1)}
    solution = dataclasses.replace(case.problem, **sets).solve()
    assert solution.converged and case.check(solution.x, solution.y) <= 1e-6
    assert solution.stats.outer_steps >= 3


@soak
def test_momentum_shortens_the_outer_loop(patch):
    def outer_steps():
        solution = cases.chain_game(40).problem.solve(method=MinimaxAIPE(gamma=1), tol=1e-6)
        assert solution.converged
        return solution.stats.outer_steps

    accelerated = outer_steps()
    patch(aipe, "center", lambda state: state.z)
    assert 20 < accelerated <= 0.6 * outer_steps()


@soak
def test_newton_steps_take_over_from_the_opening(patch):
    patch(mj.solve, "opening_steps", lambda *_: jnp.int32(2))
    case = cases.game(cases.gaussian(30, 20))
    solution = case.problem.solve(history=50)
    assert solution.converged and case.check(solution.x, solution.y) < 1e-9
    assert solution.stats.steps == 2 + solution.stats.factorizations < 20
