"""Eigenvalues, matrix norms and semidefinite programs, judged by CVXPY and by closed forms."""

import itertools
import logging

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import close, failing, sampled, soak
from scipy import sparse

from minimax_jax import (
    Constraint,
    Polytope,
    Semidefinite,
    Simplex,
    Status,
    minimax_solve,
    minimize,
)
from testbed import matrix_cases, semidefinite, spectral_cases
from testbed.cases import gaussian

MOST_STEPS = 40
SPELLINGS = {key: key for key in itertools.product(spectral_cases.SPELLINGS, (False, True))}


def with_spectrum(values, seed=0):
    basis = np.linalg.qr(gaussian(len(values), len(values), seed=seed))[0]
    return basis * np.array(values) @ basis.T


def differences(function, data, change, width=1e-4):
    ends = (jax.tree.map(lambda v, d, t=t: v + t * d, data, change) for t in (width, -width))
    return np.subtract(*map(function, ends)) / (2 * width)


@pytest.mark.parametrize(("name", "constrained"), sampled(SPELLINGS, ("two least", True)))
def test_spellings_and_their_derivatives(name, constrained):
    solve = spectral_cases.solver(name, constrained)

    def answer(data):
        return jnp.append((found := solve(data)).x, found.value)

    for seed in range(3):
        data, change = (spectral_cases.data(name, seed + k) for k in (0, 9))
        found = solve(data)
        assert found.converged
        assert found.stats.steps <= MOST_STEPS
        close(found.value, spectral_cases.optimum(name, constrained, data))
        expected = differences(answer, data, change, 3e-4)  # x has only seven or eight digits
        close(jax.jvp(answer, (data,), (change,))[1], expected, 2e-4)


@pytest.mark.parametrize("name", sampled(matrix_cases.CASES, "design", "completion"))
def test_classic_problems(name):
    solve, data, optimum = matrix_cases.CASES[name]()
    found = solve(data)
    assert found.converged
    assert found.stats.steps <= MOST_STEPS
    close(found.value, optimum)
    assert found.value - optimum <= found.gap + 1e-7


@soak
@pytest.mark.parametrize("name", matrix_cases.CASES)
def test_classic_problems_in_float32(name, float32):
    solve, data, optimum = matrix_cases.CASES[name]()
    found = solve(jnp.asarray(data))
    assert found.converged
    close(found.value, optimum, 2e-3 * max(1, abs(optimum)))


@soak
@pytest.mark.parametrize("name", ["design", "completion", "lyapunov", "max_cut"])
def test_gradients_of_a_batch(name):
    cases = [matrix_cases.CASES[name](seed) for seed in range(3)]
    batch = np.stack([case.data for case in cases])
    both = jax.jit(jax.vmap(jax.value_and_grad(lambda data: cases[0].solve(data).value)))
    (values, slopes), change = both(batch), gaussian(*batch.shape, seed=5)
    close(values, [case.optimum for case in cases])
    expected = differences(lambda data: both(data)[0], batch, change, 1e-5)
    close((slopes * change).sum((1, 2)), expected, 1e-3 * abs(expected).max())


@soak
def test_the_derivative_of_shrunken_singular_values_that_coincide():
    """Both that remain are equal, and both that vanish."""

    def shrunk(Y):
        return minimize(lambda X: jnp.sum((X - Y) ** 2) / 2 + jnp.linalg.norm(X, "nuc"), 0 * Y).x

    def formula(Y):
        left, values, right = np.linalg.svd(Y)
        return left * np.maximum(values - 1, 0) @ right

    Y, change = with_spectrum([3, -3, 0.5, 0.5]), gaussian(4, 4, seed=1)
    X, slope = jax.jvp(shrunk, (Y,), (change,))
    close(X, formula(Y))
    close(slope, differences(formula, Y, change), 1e-5)


@soak
def test_the_maximiser_may_have_a_least_eigenvalue():
    F = gaussian(2, 3, 4, 4, seed=2)
    F, A = F + F.mT, gaussian(3, 3, seed=3)

    def spectrum(player, w):
        return jnp.linalg.eigvalsh(jnp.tensordot(w, F[player], 1))

    def f(x, y):
        return spectrum(0, x)[-1] + x @ A @ y + spectrum(1, y)[0]

    found = minimax_solve(f, jnp.ones(3), jnp.ones(3), x_set=Simplex(), y_set=Simplex())
    assert found.converged
    assert found.gap < 1e-7
    others = np.random.default_rng(0).dirichlet(np.ones(3), 500)
    others = np.r_[others, found.x[None] * 0.99 + others / 100, found.y[None] * 0.99 + others / 100]
    assert jax.vmap(f, (0, None))(others, found.y).min() >= found.value - 1e-7
    assert jax.vmap(f, (None, 0))(found.x, others).max() <= found.value + 1e-7


def _product(X, C):
    return jnp.vdot(C, X)


def _negated_least(X):
    return -jnp.linalg.eigvalsh(X)[0]


CONES = {"set": Semidefinite(), "constraint": Constraint(_negated_least)}


@pytest.mark.parametrize("cone", sampled(CONES, "set"))
def test_a_slightly_indefinite_cost_is_unbounded(cone):
    for seed in range(5):
        C = with_spectrum([-1e-4, 0.5, 1, 2, 3], seed)
        found = failing(Status.UNBOUNDED, minimize, _product, np.eye(5), (C,), x_set=CONES[cone])
        assert found.stats.steps <= MOST_STEPS


@soak
def test_a_distant_limit_ends_that_ray():
    C = with_spectrum([-1e-4, 0.5, 1, 2, 3])
    for trace in 1e3, 1e6, 1e9:
        sets = Semidefinite() & Polytope(np.eye(5).reshape(1, -1), np.array([trace]))
        found = minimize(_product, np.eye(5), (C,), x_set=sets)
        assert found.converged
        close(found.value / trace, -1e-4, 1e-10)


@soak
def test_the_side_of_a_parabola_is_no_ray():
    """The least εy − x with x² ≤ y is −1/4ε, in any basis."""
    for seed, price in itertools.product(range(3), (1e-3, 1e-4, 1e-5, 1e-6)):
        basis = np.linalg.qr(gaussian(2, 2, seed=seed))[0] if seed else np.eye(2)
        C, first = basis @ [[0, -0.5], [-0.5, price]] @ basis.T, np.outer(basis[:, 0], basis[:, 0])
        sets = Semidefinite() & Polytope(A_eq=first.reshape(1, -1), b_eq=np.ones(1))
        found = jax.jit(lambda C, sets: minimize(_product, np.eye(2), (C,), x_set=sets))(C, sets)
        assert found.status in (Status.CONVERGED, Status.STALLED)
        if found.converged:
            close(found.value * price, -0.25, 1e-6)


@soak
def test_a_concave_eigenvalue_is_not_certified():
    F = with_spectrum([-1, 0, 1.0])

    def f(x):
        return x**2 / 10 + jnp.linalg.eigvalsh(x * F)[0]

    failing(Status.NOT_CONVEX_CONCAVE, minimize, f, 0.0)


def test_a_large_matrix_is_eliminated(caplog):
    """Its scaling alone would have 820² entries."""
    C = with_spectrum(np.linspace(1, 2, 40))
    with caplog.at_level(logging.INFO, "minimax_jax"):
        found = minimize(_product, np.eye(40), (C,), x_set=Semidefinite(trace=1))
    assert found.converged
    close(found.value, 1, 1e-8)
    assert "semidefinite variables eliminated" in caplog.text


def lovasz(order):
    """Of an odd ring. Its rows are a trace, and one entry for each edge."""
    edges = [np.outer(*np.eye(order)[[k, k - 1]]) for k in range(order)]
    F = np.array([np.ones((order, order)), np.eye(order), *(E + E.T for E in edges)])
    return F, np.eye(1, order + 1)[0], order / (1 + 1 / np.cos(np.pi / order))


@soak
@pytest.mark.parametrize("form", [semidefinite.by_eigenvalues, semidefinite.by_matrices])
def test_large_programs_with_sparse_rows_and_with_dense_ones(form):
    F, c, optimum = lovasz(order := 51)
    basis = np.linalg.qr(gaussian(order, order))[0]
    for stack in F, basis @ F @ basis.T:
        sdp = semidefinite.Sdp(c, [(order, order)], [sparse.csr_array(stack.reshape(len(F), -1))])
        answer = semidefinite.answer_of(form(sdp)())
        assert semidefinite.verdict(sdp, optimum, answer) == "solved"
        assert answer.steps <= MOST_STEPS


@soak
def test_derivatives_through_a_stored_pencil():
    F, c = gaussian(41, 60, 60, seed=1), gaussian(40, seed=2)

    def answer(F):
        def f(x, F):
            return jnp.linalg.eigvalsh(spectral_cases.matrix(x, F))[-1] + jnp.sum((x - c / 9) ** 2)

        return jnp.append((found := minimize(f, np.zeros(40), (F,))).x, found.value)

    change = gaussian(*F.shape, seed=3)
    close(jax.jvp(answer, (F,), (change,))[1], differences(answer, F, change), 1e-4)


@soak
def test_a_box_may_pin_the_diagonal_of_a_large_matrix():
    solve, L, optimum = matrix_cases.max_cut(order=56)
    found = solve(L)
    assert found.converged
    assert found.stats.steps <= MOST_STEPS
    close(found.value / optimum, 1, 1e-7)


@soak
def test_a_large_nuclear_norm_shrinks_the_singular_values():
    Y = gaussian(42, 38)
    found = minimize(lambda X: jnp.sum((X - Y) ** 2) / 2 + 5 * jnp.linalg.norm(X, "nuc"), 0 * Y)
    left, values, right = np.linalg.svd(Y, full_matrices=False)
    assert found.converged
    close(found.x, left * np.maximum(values - 5, 0) @ right, 1e-5)


@soak
def test_a_large_graphical_lasso_meets_its_optimality_condition():
    samples = gaussian(200, 56)
    S = samples.T @ samples / len(samples)

    def f(X):
        return jnp.vdot(S, X) - jnp.linalg.slogdet(X)[1] + jnp.abs(X).sum() / 10

    found = minimize(f, np.eye(56), x_set=Semidefinite())
    pull, held = 10 * (np.linalg.inv(found.x) - S), abs(found.x) < 1e-6
    assert found.converged
    assert 0 < abs(pull[held]).max() <= 1 + 1e-5
    close(pull[~held], np.sign(found.x)[~held], 1e-4)
