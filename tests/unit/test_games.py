"""What a game's losses are lowered to, and the errors for what is no equilibrium problem."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import close

import minimax_jax as mj
from minimax_jax.equilibria.games import losses_at, lower_game, trace_losses
from minimax_jax.inputs import Inputs, prepare
from testbed.cases import gaussian

WEIGHTS = gaussian(3, 3)


def of_rows(own):
    """Each player pays this of its row of X, and for meeting the others."""

    def losses(x):
        X = jnp.stack(x)
        return own(X) + jnp.sum(X * jnp.sin(X.sum(0, keepdims=True)), 1)

    return losses


def one_by_one(x):
    return [abs(own).sum() + own @ x[k - 1] for k, own in enumerate(x)]


def in_a_loop(X):
    def advance(state, column):
        return 0.5 * jnp.tanh(state + column + state.sum()), None

    return jax.lax.scan(advance, jnp.zeros(len(X)), X.T)[0]


def by_index(X):
    return abs(X[np.arange(len(X))[::-1]]).sum(1) + abs(X[jnp.argmax(X[:, 0])]).sum()


# With whether its kinks are in the players' own variables.
GAMES = {
    "abs": (of_rows(lambda X: abs(X - 1).sum(1)), True),
    "norm": (of_rows(lambda X: jnp.linalg.norm(X @ WEIGHTS, axis=1)), True),
    "max": (of_rows(lambda X: jax.nn.softplus(X).max(1)), True),
    "sort": (of_rows(lambda X: jnp.sort(X, 1)[:, 1:].sum(1)), True),
    "where": (jax.jit(of_rows(lambda X: jnp.where(X > 0, X, -2 * X).sum(1))), True),
    "flat": (of_rows(lambda X: jax.nn.relu(X.ravel()).reshape(X.shape).sum(1)), True),
    "columns": (of_rows(lambda X: abs(X[:, np.array([0, 2])]).sum(1)), True),
    "a list": (one_by_one, True),
    "stacked": (lambda x: jnp.array(one_by_one(x)), True),
    "unstacked": (lambda x: tuple(of_rows(lambda X: abs(X).sum(1))(x)), True),
    "across players": (of_rows(lambda X: X.max(0).sum() + abs(X - X.mean()).sum(1)), False),
    "sorted across": (of_rows(lambda X: jnp.sort(X, 0).sum(1)), False),
    "a loop": (of_rows(in_a_loop), False),
    "indices": (of_rows(by_index), None),
    "marked": (of_rows(lambda X: abs(X.at[jnp.argmin(X[:, 0])].set(1.0)).sum(1)), False),
    "constant": (lambda x: [1.0] * len(x), False),
}


@pytest.mark.parametrize("players", [2, 6], ids=["in copies", "in a batch"])
@pytest.mark.parametrize("name", GAMES)
def test_each_player_gets_the_gradient_of_its_own_loss(name, players):
    (losses, lifted), x = GAMES[name], tuple(jnp.asarray(gaussian(players, 3, seed=2)))
    found = prepare(losses, {"x0": x}, (), (mj.Reals(),) * 2, tracer=trace_losses)[0]
    inputs = Inputs(found.function, found.sets, found.layouts, True, lower_game)

    @jax.jit
    def field(inputs):
        problem = inputs.lower()[0]
        assert lifted is None or bool(problem.epigraphs) == lifted
        return problem.evaluate(problem.settled(inputs.flatten((x, None)))).field

    table = jax.jit(jax.jacfwd(lambda X: jnp.asarray(losses(tuple(X)))))(jnp.stack(x))
    close(field(inputs)[: 3 * players], np.einsum("iij->ij", table).ravel(), 1e-12)
    close(np.array(losses_at(inputs.function, x)), np.array(losses(x)), 1e-12)


def test_a_symmetric_game_shares_no_solver_with_one_that_is_not():
    def program(*limits):
        def losses(q):
            return tuple(own * (sum(q) - limit) for own, limit in zip(q, limits, strict=True))

        return trace_losses(losses, "losses", ((1.0, 1.0),), ()).program

    assert program(9.0, 9.0) != program(9.0, 6.0) == program(8.0, 5.0)


def budgeted(x):
    return mj.worst_case(lambda u: u @ x, np.zeros(2), mj.Box(-1, 1) & mj.L1Ball(1.5)) * x


@pytest.mark.parametrize(
    ("solve", "function", "start", "options", "error", "words"),
    [
        (mj.vi_solve, jnp.sum, np.ones(2), {}, ValueError, r"F must .* like x0, \(2,\), not \(\)"),
        (mj.vi_solve, lambda x: x["a"], {"a": 1.0}, {}, ValueError, "F must .* like x0"),
        (mj.vi_solve, lambda x: None, 1.0, {}, ValueError, "F must .* like x0"),
        (mj.vi_solve, lambda x: 1j * x, 1.0, {}, TypeError, r"F\(x\) must hold real"),
        (mj.vi_solve, 3, 1.0, {}, TypeError, "F must be a function"),
        (mj.vi_solve, budgeted, np.ones(2), {}, ValueError, "F can hold a worst_case only"),
        (mj.vi_solve, abs, 1.0, {"method": mj.MinimaxAIPE()}, TypeError, "method=.* the value"),
        (mj.nash_solve, tuple, (1.0,), {"method": mj.ANPE()}, TypeError, "method=.* the value"),
        (mj.nash_solve, sum, (1.0, 1.0), {}, ValueError, "losses must .* each of the 2 players"),
        (mj.nash_solve, lambda x: x[:1], (1.0, 1.0), {}, ValueError, "each of the 2 players"),
        (mj.nash_solve, tuple, (1.0, np.ones(2)), {}, ValueError, "a scalar for each"),
        (mj.nash_solve, lambda x: (x[0] > 0,), (1.0,), {}, TypeError, "real numbers"),
        (mj.nash_solve, tuple, [1.0, 1.0], {}, TypeError, r"x0 must be a tuple.*tuple\(x0\)"),
    ],
)
def test_errors_name_the_argument(solve, function, start, options, error, words):
    with pytest.raises(error, match=words):
        solve(function, start, **options)
