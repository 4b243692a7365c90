"""Robust LPs with few and with many uncertain rows: `python -m benchmarks.robust`."""

import jax

from benchmarks.timing import describe_machine, duration, header, once, row
from testbed import robust_cases

ROWS = 2, 200


def main():
    jax.config.update("jax_enable_x64", True)
    describe_machine()
    once(lambda: robust_cases.solver("box")(robust_cases.data(1)))  # JAX's own start is not timed
    header("Set", *(f"First call, {rows} rows" for rows in ROWS), "Ratio", "Steps", "Error")
    for name in "box", "ellipsoid", "budget", "simplex":
        times, solve = [], robust_cases.solver(name)
        for data in map(robust_cases.data, ROWS):
            seconds, found = once(lambda solve=solve, data=data: solve(data))
            times.append(seconds)
        error = abs(found.value - robust_cases.reference(name, data)[0])
        ratio = f"{times[1] / times[0]:.2f}"
        row(name, *map(duration, times), ratio, found.stats.steps, f"{error:.0e}")


if __name__ == "__main__":
    main()
