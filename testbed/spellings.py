"""Convex functions of a vector t, each in CVXPY and in several equivalent spellings in JAX.

`c` is a positive number from the data. A function may return an array, which is then summed.
"""

import functools
import itertools
from collections.abc import Callable
from typing import NamedTuple

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import lax
from jax.nn import relu
from jax.numpy import clip, exp, log, log1p, maximum, minimum, sqrt, where
from jax.numpy.linalg import norm


class Convex(NamedTuple):
    model: Callable[..., cp.Expression]
    spellings: tuple[Callable[..., jax.Array], ...]


def _convex(model, *spellings):
    return Convex(model, spellings)


def _rows(t):
    return t.reshape(-1, 3) if isinstance(t, jax.Array) else cp.reshape(t, (t.size // 3, 3), "C")


def _weights(t):
    return np.linspace(0.5, 2, t.size)


def _form(t):
    """Semidefinite, and singular."""
    factor = np.eye(t.size)[1:] - np.eye(t.size, k=-1)[1:] / 2
    return factor.T @ factor, factor


def _summed_in_a_scan(function, rows):
    return lax.scan(lambda total, row: (total + function(row), None), 0.0, rows)[0]


def _decaying(t):
    """The matrix that gives the states of s ← s/2 + t."""
    lags = np.subtract.outer(np.arange(t.size), np.arange(t.size))
    return np.tril(0.5 ** np.abs(lags))


def _tracking(t, c):
    def step(carry, entry):
        state = carry[0] / 2 + entry
        return (state, 0.9 * carry[1], carry[2] + carry[1] * jnp.abs(state - c)), None

    return lax.scan(step, (0.0, 1.0, 0.0), t)[0][2]


def _tracking_by_states(t, c):
    states = lax.scan(lambda state, entry: (state / 2 + entry,) * 2, 0.0, t)[1]
    return 0.9 ** np.arange(t.size) @ where(states < c, c - states, states - c)


def _tiers_at_once(t, c):
    starts = c * np.array([[0, 1.0]])
    return clip(t[:, None] - starts, 0, c) @ np.array([1.0, 2]) + 4 * relu(t - 2 * c)


def _huber_by_terms(t, c):
    inner = minimum(jnp.abs(t), c)
    return (inner**2).sum() / 2 - c * inner.sum() + c * jnp.abs(t).sum()


def _interpolated(t, c):
    return jnp.interp(t, jnp.array([-1e3, -c, c, 1e3]), jnp.array([1e3 - c, 0, 0, 1e3 - c]))


SMOOTH = {
    "squares": _convex(
        lambda t, c: c * t**2 / 10,
        lambda t, c: c * t @ t / 10,
        lambda t, c: c * norm(t) ** 2 / 10,
        lambda t, c: c * (relu(t) ** 2 + minimum(t, 0) ** 2) / 10,
    ),
    "softplus": _convex(
        lambda t, c: cp.logistic(c * t),
        lambda t, c: jax.nn.softplus(c * t),
        lambda t, c: maximum(c * t, 0) + log1p(exp(-jnp.abs(c * t))),
        lambda t, c: c * relu(t).sum() + log1p(exp(-c * jnp.abs(t))).sum(),
        lambda t, c: c * maximum(t, 0) + log1p(exp(c * where(t > 0, -t, t))),
        lambda t, c: c * (t - minimum(t, 0)) + log(1 + exp(c * minimum(t, -t))),
    ),
    "huber": _convex(
        lambda t, c: cp.huber(t, c) / 2,
        lambda t, c: optax.huber_loss(t, delta=c),
        lambda t, c: where(jnp.abs(t) < c, t**2 / 2, c * jnp.abs(t) - c**2 / 2),
        lambda t, c: clip(t, -c, c) * (t - clip(t, -c, c) / 2),
        lambda t, c: (t**2 - relu(jnp.abs(t) - c) ** 2) / 2,
        _huber_by_terms,
    ),
    "squared hinge": _convex(
        lambda t, c: cp.pos(t - c) ** 2,
        lambda t, c: relu(t - c) ** 2,
        lambda t, c: where(t > c, (t - c) ** 2, 0),
        lambda t, c: (t - c) * maximum(t - c, 0),
    ),
    "log-sum-exp": _convex(
        lambda t, c: c * cp.log_sum_exp(t / c),
        lambda t, c: c * jax.nn.logsumexp(t / c),
        lambda t, c: t.max() + c * log(exp((t - t.max()) / c).sum()),
        lambda t, c: t.max() + c * log(exp(t / c - (t / c).max()).sum()),
    ),
}

ENTRYWISE = {
    "absolute value": _convex(
        lambda t, c: cp.abs(t),
        lambda t, c: norm(t, 1),
        lambda t, c: where(t >= 0, t, -t),
        lambda t, c: jnp.sign(t) @ t,
        lambda t, c: relu(t).sum() + relu(-t).sum(),
        lambda t, c: 2 * maximum(t, 0) - t,
        lambda t, c: sqrt(t**2),
        lambda t, c: jnp.copysign(1, t) * t,
        lambda t, c: 3 * jnp.abs(t) - 2 * relu(t) + 2 * minimum(t, 0),
        lambda t, c: lax.fori_loop(0, t.size, lambda k, total: total + jnp.abs(t[k]), 0.0),
    ),
    "all sizes but one": _convex(
        lambda t, c: cp.abs(t[1:]), lambda t, c: jnp.abs(t).sum() - jnp.abs(t[0])
    ),
    "hinge": _convex(
        lambda t, c: cp.pos(c - t),
        lambda t, c: relu(c - t),
        lambda t, c: where(t < c, c - t, 0),
        lambda t, c: (t < c) * (c - t),
        lambda t, c: jnp.abs(minimum(t - c, 0)),
        lambda t, c: c - clip(t, max=c),
        lambda t, c: jnp.heaviside(c - t, 0.5) * (c - t),
        lambda t, c: jax.vmap(lambda v: lax.cond(v < c, lambda: c - v, lambda: 0 * v))(t),
    ),
    "pinball": _convex(
        lambda t, c: cp.maximum(c * t, -0.3 * t),
        lambda t, c: -minimum(-c * t, 0.3 * t),
        lambda t, c: where(t > 0, c * t, -0.3 * t),
        lambda t, c: t * (c - (c + 0.3) * (t < 0)),
        lambda t, c: c * jax.nn.leaky_relu(t, -0.3 / c),
        lambda t, c: c * maximum(t, 0).sum() - 0.3 * minimum(t, 0).sum(),
        lambda t, c: lax.select(t <= 0, -0.3 * t, c * t),
    ),
    "tariff": _convex(
        lambda t, c: c * cp.pos(t) + cp.multiply(_weights(t), t),
        lambda t, c: (c + _weights(t)) @ maximum(t, 0) + _weights(t) @ minimum(t, 0),
        lambda t, c: where(t > 0, c + _weights(t), _weights(t)) * t,
    ),
    "dead zone": _convex(
        lambda t, c: cp.pos(cp.abs(t) - c),
        lambda t, c: maximum(jnp.abs(t) - c, 0),
        lambda t, c: jnp.abs(t - clip(t, -c, c)),
        lambda t, c: jnp.select([t < -c, t > c], [-t - c, t - c], 0.0),
        lambda t, c: jnp.piecewise(t, [t < -c, t > c], [lambda v: -v - c, lambda v: v - c, 0.0]),
        lambda t, c: where((t > -c) & (t < c), 0, jnp.abs(t) - c),
        lambda t, c: jnp.abs(t).sum() - minimum(jnp.abs(t), c).sum(),
        _interpolated,
    ),
    "tiers": _convex(
        lambda t, c: cp.pos(t) + cp.pos(t - c) + 2 * cp.pos(t - 2 * c),
        lambda t, c: clip(t, 0, c) + 2 * clip(t - c, 0, c) + 4 * clip(t - 2 * c, 0),
        lambda t, c: where(t < 0, 0, where(t < c, t, where(t < 2 * c, 2 * t - c, 4 * t - 5 * c))),
        lambda t, c: functools.reduce(maximum, [0, t, 2 * t - c, 4 * t - 5 * c]),
        _tiers_at_once,
    ),
    "reverse huber": _convex(
        lambda t, c: cp.abs(t) + cp.pos(cp.abs(t) - c) ** 2 / (2 * c),
        lambda t, c: where(jnp.abs(t) <= c, jnp.abs(t), (t**2 + c**2) / (2 * c)),
        lambda t, c: jnp.abs(t) + relu(jnp.abs(t) - c) ** 2 / (2 * c),
    ),
    "growing size": _convex(
        lambda t, c: cp.exp(cp.abs(t) / 4),
        lambda t, c: exp(jnp.abs(t) / 4),
        lambda t, c: np.exp(1 / 4) ** jnp.abs(t),
        lambda t, c: maximum(exp(t / 4), exp(-t / 4)),
        lambda t, c: where(t > 0, exp(t / 4), exp(-t / 4)),
    ),
    "neighbours": _convex(
        lambda t, c: cp.maximum(t[1:], t[:-1]),
        lambda t, c: where(t[1:] > t[:-1], t[1:], t[:-1]),
        lambda t, c: (t[1:] + t[:-1] + jnp.abs(jnp.diff(t))) / 2,
        lambda t, c: t[1:] + t[:-1] - minimum(t[1:], t[:-1]),
        lambda t, c: 2 * maximum(t[1:], t[:-1]) - t[1:] - relu(t[:-1] - t[1:]),
    ),
}

POOLED = {
    "peak": _convex(
        lambda t, c: cp.max(t),
        lambda t, c: -jnp.min(-t),
        lambda t, c: functools.reduce(maximum, t),
        lambda t, c: jnp.sort(t)[-1],
        lambda t, c: t[jnp.argmax(t)],
        lambda t, c: lax.scan(lambda peak, v: (maximum(peak, v), None), -jnp.inf, t)[0],
    ),
    "peaks by groups": _convex(
        lambda t, c: cp.max(_rows(t), axis=1),
        lambda t, c: jax.ops.segment_max(t, np.arange(t.size) // 3, t.size // 3),
        lambda t, c: lax.reduce_window(t, -np.inf, lax.max, (3,), (3,), "VALID"),
    ),
    "soft chebyshev": _convex(
        lambda t, c: cp.log_sum_exp(3 * cp.abs(t)) / 3,
        lambda t, c: jax.nn.logsumexp(3 * jnp.abs(t)) / 3,
        lambda t, c: log(exp(3 * jnp.abs(t)).sum()) / 3,
    ),
    "chebyshev": _convex(
        lambda t, c: cp.norm_inf(t),
        lambda t, c: norm(t, np.inf),
        lambda t, c: maximum(t.max(), -t.min()),
        lambda t, c: where(t > 0, t, -t).max(),
    ),
    "three largest": _convex(
        lambda t, c: cp.sum_largest(t, 3),
        lambda t, c: jnp.sort(t)[-3:],
        lambda t, c: lax.top_k(t, 3)[0],
        lambda t, c: -jnp.sort(-t)[:3],
        lambda t, c: t.sum() - jnp.sort(t)[:-3].sum(),
        lambda t, c: jnp.partition(t, t.size - 3)[-3:],
        lambda t, c: t[jnp.argsort(t)[-3:]],
    ),
    "largest hinges": _convex(
        lambda t, c: cp.sum_largest(cp.pos(c - t), 3),
        lambda t, c: lax.top_k(relu(c - t), 3)[0],
        lambda t, c: relu(c - jnp.sort(t)[:3]),
    ),
    "ordered sizes": _convex(
        lambda t, c: cp.sum_largest(cp.abs(t), 2) + c * cp.sum_largest(cp.abs(t), 4),
        lambda t, c: jnp.sort(jnp.abs(t))[-2:].sum() + c * jnp.sort(jnp.abs(t))[-4:].sum(),
        lambda t, c: lax.top_k(jnp.abs(t), 4)[0] @ (c + np.array([1, 1, 0, 0])),
    ),
    "drawdown": _convex(
        lambda t, c: cp.cummax(t) - t,
        lambda t, c: lax.cummax(t) - t,
        lambda t, c: jnp.maximum.accumulate(t) - t,
        lambda t, c: jnp.stack(list(itertools.accumulate(t, maximum))) - t,
    ),
    "length": _convex(
        lambda t, c: cp.norm(t),
        lambda t, c: norm(t),
        lambda t, c: (t @ t) ** 0.5,
        lambda t, c: norm(t[::2] + 1j * t[1::2]),
        lambda t, c: sqrt(c * t @ t) / sqrt(c),
    ),
    "moduli": _convex(
        lambda t, c: cp.norm(cp.vstack([t[::2], t[1::2]]), axis=0),
        lambda t, c: jnp.hypot(t[::2], t[1::2]),
        lambda t, c: jnp.abs(t[::2] + 1j * t[1::2]),
        lambda t, c: sqrt(t[::2] ** 2 + t[1::2] ** 2),
    ),
    "weighted length": _convex(
        lambda t, c: cp.norm(cp.multiply(np.sqrt(_weights(t)), t)),
        lambda t, c: sqrt(jnp.sum(_weights(t) * t**2)),
        lambda t, c: sqrt(_weights(t) @ t**2),
    ),
    "quadratic form": _convex(
        lambda t, c: cp.norm(_form(t)[1] @ t),
        lambda t, c: sqrt(t @ _form(t)[0] @ t),
        lambda t, c: sqrt(jnp.sum(t * (_form(t)[0] @ t))),
        lambda t, c: sqrt(jnp.sum(jnp.outer(t, t) * _form(t)[0])),
    ),
    "semideviation": _convex(
        lambda t, c: cp.norm(cp.neg(t)),
        lambda t, c: sqrt(jnp.sum(minimum(t, 0) ** 2)),
        lambda t, c: sqrt(where(t < 0, t**2, 0).sum()),
    ),
    "groups": _convex(
        lambda t, c: cp.norm(_rows(t), axis=1),
        lambda t, c: norm(_rows(t), axis=1),
        lambda t, c: _summed_in_a_scan(norm, _rows(t)),
        lambda t, c: lax.map(lambda row: sqrt(row @ row), _rows(t)),
        lambda t, c: sqrt(jax.ops.segment_sum(t**2, np.arange(t.size) // 3, t.size // 3)),
    ),
    "squared excesses": _convex(
        lambda t, c: cp.pos(cp.max(_rows(t), axis=1) - c) ** 2,
        lambda t, c: relu(_rows(t).max(1) - c) ** 2,
    ),
    "worst group": _convex(
        lambda t, c: cp.max(cp.norm(_rows(t), axis=1)), lambda t, c: norm(_rows(t), axis=1).max()
    ),
    "worst sum": _convex(
        lambda t, c: cp.max(cp.sum(cp.abs(_rows(t)), axis=1)),
        lambda t, c: norm(_rows(t), np.inf),
        lambda t, c: (jnp.sign(_rows(t)) * _rows(t)).sum(1).max(),
    ),
    "worst square": _convex(
        lambda t, c: cp.max(_rows(t) ** 2, axis=0) / 10, lambda t, c: (_rows(t) ** 2).max(0) / 10
    ),
    "violation": _convex(
        lambda t, c: cp.norm(cp.pos(cp.abs(t) - c)),
        lambda t, c: norm(relu(jnp.abs(t) - c)),
        lambda t, c: norm(t - clip(t, -c, c)),
    ),
    "squared 1-norm": _convex(
        lambda t, c: cp.square(cp.norm1(t)) / 20,
        lambda t, c: jnp.abs(t).sum() ** 2 / 20,
        lambda t, c: norm(t, 1) * norm(t, 1) / 20,
    ),
    "exp of a length": _convex(lambda t, c: cp.exp(cp.norm(t) / 4), lambda t, c: exp(norm(t) / 4)),
    "soft excess": _convex(
        lambda t, c: cp.logistic(cp.max(t) - c),
        lambda t, c: jax.nn.softplus(t.max() - c),
        lambda t, c: log1p(exp(t.max() - c)),
    ),
    "tracking": _convex(
        lambda t, c: 0.9 ** np.arange(t.size) @ cp.abs(_decaying(t) @ t - c),
        _tracking,
        _tracking_by_states,
    ),
}

KINKED = ENTRYWISE | POOLED
FUNCTIONS = SMOOTH | KINKED
