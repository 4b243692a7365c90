"""Which operations of f are lifted as kinks."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from helpers import close
from jax import lax

from minimax_jax.atoms.expression import Function, groups_of, least
from minimax_jax.atoms.lowering import trace_atoms
from minimax_jax.atoms.survey import survey
from testbed import cases, kink_cases, spectral_cases

A, B = kink_cases.regression(40, 10)


def kinks_of(h):
    """The lifted operations that have a weight. Also checks the value of the rewritten program."""
    x = jnp.asarray(cases.gaussian(10, seed=3))
    traced = trace_atoms(h, (x,), ())
    lifting = traced.program.analysis
    function = Function(traced, lifting.tabulate(traced.inputs([x]), traced.constants))
    close(function.run([x], least, ()).output[0], h(x), 1e-12)
    pairs = zip(
        groups_of(lifting), survey(function, [x]).present if lifting.kinks else (), strict=True
    )
    weighted = {
        k for g, on in pairs for k, span in zip(g.kinks, g.spans, strict=True) if on[span].any()
    }
    return [kink.step.name for kink in lifting.kinks if kink in weighted]


def huber_by_terms(t):
    inner = jnp.minimum(jnp.abs(t), 1)
    return inner**2 / 2 - inner + jnp.abs(t)


SMOOTH = {
    "softplus": lambda t: jnp.maximum(t, 0) + jnp.log1p(jnp.exp(-jnp.abs(t))),
    "softplus by sums": lambda t: jnp.log1p(jnp.exp(-jnp.abs(t))).sum() + jax.nn.relu(-t).sum(),
    "log-sum-exp": lambda t: t.max() + jnp.log(jnp.exp(t - t.max()).sum()),
    "log-add-exp": lambda t: jnp.maximum(t[0], t[1]) + jnp.log1p(jnp.exp(-jnp.abs(t[0] - t[1]))),
    "JAX's": lambda t: jax.nn.logsumexp(t) + jax.nn.softplus(t) - jax.nn.log_softmax(t),
    "Optax's Huber": optax.huber_loss,
    "Optax's Huber, with a width in the data": lambda t: optax.huber_loss(t, delta=jnp.abs(B[:1])),
    "Huber by where": lambda t: jnp.where(jnp.abs(t) < 1, t**2 / 2, jnp.abs(t) - 0.5),
    "Huber by terms": huber_by_terms,
    "Huber by clip": lambda t: (
        jnp.clip(t, -1, 1) ** 2 / 2 + jax.nn.relu(t - 1) + jax.nn.relu(-t - 1)
    ),
    "pseudo-Huber": lambda t: jnp.hypot(t, 1) + jnp.sqrt(t**2 + 1),
    "powers": lambda t: jax.nn.relu(t) ** 2 + (jnp.abs(t) / 2) ** 3 + jnp.linalg.norm(t) ** 2,
    "products": lambda t: jax.nn.relu(t) @ jax.nn.relu(t) + jnp.abs(t) ** (2 + jnp.abs(B[:1])),
    "a guarded logarithm": lambda t: t * jnp.log(jnp.clip(t, 1e-12)),
    "complex": lambda t: jnp.abs(1j * t + 1) ** 2,
}


@pytest.mark.parametrize("name", SMOOTH)
@pytest.mark.parametrize("inner", [lambda x: x, lambda x: A @ x - B], ids=["direct", "affine"])
def test_smooth_functions_stay_as_written_also_beside_a_true_kink(name, inner):
    def smooth(x):
        return jnp.sum(SMOOTH[name](inner(x)))

    assert kinks_of(smooth) == []
    # Functions of one array share their hinge.
    assert kinks_of(lambda x: smooth(x) + jnp.abs(x).sum()) in (["abs"], ["max"])
    assert kinks_of(lambda x: jnp.abs(x).sum() + smooth(x)) in (["abs"], ["max"])


@pytest.mark.parametrize(
    ("h", "names"),
    [
        (lambda x: jnp.clip(x, 1).sum() - jnp.clip(x, max=1).mean(), "max"),
        (lambda x: optax.hinge_loss(A @ x, np.sign(B)).mean(), "max"),
        (
            lambda x: jnp.linalg.norm(x, np.inf) - x.reshape(2, 5).min(1).sum(),
            "abs reduce_max reduce_min",
        ),
        (
            lambda x: jnp.linalg.norm(x.reshape(5, 2), axis=0, keepdims=True).max(),
            "norm reduce_max",
        ),
        (lambda x: jnp.sqrt((x.reshape(2, 5) ** 2).reshape(5, 2).T.sum(0)) @ B[:5], "norm"),
        (lambda x: jax.vmap(lambda v: jnp.sqrt(v @ v))(x.reshape(2, 5)).sum(), "norm"),
        (lambda x: optax.tree.norm([x[:3], x[3:]]) + jnp.std(A @ x), "norm norm"),
        (lambda x: jnp.hypot(x[:5], x[5:]).sum(), "hypot"),
        (lambda x: jnp.exp(jnp.abs(x)).sum() + x @ jnp.maximum(x, 1), "max"),
        (lambda x: jnp.abs(A @ x - B).sum() - jax.nn.relu((A @ x - B)[:, None]).sum(), "max"),
        (lambda x: jax.nn.elu(x, 0.5).sum(), "max"),
        (lambda x: jnp.where(x**2 <= 1, jnp.abs(x), 2 * jnp.abs(x) - 1).sum(), "max"),
        (lambda x: lax.cond(x[0] > 0, lambda: x[0], lambda: -2 * x[0]), "max"),
        (lambda x: jnp.abs(x).sum() - jnp.abs(x[:4]).sum() / 2, "abs"),
        (lambda x: jnp.zeros(2).at[np.arange(10) % 2].max(x).sum(), "reduce_max max"),
        (lambda x: (lax.top_k(jnp.abs(x), 3)[0] ** 2).sum(), "largest"),
        (lambda x: jnp.exp(-jnp.sort(x)[:3]).sum(), "largest"),
        (lambda x: jnp.sqrt(x[0] ** 2 + x[0] * x[1] + x[1] ** 2), "norm"),
        (lambda x: jnp.sqrt(jnp.mean(x**2) - jnp.mean(x) ** 2), "norm"),
        (lambda x: jnp.sqrt(x @ jnp.linalg.solve(A.T @ A, x)), "norm"),
        (lambda x: jnp.sqrt(np.abs(A) @ x**2).sum(), "norm"),
        (lambda x: -jnp.log((9 + x).min()) + 1 / (9 - x.max()), "reduce_min reduce_max"),
    ],
)
def test_spellings(h, names):
    assert kinks_of(h) == names.split()


@pytest.mark.parametrize(
    "guarded",
    [
        lambda t: -jnp.log(jnp.clip(t + 9, 1e-12)),
        lambda t: -jnp.sqrt(jnp.maximum(t + 9, 0)),
        lambda t: 1 / jnp.maximum(t + 9, 1e-9),
        lambda t: jnp.minimum(t, 100) ** 2,
        lambda t: jnp.exp(jnp.maximum(jnp.minimum(t, 50), -50)),
        lambda t: (jax.nn.relu(t + 50) - 49) ** 2,
    ],
)
def test_a_clip_that_only_guards_a_curve_is_not_lifted(guarded):
    assert kinks_of(lambda x: guarded(x).sum()) == []


def spectral(function):
    F = spectral_cases.data("largest", 0).F
    return kinks_of(lambda x: function(spectral_cases.matrix(x[: len(F) - 1], F)))


@pytest.mark.parametrize("name", spectral_cases.SPELLINGS)
def test_spectral_spellings(name):
    assert any("eigenvalue" in kink for kink in spectral(spectral_cases.SPELLINGS[name][0]))


@pytest.mark.parametrize(
    "smooth",
    [
        lambda M: -jnp.linalg.slogdet(M + 20 * jnp.eye(len(M)))[1],
        lambda M: -jax.scipy.special.entr(20 + jnp.linalg.eigvalsh(M)).sum(),
        lambda M: jax.nn.logsumexp(jnp.linalg.eigvalsh(M)),
        lambda M: jnp.sum(jnp.linalg.svdvals(M) ** 2),
    ],
)
def test_a_smooth_function_of_the_whole_spectrum_stays_as_written(smooth):
    assert spectral(smooth) == []
