"""Train a logistic classifier against an adversary who reweights the breast-cancer data."""

import time

import jax
import jax.numpy as jnp
import numpy as np
from sklearn.datasets import load_breast_cancer

from minimax_jax import Simplex, minimax_solve, minimize

jax.config.update("jax_enable_x64", True)

features, labels = load_breast_cancer(return_X_y=True)
signed = (2 * labels[:, None] - 1) * (features - features.mean(0)) / features.std(0)
count, width = signed.shape


def losses(w):
    return jnp.logaddexp(0, -signed @ w)


def f(w, p):
    return p @ losses(w) - count / 20 * jnp.sum((p - 1 / count) ** 2) + w @ w / 200


print(f"Robust logistic regression on {count} tumours with {width} features")
for label in ("First call, with compilation", "Second call"):
    start = time.perf_counter()
    robust = minimax_solve(f, np.zeros(width), np.ones(count), y_set=Simplex(), tol=1e-8)
    print(f"{label}: {time.perf_counter() - start:.3f} s")
print(robust)

plain = minimize(lambda w: f(w, jnp.full(count, 1 / count)), np.zeros(width))
print(f"\n{'':8}{'accuracy':>10}{'mean loss':>11}{'worst 5% loss':>15}   (on the training data)")
for name, w in (("plain", plain.x), ("robust", robust.x)):
    ordered = np.sort(losses(w))
    accuracy, worst = np.mean(signed @ w > 0), ordered[-count // 20 :].mean()
    print(f"{name:8}{accuracy:10.1%}{ordered.mean():11.3f}{worst:15.3f}")
share = np.sort(robust.y)[-count // 20 :].sum()
print(f"\nThe adversary puts {share:.0%} of its weight on the hardest 5% of the samples.")
