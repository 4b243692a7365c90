"""Solve thousands of random problems with the default settings, and judge each in NumPy.

Run `python -m benchmarks.reliability [count]`; the default is 5,000 in each dtype.
"""

import collections
import sys
import warnings

import jax
import numpy as np

from benchmarks.timing import describe_machine, header, row
from minimax_jax import Status
from testbed import programs, random_programs
from testbed.random_problems import SHAPES, draw, faults, solve

FIRST_SEED = 10_000  # apart from the seeds of the tests


def saddle_problems(count):
    header(
        "dtype",
        "Problems",
        "Solved",
        "Solved, condition ≤ 100",
        "Faults",
        "Other statuses",
        "Steps: median, most",
    )
    for dtype in (np.float64, np.float32):
        solved, easy, steps, found, others = [], [], [], [], collections.Counter()
        for index in range(count):
            shape = index * len(SHAPES) // count
            instance = draw(SHAPES[shape], FIRST_SEED + index, dtype)
            solution = solve(instance)
            solved.append(bool(solution.converged))
            easy.append(instance.condition <= 100)
            steps.append(int(solution.stats.steps))
            found += [
                f"{fault} (shape {shape}, seed {FIRST_SEED + index})"
                for fault in faults(instance, solution)
            ]
            if not solution.converged:
                others[Status(int(solution.status)).name] += 1
        shares = (f"{np.mean(part):.2%}" for part in (solved, np.array(solved)[easy]))
        statuses = ", ".join(f"{number} {name}" for name, number in others.items())
        row(
            dtype.__name__,
            f"{count:,}",
            *shares,
            "; ".join(found) or 0,
            statuses,
            f"{np.median(steps):.0f}, {max(steps)}",
        )
        jax.clear_caches()


def linear_programs(count):
    header("Programs", "Form", "Problems", "Right status", "False", "Steps: median, most")
    for kind in ("feasible", "infeasible", "unbounded"):
        forms = {"`minimize`": programs.on_polytope, "`lagrangian`": programs.as_lagrangian}
        for name, form in forms.items():
            verdicts, steps = collections.Counter(), []
            for seed in range(FIRST_SEED, FIRST_SEED + count):
                program, optimum = random_programs.draw(seed, kind)
                if form is programs.as_lagrangian and kind != "feasible":
                    optimum = -np.inf  # it has no saddle point either way
                answer = programs.solver(form, program)()
                verdicts[programs.verdict(program, optimum, answer)] += 1
                steps.append(answer.steps)
            share, spread = verdicts["solved"] / count, f"{np.median(steps):.0f}, {max(steps)}"
            row(kind, name, f"{count:,}", f"{share:.1%}", verdicts["false"], spread)


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    warnings.simplefilter("ignore", RuntimeWarning)
    count = int(sys.argv[1]) if sys.argv[1:] else 5_000
    describe_machine()
    saddle_problems(count)
    linear_programs(max(count // 5, 1))
