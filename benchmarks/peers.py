"""Other solvers, each as a family of calls that return (x, y), with one call for each setting."""

import functools

import cvxpy as cp
import dsp
import jax
import jax.numpy as jnp
import numpy as np
import optax
import optimistix
import qpax
from scipy import sparse
from scipy.optimize import linprog

from benchmarks import sparse_cases
from benchmarks.cases import PENALTY, WEIGHT_DECAY

MOST_ITERATIONS = 20_000  # of a first-order method
_ALGORITHMS = "highs-ipm", "highs-ds"


def highs_call(payoffs, method):
    m, n = payoffs.shape
    result = linprog(
        np.eye(m + 1)[m], np.c_[payoffs.T, -np.ones(n)], np.zeros(n), [[1] * m + [0]], [1],
        bounds=[(0, None)] * m + [(None, None)], method=method,
    )  # fmt: skip
    return result.x[:m], -result.ineqlin.marginals


def highs(payoffs):
    return [functools.partial(highs_call, payoffs, method) for method in _ALGORITHMS]


def _highs_lp(answer, *lp, **more):
    """The LP is built once, and solved at HiGHS's default tolerance and at its tightest."""

    def call(method, tol):
        options = {f"{side}_feasibility_tolerance": tol for side in ("primal", "dual")}
        return answer(linprog(*lp, **more, method=method, options=options))

    return [functools.partial(call, method, tol) for method in _ALGORITHMS for tol in (1e-7, 1e-10)]


def highs_sequence_form(game):
    """Minimise over x and the values of y's information sets."""
    (mine, one), (theirs, other) = map(sparse_cases.flows, game.infosets)
    size, values = mine.shape[1], other.size
    return _highs_lp(
        lambda result: (result.x[:size], -result.ineqlin.marginals),
        np.r_[np.zeros(size), other],
        sparse.hstack([game.payoffs.T, -theirs.T], "csc"),
        np.zeros(theirs.shape[1]),
        sparse.hstack([mine, sparse.csr_array((one.size, values))], "csc"),
        one,
        bounds=np.c_[
            np.r_[np.zeros(size), np.full(values, -np.inf)], np.full(size + values, np.inf)
        ],
    )


def highs_mdp(rewards, successors, chances):
    """The LP in the states' values, and its dual in the visits."""
    states, actions = rewards.shape
    own = sparse.kron(sparse.eye_array(states), np.ones((actions, 1)), "csr")
    rows = sparse_cases.DISCOUNT * sparse_cases.transitions(successors, chances) - own
    start, costs = np.full(states, 1 / states), -rewards.ravel()
    in_values = _highs_lp(
        lambda result: (result.x, -result.ineqlin.marginals),
        start,
        rows,
        costs,
        bounds=(None, None),
    )
    in_visits = _highs_lp(
        lambda result: (result.eqlin.marginals, result.x), costs, A_eq=rows.T, b_eq=-start
    )
    return in_values + in_visits


def clarabel(problem, answer, **options):
    """The problem is built once, so later calls do not pay for CVXPY's compilation."""

    def call(tol):
        problem.solve(solver="CLARABEL", tol_gap_abs=tol, tol_gap_rel=tol, tol_feas=tol, **options)
        return answer()

    return [functools.partial(call, tol) for tol in (1e-8, 1e-10)]


def cvxpy_entropic(payoffs, tau):
    x, scores = cp.Variable(payoffs.shape[0]), cp.Variable(payoffs.shape[1])
    link = payoffs.T @ x == scores
    objective = tau * (cp.log_sum_exp(scores / tau) - cp.sum(cp.entr(x)))
    problem = cp.Problem(cp.Minimize(objective), [link, cp.sum(x) == 1])
    return clarabel(problem, lambda: (x.value, np.abs(link.dual_value)))


def cvxpy_transport(cost, supply, demand, temperature):
    plan = cp.Variable(cost.shape)
    objective = cp.sum(cp.multiply(cost, plan) - temperature * cp.entr(plan))
    marginals = [cp.sum(plan, 1) == supply, cp.sum(plan, 0) == demand]
    return clarabel(cp.Problem(cp.Minimize(objective), marginals), lambda: (plan.value, 0))


def cvxpy_robust_logistic(features, labels):
    n, w, level = len(labels), cp.Variable(features.shape[1]), cp.Variable()
    excess = cp.Variable(n, nonneg=True)
    link = cp.logistic(-cp.multiply(labels, features @ w)) - level + 2 * PENALTY <= excess
    objective = (
        level + cp.sum_squares(excess) / (4 * PENALTY * n) + WEIGHT_DECAY / 2 * cp.sum_squares(w)
    )
    return clarabel(cp.Problem(cp.Minimize(objective), [link]), lambda: (w.value, link.dual_value))


def dsp_game(payoffs, tau=0.0):
    x, y = (cp.Variable(size, nonneg=True) for size in payoffs.shape)
    f = dsp.inner(x, payoffs @ y)
    if tau:
        f = f - tau * cp.sum(cp.entr(x)) + tau * cp.sum(cp.entr(y))
    problem = dsp.SaddlePointProblem(dsp.MinimizeMaximize(f), [cp.sum(x) == 1, cp.sum(y) == 1])
    return clarabel(problem, lambda: (x.value, y.value))


def newton(problem):
    """Plain Newton on F, from next to the start, where the Jacobian exists."""
    n = problem.x0.size

    def field(z, args):
        x_part, y_part = jax.grad(problem.f, (0, 1))(z[:n], z[n:], *args)
        return jnp.concatenate([x_part, -y_part])

    @jax.jit
    def call(start, args):
        z = optimistix.root_find(field, optimistix.Newton(1e-8, 1e-8), start, args).value
        return z[:n], z[n:]

    return [functools.partial(call, jnp.full(n + problem.y0.size, 1e-3), problem.args)]


def batched_qpax(games):
    n = games.shape[-1]

    def solve(payoffs, iterations):
        rows = jnp.block([[payoffs.T, -jnp.ones((n, 1))], [-jnp.eye(n), jnp.zeros((n, 1))]])
        last = jnp.eye(n + 1)[n]
        primal, _, dual, *_ = qpax.solve_qp(
            jnp.zeros((n + 1, n + 1)), last, 1 - last[None], jnp.ones(1), rows, jnp.zeros(2 * n),
            backend="e", solver_tol=1e-9, max_iter=iterations,
        )  # fmt: skip
        return primal[:n], dual[:n]

    # A few members never meet its own stopping rule, so a tight limit is to its advantage.
    solvers = (jax.vmap(functools.partial(solve, iterations=k)) for k in (10, 12, 15, 30))
    return [functools.partial(jax.jit(solver), games) for solver in solvers]


def _iterate(step, start, gap, read, payoffs, sizes):
    """Jitted loops, one for each step size, that check the true gap every 20 steps."""

    @jax.jit
    def call(payoffs, size):
        def twenty(carry):
            return carry[0] + 20, jax.lax.fori_loop(
                0, 20, lambda _, s: step(payoffs, size, s), carry[1]
            )

        def unfinished(carry):
            return (carry[0] < MOST_ITERATIONS) & (gap(payoffs, *read(carry[1])) > 1e-8)

        return read(jax.lax.while_loop(unfinished, twenty, (0, start))[1])

    return [functools.partial(call, jnp.asarray(payoffs), size) for size in sizes]


def _game_gap(payoffs, x, y):
    return (x @ payoffs).max() - (payoffs @ y).min()


def _project(pair):
    return tuple(map(optax.projections.projection_simplex, pair))


def _uniform(payoffs):
    return tuple(jnp.full(size, 1 / size) for size in payoffs.shape)


def extragradient(payoffs):
    def step(a, size, z):
        def from_z(x, y):
            return _project((z[0] - size * (a @ y), z[1] + size * (x @ a)))

        return from_z(*from_z(*z))

    sizes = np.array([0.9, 1.3]) / np.linalg.norm(payoffs, 2)
    return _iterate(step, _uniform(payoffs), _game_gap, lambda z: z, payoffs, sizes)


def optimistic_descent(payoffs):
    def step(a, size, carry):
        (x, y), state = carry
        updates, state = optax.optimistic_gradient_descent(size).update((a @ y, -x @ a), state)
        return _project(optax.apply_updates((x, y), updates)), state

    start = _uniform(payoffs), optax.optimistic_gradient_descent(1.0).init(_uniform(payoffs))
    sizes = np.array([0.5, 0.75]) / np.linalg.norm(payoffs, 2)
    return _iterate(step, start, _game_gap, lambda carry: carry[0], payoffs, sizes)


def mirror_prox(payoffs, tau):
    def step(a, size, logs):
        def from_logs(x, y):
            moved = logs[0] - size * (a @ jnp.exp(y)), logs[1] + size * (jnp.exp(x) @ a)
            return tuple(jax.nn.log_softmax(v / (1 + size * tau)) for v in moved)

        return from_logs(*from_logs(*logs))

    def gap(a, x, y):
        entropies = jax.scipy.special.xlogy(x, x).sum() + jax.scipy.special.xlogy(y, y).sum()
        return tau * (entropies + jax.nn.logsumexp(x @ a / tau) + jax.nn.logsumexp(-a @ y / tau))

    start = tuple(map(jnp.log, _uniform(payoffs)))
    return _iterate(
        step,
        start,
        gap,
        lambda logs: tuple(map(jnp.exp, logs)),
        payoffs,
        (1.0, 2.0, 3.0, 4.0, 5.0, 6.0),
    )
