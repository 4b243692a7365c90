"""The paper's lemmas, on random instances."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import close, sampled, soak
from scipy.optimize import linprog

import minimax_jax as mj
from minimax_jax.control.monitor import Monitor
from minimax_jax.control.progress import SLOW_PACE
from minimax_jax.control.state import Work
from minimax_jax.inputs import prepare
from minimax_jax.kkt.choice import choose
from minimax_jax.methods.paper import aipe
from minimax_jax.methods.paper.acceptance import proximal_test
from minimax_jax.methods.paper.extragradient import extragradient
from minimax_jax.methods.paper.npe import Npe
from minimax_jax.methods.paper.reduction import regularise
from minimax_jax.settings import SIGMA_SQUARED
from testbed import cases, sparse_cases

N, RHO = 4, 2.0
SEEDS = range(2 if jax.config.jax_check_tracer_leaks else 6)
BOXES = mj.Box(-1, 1), mj.Box(-1, 1)


def f(x, y, coupling, b):
    """Its Hessian is 2-Lipschitz."""
    return jnp.sum(jnp.abs(x) ** 3 - jnp.abs(y) ** 3) / 3 + x @ coupling @ y + b[0] @ x - b[1] @ y


def field(z, coupling, b):
    return np.abs(z) * z + np.r_[coupling @ z[N:], -z[:N] @ coupling] + b.ravel()


def jacobian(z, coupling):
    return np.diag(2 * np.abs(z)) + np.block(
        [[0 * coupling, coupling], [-coupling.T, 0 * coupling]]
    )


def instance(seed):
    rng = np.random.default_rng(seed)
    return rng.uniform(-1, 1, 2 * N), (rng.normal(size=(N, N)), 2 * rng.normal(size=(2, N)))


def problem_at(z, args, sets=BOXES):
    inputs, _ = prepare(f, {"x0": z[:N], "y0": z[N:]}, args, sets)
    return inputs.lower()[0]


ROWS, TREE = cases.gaussian(12, N), [(0, 1, 2), (1, 3, N - 3)]
# Each set, the most that ⟨u, ·⟩ reaches on it, and a point's distance from it.
SETS = {
    "Reals": (mj.Reals(), lambda u: 10 * np.abs(u).sum(), lambda x: 0),
    "NonNegative": (mj.NonNegative(), lambda u: 10 * np.maximum(u, 0).sum(), lambda x: -x.min()),
    "Box": (mj.Box(-0.5, 0.5), lambda u: np.abs(u).sum() / 2, lambda x: np.abs(x).max() - 0.5),
    "Ball": (mj.Ball(), np.linalg.norm, lambda x: np.linalg.norm(x) - 1),
    "L1Ball": (mj.L1Ball(), lambda u: np.abs(u).max(), lambda x: np.abs(x).sum() - 1),
    "Simplex": (mj.Simplex(), np.max, lambda x: max(-x.min(), abs(x.sum() - 1))),
    "Treeplex": (
        mj.Treeplex(TREE),
        lambda u: -sparse_cases.least_cost(TREE, -u),
        lambda x: np.abs(sparse_cases.as_plan(TREE, x) - x).max(),
    ),
    "Polytope": (
        mj.Polytope(ROWS, 1),
        lambda u: -linprog(-u, ROWS, np.ones(12), bounds=(-99, 99)).fun,
        lambda x: (ROWS @ x).max() - 1,
    ),
    "Constraint": (mj.Constraint(lambda z: z @ z - 1), np.linalg.norm, lambda x: x @ x - 1),
}


@pytest.mark.parametrize("name", sampled(SETS, "Box", "L1Ball", "Polytope"))
def test_crn_solves_its_variational_inequality(name):
    region, support, distance = SETS[name]
    for seed in SEEDS:
        center, args = instance(seed)
        snapshot, weight = center if seed % 2 else instance(seed + 100)[0], 10.0 ** (seed - 2)
        point, normal = mj.crn_step(
            f, *np.split(center, 2), args, regularization=weight, x_set=region, y_set=region,
            snapshot=tuple(np.split(snapshot, 2)),
        )  # fmt: skip
        step = np.concatenate(point) - center
        model = field(center, *args) + jacobian(snapshot, args[0]) @ step
        close(np.concatenate(normal), -model - weight / 2 * np.linalg.norm(step) * step, 1e-10)
        for z, u in zip(np.array(point), np.array(normal), strict=True):
            assert distance(z) <= 1e-10
            assert support(u) - u @ z <= 1e-8 * max(1, weight)


def test_crn_with_twice_rho_is_a_proximal_oracle():
    for seed in SEEDS:
        center, args = instance(seed)
        z, u = map(
            np.concatenate,
            mj.crn_step(
                f,
                *np.split(center, 2),
                args,
                regularization=2 * RHO,
                x_set=BOXES[0],
                y_set=BOXES[1],
            ),
        )
        length = np.linalg.norm(z - center)
        error = field(z, *args) + u + RHO * length * (z - center)
        assert np.linalg.norm(error) <= RHO * length**2 / 2


@jax.jit
def saddle_point(args):
    solution = mj.minimax_solve(f, np.zeros(N), np.zeros(N), args, x_set=BOXES[0], y_set=BOXES[1])
    return jnp.concatenate([solution.x, solution.y])


def test_extragradient_lemma():
    @jax.jit
    def step(z, args, eta):
        problem = problem_at(z, args)
        result = extragradient(problem, problem.evaluate(z), eta, limit=None)
        return result.point.z, result.normal

    for seed in SEEDS:
        start, args = instance(seed)
        ell = 2 + np.linalg.norm(args[0], 2)
        z, normal = step(start, args, 1 / (2 * ell))
        assert np.abs(normal).sum() - normal @ z <= 1e-12
        factor = (1 + 0.5 + 0.25) * 2 * ell / np.sqrt(0.75)
        assert np.linalg.norm(field(z, *args) + normal) <= factor * np.linalg.norm(
            start - saddle_point(args)
        )


def test_npe_regret_bound():
    @jax.jit
    def run(z, args):
        problem = problem_at(z, args)
        monitor = Monitor(problem, choose(problem, z, "dense")[0], jnp.zeros(()), 100, SLOW_PACE)
        npe = Npe(monitor, RHO, m=1, multiple=1)
        state, run = npe.resume(problem, None, monitor.open(problem.evaluate(z), Work.none(None)))

        def step(state, _):
            state = npe.step(problem, state, run)[0]
            return state, (state.average, state.weight)

        # An error of zero to beat means that no restart happens.
        return jax.lax.scan(step, state._replace(epoch_error=-jnp.ones(())), length=5)[1]

    for seed in SEEDS:
        start, args = instance(seed)
        averages, weights = map(np.array, run(start, args))
        etas = np.diff(weights, prepend=0)
        halves = np.diff(weights[:, None] * averages, axis=0, prepend=0) / etas[:, None]
        solution = np.array(saddle_point(args))
        regrets = np.cumsum(etas * [field(z, *args) @ (z - solution) for z in halves])
        distance, steps = np.linalg.norm(start - solution), np.arange(1, 6)
        assert (regrets <= distance**2 / 2 + 1e-9 * weights).all()
        assert (regrets / weights <= RHO * distance**3 / steps**1.5).all()


def test_reduction_lemma():
    accuracy = 0.05

    @jax.jit
    def regularised(center, z, args):
        problem = regularise(problem_at(center, args), center, jnp.array(accuracy))
        point = problem.evaluate(z)
        return problem.value(point) - point.value, problem.field(point), problem.cubics[0].weight

    def with_cubics(x, y, center, mu, *args):
        offsets = x - center[:N], y - center[N:]
        return f(x, y, *args) + mu / 3 * (
            (offsets[0] @ offsets[0]) ** 1.5 - (offsets[1] @ offsets[1]) ** 1.5
        )

    sets = {"x_set": BOXES[0], "y_set": BOXES[1]}
    for seed in SEEDS:
        (center, args), z = instance(seed), instance(seed + 100)[0]
        change, own_field, mu = regularised(center, z, args)
        close(mu, accuracy / (2 * 4.0**3), 1e-15)
        assert abs(change) <= accuracy / 3
        gradient = jax.grad(with_cubics, (0, 1))(z[:N], z[N:], center, mu, *args)
        close(own_field, np.r_[gradient[0], -gradient[1]], 1e-12)
        near = mj.minimax_solve(
            with_cubics, z[:N], z[N:], (center, mu, *args), tol=accuracy / 3, **sets
        )
        assert mj.duality_gap(f, near.x, near.y, args, **sets)[1] <= accuracy


@jax.jit
def chain_crn(center, weight, box):
    return mj.crn_step(
        lambda x, y: cases.chain_function(x), center, 0.0, regularization=weight, x_set=box
    )[0][0]


@pytest.mark.parametrize(("inexact", "wrong"), [(0, 0), (0.6, 0), (0, 1), (0.3, 1)])
def test_aipe_potential_falls_at_every_step(inexact, wrong):
    """A·E + ‖v − z*‖²/2 falls by (1 − σ²) min(λ, λ') A' ‖z̃ − z̄‖²/2, for any accepted answer.

    The point may be `inexact`. A gradient from the `wrong` place is an ε-subgradient.
    """
    n, box = 8, mj.Box(0, 6)
    h, gradient = jax.jit(cases.chain_function), jax.jit(jax.grad(cases.chain_function))
    best = mj.minimize(cases.chain_function, np.zeros(n), x_set=box, tol=1e-12)
    rng, gamma = np.random.default_rng(0), 2**3.5

    def project(v):
        return jnp.clip(v, 0, 6)

    def potential(state):
        return state.A * (h(state.z) - best.value) + jnp.sum((state.v - best.x) ** 2) / 2

    state, damped, shares = aipe.initial(jnp.zeros(n)), [], []
    for _ in range(25):
        center = aipe.center(state)
        exact = chain_crn(center, 2 * gamma, box)
        noise = rng.normal(size=n) / n**0.5 * jnp.linalg.norm(exact - center)
        for shrink in 0.7 ** np.arange(60):  # the worst answer of this line that the test accepts
            z = project(exact + shrink * inexact * noise)
            source = z + shrink * wrong * 4 * (exact - center)
            g, lam = gradient(source), gamma * jnp.linalg.norm(z - center)
            epsilon = h(z) - h(source) - g @ (z - source)
            verdict = proximal_test(project, z, center, g, lam, epsilon)
            if verdict.accepted:
                break
        assert verdict.accepted
        guess = lam if state.A == 0 else state.lam_guess
        trial_A = state.A + max(np.roots([2 * guess, -1, -state.A]))
        prox = aipe.Prox(z, lam * (center - verdict.extragradient), lam, None, None, None)
        following = aipe.step(state, prox, project)
        squared = jnp.sum((z - center) ** 2)
        gain = (1 - SIGMA_SQUARED) * min(lam, guess) * trial_A * squared / 2
        assert potential(following) + gain <= potential(state) + 1e-9
        state = following
        damped.append(lam > guess)
        shares.append(2 * epsilon / (lam * squared))
    assert any(damped) and not all(damped)
    assert (max(shares) > SIGMA_SQUARED / 4) == bool(wrong)


@soak
@pytest.mark.parametrize("sets", [BOXES, (mj.Reals(), mj.Reals())], ids=["box", "free"])
def test_len_with_m_one_is_npe(sets):
    start, args = instance(0)
    lazy, plain = (
        mj.minimax_solve(
            f,
            *np.split(start, 2),
            args,
            x_set=sets[0],
            y_set=sets[1],
            method=method,
            tol=1e-8,
            history=100,
        ).history
        for method in (mj.LEN(1, RHO), mj.NPE(4 * RHO))
    )
    assert 5 < lazy.length == plain.length < 100
    close([lazy.value, lazy.residual], [plain.value, plain.residual], 1e-12)


@pytest.mark.parametrize("temperature", sampled([0, 0.1], 0))
def test_duality_gap_brackets_any_pair(temperature):
    payoffs, rng = cases.gaussian(5, 6), np.random.default_rng(0)
    case = cases.entropic_game(payoffs, temperature) if temperature else cases.game(payoffs)
    p = case.problem
    for _ in SEEDS:
        x, y = rng.dirichlet(np.ones(5)), rng.dirichlet(np.ones(6))
        lower, upper = mj.duality_gap(p.f, x, y, p.args, x_set=p.x_set, y_set=p.y_set, tol=1e-9)
        assert lower <= case.check(x, y) <= upper <= lower + 2e-9
