"""The ready-made problems, against independent solutions. The games are in test_known_answers."""

import cvxpy as cp
import numpy as np
import pytest
from helpers import close, sampled

from minimax_jax import problems
from testbed import cases

FEATURES, LABELS = cases.synthetic_samples(60, 4)


def test_lagrangian():
    matrix, targets = cases.gaussian(7, 4), cases.gaussian(7, seed=1)
    solution = problems.lagrangian(
        lambda x, a, b: ((a @ x - b) ** 2).sum(), np.zeros(4), (matrix, targets),
        inequality=lambda x, a, b: x**2 - 0.09, equality=lambda x, a, b: x.sum() - 0.5,
    ).solve()  # fmt: skip
    x = cp.Variable(4)
    constraints = [x**2 <= 0.09, cp.sum(x) == 0.5]
    close(
        solution.value,
        cp.Problem(cp.Minimize(cp.sum_squares(matrix @ x - targets)), constraints).solve(),
    )
    close(solution.y["inequality"], constraints[0].dual_value, 1e-3)
    close(solution.y["equality"], constraints[1].dual_value, 1e-3)


@pytest.mark.parametrize("divergence", sampled(["chi2", "kl"], 1))
def test_robust_learning(divergence):
    solution = problems.robust_learning(
        cases.logistic_losses,
        np.zeros(4),
        (FEATURES, LABELS),
        penalty=0.5,
        divergence=divergence,
        weight_decay=0.1,
    ).solve()
    w, level = cp.Variable(4), cp.Variable()
    losses = cp.logistic(-cp.multiply(LABELS, FEATURES @ w))
    worst = {
        "chi2": level + cp.sum_squares(cp.pos(losses - level + 1)) / 120 - 0.5,
        "kl": 0.5 * (cp.log_sum_exp(losses / 0.5) - np.log(60)),
    }
    close(
        solution.value,
        cp.Problem(cp.Minimize(worst[divergence] + 0.05 * cp.sum_squares(w))).solve(),
    )
    close(solution.x, w.value, 1e-3)


def test_auc_maximization():
    pairs = (FEATURES[LABELS > 0][:, None] - FEATURES[LABELS < 0][None]).reshape(-1, 4)
    w = np.linalg.solve(pairs.T @ pairs / len(pairs) + 0.05 * np.eye(4), pairs.mean(0))
    solution = problems.auc_maximization(FEATURES, LABELS, weight_decay=0.1).solve()
    close(solution.x["w"], w)
    close(solution.value, ((1 - pairs @ w) ** 2).mean() + 0.05 * w @ w)


def test_robust_least_squares():
    solution = problems.robust_least_squares(FEATURES, LABELS, radius=2.0).solve()
    x = cp.Variable(4)
    close(
        solution.value,
        cp.Problem(cp.Minimize(cp.norm(FEATURES @ x - LABELS) + 2 * cp.norm(x))).solve(),
    )
    worst = FEATURES + 2 * np.outer(*solution.y)
    close(np.linalg.norm(worst @ solution.x - LABELS), solution.value)
