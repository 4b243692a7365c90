"""General solvers, each as a family of calls that return (x, y), with one call for each setting."""

import functools

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
import optimistix
import piqp
import qpax
from scipy import sparse
from scipy.optimize import linprog, minimize

from benchmarks.families import ladder
from testbed import sparse_cases
from testbed.cases import PENALTY, WEIGHT_DECAY


def _piqp(solver_type, build, answer):
    """`build` gives the data. Their pattern is analysed once, like ours, but solves start cold."""
    solver = solver_type()
    solver.setup(**build())

    def call(tol):
        solver.settings.eps_abs = solver.settings.eps_duality_gap_abs = tol
        solver.settings.eps_rel = solver.settings.eps_duality_gap_rel = tol / 10
        solver.update(**build())
        solver.solve()
        return jax.tree.map(np.array, answer(solver.result))  # copies, which outlast the next solve

    return ladder(call, 10.0 ** -np.arange(5, 13))


def piqp_dense(build, answer):
    return _piqp(piqp.DenseSolver, build, answer)


def piqp_sparse(answer, **parts):
    parts = {k: sparse.csc_matrix(v) if v.ndim == 2 else v for k, v in parts.items()}
    parts.setdefault("P", sparse.csc_matrix((parts["c"].size,) * 2))
    return _piqp(piqp.SparseSolver, lambda: parts, answer)


def piqp_game(payoffs):
    m, n = payoffs.shape
    last = np.eye(m + 1)[m]
    parts = {
        "P": np.zeros((m + 1, m + 1), order="F"),
        "c": last,
        "A": 1 - last[None],
        "b": np.ones(1),
        "G": np.asfortranarray(np.c_[payoffs.T, -np.ones(n)]),
        "h_u": np.zeros(n),
        "x_l": np.where(last, -np.inf, 0),
    }
    return piqp_dense(lambda: parts, lambda result: (result.x[:m], result.z_u))


def piqp_lasso(design, targets, penalty):
    """On the Gram matrix, with x = u − v for u, v ≥ 0."""
    design, targets, width = np.array(design), np.array(targets), design.shape[1]

    def build():
        gram, pull = design.T @ design / len(design), targets @ design / len(design)
        P = np.block([[gram, -gram], [-gram, gram]]).T
        return {"P": P, "c": float(penalty) - np.r_[pull, -pull], "x_l": np.zeros(2 * width)}

    return piqp_dense(build, lambda result: (result.x[:width] - result.x[width:], None))


def piqp_svm(features, labels, decay):
    """With a variable for each sample's loss."""
    (n, width), signed = features.shape, np.array(labels[:, None] * features)
    return piqp_sparse(
        lambda result: (result.x[:width], None),
        P=sparse.diags_array(np.r_[np.full(width, decay), np.zeros(n)]),
        c=np.r_[np.zeros(width), np.full(n, 1 / n)],
        G=sparse.hstack([sparse.csc_array(signed), sparse.eye_array(n)]),
        h_l=np.ones(n),
        x_l=np.r_[np.full(width, -np.inf), np.zeros(n)],
    )


def _highs(method, answer, *program, **more):
    """At HiGHS's default tolerance and at its tightest. `answer` gets the rows' multipliers too."""

    def call(tol):
        options = {f"{side}_feasibility_tolerance": tol for side in ("primal", "dual")}
        result = linprog(*program, **more, method=method, options=options)
        return answer(result.x, -result.ineqlin.marginals)

    return ladder(call, (1e-7, 1e-10))


def highs_game(payoffs):
    """By its interior-point method and by its dual simplex method."""
    m, n = payoffs.shape

    def call(method):
        result = linprog(
            np.eye(m + 1)[m], np.c_[payoffs.T, -np.ones(n)], np.zeros(n), [[1] * m + [0]], [1],
            bounds=[(0, None)] * m + [(None, None)], method=method,
        )  # fmt: skip
        return result.x[:m], -result.ineqlin.marginals

    return [functools.partial(call, method) for method in ("highs-ipm", "highs-ds")]


def sequence_form(game):
    """Minimise over x and the values of y's information sets."""
    (mine, one), (theirs, other) = map(sparse_cases.flows, game.infosets)
    size, values = mine.shape[1], other.size
    program = {
        "c": np.r_[np.zeros(size), other],
        "G": sparse.hstack([game.payoffs.T, -theirs.T], "csc"),
        "h_u": np.zeros(theirs.shape[1]),
        "A": sparse.hstack([mine, sparse.csr_array((one.size, values))], "csc"),
        "b": one,
    }
    lower = np.r_[np.zeros(size), np.full(values, -np.inf)]
    bounds = np.c_[lower, np.full(lower.size, np.inf)]
    return {
        f"HiGHS, {name}": _highs(method, lambda z, y: (z[:size], y), *program.values(), bounds)
        for name, method in (("interior point", "highs-ipm"), ("simplex", "highs-ds"))
    } | {"PIQP": piqp_sparse(lambda result: (result.x[:size], result.z_u), x_l=lower, **program)}


def highs_mdp(rewards, successors, chances):
    """The LP in the states' values. The dual LP, the simplex method and PIQP are far slower."""
    states, actions = rewards.shape
    own = sparse.kron(sparse.eye_array(states), np.ones((actions, 1)), "csr")
    rows = sparse_cases.DISCOUNT * sparse_cases.transitions(successors, chances) - own
    program = np.full(states, 1 / states), rows, -rewards.ravel()
    return _highs("highs-ipm", lambda z, visits: (z, visits), *program, bounds=(None, None))


def conic(problem, answer, scs=False):
    """The problem is built once, so later calls do not pay for CVXPY's compilation."""

    def by_clarabel(tol):
        problem.solve(solver="CLARABEL", tol_gap_abs=tol, tol_gap_rel=tol, tol_feas=tol)
        return answer()

    def by_scs(tol):
        twin.solve(solver="SCS", eps_abs=tol, eps_rel=tol, warm_start=False)
        return answer()

    twin = cp.Problem(problem.objective, problem.constraints)  # each keeps one solver's form
    families = {"CVXPY, Clarabel": ladder(by_clarabel, (1e-6, 1e-7, 1e-8, 1e-10))}
    return families | ({"CVXPY, SCS": ladder(by_scs, 10.0 ** -np.arange(5, 11))} if scs else {})


def cvxpy_entropic(payoffs, tau):
    x, scores = cp.Variable(payoffs.shape[0]), cp.Variable(payoffs.shape[1])
    link = payoffs.T @ x == scores
    objective = tau * (cp.log_sum_exp(scores / tau) - cp.sum(cp.entr(x)))
    problem = cp.Problem(cp.Minimize(objective), [link, cp.sum(x) == 1])
    return conic(problem, lambda: (x.value, np.abs(link.dual_value)))


def cvxpy_transport(cost, supply, demand, temperature):
    plan = cp.Variable(cost.shape)
    objective = cp.sum(cp.multiply(cost, plan) - temperature * cp.entr(plan))
    marginals = [cp.sum(plan, 1) == supply, cp.sum(plan, 0) == demand]
    return conic(cp.Problem(cp.Minimize(objective), marginals), lambda: (plan.value, 0))


def cvxpy_robust_logistic(features, labels):
    n, w, level = len(labels), cp.Variable(features.shape[1]), cp.Variable()
    excess = cp.Variable(n, nonneg=True)
    link = cp.logistic(-cp.multiply(labels, features @ w)) - level + 2 * PENALTY <= excess
    objective = (
        level + cp.sum_squares(excess) / (4 * PENALTY * n) + WEIGHT_DECAY / 2 * cp.sum_squares(w)
    )
    return conic(cp.Problem(cp.Minimize(objective), [link]), lambda: (w.value, link.dual_value))


def cvxpy_cvar(features, labels, share):
    """Rockafellar and Uryasev's form (2000)."""
    n, w, level = len(labels), cp.Variable(features.shape[1]), cp.Variable()
    excess = cp.Variable(n, nonneg=True)
    link = cp.logistic(-cp.multiply(labels, features @ w)) - level <= excess
    objective = level + cp.sum(excess) / (share * n) + WEIGHT_DECAY / 2 * cp.sum_squares(w)
    return conic(cp.Problem(cp.Minimize(objective), [link]), lambda: (w.value, link.dual_value))


def slsqp_epigraph(problem):
    """For f linear in y on a simplex: the least level above f at each corner. JAX gives slopes."""
    shape, size, corners = problem.x0.shape, problem.x0.size, jnp.eye(problem.y0.size)

    def room(z):
        x = z[:size].reshape(shape)
        return z[size] - jax.vmap(lambda y: problem.f(x, y, *problem.args))(corners)

    values, slopes, last = jax.jit(room), jax.jit(jax.jacrev(room)), np.eye(1, size + 1, size)[0]
    rows = {
        "type": "ineq",
        "fun": lambda z: np.array(values(z)),
        "jac": lambda z: np.array(slopes(z)),
    }

    def call(ftol):
        options = {"ftol": ftol, "maxiter": 1000}
        result = minimize(
            lambda z: (z[size], last),
            0 * last,
            (),
            "SLSQP",
            True,
            constraints=rows,
            options=options,
        )
        return result.x[:size].reshape(shape), result.multipliers

    return ladder(call, (1e-8, 1e-9, 1e-10, 1e-12))


def newton(problem):
    """Plain Newton on F, from next to the start, where the Jacobian exists."""
    n = problem.x0.size

    def field(z, args):
        x_part, y_part = jax.grad(problem.f, (0, 1))(z[:n], z[n:], *args)
        return jnp.concatenate([x_part, -y_part])

    @functools.partial(jax.jit, static_argnums=2)
    def call(start, args, tol):
        z = optimistix.root_find(field, optimistix.Newton(tol, tol), start, args).value
        return z[:n], z[n:]

    start = jnp.full(n + problem.y0.size, 1e-3)
    return ladder(functools.partial(call, start, problem.args), (1e-4, 1e-6, 1e-8))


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
