"""Solve random kinked problems in random spellings, and judge every stop by CVXPY.

Run `python -m benchmarks.random_kinks [structures [first seed]]`; the default is 200 from 10,000.
"""

import sys
import warnings

import jax
import numpy as np

from benchmarks.timing import describe_machine, header, row
from testbed.random_kinks import STOPS, Shape


def sweep(seeds):
    """Names each structure that has a fault as it goes."""
    found = []
    for seed in seeds:
        verdicts = Shape.draw(seed).verdicts()
        found += verdicts
        faults = [v for v in verdicts if v.refuted or (v.stop == "default" and not v.converged)]
        print(f"Structure {seed}: {faults or 'no fault'}", file=sys.stderr, flush=True)
        jax.clear_caches()  # or hundreds of solvers would exhaust the process's memory maps
    header("Stop", "Problems", "Converged", "False", "Steps: median, most")
    for stop in STOPS:
        own = [v for v in found if v.stop == stop]
        steps, share = [v.steps for v in own], np.mean([v.converged for v in own])
        spread = f"{np.median(steps):.0f}, {max(steps)}"
        row(stop, f"{len(own):,}", f"{share:.2%}", sum(v.refuted for v in own), spread)


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    warnings.simplefilter("ignore", RuntimeWarning)
    count = int(sys.argv[1]) if sys.argv[1:] else 200
    first = int(sys.argv[2]) if sys.argv[2:] else 10_000  # apart from the seeds of the tests
    describe_machine()
    sweep(range(first, first + count))
