"""The benchmarks' hand-derived peers and their judges agree, at small sizes."""

import numpy as np
import pytest

from benchmarks import learning_cases
from benchmarks.by_hand import learning, matrix_games, structured
from benchmarks.families import TOL, best, ladder
from testbed import cases, sparse_cases

SAMPLES = cases.synthetic_samples(200, 5, noise=0.2)
CLASSES = SAMPLES[0], (SAMPLES[0][:, :3] + cases.gaussian(200, 3, seed=3)).argmax(1)
PAYOFFS = cases.gaussian(7, 12)


def of_its_data(case, method):
    return case, method(*case.problem.args)


PEERS = {
    "tableau": lambda: (cases.game(PAYOFFS), matrix_games.tableau(PAYOFFS)),
    "Newton": lambda: (
        cases.robust_logistic(*SAMPLES),
        learning.robust_logistic(*SAMPLES)["Newton"],
    ),
    "CVaR": lambda: (learning_cases.cvar(*SAMPLES, 0.123), learning.cvar(*SAMPLES, 0.123)),
    "worst class": lambda: (learning_cases.worst_class(*CLASSES), learning.worst_class(*CLASSES)),
    "policy iteration": lambda: of_its_data(sparse_cases.mdp(30), structured.policy_iteration),
    "Sinkhorn": lambda: of_its_data(sparse_cases.transport(10), structured.sinkhorn),
}


@pytest.mark.parametrize("name", PEERS)
def test_the_judge_accepts_the_peer_and_refuses_the_start(name):
    case, family = PEERS[name]()
    assert abs(case.check(*family[-1]())) <= TOL
    assert case.check(case.problem.x0, np.ravel(case.problem.y0) + 1) > 1e-3


def test_a_peer_that_falls_short_is_shown_at_its_most_accurate():
    short = ladder(lambda miss: (miss, None), (1e-3, np.nan, 1e-5, 1e-4))
    assert best("short", short, lambda x, _: x).error == 1e-5
    accurate = ladder(lambda miss: (miss, None), (1e-7, 1e-9, 1e-11))
    assert best("accurate", accurate, lambda x, _: x).error == 1e-9
