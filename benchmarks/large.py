"""Growth of time and memory, and image denoising. Run `python -m benchmarks.large`."""

import resource
import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np

import minimax_jax as mj
from benchmarks.timing import describe_machine, duration, header, once, race, row
from minimax_jax.inputs import prepare
from minimax_jax.kkt.planning import make_plan
from testbed import cases, sparse_cases

TOL = 1e-8
SECONDS = 20  # enough for both sizes to get every round
SIZES = {
    "neighbours": (30_000, 300_000),
    "chain": (100_000, 1_000_000),
    "robust": (10_000, 100_000),
}


def measure(name, size):
    """Runs in a process of its own, so that the peak memory is this problem's."""
    if name in ("neighbours", "chain"):
        case = cases.neighbours(size) if name == "neighbours" else sparse_cases.chain(size)
        title = "Neighbour coupling" if name == "neighbours" else "Stiff chain"
        title += f" in a box, {size:,} variables, with gradient"
        f, x0, y0, args, *sets = vars(case.problem).values()
        inputs, _ = prepare(f, {"x0": x0, "y0": y0}, args, tuple(sets))
        planning = duration(once(lambda: make_plan(inputs, "auto"))[0])
        jax.clear_caches()

        def loss(b):
            solution = case.problem.solve(args=(b,), tol=TOL)
            return solution.x @ solution.x, solution

        differentiate = jax.jit(jax.grad(loss, has_aux=True))
        timing = race({name: lambda: differentiate(*case.problem.args)}, SECONDS)[name]
        gradient, solution = timing.result
        assert np.isfinite(gradient).all()
    else:
        case, title = (
            cases.robust_logistic(*cases.synthetic_samples(size, 30)),
            f"Robust logistic, {size:,}×30",
        )
        timing = race({name: lambda: case.problem.solve(tol=TOL)}, SECONDS)[name]
        solution, planning = timing.result, ""
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / (
        2**30 if sys.platform == "darwin" else 2**20
    )
    assert case.check(solution.x, solution.y) <= TOL
    row(
        title,
        duration(timing.warm),
        duration(timing.first),
        planning,
        f"{peak:.2f} GiB",
        solution.stats.steps,
        solution.stats.hessian_products,
    )


WEIGHT, SMOOTHING = 0.2, 0.01


def slopes(image):
    return jnp.stack(
        [jnp.diff(image, axis=k, append=jnp.take(image, jnp.array([-1]), k)) for k in (0, 1)]
    )


def denoising(image, dual, noisy):
    return jnp.sum((image - noisy) ** 2) / 2 + jnp.sum(
        dual * slopes(image) - SMOOTHING / 2 * dual**2
    )


def denoising_gap(image, dual, noisy):
    best_dual = jnp.clip(slopes(image) / SMOOTHING, -WEIGHT, WEIGHT)
    best_image = noisy - jax.vjp(slopes, image)[1](dual)[0]
    return denoising(image, best_dual, noisy) - denoising(best_image, dual, noisy)


@jax.jit
def chambolle_pock(noisy):
    """Their Algorithm 3, with the optimal steps for a strongly convex-concave problem."""
    rate = 2 * (SMOOTHING / 8) ** 0.5
    tau, sigma = rate / 2, rate / (2 * SMOOTHING)

    def step(_, state):
        image, ahead, dual = state
        dual = jnp.clip((dual + sigma * slopes(ahead)) / (1 + sigma * SMOOTHING), -WEIGHT, WEIGHT)
        new = (image + tau * (noisy - jax.vjp(slopes, image)[1](dual)[0])) / (1 + tau)
        return new, new + (new - image) / (1 + rate), dual

    image, _, dual = jax.lax.while_loop(
        lambda state: denoising_gap(state[0], state[2], noisy) > TOL,
        lambda state: jax.lax.fori_loop(0, 20, step, state),
        (noisy, noisy, jnp.zeros((2, *noisy.shape))),
    )
    return image, dual


def denoise():
    grid = np.linspace(-1, 1, 128)
    noisy = jnp.asarray((np.hypot(*np.meshgrid(grid, grid)) < 0.6) + 0.2 * cases.gaussian(128, 128))

    def ours():
        dual = np.zeros((2, 128, 128))
        return mj.minimax_solve(
            denoising, noisy, dual, (noisy,), y_set=mj.Box(-WEIGHT, WEIGHT), tol=TOL
        )

    mine, theirs = race({"ours": ours, "peer": lambda: chambolle_pock(noisy)}).values()
    stats = mine.result.stats
    assert (
        max(
            denoising_gap(mine.result.x, mine.result.y, noisy), denoising_gap(*theirs.result, noisy)
        )
        <= TOL
    )
    row(
        "Smoothed total variation, 128×128",
        duration(mine.warm),
        duration(mine.first),
        "",
        "",
        stats.steps,
        stats.hessian_products,
    )
    row(
        "The same by Chambolle and Pock's method",
        duration(theirs.warm),
        duration(theirs.first),
        "",
        "",
        "",
        "",
    )


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    if sys.argv[1:]:
        measure(sys.argv[1], int(sys.argv[2]))
    else:
        describe_machine()
        header(
            "Problem",
            "Warm",
            "First call",
            "Of which the plan",
            "Peak memory",
            "Steps",
            "Hessian-vector products",
        )
        for name, sizes in SIZES.items():
            for size in sizes:
                subprocess.run(
                    [sys.executable, "-m", "benchmarks.large", name, str(size)], check=True
                )
        denoise()
