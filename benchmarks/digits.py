"""How many digits of x a float32 solve gets right. Run `python -m benchmarks.digits`."""

import jax
import jax.numpy as jnp
import numpy as np

import minimax_jax as mj
from benchmarks.timing import describe_machine, header, row
from testbed import cases, kink_cases

COUNT = 200


def _projection(rows, point):
    return mj.minimize(
        lambda z: jnp.sum((z - 3 * point) ** 2), 0 * point, x_set=mj.Polytope(rows, 1)
    )


def _lasso(features, targets):
    return mj.minimize(kink_cases.lasso_loss, jnp.zeros(20), (features, targets, 0.05))


def _robust_learning(features, noise):
    return cases.robust_logistic_problem(features, jnp.sign(features[:, 0] + noise)).solve()


def _nearest_semidefinite(target):
    return mj.minimize(lambda z: jnp.sum((z - target) ** 2), 0 * target, x_set=mj.Semidefinite())


# Each solve, and the shapes of its Gaussian data.
FAMILIES = {
    "Matrix game, 20×20": (lambda A: mj.problems.matrix_game(A).solve(), (20, 20)),
    "Entropic game, 20×20": (lambda A: mj.problems.entropic_game(A, 0.1).solve(), (20, 20)),
    "Projection on 30 rows in 20 dimensions": (_projection, (30, 20), (20,)),
    "Robust logistic, 100×10": (_robust_learning, (100, 10), (100,)),
    "Lasso, 50×20": (_lasso, (50, 20), (50,)),
    "Nearest semidefinite matrix, 6×6": (_nearest_semidefinite, (6, 6)),
}


def measure(solve, *shapes):
    solve, solved, digits = jax.jit(solve), 0, []
    for seed in range(COUNT):
        rng = np.random.default_rng(seed)
        data = [rng.normal(size=shape).astype(np.float32) for shape in shapes]
        single = solve(*data)
        with jax.enable_x64(True):
            double = solve(*(part.astype(float) for part in data))
        assert double.converged
        x, truth = np.asarray(single.x), np.asarray(double.x)
        solved += bool(single.converged)
        digits.append(-np.log10(np.abs(x - truth).max() / np.abs(truth).max()))
    return f"{solved} of {COUNT}", *(f"{d:.1f}" for d in np.percentile(digits, [50, 5, 0]))


if __name__ == "__main__":
    describe_machine()
    header("Problem", "Converged", "Digits: median", "19 in 20 have", "Fewest")
    for title, family in FAMILIES.items():
        row(title, *measure(*family))
