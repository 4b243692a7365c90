"""Robust and ranking problems of machine learning."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..inputs import abstract_output, check_scalar
from ..sets.catalogue import Ball, Simplex
from ..trace.layout import PyTree
from .base import SaddleProblem, real_array, uniform

_DIVERGENCES: dict[str, Callable[[Array], Array]] = {
    "chi2": lambda p: p.size * jnp.sum((p - 1 / p.size) ** 2),
    "kl": lambda p: p @ jnp.log(p.size * p),
}


def _half_square(w: PyTree) -> Array:
    return jnp.asarray(sum(jnp.sum(leaf**2) for leaf in jax.tree.leaves(w))) / 2


@functools.partial(jax.jit, static_argnums=0)  # so that it is traced once, not in every solve
def _regulariser(divergence: str, w: PyTree, p: Array, penalty: Array, decay: Array) -> Array:
    return decay * _half_square(w) - penalty * _DIVERGENCES[divergence](p)


def _weighted_loss(
    w: PyTree,
    p: Array,
    losses: Callable[..., Array],
    divergence: str,
    penalty: Array,
    decay: Array,
    *args: Any,
) -> Array:
    return p @ losses(w, *args) + _regulariser(divergence, w, p, penalty, decay)


def robust_learning(
    losses: Callable[..., Array],
    w0: PyTree,
    args: tuple[Any, ...] = (),
    *,
    penalty: float | Array,
    divergence: str = "chi2",
    weight_decay: float | Array = 0.0,
) -> SaddleProblem:
    """Distributionally robust learning: an adversary reweights the samples, at a price.

    The function is Σ pᵢ lossᵢ(w) − penalty · D(p) + (weight_decay/2)‖w‖², with the model w as `x`
    and the N sample weights p as `y`.

    Args:
        losses: `losses(w, *args)`, a vector with one convex loss for each sample.
        penalty: The price of reweighting. A large one gives ordinary training.
        divergence: "chi2" for D = N‖p − 1/N‖², or "kl" for D = Σ pᵢ log(N pᵢ).
    """
    if divergence not in _DIVERGENCES:
        raise ValueError(f"divergence must be one of {tuple(_DIVERGENCES)}, not {divergence!r}")
    check_scalar(penalty, "penalty")
    check_scalar(weight_decay, "weight_decay")
    output = abstract_output(losses, "losses", w0, "w0", args)
    if output.ndim != 1:
        raise ValueError(f"losses must return one loss for each sample, not shape {output.shape}")
    data = losses, divergence, penalty, weight_decay, *args
    return SaddleProblem(_weighted_loss, w0, uniform(output.size, output), data, y_set=Simplex())


def _ranking_loss(
    x: dict[str, Array], alpha: Array, features: Array, positive: Array, decay: Array
) -> Array:
    scores = features @ x["w"]
    shares = jnp.stack([positive, ~positive]).astype(scores.dtype)
    shares /= shares.sum(1, keepdims=True)
    spread = jnp.sum(shares * (scores[None] - x["means"][:, None]) ** 2)
    shortfall = 1 - (shares[0] - shares[1]) @ scores
    return spread + 2 * alpha * shortfall - alpha**2 + decay * _half_square(x["w"])


def auc_maximization(
    features: Any, labels: Any, *, weight_decay: float | Array = 0.0
) -> SaddleProblem:
    """A linear score that ranks the samples with a positive label above the others.

    Minimises the mean of (1 − wᵀ(a − b))² over all positive a and negative b, plus
    (weight_decay/2)‖w‖². The saddle form of Ying, Wen and Lyu (2016) needs no pairs. The solution's
    `x` holds the weights "w" and the two classes' mean scores "means".
    """
    features, labels = real_array(features, "features", 2), real_array(labels, "labels", 1)
    if len(labels) != len(features):
        raise ValueError(f"labels has {len(labels)} entries for {len(features)} rows of features")
    if not isinstance(labels, jax.core.Tracer) and len(set(np.asarray(labels) > 0)) < 2:
        raise ValueError("labels must hold both classes: above zero, and zero or below")
    check_scalar(weight_decay, "weight_decay")
    x0 = {"w": jnp.zeros_like(features[0]), "means": jnp.zeros(2, features.dtype)}
    return SaddleProblem(
        _ranking_loss, x0, jnp.zeros((), features.dtype), (features, labels > 0, weight_decay)
    )


def _perturbed_residual(
    x: Array, y: tuple[Array, Array], matrix: Array, targets: Array, radius: Array
) -> Array:
    return y[0] @ (matrix @ x - targets) + radius * (y[1] @ x)


def robust_least_squares(matrix: Any, targets: Any, *, radius: float | Array) -> SaddleProblem:
    """Minimise the worst ‖(A + Δ)x − b‖ over all Δ of spectral norm at most `radius`.

    That worst case is ‖Ax − b‖ + radius · ‖x‖ (El Ghaoui and Lebret, 1997). The solution's `y` is
    the pair (u, v) for which Δ = radius · u vᵀ attains it.
    """
    matrix, targets = real_array(matrix, "matrix", 2), real_array(targets, "targets", 1)
    if len(targets) != len(matrix):
        raise ValueError(f"targets has {len(targets)} entries for {len(matrix)} rows of matrix")
    check_scalar(radius, "radius")
    x0 = jnp.zeros_like(matrix[0])
    y0 = jnp.zeros_like(targets), x0
    return SaddleProblem(
        _perturbed_residual, x0, y0, (matrix, targets, radius), y_set=(Ball(), Ball())
    )
