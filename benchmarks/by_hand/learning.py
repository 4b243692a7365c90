"""Robust and sparse learning, in NumPy and scikit-learn."""

import itertools

import numpy as np
from scipy.linalg import blas, lapack
from scipy.optimize import minimize
from scipy.special import expit
from sklearn.linear_model import lasso_path
from sklearn.svm import LinearSVC

from benchmarks.families import ladder
from testbed.cases import PENALTY, WEIGHT_DECAY, project_on_simplex

_TOLERANCES = 10 ** -np.arange(2, 10.5, 0.5)
_LENGTHS, _ARMIJO = 0.5 ** np.arange(30), 1e-4  # of a line search
_MOST_STEPS = 200  # of a Newton or quasi-Newton method
_TYPICAL_CURVATURE = 0.05  # of a softmax loss; 0.03 to 0.1 do about as well


def _softplus(t):
    """Several times quicker than `np.logaddexp`."""
    return np.maximum(t, 0) + np.log1p(np.exp(-np.abs(t)))


def robust_logistic(features, labels):
    """L-BFGS and Newton's method on the worst case, whose weights have a closed form."""
    (n, width), against = features.shape, np.ascontiguousarray(-labels * features.T)

    def worst_case(w):
        misses = w @ against
        losses = _softplus(misses)
        p, slopes = project_on_simplex(1 / n + losses / (2 * PENALTY * n)), np.exp(misses - losses)
        value = p @ losses - PENALTY * (n * (p @ p) - 1) + WEIGHT_DECAY * (w @ w) / 2
        return value, against @ (p * slopes) + WEIGHT_DECAY * w, p, slopes

    def lbfgs(gtol):
        options = {"gtol": gtol, "ftol": 0}
        w = minimize(
            lambda w: worst_case(w)[:2], np.zeros(width), (), "L-BFGS-B", True, options=options
        ).x
        return w, worst_case(w)[2]

    def newton(tol):
        w = np.zeros(width)
        value, gradient, p, slopes = worst_case(w)
        for _ in range(_MOST_STEPS):
            if gradient @ gradient <= tol**2:
                break
            moving = slopes * (p > 0)
            scaled = against * np.sqrt(p * slopes * (1 - slopes) + moving**2 / (2 * PENALTY * n))
            total = against @ moving
            hessian = scaled @ scaled.T + WEIGHT_DECAY * np.eye(width)
            hessian -= np.outer(total, total) / (2 * PENALTY * n * np.count_nonzero(p))
            step = -lapack.dposv(hessian, gradient)[1]
            for length in _LENGTHS:
                trial = worst_case(w + length * step)
                if trial[0] <= value + _ARMIJO * length * (gradient @ step):
                    break
            w, (value, gradient, p, slopes) = w + length * step, trial
        return w, p

    return {"L-BFGS": ladder(lbfgs, _TOLERANCES), "Newton": ladder(newton, _TOLERANCES)}


def cvar(features, labels, share):
    """Mehrotra's interior-point method (1992) on Rockafellar and Uryasev's form (2000).

    Eliminating the samples' variables leaves a system in the model and the level. The rows of
    `duals` are p and cap − p, and those of `slacks` each loss's distance below and above the level.
    """
    (n, width), against = features.shape, np.ascontiguousarray(-labels * features.T)
    cap, decay, signs = 1 / (share * n), np.r_[np.full(width, WEIGHT_DECAY), 0], np.c_[[1, -1]]

    def step(z, duals, slacks):
        misses, p = z[:-1] @ against, duals[0]
        losses, slopes = _softplus(misses), expit(misses)
        normals = np.vstack([against * slopes, np.full(n, -1.0)])
        ratios = slacks / duals
        give = 1 / ratios.sum(0)
        matrix = (normals * give) @ normals.T + np.diag(decay)
        matrix[:-1, :-1] += (normals[:-1] * (p * (1 - slopes))) @ against.T
        factor, gradient = lapack.dpotrf(matrix)[0], normals @ p + decay * z
        gradient[-1] += 1

        def direction(targets):
            aims = targets / duals
            pull = give * (losses - z[-1] + aims[0] - aims[1])
            dz = -lapack.dpotrs(factor, gradient + normals @ pull)[0]
            d_duals = signs * (pull + give * (dz @ normals))
            d_slacks = aims - slacks - ratios * d_duals
            reach = 1 / max(1, -(d_duals / duals).min(), -(d_slacks / slacks).min())
            return reach, dz, d_duals, d_slacks

        reach, _, d_duals, d_slacks = direction(0)
        now, then = (
            np.vdot(duals, slacks),
            np.vdot(duals + reach * d_duals, slacks + reach * d_slacks),
        )
        reach, *moves = direction((then / now) ** 3 * now / (2 * n) - d_duals * d_slacks)
        return [v + 0.99 * reach * move for v, move in zip((z, duals, slacks), moves, strict=True)]

    def call(tol):
        z, duals = np.r_[np.zeros(width), np.log(2)], np.c_[[1 / n, cap - 1 / n]] * np.ones(n)
        slacks = np.ones((2, n))
        for _ in range(_MOST_STEPS):
            z, duals, slacks = step(z, duals, slacks)
            if np.vdot(duals, slacks) <= tol:
                break
        return z[:-1], duals[0]

    return ladder(call, _TOLERANCES[8:])


def _best_mixture(values, curvature):
    """Maximise p·values − pᵀ·curvature·p/2 on a simplex, greedily: dropped entries stay out."""
    used = np.ones(values.size, bool)
    while True:
        # The added ones are constant on the simplex, and make the matrix definite.
        sides = np.c_[values[used], np.ones(used.sum())]
        free, shift = lapack.dposv(curvature[used][:, used] + 1, sides)[1].T
        p = np.zeros(values.size)
        p[used] = free + (1 - free.sum()) / shift.sum() * shift
        if p.min() >= 0:
            return p
        used[p.argmin()] = False


def worst_class(features, labels):
    """Han's SQP method for a maximum (1981), with BFGS updates of the inverse Hessian.

    The classes share out the samples, so all their gradients together cost as much as one.
    """
    order, counts = np.argsort(labels), np.bincount(labels)
    features, labels, samples = features[order], labels[order], np.arange(len(labels))
    spans = list(itertools.starmap(slice, itertools.pairwise(np.r_[0, counts.cumsum()])))

    def evaluate(w):
        scores = w.reshape(counts.size, -1) @ features.T
        scores -= scores.max(0)
        odds = np.exp(scores)
        totals = odds.sum(0)
        losses = np.bincount(labels, np.log(totals) - scores[labels, samples]) / counts
        odds /= totals
        odds[labels, samples] -= 1
        sums = np.stack([(odds[:, span] @ features[span]).ravel() for span in spans])
        return losses + WEIGHT_DECAY * (w @ w) / 2, sums / counts[:, None] + WEIGHT_DECAY * w

    def call(tol):
        # A first guess at the Hessian from the features' second moments saves many steps.
        guess = _TYPICAL_CURVATURE * features.T @ features / len(labels)
        guess += WEIGHT_DECAY * np.eye(len(guess))
        inverse = np.kron(np.eye(counts.size), np.linalg.inv(guess)).T
        w = np.zeros(len(inverse))
        values, gradients = evaluate(w)
        scaled = gradients @ inverse
        for _ in range(_MOST_STEPS):
            p = _best_mixture(values, scaled @ gradients.T)
            step, before = -p @ scaled, p @ gradients
            decrease = values.max() - p @ values - before @ step
            if decrease <= tol:
                break
            for length in _LENGTHS:
                trial, gradients = evaluate(w + length * step)
                if trial.max() <= values.max() - _ARMIJO * length * decrease:
                    break
            move, change = length * step, p @ gradients - before
            w, values, scaled = w + move, trial, gradients @ inverse
            image, bend = p @ scaled + step, move @ change
            partner = ((1 + change @ image / bend) / 2 * move - image) / bend
            left, right = np.stack([move, partner]), np.stack([partner, move])
            inverse = blas.dgemm(1, left.T, right, 1, inverse, overwrite_c=True)
            scaled += gradients @ left.T @ right
        return w.reshape(counts.size, -1).T, p

    return ladder(call, _TOLERANCES[10:])


def lasso(design, targets, penalty):
    """scikit-learn's coordinate descent. Its few sweeps cost less than a Gram matrix would."""
    design, targets = np.array(design, order="F"), np.array(targets)
    options = {"alphas": [float(penalty)], "precompute": False, "check_input": False}

    def call(tol):
        return lasso_path(design, targets, tol=tol, **options)[1][:, 0], None

    return ladder(call, np.r_[0.1, 0.03, _TOLERANCES])


def svm(features, labels, decay):
    """LIBLINEAR's dual coordinate descent, through scikit-learn."""
    features, labels = np.array(features), np.array(labels)
    options = {"loss": "hinge", "fit_intercept": False, "max_iter": 10**6, "random_state": 0}

    def call(tol):
        model = LinearSVC(C=1 / (float(decay) * len(labels)), tol=tol, **options)
        return model.fit(features, labels).coef_[0], None

    return ladder(call, _TOLERANCES)
