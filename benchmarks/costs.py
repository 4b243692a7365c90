"""What a gradient and a lazy Hessian cost. Run `python -m benchmarks.costs`."""

import sys

import jax
import jax.numpy as jnp
import numpy as np

import minimax_jax as mj
from benchmarks.timing import describe_machine, duration, header, race, row
from testbed import cases


def gradient():
    features = cases.breast_cancer()
    for title, case in (
        ("Gaussian game, 200×200", cases.game(cases.gaussian(200, 200))),
        ("entropic game, 200×200", cases.entropic_game(cases.gaussian(200, 200), 0.01)),
        ("robust logistic, breast cancer", cases.robust_logistic(*features)),
    ):
        args = case.problem.args
        index = next(i for i, arg in enumerate(args) if np.ndim(arg) == 2)

        def loss(data, tol=1e-8, case=case, args=args, index=index):
            x = case.problem.solve(args=(*args[:index], data, *args[index + 1 :]), tol=tol).x
            return x @ x

        calls = {"solve": jax.jit(loss), "gradient": jax.jit(jax.grad(loss))}
        data, change = args[index], 1e-7 * cases.gaussian(*args[index].shape, seed=5)
        solve, both = race(
            {name: jax.tree_util.Partial(call, data) for name, call in calls.items()}
        ).values()
        # A gap of 1e-8 can leave more error in x than the change moves it.
        difference = (loss(data + change, 1e-11) - loss(data - change, 1e-11)) / 2
        np.testing.assert_allclose(np.vdot(both.result, change), difference, rtol=1e-2)
        row(
            f"Gradient of x, {title}",
            f"solve and gradient {duration(both.warm)}",
            f"solve {duration(solve.warm)}",
            f"{both.warm / solve.warm:.2f}",
        )


def lazy_hessians():
    """Logistic regression on 50,000 × 200 with three linear equalities."""
    features, labels = cases.synthetic_samples(50_000, 200)
    rows = cases.gaussian(3, 200, seed=3)

    def f(w, y, features, labels):
        return (
            jnp.mean(cases.logistic_losses(w, features, labels)) + w @ w / 200 + y @ (rows @ w - 1)
        )

    def call(method, data=(jnp.asarray(features), jnp.asarray(labels))):  # noqa: B008
        return lambda: mj.minimax_solve(
            f, np.zeros(200), np.zeros(3), data, method=method, tol=1e-8
        )

    methods = {"NPE()": mj.NPE(), "LEN()": mj.LEN(), "LEN(m=30)": mj.LEN(m=30)}
    timings = race({name: call(method) for name, method in methods.items()}, seconds=8)
    for timing in timings.values():
        w, y = np.asarray(timing.result.x), np.asarray(timing.result.y)
        slopes = -labels / (1 + np.exp(labels * (features @ w))) / len(labels)
        assert np.linalg.norm(np.r_[slopes @ features + w / 100 + y @ rows, rows @ w - 1]) <= 1e-8
    cells = {
        name: f"`{name}` {duration(t.warm)}, {t.result.stats.hessians} Hessians"
        for name, t in timings.items()
    }
    for name, title in (
        ("LEN()", "Lazy Hessians, 50,000×200 logistic, 3 duals"),
        ("LEN(m=30)", ""),
    ):
        ratio = timings["NPE()"].warm / timings[name].warm
        row(title, cells["NPE()"], cells[name], f"{ratio:.2f}")


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    describe_machine()
    header("Measure", "A", "B", "A ÷ B")
    for measure in (gradient, lazy_hessians):
        if measure.__name__ in sys.argv[1:] or not sys.argv[1:]:
            measure()
