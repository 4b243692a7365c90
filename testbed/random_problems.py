"""Seeded convex-concave problems with a planted solution, and a judge written in NumPy alone.

Each player has a term ½‖Rz‖², log Σ exp(Rz) or an entropy; the players are coupled bilinearly. The
linear terms are chosen so that a drawn point, often degenerate, is a saddle point.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from scipy.optimize import linprog
from scipy.special import logsumexp, softmax

import minimax_jax as mj


class Side(NamedTuple):
    term: str
    set: str
    size: int


SHAPES = [
    (Side("quadratic", "reals", 6), Side("quadratic", "reals", 4)),
    (Side("quadratic", "box", 7), Side("quadratic", "simplex", 5)),
    (Side("quadratic", "ball", 5), Side("quadratic", "nonnegative", 6)),
    (Side("quadratic", "l1", 6), Side("quadratic", "polytope", 6)),
    (Side("logsumexp", "reals", 5), Side("logsumexp", "box", 5)),
    (Side("logsumexp", "simplex", 8), Side("logsumexp", "ball", 4)),
    (Side("logsumexp", "polytope", 6), Side("entropy", "simplex", 7)),
    (Side("entropy", "simplex", 9), Side("entropy", "simplex", 6)),
    (Side("entropy", "nonnegative", 5), Side("quadratic", "l1", 5)),
    (Side("linear", "simplex", 8), Side("linear", "simplex", 9)),
    (Side("linear", "simplex", 60), Side("linear", "simplex", 80)),
    (Side("logsumexp", "reals", 8), Side("linear", "nonnegative", 70)),
    (Side("quadratic", "ball", 10), Side("entropy", "box", 130)),
    (Side("quadratic", "box", 110), Side("linear", "reals", 105)),
    (Side("quadratic", "ellipsoids", 6), Side("logsumexp", "ellipsoids", 4)),
]


class Player(NamedTuple):
    root: np.ndarray  # R
    weight: float
    linear: np.ndarray
    set_parameters: dict
    solution: np.ndarray


class Instance(NamedTuple):
    sides: tuple[Side, Side]
    players: tuple[Player, Player]
    coupling: np.ndarray
    starts: tuple[np.ndarray, np.ndarray]
    condition: float


def _matrix(rng, rows, columns, condition):
    rank = min(rows, columns)
    left, right = (np.linalg.qr(rng.normal(size=(n, rank)))[0] for n in (rows, columns))
    values = np.geomspace(1, 1 / condition, rank)
    if rng.random() < 0.3:
        values[rng.integers(rank) :] = 0
    return (left * values) @ right.T


def _plant(rng, side):
    """A set's parameters, a point of it, and a normal vector there."""
    n, z = side.size, rng.normal(size=side.size)
    at_bound = rng.random(n) < (0 if side.term == "entropy" else rng.choice([0, 0.3, 0.7]))
    at_bound[0] = False
    force = rng.exponential(size=n) * (rng.random(n) < 0.7)  # zeros make the problem degenerate
    positive = np.exp(z * (rng.choice([1, 6]) if side.term == "entropy" else 1))
    positive = np.where(at_bound, 0, positive / positive.max())
    if side.set == "reals":
        return {}, z, np.zeros(n)
    if side.set == "nonnegative":
        return {}, positive, -force * at_bound
    if side.set == "simplex":
        total = 10 ** rng.uniform(-1, 1)
        return {"total": total}, total * positive / positive.sum(), rng.normal() - force * at_bound
    if side.set in ("ball", "l1"):
        center, offset, on_sphere = rng.normal(size=n), z * ~at_bound, rng.random() < 0.7
        length = np.linalg.norm(offset, 2 if side.set == "ball" else 1)
        normal = offset if side.set == "ball" else np.sign(offset) + at_bound * np.tanh(z)
        radius = length * (1 if on_sphere else 2)
        return {"radius": radius, "center": center}, center + offset, on_sphere * force[0] * normal
    if side.set == "ellipsoids":  # two, within a ball that is never active
        shapes, active = rng.normal(size=(2, n, n)), rng.random(2) < 0.6
        centers = z + 0.3 * rng.normal(size=n) + 0.1 * rng.normal(size=(2, n))
        images = np.einsum("kij,kj->ki", shapes, z - centers)
        limits = (images**2).sum(1) * (2 - active)
        normal = np.einsum("k,ki,kij->j", active * force[:2], images, shapes)
        return {"shapes": shapes, "centers": centers, "limits": limits}, z, normal
    direction = at_bound * rng.choice([-1, 1], n)
    z = positive if side.term == "entropy" else z
    lower = np.where(direction < 0, z, z - 10 ** rng.uniform(-1, 1, n))
    upper = np.where(direction > 0, z, z + 10 ** rng.uniform(-1, 1, n))
    box = {"lower": np.zeros(n) if side.term == "entropy" else lower, "upper": upper}
    if side.set == "box":
        return box, z, direction * force
    a_ub, a_eq = rng.normal(size=(n, n)), rng.normal(size=(2, n))
    if rng.random() < 0.3:  # redundant rows
        a_ub[1], a_eq[1] = a_ub[0], 2 * a_eq[0]
    active = rng.random(n) < 0.3
    rows = {"A_ub": a_ub, "b_ub": a_ub @ z + ~active * rng.exponential(size=n)}
    normal = direction * force + (active * force[::-1]) @ a_ub + rng.normal(size=2) @ a_eq
    return box | rows | {"A_eq": a_eq, "b_eq": a_eq @ z}, z, normal


def _term(side, player, z):
    """The value and gradient of a player's own term."""
    image = player.root @ z
    value, gradient = 0.0, np.zeros_like(z)
    if side.term == "quadratic":
        value, gradient = image @ image / 2, image @ player.root
    elif side.term == "logsumexp":
        value, gradient = logsumexp(image), softmax(image) @ player.root
    elif side.term == "entropy":
        value, gradient = z @ np.log(z), np.log(z) + 1
    return player.weight * value + player.linear @ z, player.weight * gradient + player.linear


def draw(sides, seed, dtype):
    rng = np.random.default_rng(seed)
    condition, scale = 10 ** rng.choice([0.5, 1, 2, 4, 6, 8]), 10 ** rng.uniform(-4, 4)
    coupling = scale * _matrix(rng, sides[0].size, sides[1].size, condition)
    planted = [_plant(rng, side) for side in sides]
    pulls = coupling @ planted[1][1], -planted[0][1] @ coupling
    players, starts = [], []
    for side, (parameters, z, normal), pull in zip(sides, planted, pulls, strict=True):
        root = _matrix(rng, side.size, side.size, condition**0.5) * rng.choice([1, 3])
        weight = scale * (10 ** rng.uniform(-3, 0) if side.term == "entropy" else 1)
        player = Player(root, weight, np.zeros(side.size), parameters, z)
        players.append(player._replace(linear=-_term(side, player, z)[1] - pull - scale * normal))
        starts.append(rng.normal(size=side.size) * rng.choice([0, 1, 30]))
    # Round the data first, so that the judge sees the very problem that the solver does.
    data = jax.tree.map(lambda a: np.asarray(a, dtype), (tuple(players), coupling, tuple(starts)))
    return Instance(sides, *data, condition)


def _own(term, z, root, weight, linear):
    own = {
        "linear": lambda: 0.0,
        "quadratic": lambda: jnp.sum((root @ z) ** 2) / 2,
        "logsumexp": lambda: jax.nn.logsumexp(root @ z),
        "entropy": lambda: z @ jnp.log(z),
    }
    return weight * own[term]() + linear @ z


def _f(x, y, terms, first, second, coupling):
    return _own(terms[0], x, *first) + x @ coupling @ y - _own(terms[1], y, *second)


def _ellipsoids(z, shapes, centers, limits):
    return (((z[None] - centers)[:, None] * shapes).sum(2) ** 2).sum(1) - limits


def _set(side, parameters):
    if side.set == "ellipsoids":
        args = tuple(parameters[name] for name in ("shapes", "centers", "limits"))
        return mj.Ball(20.0) & mj.Constraint(_ellipsoids, args)
    if side.set == "polytope":
        rows = {k: v for k, v in parameters.items() if k not in ("lower", "upper")}
        return mj.Box(parameters["lower"], parameters["upper"]) & mj.Polytope(**rows)
    kinds = {"reals": mj.Reals, "nonnegative": mj.NonNegative, "box": mj.Box, "ball": mj.Ball}
    return (kinds | {"l1": mj.L1Ball, "simplex": mj.Simplex})[side.set](**parameters)


def solve(instance, **options):
    pairs = zip(instance.sides, instance.players, strict=True)
    x_set, y_set = (_set(side, player.set_parameters) for side, player in pairs)
    terms = tuple(side.term for side in instance.sides)
    args = terms, *(tuple(player[:3]) for player in instance.players), instance.coupling
    return mj.minimax_solve(_f, *instance.starts, args, x_set=x_set, y_set=y_set, **options)


def _linear_gap(side, p, z, g, planted):
    """max ⟨g, z − z'⟩ over the set, within distance 1 if it is unbounded; and z's infeasibility."""
    if side.set == "reals":
        return np.linalg.norm(g), 0.0
    if side.set == "nonnegative":
        return np.linalg.norm(np.where(g > 0, g * np.minimum(z, 1), g)), -z.min()
    if side.set == "simplex":
        return g @ z - p["total"] * g.min(), max(-z.min(), abs(z.sum() - p["total"]))
    if side.set in ("ball", "l1"):
        order, dual = (2, 2) if side.set == "ball" else (1, np.inf)
        gap = g @ (z - p["center"]) + p["radius"] * np.linalg.norm(g, dual)
        return gap, np.linalg.norm(z - p["center"], order) - p["radius"]
    if side.set == "ellipsoids":  # no closed form: the planted point gives a lower bound
        return g @ (z - planted), (_ellipsoids(z, **p) / (1 + p["limits"])).max() / 10
    outside = max((p["lower"] - z).max(), (z - p["upper"]).max())
    if side.set == "box":
        return g @ (z - np.where(g > 0, p["lower"], p["upper"])), outside
    outside = max(outside, (p["A_ub"] @ z - p["b_ub"]).max(), abs(p["A_eq"] @ z - p["b_eq"]).max())
    rows = {k: v for k, v in p.items() if k not in ("lower", "upper")}
    bounds = np.c_[p["lower"], p["upper"]]
    vertex = linprog(g / max(abs(g).max(), 1e-300), **rows, bounds=bounds).x
    return (0.0 if vertex is None else g @ (z - vertex)), outside


class Judgement(NamedTuple):
    bound: float  # at least the true gap on bounded sets, and the residual on unbounded ones
    infeasibility: float
    scale: float  # of the terms in the field, times the size of the point


def judge(instance, solution):
    players, coupling, point = jax.tree.map(
        lambda a: np.asarray(a, float),
        (instance.players, instance.coupling, (solution.x, solution.y)),
    )
    pulls = coupling @ point[1], -point[0] @ coupling
    sums, outside, scale = {True: 0.0, False: 0.0}, 0.0, 0.0
    for side, player, z, pull in zip(instance.sides, players, point, pulls, strict=True):
        gap, infeasibility = _linear_gap(
            side, player.set_parameters, z, _term(side, player, z)[1] + pull, player.solution
        )
        bounded = side.set not in ("reals", "nonnegative")
        sums[bounded] = sums[bounded] + gap if bounded else max(sums[bounded], gap)
        size = 1 + max(np.abs(v).max() for v in point)
        outside = max(outside, infeasibility / size)
        stiffness = np.abs(coupling).max() + player.weight * (1 + np.abs(player.root).max() ** 2)
        scale += z.size * size * (np.abs(player.linear).max() + stiffness * size)
    return Judgement(max(sums.values()), outside, scale)


def faults(instance, solution, tol=None):
    """The ways in which a solution is wrong. Failing with a status is not one."""
    if not np.isfinite(np.r_[solution.x, solution.y, solution.value]).all():
        return ["not finite"]
    if solution.status not in (mj.Status.CONVERGED, mj.Status.STALLED, mj.Status.MAX_STEPS):
        return [f"reported {mj.Status(int(solution.status)).name}"]
    verdict, eps = judge(instance, solution), np.finfo(solution.x.dtype).eps
    # A point may miss a polytope by eps^0.7, and the reference's own vertex is as inexact.
    general = any(side.set in ("polytope", "ellipsoids") for side in instance.sides)
    rounding = verdict.scale * (eps**0.7 if general else 2 * eps)
    reported = solution.residual if solution.converged else solution.gap
    checks = {
        "false certificate": verdict.bound > min(reported, solution.gap) + rounding,
        "infeasible": solution.converged and verdict.infeasibility > 10 * eps**0.7,
        "above tol": solution.converged and tol is not None and reported > tol,
        "inaccurate": solution.converged
        and tol is None
        and verdict.bound > 10 * eps**0.7 * verdict.scale,
    }
    return [name for name, failed in checks.items() if failed]
