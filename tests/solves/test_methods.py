"""Every algorithm of the paper, alone and in every pairing."""

import dataclasses
import math

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from helpers import close, failing, q, sampled, soak

import minimax_jax as mj
from minimax_jax import ALEN, ANPE, LEN, NPE, Extragradient, MinimaxAIPE
from testbed import cases

# Adam's steps do not shrink by themselves, and its momentum cycles on games.
ADAM = mj.FirstOrder(
    optax.optimistic_adam_v2(optax.exponential_decay(0.03, 5000, 0.5, end_value=1e-4), b1=0.0)
)
METHODS = {
    "NPE(rho)": NPE(8),
    "LEN(rho)": LEN(4, 8),
    "Extragradient": Extragradient(),
    "Extragradient(step)": Extragradient(0.1),
    "Adam": ADAM,
    "AIPE[NPE, ANPE]": MinimaxAIPE(minimizer=ANPE()),
    "AIPE[LEN, ALEN]": MinimaxAIPE(LEN(4), ALEN(4)),
    "AIPE[Extragradient]": MinimaxAIPE(Extragradient()),
    "AIPE[Adam]": MinimaxAIPE(ADAM),
    "AIPE[NPE](rho)": MinimaxAIPE(rho=8),
    "AIPE[LEN, ALEN](rho)": MinimaxAIPE(LEN(4), ALEN(4), rho=8),
    "AIPE[Extragradient](rho)": MinimaxAIPE(Extragradient(), rho=8),
    "AIPE[Adam](rho)": MinimaxAIPE(ADAM, rho=8),
}
CASES = {"chain": cases.chain_game(10), "game": cases.game([[1, 2], [3, 1]])}


def both_cases(x, y):
    problems = [case.problem for case in CASES.values()]
    return sum(p.f(u, v, *p.args) for p, u, v in zip(problems, x, y, strict=True))


@pytest.mark.parametrize(
    "name",
    sampled(METHODS, "Extragradient", "AIPE[NPE, ANPE]", "AIPE[Adam]", "AIPE[LEN, ALEN](rho)"),
)
def test_reaches_a_true_gap(name):
    """The two games are solved side by side, as one problem, to halve the compilations."""
    method = METHODS[name]
    x0, y0, x_set, y_set = (
        tuple(getattr(case.problem, field) for case in CASES.values())
        for field in ("x0", "y0", "x_set", "y_set")
    )
    solution = mj.minimax_solve(
        both_cases, x0, y0, x_set=x_set, y_set=y_set, method=method, tol=1e-3
    )
    gaps = [
        case.check(x, y) for case, x, y in zip(CASES.values(), solution.x, solution.y, strict=True)
    ]
    assert sum(gaps) <= solution.gap <= 1e-3
    assert solution.stats.middle_steps >= solution.stats.outer_steps
    # Without a weight from the start, a solve may end before any outer step is complete.
    if not isinstance(method, MinimaxAIPE):
        assert solution.stats.middle_steps == 0
    elif method.rho or method.saddle is ADAM:
        assert solution.stats.outer_steps >= 1


@soak
def test_the_reduction_follows_the_default_tolerance():
    sets = {"x_set": mj.Box(-2, 2), "y_set": mj.Box(-2, 2)}
    solution = mj.minimax_solve(
        q, 1.0, 1.0, (0.0,), method=MinimaxAIPE(rho=1), max_steps=3000, **sets
    )
    close([solution.x, solution.y], 0, 1e-12)


def test_anpe_is_accelerated():
    solution = mj.minimize(cases.chain_function, np.zeros(80), method=ANPE(rho=2**3.5), tol=1e-6)
    assert solution.value + 160 / 3 <= 1e-3
    assert solution.stats.steps <= 1000


def test_alen_with_rho_is_lazy():
    solution = mj.minimize(cases.chain_function, np.zeros(10), method=ALEN(5, rho=2**3.5), tol=1e-6)
    close(solution.value, -20 / 3)
    assert solution.stats.hessians == math.ceil(solution.stats.steps / 5) + 1
    assert solution.stats.factorizations < solution.stats.steps


def test_aipe_on_inexact_oracles():
    delta, target = 1e-7, np.array([3.0, -1, 0.5])

    @jax.custom_jvp
    def noise(x):
        return delta * jnp.sum(jnp.sin(1e9 * x))

    noise.defjvp(lambda x, dx: (noise(*x), delta * jnp.sign(jnp.sin(1e9 * x[0])) @ dx[0]))

    def h(x, target):
        return jnp.sum((x - target) ** 2) / 2 + noise(x)

    def prox(z_bar, gamma, target):
        """Bisect for λ = γ‖z − z̄‖; z has a closed form for each λ."""

        def point(lam):
            return jnp.maximum((target + lam * z_bar) / (1 + lam), 0)

        def bisect(_, ends):
            middle = ends.mean()
            return ends.at[jnp.int32(gamma * jnp.linalg.norm(point(middle) - z_bar) < middle)].set(
                middle
            )

        lam = jax.lax.fori_loop(0, 60, bisect, jnp.array([0.0, 100.0])).mean()
        z = point(lam)
        return z + delta * (z > 0), target - z - lam * (z - z_bar)

    solution = mj.minimize(
        h, np.full(3, 9.0), (target,), x_set=mj.NonNegative(), method=mj.AIPE(prox, 1.0), tol=1e-5
    )
    close(solution.x, [3, 0, 0.5], 2e-5)
    assert solution.stats.hessians == 0 and solution.stats.outer_steps == solution.stats.steps > 3


@dataclasses.dataclass(frozen=True)
class Optimistic:
    rate: float

    def init(self, operator, z):
        return operator.field(z)

    def step(self, operator, z, previous):
        field = operator.field(z)
        return jax.tree.map(
            lambda v, g, old: v - self.rate * (2 * g - old), z, field, previous
        ), field


@pytest.mark.parametrize(
    "method",
    sampled([Optimistic(0.1), MinimaxAIPE(Optimistic(0.1), gamma=1)], 1),
    ids=["alone", "inside"],
)
def test_a_method_of_ones_own(method):
    solution = CASES["game"].problem.solve(method=method, tol=1e-6)
    assert CASES["game"].check(solution.x, solution.y) <= 1e-6


@soak
def test_a_step_that_is_too_long_gives_a_status():
    solution = failing(
        mj.Status.UNBOUNDED, mj.minimax_solve, q, 0.0, 0.0, (1.0,), method=Extragradient(50.0)
    )
    assert np.isfinite(solution.x)


def counted_exp():
    """exp, and a dict that counts the run-time evaluations of its first two derivatives."""
    counts = {"gradients": 0, "hessians": 0}

    def note(name, x):
        jax.debug.callback(lambda _: counts.update({name: counts[name] + 1}), x)

    @jax.custom_jvp
    def slope(x):
        note("gradients", x)
        return jnp.exp(x)

    @slope.defjvp
    def curvature(x, dx):
        note("hessians", x[0])
        return jnp.exp(x[0]), jnp.exp(x[0]) * dx[0]

    exp = jax.custom_jvp(jnp.exp)
    exp.defjvp(lambda x, dx: (jnp.exp(x[0]), slope(x[0]) * dx[0]))
    return exp, counts


@pytest.mark.parametrize(
    "method",
    sampled([LEN(5, rho=3.0), MinimaxAIPE(), LEN(), MinimaxAIPE(LEN(5), rho=3.0)], 1),
    ids=repr,
)
def test_stats_count_what_ran(method):
    exp, counts = counted_exp()
    sets = {"x_set": mj.Box(-1, 1), "y_set": mj.Box(-1, 1)}

    def f(x, y, a):
        return exp(x) + a * x * y - y**2 - 2 * x

    stats = mj.minimax_solve(f, -1.0, 1.0, (1.0,), method=method, tol=1e-6, **sets).stats
    jax.effects_barrier()
    assert counts == {"gradients": stats.gradients, "hessians": stats.hessians}
    if method.rho:  # one more for the final curvature check
        assert stats.steps > 10 and stats.hessians == math.ceil(stats.steps / 5) + 1


def test_len_is_lazy_under_vmap():
    exp, counts = counted_exp()

    def solve(a):
        return mj.minimax_solve(
            lambda x, y: exp(x) + a * x * y - y**2 - 2 * x,
            -1.0,
            1.0,
            method=LEN(5, rho=3.0),
            tol=1e-8,
        )

    stats = jax.vmap(solve)(jnp.array([0.5, 1.0, 3.0])).stats
    jax.effects_barrier()
    np.testing.assert_array_equal(stats.hessians, np.ceil(stats.steps / 5) + 1)
    assert counts["hessians"] <= 3 * stats.hessians.max()
    assert (stats.factorizations < stats.steps).all()


@soak
def test_self_tuning_len_needs_under_half_the_hessians():
    features, labels = cases.synthetic_samples(2_000, 20)

    def f(w, y):
        return jnp.mean(cases.logistic_losses(w, features, labels)) + w @ w / 200 + y * w.sum()

    eager, lazy = (
        mj.minimax_solve(f, np.zeros(20), 0.0, method=method, tol=1e-8) for method in (NPE(), LEN())
    )
    close(lazy.x, eager.x)
    assert 2 * lazy.stats.hessians < eager.stats.hessians
    assert lazy.stats.steps <= 2.5 * eager.stats.steps
