"""Methods for dense games, compiled by JAX."""

import functools

import jax
import jax.numpy as jnp
from jax.scipy.special import xlogy

from benchmarks.by_hand.loops import iterate

_MOST_PIVOTS = 20_000  # a degenerate game could cycle
_MOST_ITERATIONS = 2_000  # ten times what a good step size needs
_ROUNDING = 1e-11  # in a tableau


def _pivots(a):
    m, n = a.shape

    def pivot(carry):
        count, table, basic, others = carry
        column = jnp.argmin(table[n, :m] / jnp.sqrt(1 + jnp.sum(table[:, :m] ** 2, 0)))
        entering = table[:, column]
        row = jnp.argmin(jnp.where(entering[:n] > _ROUNDING, table[:n, m] / entering[:n], jnp.inf))
        here, there = jnp.arange(n + 1) == row, jnp.arange(m + 1) == column
        # The two unit vectors make one update serve the pivot's own row and column too.
        table -= jnp.outer(entering - here, (table[row] + there) / entering[row])
        swapped = (
            jnp.where(here[:n], others[column], basic),
            jnp.where(there[:m], basic[row], others),
        )
        return count + 1, table, *swapped

    def improvable(carry):
        return (carry[0] < _MOST_PIVOTS) & (carry[1][n, :m].min() < -_ROUNDING)

    # With positive payoffs, x is a multiple of the u ≥ 0 of greatest sum that has Aᵀu ≤ 1.
    table = jnp.block([[a.T - a.min() + 1, jnp.ones((n, 1))], [-jnp.ones(m), jnp.zeros(1)]])
    start = 0, table, m + jnp.arange(n), jnp.arange(m)
    _, table, basic, others = jax.lax.while_loop(improvable, pivot, start)
    x = jnp.zeros(m + n).at[basic].set(table[:n, m])[:m]
    y = jnp.zeros(m + n).at[others].set(table[n, :m])[m:]
    return x / table[n, m], y / table[n, m]


def tableau(payoffs):
    """The simplex method on a dense tableau, by steepest edges, for a game or a stack of them.

    It beats extragradient, optimistic descent and regret matching+, which stop digits short.
    """
    method = jax.vmap(_pivots) if payoffs.ndim == 3 else _pivots
    return [functools.partial(jax.jit(method), jnp.asarray(payoffs))]


def mirror_prox(payoffs, tau):
    """Nemirovski's method (2004), with the entropy terms inside its proximal step."""

    @jax.jit
    def call(a, size):
        def step(_, logs):
            def from_logs(x, y):
                moved = logs[0] - size * (a @ jnp.exp(y)), logs[1] + size * (jnp.exp(x) @ a)
                return tuple(jax.nn.log_softmax(v / (1 + size * tau)) for v in moved)

            return from_logs(*from_logs(*logs))

        def judge(logs):
            x, y = map(jnp.exp, logs)
            responses = jax.nn.logsumexp(x @ a / tau) + jax.nn.logsumexp(-a @ y / tau)
            return tau * (xlogy(x, x).sum() + xlogy(y, y).sum() + responses), (x, y)

        start = tuple(jnp.log(jnp.full(count, 1 / count)) for count in a.shape)
        return iterate(step, start, judge, _MOST_ITERATIONS)

    sizes = 1.0, 2.0, 3.0, 4.0, 5.0, 6.0
    return [functools.partial(call, jnp.asarray(payoffs), size) for size in sizes]
