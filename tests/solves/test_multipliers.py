"""Multipliers against CVXPY's for each player's best response, and against finite differences."""

import functools

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from helpers import close, sampled, soak
from jax.flatten_util import ravel_pytree
from scipy import sparse

import minimax_jax as mj
from testbed.cases import gaussian
from testbed.sparse_cases import flows

TREE = [(0, 1, 2), (0, 3, 3)]
ROWS, LIMITS = gaussian(5, 6, seed=1), np.array([0.1, 0.5, np.inf, 0.2, 9])
LOWER, UPPER = np.array([-0.2, -np.inf, -0.1, 0, -9, -0.3]), np.full(6, 0.4)


# Each function gives a set, and for a CVXPY variable its constraints, laid out as the multipliers.
def box(lower=-0.3, upper=0.5):
    floor = np.maximum(lower, -1e3)
    return mj.Box(lower, upper), lambda z: {"lower": z >= floor, "upper": z <= upper}


def non_negative():
    return mj.NonNegative(), lambda z: {"lower": z >= 0}


def ball(radius=0.7, center=0.1, axis=None):
    def constraints(z):
        return {"radius": cp.norm(z - center, 2, axis=axis) <= radius}

    return mj.Ball(radius, center, axis), constraints


def l1_ball(radius=1.5):
    return mj.L1Ball(radius, 0.1), lambda z: {"radius": cp.norm1(z - 0.1) <= radius}


def simplex(total=2.0):
    def constraints(z):
        return {"lower": z >= 0, "total": cp.sum(z, axis=z.ndim - 1) == total}

    return mj.Simplex(total), constraints


def semidefinite(trace=None):
    def constraints(z):
        return {"cone": z >> 0} | ({} if trace is None else {"trace": cp.trace(z) == trace})

    return mj.Semidefinite(trace), constraints


def treeplex():
    rows, limits = flows(np.array(TREE))
    return mj.Treeplex(TREE), lambda z: {"lower": z >= 0, "flow": rows @ z == limits}


def flat(z):
    return cp.hstack([cp.vec(leaf, "C") for leaf in jax.tree.leaves(z)])


def polytope(unit=1.0, kind=np.asarray):
    rows, sums, limits = unit * ROWS, unit * np.ones((1, 6)), unit * LIMITS

    def constraints(z):
        ub = rows @ flat(z) <= np.minimum(limits, 1e3 * unit)
        return {"ub": ub, "eq": sums @ flat(z) == unit * 0.3}

    return mj.Polytope(kind(rows), limits, kind(sums), unit * 0.3), constraints


def curved(limits=(0.3, 0.6)):
    def g(z, limits):
        return jnp.stack([z[:3] @ z[:3], jnp.abs(z[3:]).sum()]) - jnp.asarray(limits)

    def constraints(z):
        return {"ub": cp.hstack([cp.sum_squares(z[:3]), cp.norm1(z[3:])]) <= np.array(limits)}

    return mj.Constraint(g, (np.array(limits),)), constraints


def equality(g):
    return mj.Equality(g), lambda z: {"eq": g(z) == 0}


def reals():
    return mj.Reals(), lambda _: {}


def both(*members):
    sets, constraints = zip(*members, strict=True)
    return functools.reduce(lambda a, b: a & b, sets), lambda z: tuple(c(z) for c in constraints)


def each(**members):
    sets = {name: member[0] for name, member in members.items()}
    return sets, lambda z: {name: member[1](z[name]) for name, member in members.items()}


def zeros(**shapes):
    return {name: np.zeros(shape) for name, shape in shapes.items()}


def f(x, y, targets, coupling, unit):
    x, y = ravel_pytree(x)[0], ravel_pytree(y)[0]
    own = jnp.sum((x - targets[0]) ** 2) - jnp.sum((y - targets[1]) ** 2)
    return unit * (own / 2 + coupling * x[:3] @ y[:3])


def best_response(start, constraints, target):
    """The multipliers of the projection of `target`."""
    z = jax.tree.map(lambda v: cp.Variable(v.shape, symmetric=v.shape == (3, 3)), start)
    tree = constraints(z)
    problem = cp.Problem(cp.Minimize(cp.sum_squares(flat(z) - target) / 2), jax.tree.leaves(tree))
    problem.solve(cp.SCS, eps=1e-10)  # Clarabel's duals of a cone have too few digits
    assert problem.status == cp.OPTIMAL
    return jax.tree.map(lambda c: np.reshape(c.dual_value, c.shape), tree)


def check(starts, players, unit=1.0, seed=0, tolerance=2e-5, **options):
    sizes = [ravel_pytree(start)[0].size for start in starts]
    targets = [gaussian(size, seed=2 * seed + k) for k, size in enumerate(sizes)]
    sets = {"x_set": players[0][0], "y_set": players[1][0]}
    solution = mj.minimax_solve(f, *starts, (targets, 0.5, unit), **sets, **options)
    assert solution.converged
    x, y = (np.asarray(ravel_pytree(part)[0]) for part in (solution.x, solution.y))
    targets[0][:3] -= y[:3] / 2
    targets[1][:3] += x[:3] / 2
    found = solution.x_multipliers, solution.y_multipliers
    for start, (_, constraints), target, own in zip(starts, players, targets, found, strict=True):
        expected = best_response(start, constraints, target)
        assert jax.tree.map(np.shape, own) == jax.tree.map(np.shape, expected)
        for actual, wanted in zip(*map(jax.tree.leaves, (own, expected)), strict=True):
            np.testing.assert_allclose(actual / unit, wanted, rtol=tolerance, atol=tolerance)
    return solution


PROJECTABLE = (
    (zeros(a=6, b=5, c=(2, 4), d=6, e=(3, 3), f=2), zeros(a=4, b=6, c=(3, 2), d=(3, 3))),
    (
        each(a=box(LOWER, UPPER), b=ball(), c=simplex(), d=treeplex(), e=semidefinite(), f=reals()),
        each(a=non_negative(), b=l1_ball(), c=ball(0.5, axis=1), d=semidefinite(1.0)),
    ),
)


@pytest.mark.parametrize("order", sampled([1, -1], 0))
def test_every_set_with_a_projection(order):
    starts, players = PROJECTABLE
    for seed, unit in enumerate([1.0, 1e-6, 1e5]):
        check(starts[::order], players[::order], unit, seed)


@pytest.mark.parametrize(
    ("order", "hessian"),
    sampled([(1, "dense"), (-1, "sparse"), (-1, "dense"), (1, "sparse"), (1, "matrix-free")], 0, 1),
)
def test_rows_functions_and_intersections(order, hessian):
    kind = sparse.csr_array if hessian == "sparse" else np.asarray
    starts = zeros(p=4, q=2), zeros(a=6, b=(2, 3), c=5)
    for seed, (unit, row_unit) in enumerate([(1.0, 1.0), (1e-5, 1e-2), (1e4, 1e3)]):
        across = both(each(p=box(), q=non_negative()), polytope(row_unit, kind))
        parts = each(
            a=both(curved(), box(-0.4, 0.4), ball(0.6)),
            b=both(equality(lambda z: z[:1, :2] - 2 * z[1:, 1:] - 0.5), non_negative()),
            c=both(simplex(), box(-1.0, 0.8)),
        )
        check(starts[::order], (across, parts)[::order], unit, seed, hessian=hessian)


METHODS = {
    "LEN": mj.LEN(3),
    "Extragradient": mj.Extragradient(),
    "NPE with rho": mj.NPE(1.0),
    "LEN with rho": mj.LEN(3, 0.1),
    "the paper's": mj.MinimaxAIPE(rho=0.1, minimizer=mj.ANPE()),
    "FirstOrder": mj.FirstOrder(optax.sgd(0.3)),
}


@pytest.mark.parametrize("name", sampled(METHODS, "Extragradient"))
def test_every_method(name):
    players = each(a=box(), b=ball(), c=treeplex()), each(a=simplex(), b=l1_ball())
    check((zeros(a=4, b=3, c=6), zeros(a=4, b=4)), players, method=METHODS[name], tol=1e-10)


def prox(center, gamma, target):
    z = jnp.clip(target, -0.3, 0.5)
    return z, target - z


@soak
@pytest.mark.parametrize("method", [mj.ANPE(), mj.ANPE(1.0), mj.ALEN(3), mj.AIPE(prox, 1e-3)])
def test_every_minimizer(method):
    target, (x_set, constraints) = gaussian(6), box()
    solution = mj.minimize(
        lambda x, t: jnp.sum((x - t) ** 2) / 2, np.zeros(6), (target,), x_set=x_set, method=method
    )
    assert solution.y_multipliers is None
    jax.tree.map(close, solution.x_multipliers, best_response(np.zeros(6), constraints, target))


LIMITED = {
    "upper": UPPER,
    "ub": np.array([0.1, 0.2]),
    "eq": np.array([0.3]),
    "g": np.array([0.2]),
    "radius": np.array(0.5),
    "l1": np.array(0.9),
    "total": np.array(1.5),
    "trace": np.array(1.2),
}


def with_limits(limits):
    """The value, and the multipliers laid out as the limits, with the signs of its derivatives."""
    rows = mj.Polytope(ROWS[:2], limits["ub"]) & mj.Equality(lambda z: z.sum()[None] - limits["eq"])
    curve = mj.Constraint(lambda z: (z[:2] @ z[:2])[None] - limits["g"])
    x_set = [mj.Box(None, limits["upper"]) & rows & curve, mj.Semidefinite(limits["trace"])]
    y_set = mj.Ball(limits["radius"]), mj.L1Ball(limits["l1"]), mj.Simplex(limits["total"])
    starts = [np.zeros(6), np.eye(3)], (np.zeros(3),) * 3
    args = (1 + gaussian(15, seed=4), gaussian(9, seed=5)), 0.5, 1e-3
    solution = mj.minimax_solve(f, *starts, args, x_set=x_set, y_set=y_set)
    ((bounds, ub, eq, g), matrix), (l2, l1, sums) = solution.x_multipliers, solution.y_multipliers
    of_x = {"upper": bounds["upper"], **ub, **eq, "g": g["ub"], "trace": matrix["trace"]}
    of_y = {"radius": l2["radius"], "l1": l1["radius"], "total": sums["total"]}
    return 1e3 * solution.value, jax.tree.map(
        lambda v: 1e3 * v, jax.tree.map(jnp.negative, of_x) | of_y
    )


def test_they_are_the_derivatives_of_the_value_and_have_derivatives_themselves():
    center, unravel = ravel_pytree(LIMITED)

    def outputs(limits):
        value, multipliers = with_limits(unravel(limits))
        return (found := jnp.r_[value, ravel_pytree(multipliers)[0]]), found

    width, size = 1e-4, center.size
    points = center[None] + width * np.r_[np.zeros((1, size)), np.eye(size), -np.eye(size)]
    jacobians, found = jax.jit(jax.vmap(jax.jacrev(outputs, has_aux=True)))(points)
    differences = (found[1 : size + 1] - found[size + 1 :]).T / (2 * width)
    assert np.count_nonzero(np.abs(found[0, 1:]) > 1e-3) >= 8
    close(found[0, 1:], differences[0], 1e-6)
    close(jacobians[0], differences, 1e-3)


def test_sets_of_size_zero_and_fixed_entries_are_stationary():
    """Their multipliers need not be unique, so these are the least."""
    target = np.array([3.0, -4.0])
    x_set = mj.Ball(0.0), mj.L1Ball(0.0), mj.Simplex(0.0), mj.Box(1.0, 1.0)
    solution = mj.minimize(
        lambda x: jnp.sum((jnp.stack(x) - target[None]) ** 2) / 2, (target,) * 4, x_set=x_set
    )
    expected = (
        {"radius": 5},
        {"radius": 4},
        {"lower": np.array([0, 7]), "total": 3},
        {"lower": np.array([0, 5]), "upper": np.array([2, 0])},
    )
    jax.tree.map(close, solution.x_multipliers, expected)


@pytest.mark.parametrize(("kind", "order"), sampled([(list, -1), (tuple, 1), (list, 1)], 0))
def test_a_set_across_a_sequence_of_parts(kind, order):
    """Project (2, −1, 3) on x₀ ≤ 1, x₁ ≥ 0 and a sum of 2."""
    parts, across = (
        kind([mj.Box(None, 1), mj.NonNegative()]),
        mj.Equality(lambda z: z[0] + z[1].sum() - 2),
    )
    first, second = (parts, across)[::order]
    solution = mj.minimize(
        lambda z: jnp.sum((ravel_pytree(z)[0] - np.array([2, -1, 3])) ** 2) / 2,
        kind([0.0, np.zeros(2)]),
        x_set=first & second,
    )
    of_parts = kind([{"lower": 0, "upper": 0}, {"lower": np.array([2.5, 0])}])
    jax.tree.map(close, solution.x, kind([0.5, np.array([0, 1.5])]))
    jax.tree.map(close, solution.x_multipliers, (of_parts, {"eq": 1.5})[::order])
